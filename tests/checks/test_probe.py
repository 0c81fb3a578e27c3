"""Walls, jumps, false gradients and unseen mass are found and named, and sound densities pass."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import integrate, special, stats

import cvjax
from tests.helpers import autoregression, said

KINDS = "wall", "jump", "false_gradient"
TIMES = np.linspace(-3, 3, 121)


@jax.custom_vjp
def clipped(x):
    return x


clipped.defvjp(lambda x: (x, None), lambda _, slope: (jnp.clip(slope, -1, 1),))

# name: (what is added to a standard normal's log-density, the finding, the guilty coordinates)
FLAWED = {
    "wall": (lambda v: jnp.where(v[1] > -2.5, 0, -jnp.inf), "wall", [1]),
    "slanted wall": (lambda v: jnp.where(v[0] - v[3] < 3.5, 0, -jnp.inf), "wall", [0, 3]),
    "wall of NaN": (lambda v: 0 * jnp.sqrt(2 - v[2]), "wall", [2]),
    "finite wall": (lambda v: jnp.where(v[2] < 2, 0, -1e10), "wall", [2]),
    "two walls": (lambda v: jnp.where(jnp.maximum(v[0], v[4]) < 2, 0, -jnp.inf), "wall", [0, 4]),
    "small step": (lambda v: 0.02 * (v[4] > 0.3), "jump", [4]),
    "step in a tail": (lambda v: -1.0 * (v[0] > 2.7), "jump", [0]),
    "step among kinks": (lambda v: 0.2 * (v[1] > 0) - 0.3 * jnp.abs(v - 0.2).sum(), "jump", [1]),
    "rounding": (lambda v: 0.1 * jnp.round(3 * v[2]) * v[0], "jump", [2]),
    "change point": (lambda v: 0.1 * (np.cos(40 * TIMES) * (v[3] < TIMES)).sum(), "jump", [3]),
    "index": (lambda v: jnp.array([0, 0.3, 0.1])[jnp.argmax(v[:3])], "jump", [0, 1, 2]),
    "stopped": (lambda v: 0.05 * jax.lax.stop_gradient(jnp.sin(v[1])), "false_gradient", [1]),
    "clipped": (lambda v: (v[4] ** 2 - clipped(v[4]) ** 2) / 2, "false_gradient", [4]),
}
SOUND = {
    "kinks": lambda v: -jnp.abs(v).sum() - jnp.maximum(v[0] + v[1], 0),
    "many kinks": lambda v: -0.02 * jnp.abs(v.sum() - TIMES).sum(),
    "cusp": lambda v: -jnp.sqrt(jnp.abs(v[0])),
    "continuous where": lambda v: jnp.where(v[0] > 1, 0.5 - v[0], -(v[0] ** 2) / 2),
    "far guard": lambda v: jnp.where(jnp.abs(v).max() < 7, 0, -jnp.inf),
    "vanishing edge": lambda v: 2 * jnp.log(v[0] + 1),
    "slowly vanishing edge": lambda v: jnp.where(v[0] > -1, 0.3 * jnp.log(v[0] + 1), -jnp.inf),
    "steep and smooth": lambda v: jax.nn.sigmoid(200 * v[0]),
    "large constant": lambda v: 3e5 + 0 * v[0],
    "terms that cancel": lambda v: 1e5 * (11.5 + v[0] / 316) - jnp.exp(11.5 + v[0] / 316) - 1.05e6,
    "coarse rounding": lambda v: -(((1e5 + v[0]) * np.float32(1.1) - 1.1e5) ** 2),
    "callback that refuses": lambda v: 0 * eqx.error_if(v, jnp.isnan(v).any(), "NaN").sum(),
}


def resampled(term, dimension=5, count=2000):
    """Draws of the target, by resampling, and its log-density."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20 * count, dimension)).astype(np.float32)
    logs = np.nan_to_num(np.asarray(jax.jit(jax.vmap(term))(x), float), nan=-np.inf)
    return x[np.argsort(-logs - rng.gumbel(size=len(x)))[:count]][rng.permutation(count)], (
        lambda v: term(v) - v @ v / 2
    )


@pytest.mark.parametrize("name", FLAWED)
def test_a_flaw_is_found_with_its_kind_and_its_variables(name, float32):
    term, kind, guilty = FLAWED[name]
    report = cvjax.diagnose(*resampled(term))
    assert [each for each in KINDS if report.findings[each]] == [kind]
    assert f" in {', '.join(f'x[{j}]' for j in guilty)}" in report.problems[0]
    assert report.problems[0].count("x[") == len(guilty)


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_density_passes(name, float32):
    report = cvjax.diagnose(*resampled(SOUND[name]))
    assert not any(report.findings[kind] for kind in KINDS)


