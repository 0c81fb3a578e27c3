"""Inputs that would give a wrong number in silence, and the warning that each gets."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cvjax
from cvjax._checks.rhat import rank_rhat
from cvjax._error_bars.pareto import tail_index
from tests.helpers import autoregression, normal, quick_jit, said, smooth, unchecked

LINEAR = cvjax.Polynomial(1)
SHAPE = 4, 500, 2


def of_chains(x, f=np.abs, **options):
    return cvjax.estimate(f(x), x, score=-x, chains=True, method=LINEAR, **options)


def chains(seed=0, rho=0.0):
    return autoregression(np.random.default_rng(seed), SHAPE, rho)


@pytest.mark.parametrize("shape", [-0.2, 0.3, 1.0])
def test_the_tail_index_finds_a_pareto_shape(shape):
    terms = stats.genpareto(shape).rvs((1024, 60), random_state=0)
    found = quick_jit(tail_index)(terms, jnp.array(1024.0))
    assert abs(found.mean() - shape) < 0.06 and 0.05 < found.std() < 0.25


def test_one_warning_names_every_heavy_quantity_and_no_other():
    x = chains()
    derived = {"wild": lambda v: 1 / v[0], "wilder": lambda v: v[1] ** -2, "tame": jnp.tanh}
    options = {"score": -x, "chains": True, "derived": derived, "method": LINEAR}
    table, messages = said(lambda: cvjax.summary(x, **options))
    [message] = [m for m in messages if "tail" in m]
    assert "wild," in message and "wilder" in message and "tame" not in message
    assert table.loc["wild", "tail_k"] > 0.7 > table.loc["tame[0]", "tail_k"]


@pytest.mark.parametrize("law, least, most", [(stats.gumbel_r, 0, 1), (stats.t(2.2), 6, 12)])
def test_an_sd_is_heavy_only_if_its_quantity_has_no_fourth_moment(law, least, most):
    """The square of an exponential tail looks like a power, above all in a slow chain."""
    x = autoregression(np.random.default_rng(0), (12, 4, 1000, 1), 0.5)
    options = {"chains": True, "method": cvjax.Polynomial(0), "var_names": "y"}
    tables = (
        said(lambda x=x: cvjax.summary(x, derived={"y": law.ppf(stats.norm.cdf(x))}, **options))[0]
        for x in x
    )
    assert least <= sum("heavy_tail" in table.attrs["findings"] for table in tables) <= most


def test_a_lognormal_tail_is_named_in_the_runs_that_lack_its_largest_draws():
    """Those runs have the lowest index, and the worst error."""
    x = np.random.default_rng(1).normal(size=(60, 1000, 1))
    mildest = x[np.argsort(x.max((1, 2)))[:12]]
    plain = cvjax.Polynomial(0)
    results = [said(lambda x=x: cvjax.estimate(np.exp(2 * x), x, method=plain))[0] for x in mildest]
    assert sum(bool(result.findings["heavy_tail"]) for result in results) >= 9


def test_heavy_weights_are_named():
    x = 0.4 * chains()
    result, messages = said(lambda: of_chains(x, log_weights=(0.4**-2 - 1) / 2 * (x**2).sum(-1)))
    assert result.findings["heavy_weights"] and "`log_weights`" in messages[0]


@pytest.mark.parametrize("start, stop", [(0, 500), (0, 120), (350, 500), (200, 300)])
def test_a_frozen_chain_is_named(start, stop):
    x = chains()
    x[2, start:stop] = x[2, start]
    assert any("Chain 2 is frozen" in message for message in said(lambda: of_chains(x))[1])


@pytest.mark.parametrize("count", [1, 4])
def test_chains_that_drift_alike_are_named(count):
    x = 0.8 * chains().reshape(count, -1, 2)
    x[..., 1] += np.linspace(-1, 1, x.shape[1])
    result, messages = said(lambda: of_chains(x))
    assert result.findings["chains_apart"] and any("in x[1] (R-hat 1." in m for m in messages)


def test_a_row_whose_rhat_is_high_is_named():
    x = chains()
    posterior = {"drift": 0.5 * x[..., 0] + np.linspace(0, 1, 500), "steady": x[..., 1]}
    run = cvjax.interop.Run(posterior, draws=x, score=-x, chains=True)
    table, messages = said(lambda: cvjax.summary(run, method=LINEAR))
    assert table.loc["drift", "r_hat"] > 1.05 and any("`r_hat` of drift is" in m for m in messages)


def test_a_list_that_could_be_chains_or_variables_warns():
    wide = list(np.random.default_rng(0).normal(size=(3, 40, 50)))
    with pytest.warns(cvjax.SampleWarning, match="list of 3 entries.*np.stack"):
        cvjax.estimate(wide[0], wide, method=cvjax.Polynomial(0), chains=True)


def test_swapped_axes_warn_and_many_independent_chains_do_not():
    with pytest.warns(cvjax.SampleWarning, match="swapped"):
        warnings.simplefilter("ignore", cvjax.SteinWarning)
        of_chains(chains(rho=0.5).swapaxes(0, 1))
    assert not of_chains(chains().swapaxes(0, 1)).findings["swapped_axes"]


def test_findings_are_fields_under_jit():
    x, diverging = chains(), np.zeros(SHAPE[:2], bool)
    run = quick_jit(lambda x, flags: of_chains(x, jnp.abs, diverging=flags).findings)
    assert not any(run(x, diverging).values())
    diverging[3, 7], x[1, 100:] = True, x[1, 100]
    found = run(x, diverging)
    assert found["divergences"] and found["frozen_chain"]


@pytest.mark.repeats
def test_ordinary_runs_seldom_warn():
    runs = [chains(seed, 0.6) for seed in range(60)]
    options = {"chains": True, "method": LINEAR}
    calls = (lambda x=x: cvjax.summary(x, score=-x, **options) for x in runs)
    assert sum(bool(said(call)[1]) for call in calls) <= 3


def test_rhat_sees_chains_that_differ_in_location_or_in_scale():
    x = np.random.default_rng(0).normal(size=(4, 500, 3))
    x[0] = x[0] * [1, 1, 4] + [0, 1, 0]
    mixed, shifted, stretched = rank_rhat(x)
    assert mixed < 1.01 and shifted > 1.07 and stretched > 1.1


def test_rhat_with_ties_follows_the_paper():
    x = np.random.default_rng(0).poisson([[2], [2], [3]], (3, 40)).astype(float)
    halves = x.reshape(6, 20)

    def rhat(draws):
        z = stats.norm.ppf((stats.rankdata(draws).reshape(6, 20) - 3 / 8) / (120 + 1 / 4))
        return np.sqrt(19 / 20 + z.mean(1).var(ddof=1) / z.var(1, ddof=1).mean())

    expected = max(rhat(halves), rhat(abs(halves - np.median(x))))
    np.testing.assert_allclose(rank_rhat(np.stack([x, 0 * x], -1)), [expected, np.nan], rtol=1e-12)


@pytest.mark.slow
def test_rhat_matches_arviz():
    import arviz

    x = autoregression(np.random.default_rng(0), (4, 301, 3), 0.9)
    x[..., 1], x[0, :, 2] = np.round(x[..., 1]), 3 * x[0, :, 2]
    expected = [float(arviz.rhat(x[..., j])) for j in range(3)]
    np.testing.assert_allclose(rank_rhat(x), expected, rtol=1e-6)


@pytest.mark.parametrize("size", [1e-25, 1e22, 1e-60])
def test_quantities_whose_squares_leave_float32(size, float32):
    _, x, s = normal()
    result = cvjax.estimate(size * smooth(x), x, score=s, method=LINEAR)
    expected = cvjax.estimate(smooth(x), x, score=s, method=LINEAR)
    for name in "value", "stderr":
        np.testing.assert_allclose(getattr(result, name) / size, getattr(expected, name), 1e-4)


def test_half_precision_draws_warn(float32):
    f, x, s = normal()
    with pytest.warns(cvjax.PrecisionWarning, match="bfloat16"):
        cvjax.estimate(f, jnp.asarray(x, jnp.bfloat16), score=s, method=LINEAR)


def test_controls_of_the_score_are_checked():
    _, x, s = normal(n=1000)
    with pytest.warns(cvjax.SteinWarning):
        cvjax.estimate(x, x, score=1 + s, method=cvjax.Controls(lambda z, s: s))
    with pytest.warns(cvjax.SteinWarning, match="mean zero"):
        cvjax.estimate(x, x, method=cvjax.Controls(x**2))


@pytest.mark.slow
@pytest.mark.parametrize("method, rtol", [(cvjax.Polynomial(4), 1e-6), (cvjax.Auto(), 1e-3)])
def test_a_method_has_the_same_error_bar_inside_select(method, rtol):
    f, x, s = normal()
    alone, inside = (
        cvjax.estimate(f, x, score=s, method=m, split=cvjax.CrossFit()).stderr
        for m in (method, cvjax.Select([method]))
    )
    np.testing.assert_allclose(inside, alone, rtol=rtol)


@unchecked
def test_a_kernel_that_reads_a_changed_value_is_compiled_again():
    f, x, s = normal(n=40, d=2)
    setting = {"scale": 0.3}

    def kernel(a, b):
        return jnp.exp(-jnp.sum((a - b) ** 2) / setting["scale"] ** 2)

    def value(kernel):
        return cvjax.estimate(f, x, score=s, method=cvjax.Kernel(kernel, 1, ridge=1e-6)).value

    value(kernel)
    setting["scale"] = 2.0
    np.testing.assert_allclose(value(kernel), value(cvjax.kernels.Gaussian(2.0)), atol=1e-6)


def test_users_functions_get_the_highest_precision_in_lowered_programs(float32):
    _, x, s = (array.astype(np.float32) for array in normal())
    matrix = jnp.arange(9.0).reshape(3, 3)
    method = cvjax.Controls(lambda x, s: matrix @ s + s)
    stream = cvjax.stream(lambda x: matrix @ x, method=method)
    control_variate = cvjax.fit(x, x, score=s, method=method)
    for lowered in (
        jax.jit(stream.update).lower(stream.init(x[0]), x[0], s[0]),
        jax.jit(lambda x, s: control_variate(x, s)).lower(x[0], s[0]),
    ):
        products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("weights", [[0, 0, 1, 0], [0, -2, 0, 0], [-1, -1, -1, -1]])
def test_a_column_that_others_determine_is_named(weights):
    x = np.random.default_rng(0).normal(size=(1000, 4))
    x = np.column_stack([x, 3 + x @ weights])
    (problem,) = cvjax.diagnose(x, score=(x.mean(0) - x) / x.var(0)).problems
    assert "linear function of others" in problem


@pytest.mark.parametrize("dtype, columns", [(int, 3), (float, 1)])
def test_counts_are_named_and_get_their_plain_estimates(dtype, columns):
    k = np.random.default_rng(0).binomial(30, 0.4, (1000, columns)).astype(dtype)
    result, (message,) = said(lambda: cvjax.estimate(k**2, k, score=(12.2 - k) / 7.2))
    assert "whole numbers" in message
    np.testing.assert_allclose(result.value, (k**2).mean(0))
