import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cvjax
from cvjax._inputs.digits import working_dtype
from tests.helpers import assert_calibrated, coverage, normal, quick_jit, true_gain, unchecked

LEVELS = np.array([0.05, 0.5, 0.95])
# No level is a whole number of these draws.
SIZE = 437, 2


class Subclass(cvjax.Auto):
    pass


def skewed(rng):
    g = rng.gamma(2.0, size=SIZE)
    return g[:, 0], np.log(g), 2 - g, None, stats.gamma(2).ppf(LEVELS)


def bounded(rng):
    p = rng.beta(1.5, 4, SIZE)
    return p[:, 0], special.logit(p), 1.5 - 5.5 * p, None, stats.beta(1.5, 4).ppf(LEVELS)


def bimodal(rng):
    x = rng.normal(size=SIZE) + rng.choice([-1.5, 1.5], SIZE)
    # The other mode adds 0.2% of the mass beyond the 5% point.
    return x[:, 0], x, 1.5 * np.tanh(1.5 * x) - x, None, np.array([-2.78160, 0, 2.78160])


def weighted(rng):
    x = 1.4 * rng.normal(size=SIZE)
    logs = (x**2).sum(1) * (1 / 1.96 - 1) / 2
    return x.sum(1), x, -x, logs, stats.norm(0, 2**0.5).ppf(LEVELS)


@unchecked
@pytest.mark.parametrize(
    "target",
    [skewed, *(pytest.param(x, marks=pytest.mark.slow) for x in (bounded, bimodal, weighted))],
)
def test_quantiles_gain_without_bias_and_cover(target):
    results = []
    for seed in range(30):
        f, x, s, logs, truth = target(np.random.default_rng(seed))
        results.append(cvjax.quantile(f, x, q=LEVELS, score=s, log_weights=logs))
    ours, plain = (np.array([getattr(r, n) for r in results]) - truth for n in ("value", "plain"))
    assert np.all((plain**2).mean(0) > 5 * (ours**2).mean(0))
    assert np.all(np.abs(ours.mean(0)) < 4 * ours.std(0) / 30**0.5)
    assert_calibrated(results, truth)


@unchecked
def test_a_threshold_that_is_a_draw_costs_no_precision():
    # The median of an odd number of draws is one of them. Its weight moves the median by 0.007.
    for seed in range(8):
        f, x, s, _, truth = skewed(np.random.default_rng(seed))
        result = cvjax.quantile(f, x, q=0.5, score=s)
        assert abs(result.value - truth[1]) < 0.002 and result.stderr < 0.002


def squared_length(x):
    return x @ x


def gaussian(x):
    return -x @ x / 2


@unchecked
@pytest.mark.parametrize(
    "f, threshold, truth, gain",
    [
        (squared_length, 1.0, stats.chi2(2).cdf(1), 5),
        # Autodiff sees the slope and not the jump, so a kink built on it would be biased.
        (lambda x: x[0] + 3.0 * (x[1] > 0), 1.0, special.ndtr([1, -2]).mean(), 0.7),
        (lambda x: jnp.round(x[0] + x[1]), 0.0, special.ndtr(0.5 / 2**0.5), 0.7),
    ],
    ids=["curved", "with a jump", "discrete"],
)
def test_probabilities_of_functions(f, threshold, truth, gain):
    draws = np.random.default_rng(0).normal(size=(25, *SIZE))
    results = [cvjax.probability(f, x, gaussian, below=threshold) for x in draws]
    ours, plain = (np.array([getattr(r, n) for r in results]) - truth for n in ("value", "plain"))
    assert (plain**2).mean() > gain * (ours**2).mean()
    assert abs(ours.mean()) < 4 * ours.std() / 5
    assert_calibrated(results, truth, 0.88)


@pytest.mark.parametrize(
    "options",
    [{"method": cvjax.Stack([cvjax.Auto()])}, {"split": cvjax.Combined()}, {"method": Subclass()}],
    ids=["stack", "combined", "subclass"],
)
def test_every_way_to_the_default_keeps_its_gain(options):
    _, x, s = normal(0, *SIZE)
    result = cvjax.quantile(x[:, 0], x, q=LEVELS, score=s, **options)
    np.testing.assert_allclose(result.value, special.ndtri(LEVELS), atol=0.005)


@unchecked
def test_a_probability_at_an_atom(float32):
    draws = np.random.default_rng(0).normal(size=(30, *SIZE)).astype(np.float32)
    results = [cvjax.probability(np.maximum(x[:, 0], 0), x, score=-x, below=0.0) for x in draws]
    # The atom's edge is known to within the gap between two draws, and the error must say so.
    assert coverage(results, 0.5) >= 0.9
    assert max(r.stderr for r in results) < 2 / SIZE[0]
    assert true_gain(results, 0.5) > 20


@unchecked
def test_the_error_of_a_quantile_far_below_the_spread(float32):
    draws = np.random.default_rng(0).normal(size=(60, 1000, 1)).astype(np.float32)
    options = {"q": 0.05, "method": cvjax.Polynomial(2)}
    results = [cvjax.quantile(np.exp(6 * x[:, 0]), x, score=-x, **options) for x in draws]
    assert_calibrated(results, np.exp(6 * special.ndtri(0.05)))


def test_an_event_whose_comparison_is_sometimes_nan():
    _, x, s = normal(0, *SIZE)
    row = cvjax.summary(x, score=s, derived={"far": lambda x: jnp.log(x[0]) > 0}).loc["far"]
    assert abs(row["mean"] - special.ndtr(-1)) < 4 * row["mcse_mean"] < 4 * row["plain_mcse_mean"]