def test_one_wall_among_many_coordinates_of_a_pytree():
    x, _ = resampled(lambda v: jnp.where(v[70] + v[0] < 3, 0, -jnp.inf), 200)

    def logdensity(p):
        return jnp.where(p["b"][69] + p["a"] < 3, -(p["a"] ** 2 + p["b"] @ p["b"]) / 2, -jnp.inf)

    assert (
        "wall in a, b[69]:" in cvjax.diagnose({"a": x[:, 0], "b": x[:, 1:]}, logdensity).problems[0]
    )


def on_a_grid(term, count=4000, seed=0):
    """Exact draws whose first coordinate has `term` added to a standard normal's log-density."""
    grid = np.linspace(-9, 9, 400_001)
    weights = special.softmax(term(grid, np) - grid**2 / 2)
    x = np.random.default_rng(seed).normal(size=(count, 2))
    x[:, 0] = np.interp(special.ndtr(x[:, 0]), weights.cumsum(), grid)
    return x, lambda v: term(v[0], jnp) - v @ v / 2, weights @ grid


def limited(normal, limit, count=4000):
    """Standard normal draws with `normal . x > limit`, and the mean of the first coordinate."""
    x = np.random.default_rng(1).normal(size=(count, len(normal)))
    truth = normal[0] * stats.truncnorm.mean(limit, np.inf)
    return x[x @ normal > limit], lambda v: -v @ v / 2, truth


def flipped(distance):
    x = np.random.default_rng(2).normal(size=(1500, 3)) + [distance, 0, 0]
    x[:, 0] = abs(x[:, 0])

    def logdensity(v):
        return jnp.logaddexp(distance * v[0], -distance * v[0]) - v @ v / 2

    return x, logdensity, stats.foldnorm.mean(distance)


def wrapped():
    x = np.random.default_rng(3).vonmises(1, 2, (1500, 3))
    truth = integrate.quad(lambda a: a * stats.vonmises.pdf(a - 1, 2), -np.pi, np.pi)[0]
    return x, lambda v: 2 * jnp.cos(v - 1).sum(), truth


# name: (draws, their log-density and the mean of x[0]; the finding; the guilty coordinates)
MISSED = {
    "soft wall": (
        lambda: on_a_grid(lambda a, xp: -xp.logaddexp(0, 150 * (a - 2))),
        "steep_slope",
        1,
    ),
    "penalty": (lambda: on_a_grid(lambda a, xp: -80 * xp.maximum(a - 2, 0)), "steep_slope", 1),
    "soft step": (lambda: on_a_grid(lambda a, xp: 0.1 * xp.tanh(900 * a)), "steep_slope", 1),
    "limit": (lambda: limited(np.eye(30)[0], -2.2), "unseen_mass", 1),
    "order": (lambda: limited(np.array([1, -1, 0]) / 2**0.5, -2.2), "unseen_mass", 2),
    "flipped": (lambda: flipped(3.0), "unseen_mass", 1),
    "angles": (wrapped, "unseen_mass", 3),
}


@pytest.mark.parametrize("name", MISSED)
@pytest.mark.repeats
def test_mass_that_the_draws_missed_is_named_and_the_mean_is_right(name):
    make, kind, guilty = MISSED[name]
    x, logdensity, truth = make()
    result, messages = said(lambda: cvjax.estimate(x[:, 0], x, logdensity))
    assert result.findings[kind] and abs(result.value - truth) < 3 * result.stderr
    assert re.search(r" in (x\[.*?\])[: ]", messages[0])[1].count("x[") == guilty


def inexact(error):
    """A gradient that is off by a constant, as a solver's may be."""

    def logdensity(v):
        return error * (v[0] - jax.lax.stop_gradient(v[0])) - v @ v / 2

    return np.random.default_rng(4).normal(size=(1000, 2)), logdensity, 0.0


SLIGHT = {
    "gradient": lambda: inexact(5e-5),
    "valley": lambda: flipped(4.5),
    "step": lambda: on_a_grid(lambda a, xp: 0.001 * xp.tanh(3000 * a), 1000),
}


