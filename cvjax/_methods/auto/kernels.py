"""Kernel members: control functionals on a bounded number of draws, applied to all."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cvjax._bases.regression import LinearControl
from cvjax._data.folds import batch_sums
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._fits.kriging import Kriging, Refits, krige
from cvjax._methods.auto.shared import Fits, Study
from cvjax._numerics.distinct import first_occurrence
from cvjax._numerics.linalg import safe_divide
from cvjax.kernels import InverseMultiquadric
from cvjax.kernels._stein import KernelSections, SteinKernel

MOST_ROWS = 1024
# name: (scale in units of the draws' radius, ridge relative to the diagonal). The wide kernel acts
# like polynomials of every order with a penalty that grows with the degree.
_SETTINGS = {"wide kernel": (8.0, 1e-8), "narrow kernel": (2.0, 1e-6)}


class Kernels(eqx.Module):
    """`sums` holds the batch sums of each kernel's sections, unless `rows` are all the draws."""

    frame: Whitening
    rows: Sample
    active: Bool[Array, " n"]
    settings: Float[Array, "m 2"]
    sums: Float[Array, "m folds batches n"] | None

    def __init__(self, study: Study, frame: Whitening) -> None:
        rows, folds = study.few(MOST_ROWS)
        self.frame, self.rows = frame, rows
        self.settings = jnp.array(list(_SETTINGS.values()), rows.weights.dtype)
        # A draw that recurs in another fold would predict itself, as after resampling.
        present, labels = rows.weights > 0, folds.labels()
        first = first_occurrence(rows.shifted, present)
        strays = jnp.zeros_like(present).at[first].max(present & (labels != labels[first]))
        self.active = present & ~strays[first]

        def sums(scale: Array) -> Array:
            sections = _sections(frame, rows, scale)
            return study.sums(lambda rows: sections(rows).T, jnp.zeros((0, rows.size)))

        whole = rows.size == study.sample.size
        self.sums = None if whole else jax.lax.map(sums, self.settings[:, 0])

    @property
    def names(self) -> list[str]:
        return list(_SETTINGS)

    def fit(self, study: Study, responses: Float[Array, "n r"]) -> tuple[Fits, Array]:
        """Also the coefficients of each member's fit to all folds."""
        rows, (_, folds) = self.rows, study.few(MOST_ROWS)
        relative = safe_divide(1, rows.size * jax.lax.stop_gradient(rows.weights))

        def one(arguments: tuple[Array, Array | None]) -> tuple[Fits, Array]:
            (scale, ridge), sums = arguments
            sections = _sections(self.frame, rows, scale)
            gram = sections.kernel(sections.centres, sections.centres)
            noise = ridge * jnp.diagonal(gram) * jnp.minimum(relative, 1e12)
            fit = krige(gram, jnp.ones_like(gram[:, :1]), responses, self.active, noise)
            refits = fit.refits(folds)
            if sums is None:
                return self._at_rows(study, gram, fit, refits, responses), fit.dual
            return _elsewhere(study, fit, refits, sums), fit.dual

        return jax.lax.map(one, (self.settings, self.sums))

    def _at_rows(
        self, study: Study, gram: Array, fit: Kriging, refits: Refits, responses: Array
    ) -> Fits:
        """A refit's errors give its control for free. Rows that took no part go uncorrected."""
        folds, weights = study.folds, self.rows.weights * self.active
        constants = refits.coefficients[:, 0]
        controls = (responses - refits.errors - constants[folds.labels()]) * self.active[:, None]
        others = (folds.labels() != jnp.arange(folds.count + 1)[:, None]) * weights
        probes = safe_divide(others, 1 - jnp.append(study.shares, 0)[:, None]) @ gram
        means = fit.refitted(probes[:, None], refits, folds)[:, 0]
        return Fits(batch_sums(controls, self.rows, folds), means)

    def control(self, coefficients: Float[Array, "m n k"]) -> list[LinearControl]:
        scales = self.settings[:, 0]
        sections = [_sections(self.frame, self.rows, scale) for scale in scales]
        return list(map(LinearControl, sections, coefficients))


def _sections(frame: Whitening, rows: Sample, scale: Array) -> KernelSections:
    stretched = frame.stretched(scale * rows.dimension**0.5)
    kernel = SteinKernel(InverseMultiquadric(1.0), stretched, 1.0, 1)
    return KernelSections(kernel, kernel.points(rows))


def _elsewhere(study: Study, fit: Kriging, refits: Refits, sums: Array) -> Fits:
    padded = jnp.pad(sums, ((0, 1), (0, 0), (0, 0)))
    probes = jnp.concatenate([padded, study.means(sums)[:, None]], 1)
    both = fit.refitted(probes, refits, study.few(MOST_ROWS)[1])
    return Fits(both[:-1, :-1], both[:, -1])
