import collections

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import cvjax
from cvjax import Lattice, Neural, Polynomial
from cvjax._data.angles import Chart
from cvjax._inputs.layout import Layout
from cvjax._inputs.periods import read_period
from cvjax._methods.lattice import fourier, rotors
from cvjax._methods.lattice.network import SiteNetwork, monomials
from tests.helpers import assert_calibrated, quick_jit, said, true_gain, unchecked

TURN = 2 * np.pi
PERIOD = {"angle": TURN, "size": None}


def mean_cosine(concentration, harmonic=1):
    return special.ive(harmonic, concentration) / special.ive(0, concentration)


def beside(seed=0, n=1000):
    """An angle whose mode is where it wraps, and a size that follows its sine."""
    rng = np.random.default_rng(seed)
    angle = rng.vonmises(np.pi, 1.5, n)
    return {"angle": angle, "size": np.sin(angle) + rng.normal(size=n)}


def beside_density(draw):
    return -1.5 * jnp.cos(draw["angle"]) - (draw["size"] - jnp.sin(draw["angle"])) ** 2 / 2


def squared_size(draw):
    return draw["size"] ** 2


SQUARED_SIZE = 1.5 - mean_cosine(1.5, 2) / 2


def xy_chain(seed, n, sites=6, coupling=1.2):
    """Exact draws of the XY model on a ring, by rejection of its closing link."""
    rng = np.random.default_rng(seed)
    links = rng.vonmises(0, coupling, (6 * n, sites - 1))
    kept = links[rng.exponential(size=6 * n) > coupling * (1 - np.cos(links.sum(1)))][:n]
    return np.cumsum(np.c_[rng.uniform(0, TURN, n), kept], 1) % TURN


def xy_correlator(distance, sites=6, coupling=1.2):
    """From the transfer matrix, whose eigenvalues are Bessel functions."""
    modes = special.iv(np.arange(-20, 21), coupling)
    return (modes[1:] ** distance * modes[:-1] ** (sites - distance)).sum() / (modes**sites).sum()


@pytest.mark.parametrize("concentration, gain", [(0, 1e6), (2, 1e4), (12, 1e4), (3000, 1e4)])
def test_the_default_gains_on_wide_and_narrow_angles(concentration, gain, float32):
    def run(seed):
        x = np.random.default_rng(seed).vonmises(3, concentration, 500)
        return cvjax.estimate(
            lambda x: jnp.stack([jnp.sin(x - 3), jnp.cos(2 * x - 6)]),
            x,
            lambda x: concentration * jnp.cos(x - 3),
            period=TURN,
        )

    results, truth = list(map(run, range(6))), [0, mean_cosine(concentration, 2)]
    assert np.all(true_gain(results, truth) > gain)
    assert all(np.all(abs(r.value - np.array(truth)) < 4 * r.stderr) for r in results)


def test_intervals_cover_beside_an_angle():
    results = [
        cvjax.estimate(squared_size, beside(seed, 200), beside_density, period=PERIOD)
        for seed in range(40)
    ]
    assert true_gain(results, SQUARED_SIZE) > 1000
    assert_calibrated(results, SQUARED_SIZE, widest=3)


def test_many_angles_gain_pooled_and_one_by_one():
    x = np.random.default_rng(0).vonmises(0, 2, (600, 10, 10))
    f = np.stack([np.cos(x).mean((1, 2)), np.cos(x[:, 3, 4])], 1)
    result = cvjax.estimate(f, x, score=-2 * np.sin(x), period=TURN)
    assert np.all(result.variance_reduction > 1e4)
    assert np.all(abs(result.value - mean_cosine(2)) < 4 * result.stderr)


def test_the_units_and_the_turn_in_which_a_draw_lies_change_nothing():
    draws = beside()
    usual = cvjax.estimate(squared_size, draws, beside_density, period=PERIOD)
    degrees = np.degrees(draws["angle"]) + 360 * np.random.default_rng(0).integers(-3, 4, 1000)
    other = cvjax.estimate(
        squared_size,
        draws | {"angle": degrees},
        lambda d: beside_density(d | {"angle": jnp.radians(d["angle"])}),
        period={"angle": 360},
    )
    np.testing.assert_allclose([other.value, other.stderr], [usual.value, usual.stderr], 1e-5)


