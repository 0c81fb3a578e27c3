"""Fit a parameter by Optax, through an expectation under an unnormalised density.

It finds the shape of a gamma distribution for which the mean square root is 2.
"""

import jax
import jax.numpy as jnp
import optax

import cvjax


def loss(shape, key):
    # Any sampler would do: the draws count as constants, and the density carries the derivative.
    draws = jax.random.loggamma(key, shape, (500,))
    result = cvjax.estimate(
        lambda x: jnp.exp(x / 2),
        draws,
        lambda x: shape * x - jnp.exp(x),
        method=cvjax.Polynomial(3),
    )
    return (result.value - 2) ** 2


@jax.jit
def calibrate(key):
    optimizer = optax.sgd(5.0)

    def step(carry, key):
        shape, state = carry
        updates, state = optimizer.update(jax.grad(loss)(shape, key), state)
        return (optax.apply_updates(shape, updates), state), None

    start = jnp.array(2.0)
    return jax.lax.scan(step, (start, optimizer.init(start)), jax.random.split(key, 30))[0][0]


if __name__ == "__main__":
    print(calibrate(jax.random.key(0)))  # the answer is 4.2422
