"""A run that is read once, and asked many questions."""

import copy
import dataclasses
import pickle
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import special, stats

import cvjax
from cvjax._api import stages
from cvjax._fits.partial import Primal
from cvjax._inputs import gather
from cvjax.interop import Run, from_draws
from tests.helpers import quick_jit, said, unchecked

pytestmark = pytest.mark.filterwarnings("ignore::cvjax.TailWarning")

LINEAR, QUADRATIC = cvjax.Polynomial(1), cvjax.Polynomial(2)
GAMMA = np.random.default_rng(0).gamma(3, size=(2, 150, 2))
X = np.log(GAMMA)


def log_gamma(v):
    return jnp.sum(3 * v - jnp.exp(v))


def walled(v):
    return jnp.where(v[0] > 0, -v @ v / 2, -jnp.inf)


def test_answers_are_right_and_owe_nothing_to_earlier_questions():
    posterior = cvjax.Posterior(X, log_gamma, chains=True)
    first = posterior.estimate(jnp.square)
    median, chance = posterior.quantile(jnp.exp, 0.5), posterior.probability(jnp.exp, above=4)
    table, mean = posterior.summary(), posterior.estimate(jnp.sin)
    square = special.polygamma(1, 3) + special.digamma(3) ** 2
    truths = square, stats.gamma(3).median(), stats.gamma(3).sf(4)
    for result, truth in zip((first, median, chance), truths):
        assert np.all(abs(result.value - truth) < 4 * result.stderr)
        assert np.all(result.variance_reduction > 100)
    alone = cvjax.estimate(jnp.sin, X, log_gamma, chains=True)
    np.testing.assert_allclose([mean.value, mean.stderr], [alone.value, alone.stderr], rtol=1e-6)
    np.testing.assert_allclose(table, cvjax.summary(X, log_gamma, chains=True), rtol=1e-6)
    assert not posterior.diagnose().problems and "300 draws" in repr(posterior)


def test_the_model_is_read_checked_probed_and_factorised_once():
    def spy(owner, name):
        return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))

    posterior = cvjax.Posterior(X, log_gamma, chains=True)
    posterior.estimate(jnp.square)
    with (
        spy(gather, "read_scores") as read,
        spy(gather, "probe_model") as probe,
        spy(stages, "check_draws") as check,
        spy(stages, "find_curvature") as curvature,
        spy(Primal, "narrowed") as factorise,
    ):
        spies = read, probe, check, curvature, factorise
        posterior.estimate(jnp.sin), posterior.diagnose()
        assert "Polynomial" in posterior.estimate(jnp.sin, method=LINEAR).method
        assert not any(x.called for x in spies)
        cvjax.estimate(jnp.square, X, log_gamma, chains=True)
        assert all(x.called for x in spies)


def test_it_takes_the_options_of_a_summary_and_a_run_or_its_arguments():
    run = Run({"rate": GAMMA, "a": X}, draws=X, score=3 - GAMMA, chains=True)
    posterior = cvjax.Posterior(run, var_names="rate", method=LINEAR)
    np.testing.assert_allclose(posterior.summary()["mean"], [3, 3])
    assert list(posterior.summary(var_names=None).index) == ["rate[0]", "rate[1]", "a[0]", "a[1]"]
    assert len(posterior.summary(var_names=np.array(["a", "rate"]))) == 4
    np.testing.assert_allclose(posterior.estimate(lambda d: d["rate"]).value, 3)
    np.testing.assert_allclose(cvjax.Posterior(**run, method=LINEAR).estimate(jnp.exp).value, 3)
    with pytest.raises(TypeError, match="not `quantile`"):
        posterior.summary(quantile=0.5)