@pytest.mark.parametrize("name", SLIGHT)
@pytest.mark.repeats
def test_a_slight_flaw_goes_into_the_error_bar_and_keeps_most_of_the_gain(name):
    x, logdensity, truth = SLIGHT[name]()
    result, bare = (
        cvjax.estimate(x[:, 0], x, logdensity, method=cvjax.Polynomial(1), fallback=fallback)
        for fallback in (True, False)
    )
    assert abs(bare.value - truth) > 3 * bare.stderr
    assert abs(result.value - truth) < 2 * result.stderr and result.variance_reduction > 100


def test_a_leak_that_costs_most_of_the_gain_names_its_cause():
    x, logdensity, _ = flipped(3.8)
    result, [message] = said(lambda: cvjax.estimate(x[:, 0], x, logdensity))
    assert result.findings["leak"] and "more mass just beyond" in message


def funnel(z):
    def logdensity(v):
        return -(v[0] ** 2) / 18 - v[0] / 2 - v[1] ** 2 * jnp.exp(-v[0]) / 2

    return np.c_[3 * z[:, 0], z[:, 1] * np.exp(1.5 * z[:, 0])], logdensity


@pytest.mark.parametrize(
    "target, rho",
    [
        (funnel, 0.0),
        (lambda z: (stats.t(3).ppf(special.ndtr(z)), lambda v: -2 * jnp.log(3 + v**2).sum()), 0.9),
        (
            lambda z: (stats.loggamma(1).ppf(special.ndtr(z)), lambda v: (v - jnp.exp(v)).sum()),
            0.97,
        ),
    ],
)
@pytest.mark.repeats
def test_tails_that_a_sound_chain_did_not_reach_raise_no_alarm(target, rho):
    rng = np.random.default_rng(0)
    for _ in range(10):
        found = cvjax.diagnose(*target(autoregression(rng, (2000, 2), rho))).findings
        assert not any(found[kind] for kind in (*KINDS, "steep_slope", "unseen_mass"))


def test_lines_whose_tails_differ_raise_no_alarm():
    """Along a difference of skewed variables, three of the five lines fall slowly by chance."""
    mix, rng = (
        np.eye(3) + np.random.default_rng(5).normal(size=(3, 3)) / 6,
        np.random.default_rng(26),
    )
    rng.normal(size=(2500, 3))
    x, unmix = stats.loggamma(2).rvs((2500, 3), random_state=rng) @ mix.T, np.linalg.inv(mix)
    assert not cvjax.diagnose(x, lambda v: jnp.sum(2 * unmix @ v - jnp.exp(unmix @ v))).problems


def test_rounding_that_is_coarse_in_one_tail_is_no_jump(float32):
    def logdensity(v):
        large = jnp.exp(4 - 2.5 * v[0])
        return (gammaln(large + 1) - gammaln(large) - jnp.log(large)) - v @ v / 2

    x = np.random.default_rng(0).normal(size=(1000, 2)).astype(np.float32)
    assert not cvjax.diagnose(x[x[:, 0] > -2.9], logdensity).findings["jump"]


def test_a_probe_that_cannot_run_says_so():
    x = np.random.default_rng(0).normal(size=(200, 2))

    def logdensity(v):
        return -(eqx.error_if(v, v[0] > x[:, 0].max() + 1e-6, "no draw") ** 2).sum() / 2

    result, [message] = said(lambda: cvjax.estimate(x, x, logdensity, method=cvjax.Polynomial(1)))
    assert "could not be probed" in message and "unprobed" in str(result)
    assert "wall" not in result.findings


def test_naming_the_default_changes_nothing():
    x, logdensity = resampled(FLAWED["step in a tail"][0], 2, 500)
    first, second = (
        said(lambda m=method: cvjax.estimate(x, x, logdensity, method=m))
        for method in (None, cvjax.Auto())
    )
    assert first[0].findings["fallback"] and first[1] == second[1]
    assert eqx.tree_equal(first[0], second[0])


def test_a_flaw_outside_the_subset_does_not_matter():
    x, logdensity = resampled(FLAWED["small step"][0])
    method = cvjax.Polynomial(1, subset=[0, 1])
    result, messages = said(lambda: cvjax.estimate(x[:, 0], x, logdensity, method=method))
    assert not messages and abs(result.value) < 1e-5


@pytest.mark.parametrize("seed", [67, 103, 126])
def test_the_steep_side_of_a_skewed_density_is_no_corner(seed):
    x = np.log(np.random.default_rng(seed).gamma(0.5, size=(1000, 6)))
    findings = cvjax.diagnose(x, lambda x: jnp.sum(x / 2 - jnp.exp(x))).findings
    assert not findings["steep_slope"] and "leak" not in findings