@given(st.floats(-3, 3), st.floats(0, 5), st.floats(-3, 3), st.integers(0, 3))
def test_a_polynomial_field_in_the_chart_has_mean_zero(mode, concentration, centre, degree):
    chart, y = Chart(np.array([centre]), (0,), (TURN,)), np.linspace(-7, 7, 1401)
    x = (centre + np.pi * special.erf(y / 2**0.5))[:, None]
    scores = -concentration * np.sin(x - mode)
    z, s = (a[:, 0] for a in chart.onto_line(chart.read(x, scores), x, scores))
    control = z**degree * s + degree * z ** max(degree - 1, 0)
    density = stats.vonmises.pdf(x[:, 0], concentration + 1e-9, mode) * stats.norm.pdf(y)
    assert abs(integrate.trapezoid(control * density, y)) < 1e-6


@pytest.mark.parametrize("method", [None, Neural(steps=600, width=8)])
def test_a_fitted_control_is_periodic_and_has_mean_zero(method):
    cv = cvjax.fit(squared_size, beside(), beside_density, period=PERIOD, method=method)
    new = beside(1, 20_000)
    scores, controls = jax.vmap(jax.grad(beside_density))(new), jax.jit(jax.vmap(cv))
    left = squared_size(new) - controls(new, scores)
    assert left.var() < squared_size(new).var() / 100
    assert abs(left.mean() - SQUARED_SIZE) < 4 * left.std() / 20_000**0.5
    turned = controls(new | {"angle": new["angle"] - 2 * TURN}, scores)
    np.testing.assert_allclose(squared_size(new) - turned, left, atol=1e-6)


@pytest.mark.slow
def test_a_users_network_takes_two_inputs_for_an_angle():
    def method(inputs, outputs):
        network = eqx.nn.MLP(inputs, outputs, 16, 2, jax.nn.silu, key=jax.random.key(0))
        return {"method": Neural(network, steps=800), "period": PERIOD}

    with pytest.raises(ValueError, match=r"shape \(3,\).*two numbers"):
        cvjax.fit(squared_size, beside(), beside_density, **method(2, 2))
    for outputs in 2, "scalar":
        result = cvjax.estimate(squared_size, beside(), beside_density, **method(3, outputs))
        assert abs(result.value - SQUARED_SIZE) < 4 * result.stderr < result.plain_stderr


@pytest.mark.slow
def test_jit_agrees_and_gives_a_derivative():
    x = np.random.default_rng(0).vonmises(3, 2, 400)

    def mean(concentration):
        def logdensity(x):
            return concentration * jnp.cos(x - 3)

        return cvjax.estimate(lambda x: jnp.cos(x - 3), x, logdensity, period=TURN).value

    value, slope = jax.jit(jax.value_and_grad(mean))(2.0)
    assert value == pytest.approx(float(mean(2.0)), abs=1e-6)
    assert slope == pytest.approx(1 - mean_cosine(2) / 2 - mean_cosine(2) ** 2, abs=0.04)


@pytest.mark.parametrize("shape", [(5,), (2, 3, 1, 4)])
def test_the_lattice_control_is_the_stein_operator_of_its_field_whatever_the_filters(shape):
    rng, labels, sites = np.random.default_rng(0), fourier.classes(shape, False), np.prod(shape)
    inner, outer = (rng.normal(size=(n, labels.max() + 1))[:, labels] for n in (5, 2))
    offsets, (means, units) = rng.normal(size=5), rng.normal(size=(2, 6))
    filters = rotors.RotorFilters(np.array(0.4), inner, offsets, outer, means, units, shape, 1)
    network = jax.tree.map(
        lambda x: rng.normal(size=x.shape) / 2, SiteNetwork(6, 3, float, jax.random.key(0))
    )
    beta, (x, s) = rng.normal(size=(4, 2, 5)), rng.normal(size=(2, 10, sites))

    def convolved(spectra, fields):
        return fourier.to_sites(spectra * fourier.to_modes(fields, shape), shape)

    def field(draw):
        z = jnp.exp(1j * (draw - 0.4))
        u = z.conj() * (convolved(inner, z.real) + 1j * convolved(inner, z.imag) + offsets[:, None])
        inputs = jnp.stack([u[j].imag if part else u[j].real for j, part in rotors.INPUTS])
        m = monomials(network((inputs - means[:, None]) * units[:, None]), 1)
        psi = jnp.stack([u.imag, u.imag, u.real, u.real])
        return convolved(outer, jnp.einsum("maf,mv,mfv->av", beta, m, psi)).sum(0)

    @quick_jit
    def both(x, s):
        design = filters.design(network, filters.maps(x, s))
        ours = design.times(np.r_[beta[..., :4].ravel(), beta[..., 4].ravel()][None])
        return ours[:, 0], jax.vmap(cvjax.stein_operator(field, order=1))(x, s)

    np.testing.assert_allclose(*both(x, s), rtol=1e-8)


