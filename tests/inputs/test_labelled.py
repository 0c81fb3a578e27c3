"""Functions as people write them: with labels, NumPy, SciPy and `if`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import xarray
from scipy import special, stats

import cvjax
from tests.helpers import quick_jit

Z = np.random.default_rng(0).normal(size=(2, 200, 9))
B, C = Z[..., :3], Z[..., 3:].reshape(2, 200, 3, 2)
LINEAR = cvjax.Polynomial(1)


def dataset(sign, years):
    variables = {
        "b": (("chain", "draw", "arm"), sign * B),
        "c": (("chain", "draw", "arm", "year"), sign * C),
    }
    return xarray.Dataset(variables, {"arm": ["none", "low", "high"], "year": years})


def posterior(years=(2020, 2021), **options):
    draws, scores = (dataset(sign, list(years)) for sign in (1, -1))
    return cvjax.Posterior(draws, score=scores, **options)


def in_place(d):
    total = d["b"]["low"]
    total += d["b"]["high"]
    return total


def filled(d):
    out = np.zeros(2)
    out[0] = d["b"][1]
    return out


def sorted_in_place(d):
    sizes = np.abs(d["b"])
    sizes.sort()
    return sizes


def doubled_rows(d):
    rows = np.copy(d["c"])
    for row in rows:
        row *= 2
    return rows


def overwritten(d):
    d["b"][d["b"] < 0] = 0
    d["b"]["low"] = 7
    return d["b"]


TRACED = [
    (lambda d: d["b"]["high"] - d["b"]["low"], B[..., 2] - B[..., 1]),
    (lambda d: d["b"][["high", "none"]], B[..., [2, 0]]),
    (lambda d: d["b"]["low":"high"]["high"], B[..., 2]),
    (lambda d: d["c"].sel(year=2021, arm=["low", "none"]), C[..., [1, 0], 1]),
    (lambda d: d["c"].loc["low", 2020], C[..., 1, 0]),
    (lambda d: d["c"]["low"][2021] + d["c"][..., 2020][0], C[..., 1, 1] + C[..., 0, 0]),
    (lambda d: d["c"][:, 1]["high"], C[..., 2, 1]),
    (lambda d: np.exp(d["b"])["low"] / jnp.exp(d["b"]["none"]), np.exp(B[..., 1] - B[..., 0])),
    (
        lambda d: np.mean(d["c"], axis=0) + np.std(d["b"], ddof=1),
        C.mean(2) + B.std(2, ddof=1)[..., None],
    ),
    (lambda d: np.array([1, -1, 0]) @ d["b"] + np.dot([0, 0, 1], d["b"]), B @ [1, -1, 1]),
    (
        lambda d: special.expit(d["b"].sum()) + np.linalg.norm(d["b"]),
        special.expit(B.sum(2)) + np.linalg.norm(B, axis=2),
    ),
    (lambda d: np.where(d["b"] > 0, d["b"], 0), B.clip(0)),
    (lambda d: jnp.stack([d["b"]["low"], d["b"].T[0]]), B[..., [1, 0]]),
    (in_place, B[..., 1] + B[..., 2]),
    (lambda d: d["c"].loc[["none", "low"], [2021, 2020]], C[..., :2, ::-1]),
    (lambda d: d["b"].loc["high":"none":-1], B[..., ::-1]),
    (
        lambda d: d["c"].sel(year=[2020], arm="low").sum() + d["c"][0][np.array([2021])],
        C[..., 1, :1] + C[..., 0, 1:],
    ),
    (lambda d: d["c"].mean("year") + d["c"].sum(dim="year"), 3 * C.mean(3)),
    (lambda d: d["c"][[0, 1], [1, 0]] + d["b"][None, :2][0], C[..., [0, 1], [1, 0]] + B[..., :2]),
]
UNTRACED = [
    (lambda d: np.array([d["b"]["low"], d["b"][0]]), B[..., [1, 0]]),
    (lambda d: stats.norm.cdf(d["b"]["high"]), special.ndtr(B[..., 2])),
    (
        lambda d: math.exp(d["b"]["low"]) if d["b"]["none"] > 0 else 0.0,
        np.exp(B[..., 1]) * (B[..., 0] > 0),
    ),
    (lambda d: max(d["b"]), B.max(2)),
    (lambda d: d["b"][d["b"] > 0].sum(), B.clip(0).sum(2)),
    (filled, B[..., [1, 0]] * [1, 0]),
    (sorted_in_place, np.sort(abs(B))),
    (doubled_rows, 2 * C),
    (overwritten, np.where([0, 1, 0], 7, B.clip(0))),
]


@pytest.mark.parametrize("place", range(len(TRACED + UNTRACED)))
def test_a_function_gives_its_values_and_keeps_its_derivative_where_it_can(place):
    (f, values), source = (TRACED + UNTRACED)[place], posterior(method=LINEAR)._estimator.source
    found = source.quantities(f)
    np.testing.assert_allclose(found.values, values, atol=1e-12)
    assert (found.function is not None) == (place < len(TRACED))


def test_a_summary_takes_both_kinds_and_gains_as_from_stored_values(float32):
    def untraced(d):
        return stats.norm.cdf(d["b"]["low"])

    derived = {
        "a": lambda d: np.sin(d["b"]["low"]),
        "s": untraced,
        "e": lambda d: d["b"]["low"] > 1,
    }
    table = posterior().summary(
        var_names=[*derived, "v"], derived=derived | {"v": special.ndtr(B[..., 1])}
    )
    assert (abs(table["mean"] - [0, 0.5, special.ndtr(-1), 0.5]) < 4 * table["mcse_mean"]).all()
    assert table.loc["e", "variance_reduction"] > 100
    np.testing.assert_allclose(table.loc["s", "mcse_mean"], table.loc["v", "mcse_mean"], rtol=1e-3)
    together = posterior(method=LINEAR).summary(var_names="s", derived=lambda d: {"s": untraced(d)})
    assert together.loc["s", "plain_mean"] == pytest.approx(special.ndtr(B[..., 1]).mean())


@pytest.mark.parametrize(
    "f, message",
    [
        (lambda d: d["b"]["medium"], "arm has no label 'medium'. It has 'none', 'low', 'high'"),
        (lambda d: d["c"].sel(month=1), "no dimension 'month'"),
        (lambda d: d["c"][0, 2019], "2019 is out of range for year"),
        (lambda d: np.cumsum(d["c"][0])[2021], "2021 is out of range for an axis with no labels"),
        (lambda d: d["c"][0][:2021], "2021 is out of range"),
        (lambda d: jnp.exp(d["c"])[0, 2021], "2021 is out of range for an axis of 2"),
        (lambda d: jnp.exp(d["c"]["low"])[2021], "2021 is out of range for an axis of 2"),
        (lambda d: jnp.exp(d["c"])[:, np.array([2020, 2021])], "2021 is out of range"),
        (lambda d: jnp.exp(d["c"])[jnp.arange(1, 4), 0], "3 is out of range for an axis of 3"),
    ],
)
def test_a_wrong_label_is_named(f, message):
    with pytest.raises(IndexError, match=message):
        posterior(method=LINEAR).estimate(f)


def test_positions_in_an_array_of_jax_are_read_as_jax_reads_them():
    def f(d):
        c = jnp.tanh(d["c"])
        moved, clipped = c[jnp.argmax(c[:, 0]), 1], c.at[9, 0].get(mode="clip")
        return jnp.r_[c[np.array([2, -3]), 1], c[-1, -1], moved, clipped]

    expected = jax.vmap(f)({"c": C.reshape(-1, 3, 2)}).mean(0)
    for years in (2020, 2021), (1, 2):
        found = posterior(years, method=LINEAR).estimate(f)
        np.testing.assert_allclose(found.plain, expected, atol=1e-6)
    with pytest.raises(IndexError, match="2 is out of range"):
        posterior((1, 2), method=LINEAR).estimate(lambda d: jnp.exp(d["c"])[0, 2])


def test_a_number_that_could_be_a_position_stays_one():
    numbered = posterior((1, 2), method=LINEAR)
    assert numbered.estimate(lambda d: d["c"][0, 1]).plain == pytest.approx(C[..., 0, 1].mean())
    assert numbered.estimate(lambda d: d["c"].loc["none", 1]).plain == pytest.approx(
        C[..., 0, 0].mean()
    )
    with pytest.raises(IndexError, match=r"write `.loc\[2\]`"):
        numbered.estimate(lambda d: d["c"][0, 2])


def test_with_numbered_labels_a_function_that_works_on_jax_arrays_gets_them():
    def f(d):
        return d["c"][0, :5].sum() * isinstance(d["c"], jax.Array)

    assert posterior((1, 2), method=LINEAR).estimate(f).plain == pytest.approx(
        C[..., 0, :].sum(-1).mean()
    )


def test_each_draw_gets_its_own_random_numbers():
    rng = np.random.default_rng(1)
    found = posterior(method=LINEAR).estimate(lambda d: (np.sin(0 * d["b"][0]) + rng.normal()) ** 2)
    assert abs(found.value - 1) < 4 * found.stderr < 0.4


def test_numpy_works_on_plain_arrays_on_frames_and_under_jit():
    x = Z[0, :, :2]
    frame, truth = pandas.DataFrame(x, columns=["a", "b"]), np.exp(x[:, 1]).mean()
    for f in lambda d: np.exp(d["b"]), lambda d: math.exp(d["b"]):
        assert cvjax.estimate(f, frame, score=-x, method=LINEAR).plain == pytest.approx(truth)

    def run(x, exp):
        return cvjax.estimate(lambda v: exp(v[1]), x, score=-x, method=LINEAR).plain

    assert quick_jit(lambda x: run(x, np.exp))(x) == pytest.approx(truth)
    with pytest.raises(TypeError, match="cannot trace `f`"):
        quick_jit(lambda x: run(x, math.exp))(x)


def test_a_function_whose_shape_varies_is_refused():
    with pytest.raises(ValueError, match="at the first draw, and"):
        posterior(method=LINEAR).estimate(lambda d: d["b"][d["b"] > 0])
