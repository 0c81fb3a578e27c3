"""Vector fields that commute with translations, and their controls.

Let * be a convolution, x the field, s its score, and u = B * x a few averages of it. With m(u) an
output of the network at each site, each vector field is

    V = A * (psi m(u)),    where psi is 1 or K * x.

The filters A, B and K are fixed and symmetric. Then u at a site moves with x as B does, so the
divergence needs no pass for each site. With <A, B> the sum of A B over offsets, the control is

    div V + V . s  =  sum over sites of  psi (m A * s + dm/du <A, B>) + m <A, K>.

That is one derivative of the network for each A. It holds whatever the filters are.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.terms import lowered
from cvjax._data.folds import in_blocks
from cvjax._data.sample import Sample
from cvjax._methods.lattice.fourier import Shape, copies, to_modes, to_sites
from cvjax._methods.lattice.network import FEATURES, SiteNetwork, degrees, monomials

# The sites in one block of draws, whose monomials then stay in a processor's cache.
_BLOCK_SITES = 2048


class Maps(NamedTuple):
    """The convolutions u, A * s and K * x, for each draw."""

    averages: Float[Array, "n inputs sites"]
    scores: Float[Array, "n outer sites"]
    multipliers: Float[Array, "n _ sites"]


class Design(NamedTuple):
    """The controls with psi = 1, which all integrands share, and those from each integrand's K."""

    shared: Float[Array, "n p"]
    own: Float[Array, "n k q"]

    def times(self, coefficients: Float[Array, "k controls"]) -> Float[Array, "n k"]:
        shared, own = jnp.split(coefficients, [self.shared.shape[1]], 1)
        return self.shared @ shared.T + (self.own * own).sum(2)


class Filters(eqx.Module):
    """The filters B, A and K in Fourier space, for the field `(draw - centre) / spread`."""

    centre: Float[Array, ""]
    spread: Float[Array, ""]
    inner: Float[Array, "inputs modes"]
    outer: Float[Array, "outer modes"]
    own: Float[Array, "k each modes"]
    shape: Shape = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    @property
    def inputs(self) -> int:
        return len(self.inner)

    @property
    def groups(self) -> np.ndarray:
        """A label for each control: its degree in the field, and whether it is shared."""
        shared, own = degrees(self.degree), self.degree + 1 + degrees(self.degree - 1)
        each = len(self.outer)
        return np.r_[shared.repeat(each), own.repeat(each * self.own.shape[1])]

    def read(self, sample: Sample) -> tuple[Array, Array]:
        return sample.draws, sample.scores

    def maps(self, draws: Float[Array, "n sites"], scores: Float[Array, "n sites"]) -> Maps:
        own = self.own.reshape(-1, self.own.shape[-1])
        both = [(draws - self.centre) / self.spread, scores * self.spread]
        # One transform each way, since two at once can hang: see `_numerics/lapack.py`.
        x, s = jnp.split(to_modes(jnp.stack(both, 1), self.shape), 2, 1)
        fields = to_sites(jnp.concatenate([x * self.inner, s * self.outer, x * own], 1), self.shape)
        return Maps(*jnp.split(fields, np.cumsum([len(self.inner), len(self.outer)]), 1))

    def design(self, network: SiteNetwork, maps: Maps) -> Design:
        # By Parseval's theorem.
        outer = self.outer * copies(self.shape) / math.prod(self.shape)
        inner_flows, own_flows = outer @ self.inner.T, jnp.einsum("ap,kjp->kaj", outer, self.own)
        lower, powers = lowered(FEATURES, self.degree)
        count, (k, each, _) = len(degrees(self.degree - 1)), self.own.shape

        def of_draw(u: Array, scores: Array, psi: Array) -> Design:
            t, along = jax.linearize(network, u)
            flows = jax.vmap(lambda w: along(jnp.broadcast_to(w[:, None], u.shape)))(inner_flows)
            m, psi = monomials(t, self.degree), jnp.concatenate([jnp.ones_like(psi[:1]), psi])
            # The slopes of monomials are lower ones, so all the sums are one matrix product.
            rates = jnp.concatenate([scores[None], flows.swapaxes(0, 1)])
            sums = jnp.tensordot(m, rates[:, :, None] * psi, (1, 3))
            total = sums[:, 0] + jnp.einsum(
                "mj,mjap->map", powers, sums[lower, 1 + np.arange(FEATURES)]
            )
            own = total[:count, :, 1:].reshape(count, len(outer), k, each).transpose(2, 0, 1, 3)
            own += m[:count].sum(1)[:, None, None] * own_flows[:, None]
            return Design(total[..., 0].ravel(), own.reshape(k, -1))

        return in_blocks(lambda block: jax.vmap(of_draw)(*block), maps, block_size(self.shape))


class LatticeControl(eqx.Module):
    """A fitted `Lattice` control. Users save its arrays in this order: a change needs a migration.

    Attributes:
        filters: `Filters` for a real field, and `RotorFilters` for one of angles.
    """

    filters: Any
    network: SiteNetwork
    coefficients: Float[Array, "k controls"]

    def __call__(self, sample: Sample) -> Float[Array, "n k"]:
        def block(rows: tuple[Array, Array]) -> Array:
            maps = self.filters.maps(*rows)
            return self.filters.design(self.network, maps).times(self.coefficients)

        return in_blocks(block, self.filters.read(sample), block_size(self.filters.shape))


def block_size(shape: Shape) -> int:
    return max(_BLOCK_SITES // math.prod(shape), 1)
