"""Walls, jumps and false gradients are found and named, and sound densities pass."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cvjax
from tests.helpers import said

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


def test_a_flaw_outside_the_subset_does_not_matter():
    x, logdensity = resampled(FLAWED["small step"][0])
    method = cvjax.Polynomial(1, subset=[0, 1])
    result, messages = said(lambda: cvjax.estimate(x[:, 0], x, logdensity, method=method))
    assert not messages and abs(result.value) < 1e-5
