"""The members of the blend. Each fits shared controls, and is linear in what it is fitted to."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._bases.polynomial import FieldBasis, PolynomialBasis, count_terms
from cvjax._data.folds import Folds
from cvjax._data.whitening import Whitening
from cvjax._fits.downdates import Downdates, as_given, sums_without
from cvjax._fits.kriging import Kriging, krige
from cvjax._methods.auto import shared
from cvjax._methods.auto.echo import Echo, Left, echo_of
from cvjax._methods.auto.fields import HUB_CONTROLS, HubControls, Regressions
from cvjax._methods.auto.study import Columns, Features, Rows, Study, bare_sample, evaluate
from cvjax._numerics.distinct import first_occurrence
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.compile import compiled, compiled_quickly
from cvjax.kernels import InverseMultiquadric
from cvjax.kernels._stein import KernelSections, SteinKernel

# Least squares with p controls and n draws inflates the variance by about 1 / (1 - p / n). A member
# that can remove most of the variance may take this share of the draws, and a refinement less.
MAIN_SHARE, _REFINEMENT_SHARE = 0.6, 1 / 3
# A fit costs n p^2. These many controls take about two seconds and half a second on two cores.
MOST_MAIN, _MOST_REFINEMENT = 2304, 1280
_HIGHEST_ORDER = 6
# Past these orders, polynomials are too nearly collinear to factorise only once. On skewed draws in
# float64, rounding then moves the residuals by 1e-11 at order 4, but by 1e-3 at order 6.
_SAFE_ORDER = {"float32": 2, "float64": 4}
# name: (scale in units of the draws' radius, ridge relative to the diagonal). The wide kernel acts
# like polynomials of every order, with a penalty that grows with the degree.
_KERNELS = {"wide kernel": (8.0, 1e-8), "narrow kernel": (2.0, 1e-6)}
# A kernel sees one draw of each batch. Past this dimension, that is too few to rival the others.
_KERNEL_DIMENSION = 20


class Smoother(eqx.Module):
    """The map from values to the table of the control that is fitted to them.

    Attributes:
        right: See `Downdates.operator`. None for a kernel, whose `left` acts on the first draw of
            each batch.
        whole: For a kernel, the fit to all folds.
    """

    left: Float[Array, "fits q entries"]
    right: Float[Array, "folds q m"] | None = None
    unit: Float[Array, " p"] | None = None
    mixing: Float[Array, "q q"] | None = None
    whole: Kriging | None = None
    echo: Echo | None = None

    def with_echo(self, study: Study) -> "Smoother":
        if not study.has_few_draws:
            return self
        left = self.left[:-1]
        if self.right is None:
            effect = left.swapaxes(0, 1).reshape(*study.weights.shape, len(left), -1)
        else:
            effect = jnp.einsum("bqi,cqj->bicj", self.right, left)
        return dataclasses.replace(self, echo=echo_of(effect, study.weights))

    def _reduced(self, values: Float[Array, "folds r m"]) -> Array:
        if self.right is not None:
            return sums_without(values, self.right)
        return values[..., : self.left.shape[2] - 1].swapaxes(0, 1).reshape(values.shape[1], -1)

    def coefficients(self, values: Float[Array, "folds r m"]) -> Float[Array, "r p"]:
        """Those of the fit to all folds."""
        reduced = self._reduced(values)
        if self.whole is not None:
            return self.whole.dual_of(reduced.T).T.astype(values.dtype)
        return as_given(reduced[-1], self.unit, self.mixing).astype(values.dtype)


@compiled
def residuals(smoother: Smoother, columns: Columns) -> Left:
    """The table of the columns, less that of the controls that were fitted to them."""
    reduced = smoother._reduced(jax.lax.collapse(columns.values, 1, 3))
    fitted = reduced.astype(smoother.left.dtype) @ smoother.left
    table = columns.table - fitted.reshape(columns.table.shape)
    return Left(table, None if smoother.echo is None else smoother.echo.of(table))


class Member(NamedTuple):
    """A member, yet to be fitted.

    Attributes:
        size: The number of controls that cost as much to fit.
        freedom: About how many degrees of freedom the fit takes.
        prepare: Does the work that all integrands share.
        bends: Whether to try it with the own controls that the hubs bend, which cost the most.
    """

    name: str
    size: int
    freedom: int
    prepare: Callable[[], tuple[Features, Smoother]]
    bends: bool = True


def members(
    study: Study,
    draws: int,
    fits: Regressions | None,
    hubs: tuple[HubControls, HubControls] | None,
    with_kernels: bool,
) -> list[Member]:
    """Those that `draws` training draws can support, roughly from the smallest."""
    d = study.rows.position.shape[1]
    most = min(int(_REFINEMENT_SHARE * draws), _MOST_REFINEMENT)
    found: list[Member] = []

    def least_squares(
        name: str, size: int, make: Callable[[], Features], bends: bool = True
    ) -> None:
        def prepare() -> tuple[Features, Smoother]:
            features = make()
            safe = _SAFE_ORDER[study.weights.dtype.name]
            delicate = isinstance(features, shared.Polynomials) and features.basis.order > safe
            return features, _least_squares(evaluate(study, features), study, delicate)

        found.append(Member(name, size, size, prepare, bends))

    size = 2 * d + HUB_CONTROLS
    with_hubs = size <= min(MAIN_SHARE * draws, MOST_MAIN)
    # The hub member holds these controls too, but its others cost something where draws are few.
    if fits is not None and not (with_hubs and size <= _REFINEMENT_SHARE * draws):
        least_squares("order 1", d, shared.Scores)
    if fits is not None and hubs is not None and with_hubs:
        base = shared.Hierarchical(_moves(study), hubs[0])
        least_squares("hubs", size, lambda: base)
        sizes = [size + d * min(count, 5) + HUB_CONTROLS * (count > 5) for count in range(1, 7)]
        if count := sum(size <= most for size in sizes):
            make = functools.partial(shared.interactions, study, fits, base, hubs[1], count)
            least_squares("interactions", sizes[count - 1], make)
    orders = _affordable_orders(d, most)
    if orders or with_kernels:
        whitening = shared.whiten(study)
        for order, size in orders.items():
            if size == _count_fields(d, order):
                basis = FieldBasis(whitening, order)
            else:
                basis = PolynomialBasis(whitening, order, None, True)
            make = functools.partial(shared.Polynomials, basis)
            least_squares(f"order {order}", size, make, bends=order == min(orders))
        for name, setting in _KERNELS.items() if with_kernels else ():
            prepare = functools.partial(_kernel, study, whitening, np.array(setting, np.float32))
            centres = study.batch_weights.size
            found.append(Member(name, centres // 4, min(centres, draws) // 2, prepare, False))
    return found


def is_small(dimension: int, folds: Folds) -> bool:
    """Whether the dimensions are few, or the draws are: then the flexible controls always run."""
    return dimension <= _KERNEL_DIMENSION or folds.length == folds.batches_per_fold


def _affordable_orders(dimension: int, most: int) -> dict[int, int]:
    """The three highest orders that can have every field, and their sizes.

    Where those stop short of cubics, gradient fields alone go on. Higher orders would be ruled by
    the tails.
    """
    fields = {q: _count_fields(dimension, q) for q in range(2, _HIGHEST_ORDER + 1)}
    sizes = {q: count_terms(dimension, q) for q in (2, 3) if count_terms(dimension, q) <= most}
    sizes |= {q: size for q, size in fields.items() if size <= min(most, _MOST_REFINEMENT // 2)}
    return dict(sorted(sizes.items())[-3:])


def _count_fields(dimension: int, order: int) -> int:
    return dimension * math.comb(dimension + order - 1, dimension)


@compiled_quickly
def _moves(study: Study) -> Float[Array, " d"]:
    return study.moves


@compiled
def _least_squares(columns: Columns, study: Study, delicate: bool) -> Smoother:
    fits = Downdates(columns.values, study.weights, columns.values.dtype, twice=delicate)
    smoother = Smoother(*fits.operator(columns.table.mT), unit=fits.unit, mixing=fits.mixing)
    return smoother.with_echo(study)


class _Sections(Features):
    sections: KernelSections

    def __call__(self, rows: Rows, fit: Array) -> Float[Array, "q m"]:
        return self.sections(bare_sample(rows.position.T, rows.score.T))


@compiled
def _kernel(
    study: Study, whitening: Whitening, setting: Float[Array, " 2"]
) -> tuple[Features, Smoother]:
    """A control functional (Oates et al., 2017) on the first draw of each batch."""
    (count, batches), dtype = study.batch_weights.shape, study.weights.dtype
    z, s = (jax.lax.collapse(x[..., :batches].mT, 0, 2) for x in study.rows[:2])
    weights, folds = jax.lax.stop_gradient(study.weights[:, :batches].ravel()), Folds(len(z), count)
    scale, ridge = (x.astype(dtype) for x in setting)
    kernel = SteinKernel(
        InverseMultiquadric(1.0), whitening.stretched(scale * z.shape[1] ** 0.5), 1.0, 1
    )
    centres = kernel.points(bare_sample(z, s))
    features, matrix = _Sections(KernelSections(kernel, centres)), kernel(centres, centres)

    # A draw that recurs in another fold would predict itself, as after resampling.
    present, labels = weights > 0, folds.labels()
    first = first_occurrence(z, present)
    recurs = jnp.zeros_like(present).at[first].max(present & (labels != labels[first]))
    relative = jnp.minimum(safe_divide(weights.sum() / present.sum(), weights), 1e12)
    ones, noise = jnp.ones_like(matrix[:, :1]), ridge * jnp.diagonal(matrix) * relative
    fit = krige(matrix, ones, ones, present & ~recurs[first], noise)
    if study.weights.size == len(z):
        table = study.tabulate(study.batch_sums(matrix.reshape(count, batches, -1).mT))
    else:
        table = evaluate(study, features).table
    left = fit.dual_weights(table.mT, folds, fit.blocks(folds)).mT
    return features, Smoother(left, whole=fit).with_echo(study)