@pytest.mark.slow
def test_the_lattice_finds_the_correlators_of_an_xy_ring_and_of_plaquettes(float32):
    def near(x, distance):
        return jnp.cos(x - jnp.roll(x, distance)).mean()

    method = Lattice(6, steps=0, degree=4)
    result = cvjax.estimate(
        lambda x: jnp.stack([near(x, 1), near(x, 3)]),
        xy_chain(0, 2000),
        lambda x: 1.2 * 6 * near(x, 1),
        method=method,
        period=TURN,
    )
    assert np.all(abs(result.value - np.array([*map(xy_correlator, (1, 3))])) < 4 * result.stderr)
    assert np.all(result.variance_reduction > 10)
    x = np.random.default_rng(0).vonmises(1, 2, (2000, 6))
    f, s = np.cos(x - 1).mean(1), -2 * np.sin(x - 1)
    result = cvjax.estimate(f, x, score=s, method=method, period=TURN)
    assert abs(result.value - mean_cosine(2)) < 4 * result.stderr < result.plain_stderr / 8
    with pytest.raises(ValueError, match="each a `period`, or none"):
        cvjax.estimate(f, x, score=s, method=method, period=[TURN] * 5 + [None])


@pytest.mark.parametrize("low", [-np.pi, 0])
def test_a_summary_has_circular_moments_and_quantiles_about_the_mean(low):
    draws = beside(0, 2000)
    draws["angle"] = (draws["angle"] + 0.2 - low) % TURN + low

    def logdensity(draw):
        return beside_density(draw | {"angle": draw["angle"] - 0.2})

    table = cvjax.summary(draws, logdensity, period=PERIOD, quantiles=0.9)
    row, mean = table.loc["angle"], (np.pi + 0.2 - low) % TURN + low
    truth = mean, (-2 * np.log(mean_cosine(1.5))) ** 0.5, stats.vonmises.ppf(0.9, 1.5) + mean
    for name, value in zip(("mean", "sd", "q90"), truth):
        assert abs(row[name] - value) < 4 * row[f"mcse_{name}"] < row[f"plain_mcse_{name}"]
    assert row.plain_mean == pytest.approx(stats.circmean(draws["angle"], low + TURN, low))
    assert row.plain_sd == pytest.approx(stats.circstd(draws["angle"]))
    size = table.loc["size"]
    assert size.plain_sd == pytest.approx(draws["size"].std())
    assert abs(size.sd - SQUARED_SIZE**0.5) < 4 * size.mcse_sd < 1e-3


def test_the_errors_of_circular_moments_are_those_of_repeated_runs():
    runs = np.random.default_rng(0).vonmises(3, 1, (60, 400))
    plain = cvjax.Controls(lambda x: 0 * x)
    rows = pandas.concat([cvjax.summary(x, period=TURN, method=plain) for x in runs])
    spreads = stats.circstd(rows.plain_mean), rows.plain_sd.std()
    np.testing.assert_allclose(rows[["plain_mcse_mean", "plain_mcse_sd"]].mean(), spreads, 0.25)


@pytest.mark.parametrize(
    "method",
    [Polynomial(2), cvjax.Kernel(), cvjax.Conditional(), cvjax.Stack([Neural(), Polynomial(1)])],
)
def test_another_method_refuses_an_angle_by_name(method):
    with pytest.raises(ValueError, match=f"is {type(method).__name__}.*`period`.*angle is an"):
        cvjax.estimate(squared_size, beside(), beside_density, period=PERIOD, method=method)


def test_what_needs_the_whole_line_refuses_a_run_of_angles():
    run = cvjax.interop.from_draws(beside(), beside_density, period=PERIOD)
    for function in cvjax.evidence.bridge, cvjax.find_blocks:
        with pytest.raises(ValueError, match="angle is an angle"):
            function(run)
    with pytest.raises(ValueError, match="angle is an angle"):
        cvjax.stein_discrepancy(run["draws"], run["logdensity"])
    assert cvjax.estimate(squared_size, **run).variance_reduction > 1e4
    by_size = cvjax.estimate(squared_size, run, method=Polynomial(2, subset=[1]))
    assert abs(by_size.value - SQUARED_SIZE) < 4 * by_size.stderr


