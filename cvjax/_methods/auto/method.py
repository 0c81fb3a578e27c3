"""The default method. docs/auto.md explains the design."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from cvjax._data.folds import Folds, default_folds
from cvjax._data.report import Report
from cvjax._data.sample import Sample, select_integrands
from cvjax._data.whitening import Whitening, decorrelate, standardise
from cvjax._error_bars.batches import Batches, batches_of
from cvjax._methods.auto import kernels, polynomials
from cvjax._methods.auto.combine import Combination, combine
from cvjax._methods.auto.index import IndexControl, Indices, find_indices
from cvjax._methods.auto.shared import Fits, Study, joined
from cvjax._methods.base import AbstractMethod, LeftOut, SummedControl, Trained, Traits
from cvjax._runtime.public import public

# Integrands taken at once, which bounds memory.
_GROUP = 48


@public("cvjax")
class Auto(AbstractMethod):
    """The default: a cross-fitted blend, for each integrand, of members chosen by the sizes.

    The members are the plain mean, polynomial vector fields and two kernels, each alone and joined
    with functions of the one direction that the integrand varies along most. `result.members` has
    their weights. Past about 10,000 draws, time is linear in the draws and in the integrands.
    """

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        blend = _Blend(sample, default_folds(sample))
        combination, indices, coefficients = blend.run()
        own = IndexControl(Indices(blend.standard, *indices), -combination.mixture[..., 1:].sum(1))
        shared = [c for family, x in zip(blend.families, coefficients) for c in family.control(x)]
        return Trained(SummedControl((own, *shared)), blend.report(combination))

    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        blend = _Blend(sample, folds)
        combination, _, _ = blend.run()
        return LeftOut(*combination[:3], blend.report(combination), combination.disagreement)

    @property
    def traits(self) -> Traits:
        return Traits("Auto", cross_fits=True)


class _Blend:
    def __init__(self, sample: Sample, folds: Folds) -> None:
        self.values = batches_of(sample, folds)
        labels = folds.labels()[:, None].astype(sample.weights.dtype)
        self.study = Study(
            sample._replace(extras=(labels,)), self.values.weights.sum((1, 2)), folds
        )
        rows, few_folds = self.study.few(polynomials.MOST_ROWS)
        frame = self.standard = standardise(rows.shifted, rows.weights)
        if 2 * rows.dimension < rows.size and rows.dimension <= 512:
            frame = decorrelate(rows.shifted, rows.weights)
        self.families = _families(self.study, frame, rows.size - few_folds.length)

    def run(self) -> tuple[Combination, tuple[Array, Array], list[Array]]:
        """The combination, the vectors of the indices, and each family's coefficients."""
        count = self.study.sample.integrands
        groups = -(-count // _GROUP)
        if groups == 1:
            combination, indices, coefficients = self._fit(self.study.sample, self.values)
            return combination, indices, coefficients
        size = -(-count // groups)

        def fit(wanted: Array) -> Any:
            values = self.values.of(self.values.sums[..., wanted])
            return self._fit(select_integrands(self.study.sample, wanted), values)

        def join(axis: int) -> Callable[[Array], Array]:
            def along(stacked: Array) -> Array:
                stacked = jnp.moveaxis(stacked, axis, 1)
                flat = stacked.reshape(groups * size, *stacked.shape[2:])[:count]
                return jnp.moveaxis(flat, 0, axis if axis < 0 else axis - 1)

            return along

        wanted = np.minimum(np.arange(groups * size), count - 1).reshape(groups, size)
        combination, *rest = jax.lax.map(jax.checkpoint(fit), wanted)
        combination = Combination(*map(join(-1), combination[:4]), *map(join(1), combination[4:]))
        return combination, *jax.tree.map(join(-1), rest)

    def _fit(self, sample: Sample, values: Batches) -> Any:
        study = Study(sample, self.study.shares, self.study.folds)
        few, _ = study.few(kernels.MOST_ROWS)

        def controls(rows: Sample) -> Float[Array, "n k q"]:
            return indices(rows, study.membership(rows))

        indices = find_indices(few, study.membership(few), self.standard)

        def own(rows: Sample) -> Array:
            return controls(rows).reshape(rows.size, -1)

        def responses(size: int) -> Array:
            rows, _ = study.few(size)
            both = jnp.concatenate([rows.values[..., None], controls(rows)], -1)
            return both.reshape(rows.size, -1)

        tables = {size: responses(size) for size in {f.rows.size for f in self.families}}
        largest = tables[max(tables)].reshape(max(tables), sample.integrands, -1)
        sums = study.sums(own, largest[..., 1:].reshape(max(tables), -1))
        fits, coefficients = zip(*(f.fit(study, tables[f.rows.size]) for f in self.families))
        plain = Fits(*(jnp.zeros_like(array[:1]) for array in fits[0]))
        sums = sums.reshape(*values.sums.shape, -1)
        combination = combine(study, values, sums, joined([plain, *fits]))
        ends = np.cumsum([1, *map(len, coefficients)])
        mixed = [
            _mixed(each, combination.mixture[:, start:stop])
            for each, start, stop in zip(coefficients, ends, ends[1:])
        ]
        return combination, (indices.direction, indices.along), mixed

    def report(self, combination: Combination) -> Report:
        names = ["plain", *(name for family in self.families for name in family.names)]
        alone, joint = combination.weights[..., 0].T, combination.weights[..., 1:].sum(-1).T
        with_index = ["index", *(f"{name} + index" for name in names[1:])]
        return Report(members=dict(zip(names, alone)) | dict(zip(with_index, joint)))


def _families(study: Study, frame: Whitening, training_rows: int) -> list[Any]:
    sizes = polynomials.affordable(training_rows, study.sample.dimension)
    nested = [polynomials.Polynomials(study, frame, sizes)] if sizes else []
    return [*nested, kernels.Kernels(study, frame)]


def _mixed(coefficients: Float[Array, "m p r"], mixture: Float[Array, "k m responses"]) -> Array:
    mixture = jnp.moveaxis(mixture, 0, 1)[:, None]
    coefficients = coefficients.reshape(*coefficients.shape[:2], *mixture.shape[2:])
    return (jnp.where(mixture != 0, coefficients, 0) * mixture).sum(-1)