def test_a_discrete_quantile_is_a_value_that_occurs():
    _, x, s = normal(0, *SIZE)
    result = cvjax.quantile(np.round(1.3 * x[:, 0]), x, q=LEVELS, score=s)
    np.testing.assert_array_equal(result.value, [-2, 0, 2])


def test_a_rare_threshold_warns_and_has_an_error():
    _, x, s = normal(0, *SIZE)
    with pytest.warns(cvjax.TailWarning, match="Fewer than"):
        far = cvjax.quantile(x[:, 0], x, q=[0.9995, 0.001, 0.002], score=s)
    assert np.all(np.abs(far.value - special.ndtri([0.9995, 0.001, 0.002])) < 3 * far.stderr)
    assert far.value[1] <= far.value[2] and far.findings["rare_threshold"]
    with pytest.warns(cvjax.TailWarning, match="Fewer than"):
        never = cvjax.probability(x[:, 0], x, above=5.0, score=s)
    low, high = never.interval()
    assert low == 0 <= never.value < stats.norm.sf(5) < high < 0.02


@pytest.mark.slow
def test_quantiles_of_a_pytree_of_chains_under_jit():
    x = np.random.default_rng(0).normal(size=(2, 150, 2))

    def run(x):
        f = {"a": x, "b": x[..., 0] ** 3}
        return cvjax.quantile(f, x, q=[0.7, 0.2], score=-x, chains=True).value

    found, points = quick_jit(run)(x), special.ndtri([0.7, 0.2])
    np.testing.assert_allclose(found["a"], np.c_[points, points], atol=0.02)
    np.testing.assert_allclose(found["b"], points**3, atol=0.03)


def test_bad_questions_name_their_cause():
    _, x, s = normal()
    for call, message in [
        (lambda: cvjax.quantile(x, x, q=5, score=s), "between 0 and 1"),
        (lambda: cvjax.probability(x, x, score=s), "`below` or `above`"),
        (lambda: cvjax.probability(x, x, below=np.nan, score=s), "`below`"),
        (lambda: cvjax.probability(x, x, above=[1, 2], score=s), "does not fit"),
        (lambda: jax.grad(lambda a: cvjax.quantile(a * x, x, q=0.5, score=s))(1.0), "derivative"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_summary_columns_and_their_pictures():
    x = np.random.default_rng(0).normal(size=SIZE)
    table = cvjax.summary(x, gaussian, quantiles=[0.025, 0.5, 0.975])
    moments = ["mean", "sd", "mcse_mean", "mcse_sd"]
    assert list(table)[:9] == [*moments, *(f"plain_{c}" for c in moments), "variance_reduction"]
    np.testing.assert_allclose(table[["q2.5", "q50", "q97.5"]], [[-1.96, 0, 1.96]] * 2, atol=0.01)
    np.testing.assert_allclose(table["plain_q50"], np.median(x, 0), atol=0.01)
    np.testing.assert_allclose(table["ess"], (table["sd"] / table["mcse_mean"]) ** 2)
    labels = cvjax.plot.forest(table).get_yticklabels()
    assert [label.get_text() for label in labels] == ["x[0]", "x[1]"]


@pytest.mark.filterwarnings("error:Explicitly requested dtype")
def test_float64_inputs_without_64_bit_mode_ask_jax_for_no_float64(float32):
    assert working_dtype(np.zeros(3), jnp.zeros(3)) == jnp.float32


def test_a_quantile_of_a_count_beside_a_step_has_an_error():
    # P(count <= 1) is 0.802, so the plain quantile is often the next value.
    found = []
    for seed in range(12):
        _, x, s = normal(seed, *SIZE)
        result = cvjax.quantile(np.floor(2.356 * x[:, 0]), x, q=0.8, score=s)
        found.append(float(result.value))
        assert abs(result.value - 1) <= 4 * result.stderr
    assert 2 in found


def test_a_proposal_aimed_at_a_tail_makes_it_no_rare_event():
    x = np.random.default_rng(0).normal(size=(1000, 1)) * 2 + 2.5
    logs = stats.norm.logpdf(x[:, 0]) - stats.norm.logpdf(x[:, 0], 2.5, 2)
    chance = cvjax.probability(x[:, 0], x, score=-x, log_weights=logs, above=3.2)
    point = cvjax.quantile(x[:, 0], x, score=-x, log_weights=logs, q=0.999)
    assert abs(chance.value - stats.norm.sf(3.2)) < 4 * chance.stderr < 3e-4
    assert abs(point.value - stats.norm.ppf(0.999)) < 4 * point.stderr < 0.1


@unchecked
def test_a_sharply_curved_map_from_the_index_is_allowed_for():
    # The fit is exact, so all the error comes from where the kink lies between two draws.
    found = []
    for seed in range(10):
        x = normal(seed, *SIZE)[1]
        result = cvjax.probability(np.exp(4 * x[:, 0]), x, score=-x, below=np.exp(-4.0))
        found.append((result.value - special.ndtr(-1)) / result.stderr)
    assert np.sqrt(np.mean(np.square(found))) < 2


@unchecked
def test_a_curved_quantile_does_not_depend_on_how_many_others_are_asked_for():
    x = np.random.default_rng(0).normal(size=(160, 2))

    def crowd(v):
        return jnp.r_[v[0] + v[1] ** 2, v[0] * np.arange(1, 1100)]

    alone = cvjax.quantile(lambda v: crowd(v)[0], x, score=-x, q=0.5)
    among = cvjax.quantile(crowd, x, score=-x, q=0.5)
    np.testing.assert_allclose([among.value[0], among.stderr[0]], [alone.value, alone.stderr], 1e-3)
