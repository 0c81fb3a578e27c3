"""Gradients for variational inference, by their squared error times the time that they take.

The target is a logistic regression on 2,000 simulated rows, and the approximation is a diagonal
Gaussian near its optimum. Each gradient has 256 draws of 10 coefficients, in float32.

usage: python -m benchmarks.variational
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import cvjax

from .workloads import first_and_warm

ROWS, DIMENSION, DRAWS, STEPS = 2000, 10, 256, 400
_rng = np.random.default_rng(0)
X, BETA = _rng.normal(size=(ROWS, DIMENSION)), _rng.normal(size=DIMENSION) / 3
SIGNED = jnp.asarray(X * np.sign(X @ BETA + _rng.logistic(size=ROWS))[:, None])
PARAMETERS = jnp.asarray(BETA), jnp.full(DIMENSION, -3.0)


def logdensity(beta):
    return jax.nn.log_sigmoid(SIGNED @ beta).sum() - beta @ beta / 2


def elbo(parameters, noise):
    mean, log_sd = parameters
    return logdensity(mean + jnp.exp(log_sd) * noise) + log_sd.sum()


def plain(noise):
    return jax.grad(lambda at: jax.vmap(functools.partial(elbo, at))(noise).mean())(PARAMETERS)


def quadratics(noise):
    i, j = np.triu_indices(len(noise))
    return noise, noise[i] * noise[j] - (i == j)


def per_draw(noise, split):
    gradient, method = functools.partial(jax.grad(elbo), PARAMETERS), cvjax.Controls(quadratics)
    return cvjax.estimate(gradient, noise, method=method, split=split).value


def through_the_density(noise):
    def objective(parameters):
        mean, log_sd = parameters

        def approximation(x):
            return -jnp.sum(((x - mean) / jnp.exp(log_sd)) ** 2) / 2

        draws, method = mean + jnp.exp(log_sd) * noise, cvjax.Polynomial(2)
        return cvjax.estimate(logdensity, draws, approximation, method=method).value + log_sd.sum()

    return jax.grad(objective)(PARAMETERS)


GRADIENTS = {
    "Plain reparameterisation": plain,
    "`Controls`, `Combined`": functools.partial(per_draw, split=cvjax.Combined()),
    "`Controls`, `CrossFit(4)`": functools.partial(per_draw, split=cvjax.CrossFit(4)),
    "`jax.grad` of `estimate`": through_the_density,
}


def main():
    noise, rows = jax.random.normal(jax.random.key(0), (STEPS, DRAWS, DIMENSION)), []
    for name, gradient in GRADIENTS.items():
        loop = jax.jit(functools.partial(jax.lax.map, lambda e, g=gradient: ravel_pytree(g(e))[0]))
        rows.append((name, *first_and_warm(functools.partial(loop, noise), 3), loop(noise)))
    # The cross-fitted gradients are unbiased, so their mean stands for the truth.
    errors = [float(((found - rows[2][3].mean(0)) ** 2).mean()) for *_, found in rows]
    print("| Gradient | Gain | Time | Gain for the time | Compile s |")
    for (name, first, warm, _), error in zip(rows, errors):
        gain, time = errors[0] / error, warm / rows[0][2]
        print(f"| {name} | {gain:.3g} | {time:.2g} | {gain / time:.3g} | {first - warm:.1f} |")


if __name__ == "__main__":
    main()
