"""Memory is linear in the quantities, and too many are refused before they are computed."""

import tracemalloc

import numpy as np
import pytest

import cvjax
from cvjax._bases.polynomial import polynomial_basis
from cvjax._runtime import limits
from tests.helpers import compilations, normal, sample_of

LINEAR = cvjax.Polynomial(1)
X = np.random.default_rng(0).normal(size=(500, 2))


def peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::cvjax.CVJaxWarning")
@pytest.mark.parametrize("method", [LINEAR, cvjax.Kernel(), cvjax.Auto()])
def test_four_times_the_quantities_take_at_most_four_times_the_memory(method):
    x = X[:160]
    values = np.sin(x @ np.random.default_rng(1).normal(size=(2, 1200)))
    cvjax.estimate(x, x, score=-x, method=method)
    few, many = (
        peak(lambda k=k: cvjax.estimate(values[:, :k], x, score=-x, method=method))
        for k in (300, 1200)
    )
    assert many < 4.4 * few


def test_the_sums_behind_every_linear_fit_hold_no_product_of_two_quantities():
    _, x, s = normal()
    sample = sample_of(np.tile(x, 100), x, s)
    regression = cvjax.Regression(polynomial_basis(sample, 1, None), sample)
    moments = regression.summarise(cvjax.Folds(len(x), 2)).moments
    assert sum(array.size for array in vars(moments).values()) < 20 * sample.integrands


def test_a_kernel_fit_holds_one_matrix():
    f, x, s = normal(n=3000)
    method = cvjax.Kernel(stein_order=1)
    cvjax.estimate(f[:100], x[:100], score=s[:100], method=method)
    assert peak(lambda: cvjax.estimate(f, x, score=s, method=method)) < 2 * 8 * 3000**2


def wide(x, count=30_000):
    return np.linspace(0, 1, count) * x[0]


@pytest.mark.parametrize(
    "call",
    [
        lambda: cvjax.estimate(wide, X, score=-X, method=LINEAR),
        lambda: cvjax.quantile(wide, X, score=-X, q=0.5),
        lambda: cvjax.summary(X, score=-X, derived={"p": wide}),
        lambda: cvjax.summary(X, score=-X, derived=lambda x: {"p": wide(x, 9000)}),
        lambda: cvjax.summary(X, score=-X, derived={"p": np.broadcast_to(1.0, (500, 9000))}),
        lambda: cvjax.summary(X, score=-X, derived={x: np.zeros((500, 2000)) for x in "abcde"}),
    ],
)
def test_too_many_quantities_are_refused_before_they_are_computed(call, monkeypatch):
    monkeypatch.setattr(limits, "_host_limit", lambda: 2**28)

    def refused():
        with pytest.raises(ValueError, match="entries of .* would need .* a part of them"):
            call()

    with compilations() as seen:
        assert peak(refused) < 2**26
    assert not seen


def test_a_large_quantity_that_is_left_out_does_not_stop_a_summary(monkeypatch):
    monkeypatch.setattr(limits, "_host_limit", lambda: 2**28)
    derived = {"p": np.zeros((500, 9000))}
    table = cvjax.summary(X, score=-X, derived=derived, var_names="~p", method=LINEAR)
    assert len(table) == 2
