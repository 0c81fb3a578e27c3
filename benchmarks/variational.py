"""Gradients for variational inference, by their squared error times the time that they take.

The target is a logistic regression on simulated rows. With many, it is nearly Gaussian. The
approximation is a diagonal Gaussian of about the right place and width, and each gradient has 256
draws of 10 coefficients, in float32.

usage: python -m benchmarks.variational
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import cvjax

from .workloads import first_and_warm

DIMENSION, DRAWS, STEPS = 10, 256, 400


def regression(rows):
    """The log-density, and the mean and log sd of the approximation."""
    rng = np.random.default_rng(0)
    beta, x = rng.normal(size=DIMENSION) / 3, rng.normal(size=(rows, DIMENSION))
    signed = jnp.asarray(x * np.sign(x @ beta + rng.logistic(size=rows))[:, None])

    def logdensity(beta):
        return jax.nn.log_sigmoid(signed @ beta).sum() - beta @ beta / 2

    return logdensity, (jnp.asarray(beta), jnp.full(DIMENSION, -np.log(1 + rows / 5) / 2))


def elbo(logdensity, parameters, noise):
    mean, log_sd = parameters
    return logdensity(mean + jnp.exp(log_sd) * noise) + log_sd.sum()


def plain(logdensity, parameters, noise):
    return jax.grad(lambda at: jax.vmap(lambda e: elbo(logdensity, at, e))(noise).mean())(
        parameters
    )


def quadratics(noise):
    i, j = np.triu_indices(len(noise))
    return noise, noise[i] * noise[j] - (i == j)


def per_draw(logdensity, parameters, noise, split):
    gradient = functools.partial(jax.grad(elbo, 1), logdensity, parameters)
    return cvjax.estimate(gradient, noise, method=cvjax.Controls(quadratics), split=split).value


def through_the_density(logdensity, parameters, noise):
    def objective(parameters):
        mean, log_sd = parameters

        def approximation(x):
            return -jnp.sum(((x - mean) / jnp.exp(log_sd)) ** 2) / 2

        draws, method = mean + jnp.exp(log_sd) * noise, cvjax.Polynomial(2)
        return cvjax.estimate(logdensity, draws, approximation, method=method).value + log_sd.sum()

    return jax.grad(objective)(parameters)


GRADIENTS = {
    "Plain reparameterisation": plain,
    "`Controls`, `Combined`": functools.partial(per_draw, split=cvjax.Combined()),
    "`Controls`, `CrossFit(4)`": functools.partial(per_draw, split=cvjax.CrossFit(4)),
    "`jax.grad` of `estimate`": through_the_density,
}


def measured(gradient, rows, noise):
    """The first and the warm time of a loop, and its gradients."""
    at = functools.partial(gradient, *regression(rows))
    loop = jax.jit(lambda noise: jax.lax.map(lambda e: ravel_pytree(at(e))[0], noise))
    return *first_and_warm(lambda: loop(noise), 3), loop(noise)


def main():
    noise = jax.random.normal(jax.random.key(0), (STEPS, DRAWS, DIMENSION))
    print("| Rows | Gradient | Gain | Time | Gain for the time | Compile s |")
    for rows in 100, 2000:
        firsts, warms, found = zip(*(measured(x, rows, noise) for x in GRADIENTS.values()))
        # The cross-fitted gradients are unbiased, so their mean stands for the truth.
        errors = [float(((x - found[2].mean(0)) ** 2).mean()) for x in found]
        for name, first, warm, error in zip(GRADIENTS, firsts, warms, errors):
            gain, time = errors[0] / error, warm / warms[0]
            cells = f"{gain:,.0f} | {time:.1f} | {gain / time:,.0f} | {first - warm:.1f}"
            print(f"| {rows:,} | {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
