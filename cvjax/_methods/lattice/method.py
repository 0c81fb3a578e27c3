"""Control variates for fields on a periodic grid."""

import math
import numbers
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cvjax._data.sample import Sample
from cvjax._methods.base import Traits
from cvjax._methods.lattice.control import Filters
from cvjax._methods.lattice.fourier import Shape, copies
from cvjax._methods.lattice.network import SiteNetwork, degrees
from cvjax._methods.lattice.rotors import RotorFilters, rotor_filters
from cvjax._methods.lattice.spectra import Spectra
from cvjax._methods.lattice.trainer import LatticeTrainer
from cvjax._methods.trainer import Trainer, TrainingOptions
from cvjax._methods.training import AbstractTrainedMethod
from cvjax._numerics.linalg import location_and_scale, safe_divide, safe_sqrt
from cvjax._runtime.limits import require_integer, require_memory
from cvjax._runtime.progress import Progress

# A share of a variance that is well above the rounding of float32.
_NEGLIGIBLE = 1e-9


class Lattice(AbstractTrainedMethod):
    """Neural control variates for a scalar field on a periodic grid (Bedaque and Oh, 2024).

    The vector field is a convolution over the grid, then one small network at each site, and then
    another convolution. All sites and integrands share the network. Its last layer is solved
    exactly, so a free field's correlators have no error left.

    Pick it when the log-density and the integrands are the same under translations of the grid. The
    control has mean zero even if they are not, and only its gain suffers. With a `period`, each
    site is an angle, as in the XY model. Fields on other manifolds are out of scope.

    Args:
        shape: The sides of the grid, in one to four dimensions. A draw is an array of this shape,
            or that array flattened.
        steps: The most updates of L-BFGS. With 0, only the last layer is fitted, which is quick.
        reflections: Whether the log-density and the integrands are the same when any one axis is
            reversed. Symmetry under a change of sign is found from the draws.
        degree: The degree of the polynomial that follows the hidden layer. A higher one gains more,
            and needs more draws and time.
        width: The size of the hidden layer.
        progress: Show a bar during long eager runs, if tqdm is installed.

    Example:
        ```py
        result = cvjax.estimate(correlator, fields, logdensity, method=cvjax.Lattice((16, 16)))
        ```
    """

    shape: Shape = eqx.field(static=True)
    schedule: TrainingOptions
    reflections: bool = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        steps: int = 30,
        reflections: bool = True,
        degree: int = 5,
        width: int = 8,
        progress: bool = True,
    ) -> None:
        sides = (shape,) if isinstance(shape, numbers.Number) else shape
        if not (hasattr(sides, "__len__") and 1 <= len(sides) <= 4):  # pyright: ignore
            raise ValueError(
                f"`shape` must hold one to four sides, as (16, 16) does, not {shape!r}."
            )
        self.shape = tuple(require_integer("shape[i]", side, 1) for side in sides)  # pyright: ignore
        self.schedule = TrainingOptions(
            None, Progress(bool(progress)), require_integer("steps", steps, 0)
        )
        self.reflections, self.degree = bool(reflections), require_integer("degree", degree, 1)
        self.width = require_integer("width", width, 1)

    def _trainer(self, sample: Sample) -> Trainer:
        self._require_memory(sample.size, sample.integrands, bool(sample.chart))
        filters = self._rotor_filters(sample) if sample.chart else self._filters(sample)
        network = SiteNetwork(filters.inputs, self.width, sample.weights.dtype, jax.random.key(0))
        return LatticeTrainer(filters, network, sample, self.schedule)

    def _rotor_filters(self, sample: Sample) -> RotorFilters:
        assert sample.chart
        if len(sample.chart.places) < sample.dimension:
            raise ValueError("`Lattice` treats all sites alike, so give each a `period`, or none.")
        return rotor_filters(sample, self.shape, self.reflections, self.degree)

    def _filters(self, sample: Sample) -> Filters:
        weights, draws = sample.weights, sample.draws
        # A mean that is small beside its spread between draws is set to zero, to keep the symmetry.
        (mean,), (wander,) = location_and_scale(draws.mean(1, keepdims=True), weights)
        centre = jnp.where(abs(mean) > wander / 2, mean, 0)
        spread = weights @ abs(draws - centre).mean(1) * (math.pi / 2) ** 0.5
        spread = jnp.where(spread > 0, spread, 1)
        fields, scores = (draws - centre) / spread, sample.scores * spread
        spectra = Spectra(fields, scores, weights, self.shape, self.reflections)

        precision = spectra.precision()
        propagator = safe_divide(1, precision)
        outer = jnp.stack([jnp.ones_like(propagator), propagator])
        own = spectra.quadratic(sample.values)[:, None] * outer
        own = own * safe_divide(1, abs(own).max(2, keepdims=True))
        inner = _averages(spectra, precision, propagator)
        return Filters(centre, spread, inner, outer, own, self.shape, self.degree)

    def check_size(self, draws: int, dimension: int) -> None:
        self._check_shapes(((dimension,),))
        self._require_memory(draws, 1)

    def _check_shapes(self, shapes: tuple[tuple[int, ...], ...]) -> None:
        if shapes not in ((self.shape,), ((math.prod(self.shape),),)):
            found = f"has the shape {shapes[0]}" if len(shapes) == 1 else f"is {len(shapes)} arrays"
            raise ValueError(
                f"`Lattice` has the `shape` {self.shape}, but one draw {found}. It must be one "
                "array of that shape, or that array flattened. For draws that are shaped (chain, "
                "draw, ...), pass `chains=True`."
            )

    def _require_memory(self, draws: int, integrands: int, angles: bool = False) -> None:
        sites, controls = math.prod(self.shape), (10 if angles else 6) * len(degrees(self.degree))
        maps = 26 + 6 * integrands if angles else 12 + 2 * integrands
        floats = draws * (2 * sites * maps + 4 * controls * integrands)
        what = f"`Lattice` on {draws:,} draws of {sites:,} sites"
        require_memory(floats + 8 * controls**2, what, "Use fewer draws, or split up `f`.")

    @property
    def traits(self) -> Traits:
        # Each fold is a whole training run, so there are few.
        return Traits("Lattice", folds=4, cross_fits=True, periodic=True)


def _averages(spectra: Spectra, precision: Array, propagator: Array) -> Float[Array, "5 modes"]:
    """Filters for the network's inputs, which each have unit variance.

    The first gives the site itself. The next two average the other sites, weighted by the action's
    couplings and by the correlations. The last two apply each of those averages twice, and remove
    what the earlier filters explain.
    """
    shares = copies(spectra.shape) / math.prod(spectra.shape)

    def standard(x: Array, before: Array) -> Array:
        """Scale x to unit variance, or to zero if it is only what rounding left of `before`.

        That can happen on a short or uncoupled grid.
        """
        variance = spectra.covariance(x, x)
        kept = variance > _NEGLIGIBLE * spectra.covariance(before, before)
        return x * safe_divide(kept, safe_sqrt(variance))

    near, far = (standard(x - x @ shares.astype(x.dtype), x) for x in (precision, propagator))
    given = [standard(x, x) for x in (jnp.ones_like(near), near, far, near**2, far**2)]
    uncorrelated: list[Array] = []
    for before in given:
        x = before
        for earlier in uncorrelated:
            x = x - spectra.covariance(x, earlier) * earlier
        uncorrelated.append(standard(x, before))
    return jnp.stack(given[:3] + uncorrelated[3:])
