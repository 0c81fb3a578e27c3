import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import cvjax
from benchmarks import families
from tests.helpers import autoregression, coverage, quick_jit, said, true_gain, unchecked
from tests.hierarchies import Groups

MODEL = Groups()
X = MODEL.draws(0, 4, 100)
CONDITIONAL = cvjax.Conditional(cvjax.Polynomial(3))


def assert_covers(result, truth):
    assert np.all(abs(result.value - truth) < 4 * result.stderr), (result, truth)


@unchecked
def test_the_default_integrates_out_the_effects_of_slow_chains():
    runs = [MODEL.draws(seed, 4, 100, rho=0.5) for seed in range(10)]
    results = [cvjax.estimate(MODEL.f, x, MODEL.logdensity, chains=True) for x in runs]
    assert true_gain(results, MODEL.truth).min() > 1e4 and coverage(results, MODEL.truth) >= 0.9
    np.testing.assert_allclose(sum(results[0].members.values()), 1)
    assert results[0].members["conditional"].min() > 0.9


@pytest.mark.parametrize(
    "method, least",
    [(cvjax.Polynomial(3), 100), (cvjax.Stack([cvjax.Polynomial(2)]), 10), (cvjax.Auto(), 1e4)],
)
def test_any_method_can_take_what_remains(method, least):
    chosen = cvjax.Conditional(method)
    result = cvjax.estimate(MODEL.f, X, MODEL.logdensity, chains=True, method=chosen)
    assert_covers(result, MODEL.truth)
    assert result.variance_reduction.min() > least and "Conditional(" in result.method


@pytest.mark.slow
@unchecked
@pytest.mark.parametrize("law", ["logistic", "student", "kink", "two modes", "NaN below zero"])
def test_awkward_blocks_cost_no_coverage(law):
    model = Groups(8, law)
    runs = (model.draws(seed, 1000) for seed in range(20))
    results = [cvjax.estimate(model.f, x, model.logdensity, method=CONDITIONAL) for x in runs]
    assert coverage(results, model.truth) >= 0.9


@unchecked
def test_where_the_nodes_do_badly_the_default_does_as_well_as_without_them(monkeypatch):
    model = Groups(law="kink")

    def errors():
        runs = (model.draws(seed, 1000) for seed in range(4))
        return np.array([cvjax.estimate(model.f, x, model.logdensity).stderr for x in runs])

    ours = errors()
    monkeypatch.setattr("cvjax._blocks.hierarchy.find_blocks", lambda *_: None)
    assert np.all(np.median(ours / errors(), 0)[1:] < 1.2)


@unchecked
def test_a_short_series_loses_nothing_by_its_blocks():
    """Half of its states stay in g. Counted as settled, they once cost 13 times the gain."""
    problem = families.hierarchy(np.random.default_rng(0), 2000)
    ours = cvjax.estimate(**problem)
    with families.switched_off("Conditional"):
        joint = cvjax.estimate(**problem)
    assert "conditional" in ours.members and np.all(ours.stderr < 1.3 * joint.stderr)


def test_weights_and_thinning():
    """The draws come from a model with another prior on the scale. A fifth have no weight."""
    proposal = Groups(shape=5.0)
    x = proposal.draws(0, 6000)
    logs = jax.vmap(lambda v: MODEL.logdensity(v) - proposal.logdensity(v))(x)
    x[::5], logs = np.nan, logs.at[::5].set(-np.inf)
    result = cvjax.estimate(MODEL.f, x, MODEL.logdensity, log_weights=logs)
    assert_covers(result, MODEL.truth)
    assert result.variance_reduction.min() > 1e4


def test_float32_keeps_the_gain_and_the_users_arrays_their_precision(float32):
    """JAX keeps the precision that it first gave a NumPy array, for as long as that trace lives."""
    zeros, ones = np.zeros(26), np.ones(4)

    @jax.jit
    def sampled(v):
        return (v - zeros).sum()

    def f(v):
        return ones * MODEL.f(v)

    sampled(X[0, 0])
    posterior = cvjax.Posterior(X, lambda v: MODEL.logdensity(v - zeros), chains=True)
    result = posterior.estimate(f)
    assert_covers(result, MODEL.truth)
    assert result.variance_reduction.min() > 1e4 and jax.jit(f)(X[0, 0]).dtype == np.float32


def test_a_product_of_effects_gets_the_fit_of_all_coordinates_and_affects_no_other_row():
    def f(v):
        return jnp.stack([(v[2] - v[3]) ** 2, jnp.sin(v[4] / 4)])

    both = cvjax.estimate(f, X, MODEL.logdensity, chains=True)
    alone = cvjax.estimate(lambda v: f(v)[1], X, MODEL.logdensity, chains=True)
    assert_covers(both, np.array([2.25, 0]))
    assert both.members["conditional"][0] < 0.5 < both.members["conditional"][1]
    np.testing.assert_allclose(both.stderr[1], alone.stderr, 0.01)


