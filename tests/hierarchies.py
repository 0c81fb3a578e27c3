"""Hierarchical models with exact draws and known answers."""

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from tests.helpers import autoregression


def _two_modes(p):
    """The quantiles of an equal mixture of N(-2, 1) and N(2, 1)."""
    z = np.linspace(-9, 9, 100_001)
    return np.interp(p, (special.ndtr(z - 2) + special.ndtr(z + 2)) / 2, z)


# The log-density of a standard effect, its quantile function, and its mean and mean square.
LAWS = {
    "normal": (lambda z: -(z**2) / 2, special.ndtri, 0, 1),
    "logistic": (lambda z: -z - 2 * jnp.logaddexp(0, -z), special.logit, 0, np.pi**2 / 3),
    "student": (lambda z: -3.5 * jnp.log1p(z**2 / 6), stats.t(6).ppf, 0, 1.5),
    "kink": (lambda z: -abs(z), stats.laplace.ppf, 0, 2),
    "two modes": (lambda z: jnp.logaddexp(2 * z, -2 * z) - z**2 / 2, _two_modes, 0, 5),
    "NaN below zero": (lambda z: 5 * jnp.log(z) - z + 0 * jnp.sqrt(z), stats.gamma(6).ppf, 6, 42),
}


class Groups:
    """A draw is (mean, log scale, effects), and each effect is mean + scale * z.

    The mean is standard normal, and the scale is Gamma(shape) / shape.
    """

    def __init__(self, count=24, law="normal", shape=8.0):
        self.count, self.shape = count, shape
        self._law, self._quantile, first, second = LAWS[law]
        self.truth = np.array([0, 1, first, 1 + (1 + 1 / shape) * second])

    def logdensity(self, v):
        prior = -(v[0] ** 2) / 2 + self.shape * (v[1] - jnp.exp(v[1]))
        return prior + (self._law((v[2:] - v[0]) / jnp.exp(v[1])) - v[1]).sum()

    def f(self, v):
        """Its expectation is `truth`."""
        return jnp.stack([v[0], jnp.exp(v[1]), v[2], v[3] ** 2])

    def draws(self, seed, *axes, rho=0.0):
        z = autoregression(np.random.default_rng(seed), (*axes, 2 + self.count), rho)
        p = special.ndtr(z)
        mean, scale = z[..., :1], special.gammaincinv(self.shape, p[..., 1:2]) / self.shape
        return np.concatenate([mean, np.log(scale), mean + scale * self._quantile(p[..., 2:])], -1)