def test_bad_draws_are_refused_at_once_and_later_changes_do_no_harm():
    x, score = X.copy(), 3 - GAMMA
    posterior = cvjax.Posterior(x, score=score, chains=True, method=LINEAR)
    x[:], score[:] = np.nan, 0
    np.testing.assert_allclose(posterior.estimate(jnp.exp).value, 3)
    with pytest.raises(ValueError, match="`draws` is NaN"):
        cvjax.Posterior(x, score=score, chains=True)
    frame, stored = pandas.DataFrame(3 - GAMMA[0]), GAMMA[0].copy()
    posterior = cvjax.Posterior(X[0], score=frame, derived={"g": stored}, method=QUADRATIC)
    frame.iloc[:], stored[:] = 1.1 * frame.to_numpy(), 0
    np.testing.assert_allclose(posterior.summary(method=LINEAR)["mean"][2:], 3)


def test_mistakes_are_named():
    posterior = cvjax.Posterior(X, score=3 - GAMMA, chains=True)
    swapped = Run({"a": X[..., 0].T}, draws=X, score=3 - GAMMA, chains=True)
    for call, cause in (
        (lambda: cvjax.summary(posterior), "its own method"),
        (lambda: pickle.dumps(posterior), "Store a"),
        (lambda: cvjax.Posterior(X, log_gamma, chain=True), "`chain` is not an option"),
        (lambda: cvjax.summary(swapped), "`posterior` has the leading shape"),
    ):
        with pytest.raises((TypeError, ValueError), match=cause):
            call()


@unchecked
def test_a_traced_question_leaves_nothing_behind():
    posterior = cvjax.Posterior(X, log_gamma, chains=True, method=LINEAR)
    slope = quick_jit(jax.grad(lambda a: posterior.estimate(lambda v: a * jnp.exp(v[0])).value))
    np.testing.assert_allclose(slope(2.0), 3)
    np.testing.assert_allclose(posterior.estimate(jnp.exp).value, 3)
    # Only an eager call can see that these draws were written with three digits.
    x = np.vectorize(lambda x: float(f"{x:.3g}"))(X)
    posterior = cvjax.Posterior(x, score=1 - x, chains=True, method=LINEAR, fallback=False)
    quick_jit(lambda: posterior.estimate(lambda v: v).value)()
    alone = cvjax.estimate(lambda v: v, x, score=1 - x, chains=True, method=LINEAR, fallback=False)
    np.testing.assert_array_equal(posterior.estimate(lambda v: v).stderr, alone.stderr)
    assert alone.stderr.min() > 1e-6


def test_a_row_that_a_wall_spares_keeps_the_controls_of_its_quantiles():
    x = np.random.default_rng(0).normal(size=(600, 2))
    x[:, 0] = abs(x[:, 0])
    table, [message, *_] = said(lambda: cvjax.summary(x, walled, quantiles=0.2))
    assert set(table.attrs["findings"]) <= {"wall", "heavy_tail"}
    assert list(table["fallback"]) == [1, 0]
    truths = np.array([stats.halfnorm.ppf(0.2), stats.norm.ppf(0.2)])
    assert np.all(abs(table["q20"] - truths) < 4 * table["mcse_q20"]) and "x[0] fell" in message
    assert table["q20"].iloc[0] == table["plain_q20"].iloc[0]
    assert table["mcse_q20"].iloc[1] < table["plain_mcse_q20"].iloc[1] / 10


def test_a_flaw_travels_with_the_model_through_copies_slices_and_arguments():
    x = abs(np.random.default_rng(0).normal(size=(600, 1)))
    run = from_draws(x, lambda v: walled(v))
    stored = copy.deepcopy(pickle.loads(pickle.dumps(run)))
    assert type(stored["score"]) is np.ndarray
    half = {**stored, "draws": x[:300], "score": stored["score"][:300] * 1.0}
    result, _ = said(lambda: cvjax.estimate(x[:300], **half))
    assert result.findings["wall"] and result.value == result.plain
    with pytest.raises(dataclasses.FrozenInstanceError):
        stored["logdensity"].flaws = None