def test_a_stored_row_is_not_taken_for_a_function():
    derived = {"stored": X[..., 2], "computed": lambda v: v[2]}
    table = cvjax.summary(
        X, MODEL.logdensity, chains=True, derived=derived, var_names=list(derived)
    )
    assert np.all(abs(table["mean"]) < 4 * table["mcse_mean"])
    assert table["variance_reduction"]["stored"] < 1e3 < table["variance_reduction"]["computed"]


def test_quantiles_of_a_scale_and_chances_of_an_effect():
    posterior, scale = (
        cvjax.Posterior(MODEL.draws(0, 2000), MODEL.logdensity),
        stats.gamma(8, 0, 1 / 8),
    )
    ends = posterior.quantile(lambda v: jnp.exp(v[1]), [0.05, 0.95])
    assert_covers(ends, scale.ppf([0.05, 0.95]))
    chance = posterior.probability(lambda v: v[2], below=1.0)
    given = lambda s: special.ndtr((1 + s * s) ** -0.5) * scale.pdf(s)  # noqa: E731
    assert_covers(chance, integrate.quad(given, 0, 9, epsabs=1e-12)[0])
    assert ends.variance_reduction.min() > 100 and chance.variance_reduction > 1e3


def test_a_neck_that_the_sampler_missed_is_named_and_the_fit_reaches_into_it():
    """The scale is exponential, and the draws lack the fifth of it that is nearest to zero."""
    model, truth, covered = Groups(shape=1.0), special.gamma(1.5), []
    for seed in range(3):
        x = model.draws(seed, 4000)
        given = lambda v: jnp.exp(v[1] / 2), x[x[:, 1] > np.log(0.22)], model.logdensity  # noqa: E731
        result, messages = said(functools.partial(cvjax.estimate, *given))
        assert any("beyond the draws" in m or "neck of a funnel" in m for m in messages)
        covered += [abs(result.value - truth) < result.stderr] * bool(
            result.findings["far_from_plain"]
        )
        kept, _ = said(functools.partial(cvjax.estimate, *given, fallback=False))
        assert abs(kept.value - truth) < abs(kept.plain - truth) / 50
    assert covered and all(covered)


def test_exact_draws_from_a_funnel_cover_though_they_lack_its_last_thousandth():
    """Only the further points reach there, and rounding must not spoil their scores."""
    model = Groups(8, shape=1.0)
    runs = (model.draws(seed, 4000) for seed in range(8))
    results = [cvjax.estimate(lambda v: jnp.exp(v[1] / 2), x, model.logdensity) for x in runs]
    errors = np.array([(r.value - special.gamma(1.5)) / r.stderr for r in results])
    assert np.all(abs(errors) < 3) and min(r.variance_reduction for r in results) > 1000


def test_a_model_that_raises_away_from_the_draws_gets_the_other_fits():
    limit = abs(X[..., 2:]).max() + 0.01

    def logdensity(v):
        return MODEL.logdensity(eqx.error_if(v, abs(v[2:]).max() > limit, "Out of range."))

    result, _ = said(lambda: cvjax.estimate(MODEL.f, X, logdensity, chains=True))
    assert_covers(result, MODEL.truth)
    assert "conditional" not in result.members


def test_without_blocks_the_method_sees_every_coordinate():
    x = np.random.default_rng(0).multivariate_normal(np.zeros(3), np.eye(3) + 1, 200)
    logdensity = lambda v: (v.sum() ** 2 / 4 - v @ v) / 2  # noqa: E731
    result = cvjax.estimate(lambda v: v[0] * v[1], x, logdensity, method=CONDITIONAL)
    assert result.value == pytest.approx(1)


def test_with_nothing_left_in_g_the_mean_is_plain():
    x = np.random.default_rng(0).normal(size=(200, 3))
    result = cvjax.estimate(lambda v: v**2, x, lambda v: -v @ v / 2, method=CONDITIONAL)
    np.testing.assert_allclose(result.value, 1, atol=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda x, **o: cvjax.estimate(MODEL.f, x, score=-x, **o),
        lambda x, **o: cvjax.estimate(x, x, MODEL.logdensity, **o),
        lambda x, **o: cvjax.fit(MODEL.f, x, MODEL.logdensity, **o),
        lambda x, **o: cvjax.estimate(MODEL.f, x, MODEL.logdensity, split=cvjax.Holdout(), **o),
        lambda x, **o: jax.jit(lambda x: cvjax.estimate(MODEL.f, x, MODEL.logdensity, **o))(x),
        lambda x, method: cvjax.estimate(
            MODEL.f, x, MODEL.logdensity, method=cvjax.Stack([method])
        ),
    ],
)
def test_it_is_refused_where_it_cannot_call_the_model(call):
    with pytest.raises(ValueError, match="`Conditional` calls the model"):
        call(X[0], method=CONDITIONAL)


