"""Hierarchical models with exact draws and known answers. A draw is (mean, log scale, effects)."""

import jax.numpy as jnp
import numpy as np
from scipy import special

_MEANS, _LOGS, _EFFECTS = np.linspace(-4, 4, 161), np.linspace(-9, 2.5, 231), np.linspace(-9, 9, 721)


class Groups:
    """Each group's datum is its effect plus unit noise. The effects are mean + scale * z.

    `law` gives the log-density of z. The prior of the mean is N(0, 1), and of the scale half that.
    Non-centred draws hold z, and centred ones the effect. All is by quadrature on a grid.
    """

    def __init__(self, count=24, scale=0.7, law=lambda z: -(z**2) / 2, centred=False):
        rng, self.law, self.centred = np.random.default_rng(1), law, centred
        self.data = np.resize(scale * rng.normal(size=6) + rng.normal(size=6), count)
        self._z = special.softmax(np.asarray(law(_EFFECTS)))
        m, u = (x.ravel() for x in np.meshgrid(_MEANS, _LOGS))
        logs, firsts = -(m**2) / 2 - np.exp(2 * u) / 2 + u, []
        effects = m[:, None] + np.exp(u)[:, None] * _EFFECTS[::4]
        for y, repeats in zip(self.data[:6], np.bincount(np.arange(count) % 6)):
            terms = self._z[::4] * np.exp(-((y - effects) ** 2) / 2) + 1e-300
            logs += repeats * np.log(terms.sum(1))
            firsts.append((terms * effects).sum(1) / terms.sum(1))
        self._grid, self._weights = np.c_[m, u], special.softmax(logs)
        self.truth = self._weights @ np.c_[m, np.exp(u), firsts[0]]

    def effects(self, v):
        return v[2:] if self.centred else v[0] + jnp.exp(v[1]) * v[2:]

    def logdensity(self, v):
        z = (v[2:] - v[0]) / jnp.exp(v[1]) if self.centred else v[2:]
        prior = -(v[0] ** 2) / 2 - jnp.exp(2 * v[1]) / 2 + v[1] * (1 - self.centred * len(z))
        return prior + self.law(z).sum() - ((self.data - self.effects(v)) ** 2).sum() / 2

    def f(self, v):
        """Its expectation is `truth`."""
        return jnp.stack([v[0], jnp.exp(v[1]), self.effects(v)[0]])