@pytest.mark.parametrize("period", [360, np.pi, 6.28])
def test_a_wrong_period_is_refused(period, float32):
    with pytest.raises(ValueError, match="`period` is .* for angle, but the log-density changes"):
        cvjax.estimate(squared_size, beside(), beside_density, period={"angle": period})


def test_draws_on_half_of_the_circle_are_found_out():
    """The true period is half a turn, so the declared one passes its own test."""
    x = np.random.default_rng(0).vonmises(0, 2, 2000) / 2
    result, messages = said(
        lambda: cvjax.estimate(jnp.cos, x, lambda x: 2 * jnp.cos(2 * x), period=TURN)
    )
    truth = stats.vonmises.expect(lambda x: np.cos(x / 2), (2,))
    assert (
        "beyond the draws" in " ".join(messages) and abs(result.value - truth) < 4 * result.stderr
    )


def test_a_row_that_repeats_an_angle_under_another_name_is_circular_and_can_be_plotted():
    x = np.random.default_rng(0).vonmises(3, 4, 1000)
    given = {"draws": x, "score": -4 * np.sin(x - 3), "period": TURN}
    run = cvjax.interop.Run({"wind": x, "north": np.cos(x)}, **given)
    table = cvjax.summary(run, derived={"cut": lambda draw: draw["wind"]})
    np.testing.assert_allclose(table.plain_mean, [stats.circmean(x), np.cos(x).mean(), x.mean()])
    grid, density = cvjax.plot.density("wind", run).lines[-1].get_data()
    np.testing.assert_allclose(density, stats.vonmises.pdf(grid, 4, 3), atol=0.02)


def test_stored_scores_of_a_density_that_jumps_at_the_cut_fail_the_identity():
    x = stats.truncnorm.rvs(-2, 1, 1.0472, 2.0944, size=4000, random_state=0)
    result, messages = said(
        lambda: cvjax.estimate(np.cos(x), x, score=(1.0472 - x) / 2.0944**2, period=TURN)
    )
    assert "repeats with `period`" in " ".join(messages) and result.value == result.plain


def test_a_jump_in_a_periodic_density_costs_only_its_own_coordinate():
    rng = np.random.default_rng(0)
    angle = rng.uniform(0, np.pi, 2000) * np.where(rng.random(2000) < 0.8, 1, -1)
    x = np.c_[angle, rng.vonmises(0, 2, 2000)]

    def logdensity(x):
        return np.log(4) * (jnp.sin(x[0]) > 0) + 2 * jnp.cos(x[1])

    result, messages = said(lambda: cvjax.estimate(jnp.sin, x, logdensity, period=TURN))
    assert "a jump in x[0]," in " ".join(messages) and result.variance_reduction[1] > 1000
    assert np.all(abs(result.value - np.array([1.2 / np.pi, 0])) < 4 * result.stderr)


@unchecked
def test_an_angle_that_never_moves_gets_no_control():
    x = np.c_[np.random.default_rng(0).vonmises(0, 2, 500), np.ones(500)]
    cv = cvjax.fit(np.cos(x[:, 0]), x, score=-2 * np.sin(x), period=TURN)
    left = np.cos(x[:, 0]) - jax.vmap(cv)(x, -2 * np.sin(x))
    assert left.mean() == pytest.approx(mean_cosine(2), abs=1e-3)


def test_a_period_has_the_structure_of_a_draw():
    pair = collections.namedtuple("pair", "a b")

    def read(period, draw):
        return read_period(period, Layout.of(draw, 0))

    one, two = np.zeros(()), np.zeros(2)
    assert read(3, {"a": one, "b": two}) == (3, 3, 3)
    assert read({"b": [None, 2]}, {"a": one, "b": two}) == (0, 0, 2)
    assert read(pair(None, jnp.array(2)), pair(one, [one, two])) == (0, 2, 2, 2)
    assert read([None, None], two) == read(None, two) == ()
    columns = Layout(jax.tree.structure(0), ((2,),), ("z", "a"))
    assert read_period({"a": 24}, columns) == (0, 24)
    for period, draw, message in [
        ({"c": 1}, {"a": one}, "has 'c'"),
        ([1, 2, 3], two, r"fits the shape \(2,\)"),
        ((1, 2), {"a": one, "b": one}, "structure of a draw"),
        ("turn", one, "must be a number"),
        *((x, one, "whole turn") for x in (0, -1, np.inf, np.nan, True)),
    ]:
        with pytest.raises(ValueError, match=message):
            read(period, draw)
    with pytest.raises(TypeError, match="before tracing"):
        jax.jit(lambda period: read(period, one))(1.0)