def shifted(v, shift=0.0):
    return -(v[0] ** 2) / 2 - ((v[1:] - v[0] - shift) ** 2).sum() / 2


def shifted_draws(count):
    z = np.random.default_rng(0).normal(size=(count, 25))
    return np.c_[z[:, 0], z[:, :1] + z[:, 1:]]


@unchecked
def test_a_rare_step_is_not_lost_among_the_draws_that_are_left_out():
    """Each step has about 14 of the draws past it, and so about 3 of the picks."""

    def f(v):
        i, j = np.triu_indices(14, 1)
        return v[1 + i] + (v[1 + i] - v[1 + j] > 2.7 * 2**0.5)

    result = cvjax.estimate(f, shifted_draws(4000), shifted)
    assert np.all(abs(result.value - special.ndtr(-2.7)) < 10 * result.stderr)


def test_a_model_whose_random_numbers_depend_on_the_precision_stays_the_same(float32):
    def shift():
        return jax.random.normal(jax.random.key(0), (24,))

    x = shifted_draws(400) + np.r_[0, shift()]
    result = cvjax.estimate(lambda v: v[1:3], x, lambda v: shifted(v, shift()))
    assert_covers(result, np.asarray(shift()[:2]))
    assert result.variance_reduction.min() > 1e3


def test_a_posterior_keeps_the_model_that_it_checked(float32):
    shifts = [0.0]
    posterior = cvjax.Posterior(shifted_draws(400), lambda v: shifted(v, shifts[-1]))
    shifts.append(3.0)
    assert abs(posterior.estimate(lambda v: v[1]).value) < 1e-3


def test_blocks_are_found_once_and_checked():
    blocks = cvjax.find_blocks(X, MODEL.logdensity, chains=True)
    assert "24 blocks given 2" in str(blocks) and blocks == cvjax.find_blocks(
        X[0], MODEL.logdensity
    )
    assert not cvjax.find_blocks(X[0], lambda v: -((v @ v) ** 2))
    with pytest.raises(ValueError, match="26 coordinates"):
        cvjax.estimate(jnp.sin, X[0, :, :3], jnp.sum, method=cvjax.Conditional(blocks=blocks))
    with pytest.raises(TypeError, match="outside `jax.jit`"):
        jax.jit(lambda x: cvjax.find_blocks(x, MODEL.logdensity))(X[0])
    with pytest.raises(TypeError, match="`logdensity`"):
        cvjax.find_blocks(X[0])


@unchecked
@pytest.mark.slow
@pytest.mark.parametrize(
    "law, dtype, inner, gain",
    [
        ("normal", np.float32, cvjax.Polynomial(3), 1e4),
        ("NaN below zero", np.float64, cvjax.Polynomial(2), 0.7),
        ("normal", np.float64, cvjax.Auto(), 1e4),
    ],
)
def test_known_blocks_are_integrated_out_under_jit(law, dtype, inner, gain):
    model = Groups(law=law)
    runs = model.draws(0, 30, 4, 150, rho=0.5).astype(dtype)
    method = cvjax.Conditional(inner, blocks=cvjax.find_blocks(runs[0, 0], model.logdensity))
    options = {"method": method, "chains": True}
    run = quick_jit(lambda x: cvjax.estimate(model.f, x, model.logdensity, **options))
    results = list(map(run, runs))
    assert true_gain(results, model.truth).min() > gain and coverage(results, model.truth) >= 0.9
    assert "callback" not in jax.export.export(run, platforms=["cuda"])(runs[0]).mlir_module()


@unchecked
@pytest.mark.slow
def test_two_sets_of_blocks_of_mixed_widths_under_jit_with_weights_and_a_gradient():
    """A Gaussian chain of 60 states with unit variances, whose draws are weighted to a mean."""
    x = autoregression(np.random.default_rng(0), (1500, 60, 1), 0.7)[..., 0]

    def logdensity(v, mean=0.02):
        v = v - mean
        return -(v[0] ** 2) / 2 - jnp.sum((v[1:] - 0.7 * v[:-1]) ** 2) / (2 * 0.51)

    blocks = cvjax.find_blocks(x, logdensity)
    assert ", or " in str(blocks)
    logs = jax.vmap(lambda v: logdensity(v) - logdensity(v, 0.0))(x)
    options = {"method": cvjax.Conditional(cvjax.Polynomial(1), blocks=blocks), "log_weights": logs}

    def value(mean):
        return cvjax.estimate(lambda v: v[7], x, lambda v: logdensity(v, mean), **options).value

    np.testing.assert_allclose(quick_jit(jax.value_and_grad(value))(0.02), [0.02, 1], rtol=1e-5)
