"""The correlator of a scalar field with a quartic coupling, on a periodic grid.

usage: python examples/scalar_field.py
"""

import functools

import blackjax
import jax
import jax.numpy as jnp

import cvjax


def logdensity(squared_mass, coupling, field):
    gradients = sum(jnp.sum((field - jnp.roll(field, 1, i)) ** 2) for i in range(field.ndim))
    return -(gradients + squared_mass * jnp.sum(field**2)) / 2 - coupling * jnp.sum(field**4) / 24


def correlator(field):
    """Between the means of two time slices, at each distance up to half the first axis."""
    slices = field.reshape(len(field), -1).mean(1)
    return jnp.stack([slices @ jnp.roll(slices, t) for t in range(len(field) // 2 + 1)]) / len(
        field
    )


def sample(logdensity, shape, count, key):
    """Hamiltonian Monte Carlo. Paths of random lengths keep any one mode from resonating."""

    def step(state, key):
        size_key, key = jax.random.split(key)
        size = jax.random.uniform(size_key, minval=0.02, maxval=0.08)
        hmc = blackjax.hmc(logdensity, size, jnp.ones(state.position.size), 40)
        state, _ = hmc.step(key, state)
        return state, state.position

    start = blackjax.hmc.init(0.3 * jax.random.normal(key, shape), logdensity)
    return jax.lax.scan(step, start, jax.random.split(key, 2 * count + 200))[1][200::2]


if __name__ == "__main__":
    target = functools.partial(logdensity, 0.1, 24.0)
    fields = sample(target, (8, 8), 400, jax.random.key(0))
    print(cvjax.estimate(correlator, fields, target, method=cvjax.Lattice((8, 8), steps=0)))
