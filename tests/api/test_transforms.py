"""What every method must do inside JAX. A new method adds a line to `METHODS`."""

import equinox as eqx
import jax
import numpy as np
import pytest

import cvjax
from tests.helpers import SMOOTH_MEANS, calls_that_can_hang, compilations, normal, quick_jit


class ScoreRegression(cvjax.AbstractMethod):
    """A user's own method."""

    def train(self, sample, key):
        scores = sample.scores - sample.weights @ sample.scores
        weighted = scores.T * sample.weights
        coefficients = jax.numpy.linalg.solve(weighted @ scores, weighted @ sample.values)
        return cvjax.Trained(eqx.Partial(lambda c, rows: rows.scores @ c, coefficients))


class FixedControl(cvjax.AbstractMethod):
    """A user's method with a shortcut: it fits nothing, so every fold has the same control."""

    def train(self, sample, key):
        return cvjax.Trained(eqx.Partial(lambda rows: -rows.scores[:, :2] / rows.scale))

    def leave_folds_out(self, sample, folds, key, whole):
        sums = folds.batch_sums(self.train(sample, key).control(sample), sample)
        shares = folds.batch_sums(1 + 0 * sample.weights[:, None], sample).sum(1)
        total = sums.sum((0, 1))
        report = cvjax.Report({"shortcut": 1 + 0 * total})
        return cvjax.LeftOut(sums, (total - sums.sum(1)) / (1 - shares), total, report)

    def check_size(self, draws, dimension):
        if dimension < 2:
            raise ValueError("needs two coordinates")

    @property
    def traits(self):
        return cvjax.Traits("Fixed", folds=5, cross_fits=True)


class PseudoInverse(cvjax.AbstractFit):
    """A user's own fit."""

    def solve(self, regression, key):
        design, weights = regression.design(), regression.sample.weights
        root = weights[:, None] ** 0.5
        inverse = jax.numpy.linalg.pinv(root * (design - weights @ design))
        return cvjax.Solution(inverse @ (root * regression.sample.values))


METHODS = {
    "polynomial": cvjax.Polynomial(2),
    "ridge": cvjax.Polynomial(2, cvjax.Ridge()),
    "lasso": cvjax.Polynomial(2, cvjax.Lasso()),
    "refit": cvjax.Polynomial(2, cvjax.LassoThenLeastSquares(100), subset="nearest"),
    "descent": cvjax.Polynomial(2, cvjax.Descent(steps=400)),
    "select": cvjax.Polynomial("auto", max_order=1),
    "kernel": cvjax.Kernel(ridge=1e-4),
    "nystrom": cvjax.Kernel(order=1, landmarks=20),
    "auto": None,
    "stack": cvjax.Stack([cvjax.Polynomial(1)]),
    "neural": cvjax.Neural(steps=50, width=8),
    "lattice": cvjax.Lattice(3, steps=2, degree=2),
    "spectral": cvjax.Polynomial(1, cvjax.AsymptoticVariance()),
    "controls": cvjax.Controls(lambda x: x),
}


QUICK = ("polynomial", "lasso", "kernel", "auto")


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in METHODS]
)
def test_jit_vmap_caching_and_export(name):
    def run(f, x):
        result = cvjax.estimate(f, x, lambda x: -0.5 * x @ x, method=METHODS[name])
        return result.value, result.stderr

    first, second = normal(0)[:2], normal(1)[:2]
    eager = [run(*first)]
    with compilations() as seen:
        eager.append(run(*second))
    assert not seen
    assert np.all(np.abs(eager[0][0] - SMOOTH_MEANS) < 4 * eager[0][1])

    both = list(map(np.stack, zip(first, second)))
    batched = quick_jit(jax.vmap(run)).lower(*both)
    np.testing.assert_allclose(np.stack(batched.compile()(*both), 1), eager, rtol=1e-4)
    # `Lattice` needs its transforms, and takes them one at a time.
    assert set(calls_that_can_hang(batched)) == ({"stablehlo.fft"} if name == "lattice" else set())
    module = jax.export.export(jax.jit(run), platforms=["cuda"])(*first).mlir_module()
    assert "callback" not in module


def test_own_subclasses_work_like_ours():
    f, x, s = normal()
    expected = cvjax.estimate(f, x, score=s, method=cvjax.Polynomial(1))
    for method in (ScoreRegression(), cvjax.Polynomial(1, PseudoInverse())):
        result = cvjax.estimate(f, x, score=s, method=method)
        np.testing.assert_allclose([result.value, result.stderr], [expected.value, expected.stderr])


def test_own_subclasses_can_take_the_fast_paths():
    f, x, s = normal()
    result = cvjax.estimate(f, x, score=s, method=FixedControl())
    np.testing.assert_allclose(result.value, (f - x[:, :2]).mean(0))
    assert result.method.startswith("Fixed, CrossFit") and result.details["shortcut"].all()
    with pytest.raises(ValueError, match="two coordinates"):
        cvjax.estimate(f, x[:, :1], score=s[:, :1], method=FixedControl())
