"""Families of controls that serve every integrand."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cvjax._bases.polynomial import FieldBasis, PolynomialBasis
from cvjax._data.whitening import Whitening, decorrelate
from cvjax._methods.auto.fields import HUBS, HubControls, Hubs, Regressions
from cvjax._methods.auto.study import Features, Rows, Study, bare_sample
from cvjax._numerics.linalg import safe_divide, safe_sqrt
from cvjax._runtime.compile import compiled


class Scores(Features):
    """Constant fields, which are exact for a linear function of a Gaussian."""

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "d m"]:
        return rows.score


class Hierarchical(Features):
    """A shift and a stretch of each coordinate, and the hubs' controls."""

    moves: Float[Array, " d"]
    hubs: HubControls
    rough = True

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "p m"]:
        stretches = rows.position * rows.score + self.moves[:, None]
        return jnp.concatenate([rows.score, stretches, self.hubs(rows, fit)])


class Interactions(Features):
    """`Hierarchical`, and then as many of these families as `families` says.

    1. Each coordinate's shift, bent by the first hub.
    2. Each coordinate's shift, in proportion to the coordinate that it is most tied to.
    3. Each coordinate times the field that best explains it, which cancels its square.
    4. and 5. As the first, for the other hubs.
    6. The controls of the second group of hubs.
    """

    hierarchical: Hierarchical
    hubs: Hubs
    partner: Int[Array, " d"]
    shifts: Float[Array, "fits d d"]
    more_hubs: HubControls
    families: int = eqx.field(static=True)
    rough = True

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "p m"]:
        z, s, _ = rows
        bent = self.hubs.bend(rows, s, self.hubs.axes.T[..., None], HUBS)
        own = (self.partner == jnp.arange(len(z))) * self.hierarchical.moves
        shifts = self.shifts[fit]
        families = [
            bent[:, 0],
            z[self.partner] * s + own[:, None],
            z * (shifts @ s) + jnp.diagonal(shifts)[:, None],
            bent[:, 1],
            bent[:, 2],
            self.more_hubs(rows, fit),
        ]
        return jnp.concatenate([self.hierarchical(rows, fit), *families[: self.families]])


@compiled
def interactions(
    study: Study, fits: Regressions, base: Hierarchical, more_hubs: HubControls, families: int
) -> Interactions:
    (z, s, _), weights = jax.lax.stop_gradient((study.rows, study.weights))
    # The covariance of the scores is minus the mean Hessian, so it shows direct ties alone.
    hessian = ((s * weights[:, None]) @ s.mT).sum(0)
    strength = jnp.abs(hessian) * safe_divide(1, safe_sqrt(jnp.diagonal(hessian)))
    hubs = base.hubs.hubs
    allowed = (1 - jnp.eye(len(hessian), dtype=s.dtype)) * (1 - hubs.axes.sum(0))
    partner = jnp.argmax(strength * allowed, 1)
    return Interactions(base, hubs, partner, fits.field(z).shift, more_hubs, families)


class Polynomials(Features):
    """All polynomial fields of degree below an order, or only those that are gradients."""

    basis: FieldBasis | PolynomialBasis

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "p m"]:
        return self.basis(bare_sample(rows.position.T, rows.score.T))


@compiled
def whiten(study: Study) -> Whitening:
    """The map from z to coordinates that are uncorrelated, if there are draws enough to tell."""
    z, weights = jax.lax.collapse(study.rows.position.mT, 0, 2), study.weights.ravel()
    if 2 * z.shape[1] < len(z):
        return decorrelate(z, weights)
    return Whitening(jnp.zeros_like(study.moves), study.moves)
