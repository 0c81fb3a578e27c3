"""The fields of `control.py` for a grid of angles, as in the XY model.

Write each site as the unit complex number z = exp(i theta). For a symmetric filter B and a number
b, the average of the other sites, relative to a site's own angle, is

    u = conj(z) (B * z + b).

u is periodic in every angle, and with b = 0 it does not change if all the angles turn together. The
real and imaginary parts of a few such u are the network's inputs, and those of other u are the
factors psi. With m an output of the network, each vector field is V = A * (psi m), and its control
is

    sum over sites of  psi m A * s + D(psi m).

Here D is the derivative at a site as the angles move by A, centred on that site. With A B for the
product of the two filters at each offset, the product rule gives D from

    D u = i (conj(z) (A B) * z - A(0) u).
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.terms import lowered, terms_up_to
from cvjax._data.angles import centre_of
from cvjax._data.folds import in_blocks, thin
from cvjax._data.sample import Sample
from cvjax._methods.lattice.control import Design, block_size
from cvjax._methods.lattice.fourier import Shape, classes, copies, hops, to_modes, to_sites
from cvjax._methods.lattice.network import FEATURES, SiteNetwork, degrees, monomials
from cvjax._methods.lattice.spectra import class_products, quadratic_part
from cvjax._numerics.linalg import location_and_scale, safe_divide, solve_semidefinite
from cvjax._runtime.arrays import materialised

# The number of filters that all integrands share: the action's couplings J, J applied twice, the
# correlation, and b alone. Each integrand has one more. The network reads the first three.
SHARED = 4
# For each input of the network: its filter, and 0 for the real part or 1 for the imaginary part.
# The features start as the first three inputs. On the XY model, no other third input does better.
INPUTS = np.array([(0, 0), (0, 1), (1, 1), (1, 0), (2, 0), (2, 1)])
# Enough sites to find a few couplings and scales.
_MOST_SITES = 2**16


class RotorMaps(NamedTuple):
    """u, D u and A * s for each draw. An axis of length 2 has real and imaginary parts."""

    averages: Float[Array, "n filters 2 sites"]
    flows: Float[Array, "n outer filters 2 sites"]
    scores: Float[Array, "n outer sites"]


class RotorFilters(eqx.Module):
    """The filters B and A in Fourier space, and the offsets b, for the angles less a `centre`.

    Users store this in their files: a change needs a migration.

    Attributes:
        means: The means of the network's inputs.
        units: One over their spreads.
    """

    centre: Float[Array, ""]
    inner: Float[Array, "filters modes"]
    offsets: Float[Array, " filters"]
    outer: Float[Array, "outer modes"]
    means: Float[Array, " inputs"]
    units: Float[Array, " inputs"]
    shape: Shape = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    @property
    def inputs(self) -> int:
        return len(INPUTS)

    @property
    def groups(self) -> np.ndarray:
        """A label for each control: its degree, and its psi."""
        labels = degrees(self.degree)[:, None] * (SHARED + 1) + np.arange(SHARED + 1)
        labels = np.repeat(labels[:, None], len(self.outer), 1)
        return np.r_[labels[..., :SHARED].ravel(), labels[..., SHARED].ravel()]

    def read(self, sample: Sample) -> tuple[Array, Array]:
        assert sample.angles is not None
        return sample.angles.phases, sample.angles.scores

    def maps(self, phases: Float[Array, "n sites"], scores: Float[Array, "n sites"]) -> RotorMaps:
        filters = to_sites(jnp.concatenate([self.outer, self.inner]), self.shape)
        outer, inner = jnp.split(filters, [len(self.outer)])
        products = to_modes(outer[:, None] * inner, self.shape).real
        spectra = jnp.concatenate([self.inner, *products])
        offsets = jnp.pad(self.offsets, (0, len(spectra) - len(inner)))
        found = _seen(phases - self.centre, spectra, offsets, self.shape)
        # Two transforms at once can hang, so this one waits: see `_numerics/lapack.py`.
        found, scores = materialised((found, scores))
        smoothed = to_sites(to_modes(scores[:, None], self.shape) * self.outer, self.shape)
        u, others = jnp.split(found.reshape(len(found), -1, len(inner), *found.shape[2:]), [1], 1)
        real, imaginary = jnp.unstack(others - outer[:, 0, None, None, None] * u, axis=3)
        return RotorMaps(u[:, 0], jnp.stack([-imaginary, real], 3), smoothed)

    def design(self, network: SiteNetwork, maps: RotorMaps) -> Design:
        lower, powers = lowered(FEATURES, self.degree)
        places, units = tuple(INPUTS.T), self.units[:, None]
        # The exact field changes sign when all the angles do, as an imaginary part does. So an even
        # output is paired with the imaginary part of psi, and an odd output with the real part.
        odd = [INPUTS[list(term), 1].sum() % 2 for term in terms_up_to(FEATURES, self.degree)]

        def of_draw(u: Array, flows: Array, scores: Array) -> Design:
            t, along = jax.linearize(network, (u[places] - self.means[:, None]) * units)
            m, slopes = (
                monomials(t, self.degree),
                jax.vmap(lambda x: along(x[places] * units))(flows),
            )
            # The slopes of monomials are lower ones, so all the sums are one matrix product.
            rates = (
                scores[:, None, None] * u + flows,
                *(slopes.swapaxes(0, 1)[:, :, None, None] * u),
            )
            sums = jnp.tensordot(m, jnp.stack(rates), (1, 4))
            total = sums[:, 0] + jnp.einsum(
                "mj,mjafp->mafp", powers, sums[lower, 1 + np.arange(FEATURES)]
            )
            total = total[np.arange(len(m)), :, :, 1 - np.array(odd)]
            own = total[..., SHARED:].reshape(-1, len(u) - SHARED)
            return Design(total[..., :SHARED].ravel(), own.T)

        return in_blocks(lambda rows: jax.vmap(of_draw)(*rows), maps, block_size(self.shape))


def rotor_filters(sample: Sample, shape: Shape, reflections: bool, degree: int) -> RotorFilters:
    assert sample.angles is not None
    weights, sites, labels = sample.weights, math.prod(shape), classes(shape, reflections)
    # The sites of one draw may all point one way, so it counts as a single angle.
    centre = centre_of(sample.angles.phases[:, :1], weights)[0]
    phases = sample.angles.phases - centre
    products = class_products(jnp.cos(phases), jnp.sin(phases), shape, labels)
    power = products[:, 0] + products[:, 2]
    correlation = (weights @ power / np.bincount(labels, copies(shape)).astype(power.dtype))[labels]

    few = thin(sample, max(_MOST_SITES // sites, 64))
    assert few.angles is not None
    phases, shares = few.angles.phases - centre, jnp.repeat(few.weights / sites, sites)
    couplings, pull = _couplings(phases, few.angles.scores, shares, shape)
    own = quadratic_part(power, weights, sample.values)[:, labels]
    inner = jnp.stack([couplings, couplings**2, correlation, 0 * couplings, *own])
    # A site's own term in u is a constant, so remove it from each filter.
    inner -= inner @ (copies(shape) / sites).astype(inner.dtype)[:, None]
    offsets = jnp.zeros(len(inner), inner.dtype).at[0].set(pull).at[SHARED - 1].set(1)
    unit = safe_divide(1, jnp.hypot(abs(inner).max(1), offsets))
    inner, offsets = inner * unit[:, None], offsets * unit

    inputs = _seen(phases, inner[:SHARED], offsets[:SHARED], shape)[:, *INPUTS.T]
    means, spreads = location_and_scale(inputs.mT.reshape(len(shares), -1), shares)
    outer = jnp.stack([jnp.ones_like(correlation), correlation / sites])
    odd = INPUTS[:, 1] == 1
    return RotorFilters(
        centre, inner, offsets, outer, means * ~odd, safe_divide(1, spreads), shape, degree
    )


def _seen(
    phases: Float[Array, "n sites"], spectra: Array, offsets: Array, shape: Shape
) -> Float[Array, "n filters 2 sites"]:
    """The real and imaginary parts of u."""
    z = jnp.stack([jnp.cos(phases), jnp.sin(phases)], 1)[:, None]
    x, y = jnp.unstack(to_sites(to_modes(z, shape) * spectra[:, None], shape), axis=2)
    x, (cosine, sine) = x + offsets[:, None], jnp.unstack(z, axis=2)
    return jnp.stack([cosine * x + sine * y, cosine * y - sine * x], 2)


def _couplings(
    phases: Float[Array, "n sites"], scores: Array, shares: Array, shape: Shape
) -> tuple[Float[Array, " modes"], Float[Array, ""]]:
    """J and b, by regressing the score on Im u. That is exact for the XY model in a field."""
    neighbours = jnp.pad(hops(shape), ((0, 1), (0, 0))).astype(phases.dtype)
    offsets = (np.arange(len(neighbours)) == len(shape)).astype(phases.dtype)
    columns = _seen(phases, neighbours, jnp.asarray(offsets), shape)[:, :, 1]
    columns = columns.swapaxes(0, 1).reshape(len(neighbours), -1)
    weighted = columns * shares
    beta = solve_semidefinite(weighted @ columns.T, weighted @ scores.reshape(-1, 1))[:, 0]
    return beta @ neighbours, beta[-1]
