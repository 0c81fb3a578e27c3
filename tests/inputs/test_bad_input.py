import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cvjax
from tests.helpers import normal, quick_jit

F, X, S = normal()


def spoiled(array, bad=np.nan):
    array = array.copy()
    array[[17, 90]] = bad
    return array


def logdensity(x):
    return -0.5 * (x**2).sum()


def chained(array):
    return array.reshape(2, 100, -1)


BAD = {
    "`draws` is NaN or infinite, first at row 17": {"draws": spoiled(X)},
    "`f` is NaN or infinite, first at row 17": {"f": spoiled(F, np.inf)},
    "`score` is NaN or infinite, first at row 17": {"score": spoiled(S, -np.inf)},
    "`f` is NaN": {"f": np.ma.masked_greater(F, 2)},
    "`log_weights` is NaN or .inf, first at row 17": {"log_weights": spoiled(np.zeros(200))},
    "all weights are zero": {"log_weights": np.full(200, -np.inf)},
    "all the weight on one draw": {"log_weights": 1e4 * np.arange(200.0)},
    "`log_weights` must have the shape": {"log_weights": np.zeros(199)},
    "no draws": {"draws": X[:0]},
    "lengths differ": {"f": F[1:]},
    "leaves of `draws` differ in length": {"draws": {"a": X, "b": X[1:]}},
    "tree structure": {"score": {"a": S}},
    "not a rectangular": {"draws": [[1.0, 2.0], [3.0]]},
    "real numbers": {"f": F + 1j},
    "has the columns": {"draws": pd.DataFrame(X), "score": pd.DataFrame(S)[[2, 1, 0]]},
    "not both": {"logdensity": logdensity},
    "either `logdensity` or `score`": {"score": None},
    "`logdensity` must return a scalar": {"score": None, "logdensity": lambda x: -(x**2)},
    "cannot trace `logdensity`": {"score": None, "logdensity": lambda x: np.sum(np.exp(x))},
    "`logdensity` must be a function": {"score": None, "logdensity": S},
    "`logdensity` is NaN or infinite": {
        "score": None,
        "logdensity": lambda x: jnp.where(x[0] > 0, -x[0], -jnp.inf),
    },
    "`draws` holds integers": {"score": None, "logdensity": logdensity, "draws": X.astype(int)},
    "chains=True": {"f": chained(F), "draws": chained(X), "score": chained(S)},
    "chain 0, draw 17": {
        "f": chained(spoiled(F)),
        "draws": chained(X),
        "score": chained(S),
        "chains": True,
    },
    "220 coefficients.*200 distinct.*subset": {"method": cvjax.Polynomial(9)},
    "10 coefficients.* 8 distinct": {
        "draws": np.tile(X[:8], (25, 1)),
        "score": np.tile(S[:8], (25, 1)),
    },
    "10 coefficients.* 9 distinct": {"split": cvjax.Holdout(9)},
    "`train` is 200": {"split": cvjax.Holdout(200)},
    "more than the 200 draws": {"split": cvjax.CrossFit(201)},
    "`subset` has coordinate 3": {"method": cvjax.Polynomial(subset=[3])},
    "`controls` is NaN": {"method": cvjax.Controls(spoiled(S))},
    "`method` must be": {"method": cvjax.Polynomial},
    "`split` must be": {"split": 0.5},
}


@pytest.mark.parametrize("message", BAD)
def test_error_names_the_cause(message):
    good = {"f": F, "draws": X, "score": S, "method": cvjax.Polynomial(2)}
    with pytest.raises((ValueError, TypeError), match=message):
        cvjax.estimate(**good | BAD[message])


@pytest.mark.parametrize(
    "make",
    [
        lambda: cvjax.Polynomial(-1),
        lambda: cvjax.Polynomial(2.5),
        lambda: cvjax.Polynomial(subset=[0, 0]),
        lambda: cvjax.Polynomial(subset=[-1]),
        lambda: cvjax.Holdout(1.5),
        lambda: cvjax.CrossFit(1),
        lambda: cvjax.estimate(F, X, score=S, method=cvjax.Polynomial(2)).interval(95),
    ],
)
def test_bad_settings(make):
    with pytest.raises(ValueError, match="`"):
        make()


def test_a_huge_request_is_refused_before_any_work():
    def never(x):
        raise AssertionError

    with pytest.raises(ValueError, match="coefficients"):
        cvjax.estimate(never, np.zeros((1000, 200)), never, method=cvjax.Polynomial(6))
    with pytest.raises(ValueError, match="GB"):
        draws = np.broadcast_to(0.0, (10**7, 200))
        cvjax.estimate(never, draws, never, method=cvjax.Polynomial(3))


def test_bad_entries_give_nan_under_jit():
    run = quick_jit(lambda f, x: cvjax.estimate(f, x, score=-x, method=cvjax.Polynomial(2)))
    one_bad_integrand = F.copy()
    one_bad_integrand[3, 0] = np.nan
    for result in (run(one_bad_integrand, X), run(F, np.tile(X[:8], (25, 1)))):
        assert np.isnan([result.value, result.stderr, result.plain]).all()
