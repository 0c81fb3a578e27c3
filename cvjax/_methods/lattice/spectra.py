"""The Gaussian part of a field theory, and the quadratic part of each integrand, mode by mode.

With x(p) the modes of a field, a free theory has the score s(p) = -x(p) / G(p), where G is its
propagator. An integrand that is quadratic, and the same under translations, is sum F(p) |x(p)|^2.
The vector field with the modes F G x then controls it exactly.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from cvjax._data.folds import in_blocks
from cvjax._methods.lattice.fourier import Shape, classes, copies, to_modes, to_sites
from cvjax._numerics.linalg import safe_divide, safe_sqrt

# Of normal errors, about one in 16,000 is larger than this many sds.
_SIGNIFICANT = 4
# Rounds of reweighting, and the steps of conjugate gradients in each.
_ROUNDS, _STEPS = 30, 10
# The least variance of a coefficient's prior, over that of its noise. On simulated correlators, a
# smaller one lost modes for good, and a larger one kept too many.
_FLOOR = 0.3


class Spectra:
    """Statistics of the modes, summed over each class of mirror images."""

    def __init__(
        self,
        fields: Float[Array, "n sites"],
        scores: Float[Array, "n sites"],
        weights: Float[Array, " n"],
        shape: Shape,
        reflections: bool,
    ) -> None:
        self.shape, self.weights, self.labels = shape, weights, classes(shape, reflections)
        self.sizes = np.bincount(self.labels, copies(shape)).astype(weights.dtype)
        sums = class_products(fields, scores, shape, self.labels)
        self.power, self.means = sums[:, 0], jnp.tensordot(weights, sums, 1)

    def covariance(self, a: Float[Array, " modes"], b: Float[Array, " modes"]) -> Float[Array, ""]:
        """The covariance, at one site, of the field's convolutions with the filters a and b."""
        return (a * b * copies(self.shape)) @ self._mean_power / self.sizes.sum()

    @property
    def _mean_power(self) -> Float[Array, " modes"]:
        return (self.means[0] / (self.sizes * self.sizes.sum()))[self.labels]

    def precision(self) -> Float[Array, " modes"]:
        """1 / G, by regressing each mode's score on that mode, which is exact for a free field.

        Interactions make that noisy. Most actions couple few pairs of sites, so a coupling that is
        not clearly above its noise is set to zero.
        """
        xx, xs, ss = self.means
        slope, sizes = -safe_divide(xs, xx), self.sizes
        variance = (safe_divide(ss, xx) - slope**2) * (self.weights @ self.weights)
        noise = safe_sqrt(variance @ sizes) / sizes.sum()
        couplings = to_sites(slope[self.labels], self.shape)
        couplings = jnp.where(abs(couplings) > _SIGNIFICANT * noise, couplings, 0)
        # By Stein's identity, G is also the mean power. Cutting couplings may at most double it.
        least = safe_divide(0.5, self._mean_power)
        return jnp.maximum(to_modes(couplings, self.shape).real, least)

    def quadratic(self, values: Float[Array, "n k"]) -> Float[Array, "k modes"]:
        return quadratic_part(self.power, self.weights, values)[:, self.labels]


def class_products(
    first: Float[Array, "n sites"],
    second: Float[Array, "n sites"],
    shape: Shape,
    labels: np.ndarray,
) -> Float[Array, "n 3 classes"]:
    """For the modes x and s of two fields, |x|^2, Re(conj(x) s) and |s|^2, summed by class."""

    def products(both: Array) -> Array:
        x, s = to_modes(both, shape).swapaxes(0, 1)
        pairs = jnp.stack([(a.conj() * b).real for a, b in ((x, x), (x, s), (s, s))], 1)
        zeros = jnp.zeros((*pairs.shape[:2], labels.max() + 1), pairs.dtype)
        return zeros.at[..., labels].add(pairs * copies(shape))

    return in_blocks(products, jnp.stack([first, second], 1), 2**18 // first.shape[1] + 1)


def quadratic_part(
    power: Float[Array, "n classes"], weights: Float[Array, " n"], values: Float[Array, "n k"]
) -> Float[Array, "k classes"]:
    """F, from a regression of each integrand on the power of the modes.

    There may be more modes than draws, but a correlator of slices involves only a few. So each
    round takes its prior from the last coefficients (Gorodnitsky and Rao, 1997). The columns
    are nearly independent, and a few steps solve each round, in time linear in the volume.
    """
    root = safe_sqrt(weights)[:, None]
    design = root * (power - weights @ power)
    unit = safe_divide(1, safe_sqrt((design**2).sum(0)))
    design = design * unit

    def solve(target: Array) -> Array:
        def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            beta, ridge = state

            def times(x: Array) -> Array:
                return design @ x @ design + ridge * x

            options: dict[str, Any] = {"tol": 1e-7, "M": lambda x: x / (1 + ridge)}
            beta = cg(times, target @ design, beta, maxiter=_STEPS, **options)[0]
            left = target - design @ beta
            # The noise of one coefficient, and the ridge of a prior as wide as each coefficient.
            noise = jnp.maximum(left @ left, 1e-12 * target @ target) * squares
            return beta, 1 / (safe_divide(beta**2, noise) + _FLOOR)

        squares = weights @ weights
        start = jnp.zeros_like(unit), jnp.ones_like(unit) * len(unit) * squares
        return jax.lax.fori_loop(0, _ROUNDS, improve, start)[0]

    targets = root * (values - weights @ values)
    return jax.vmap(solve, 1)(targets) * unit
