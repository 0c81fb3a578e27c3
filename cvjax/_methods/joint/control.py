"""Fitted combinations of shared and own controls, and their values at any draws."""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from cvjax._data.folds import Folds, by_rows, fold_of_rows, sums_without, sweep
from cvjax._data.sample import Sample
from cvjax._data.whitening import Whitening
from cvjax._families.base import ControlFunction
from cvjax._families.rows import Rows, fold_sums, standard_rows
from cvjax._numerics.linalg import safe_divide
from cvjax._runtime.arrays import map_over, namespace, widest, with_dtype


class Coefficients(NamedTuple):
    """The coefficients of each block of shared controls and of the own controls, for every fit."""

    shared: list[Float[Array, "*choices fits k t _"]]
    own: Float[Array, "*choices fits k t q"]

    def of_fits(self, fits: slice | Array) -> "Coefficients":
        return jax.tree.map(lambda x: x[..., fits, :, :, :], self)

    def values(self, shared: list[Array], own: Array) -> Float[Array, "*choices folds c m"]:
        """The control of each target, with one fit for each fold of the rows."""
        total = self.own @ own.transpose(2, 0, 1, 3)
        total = total.reshape(*total.shape[:-3], -1, total.shape[-1])
        for coefficients, controls in zip(self.shared, shared):
            total += coefficients.reshape(*total.shape[:-1], len(controls)) @ controls.swapaxes(
                0, 1
            )
        return total

    def means(
        self, shared: list[Array], own: Array, weights: Array
    ) -> Float[Array, "*choices fits c"]:
        """Each fit's mean control on the folds that it saw, from the controls' `fold_sums`."""
        total = self.own @ sums_without(own)[..., None]
        for coefficients, sums in zip(self.shared, shared):
            total += coefficients @ sums_without(sums)[:, None, :, None]
        return total.reshape(*total.shape[:-3], -1) * safe_divide(1, sums_without(weights))[:, None]


class Group(NamedTuple):
    """The control of a few quantities, which read `Sample.by_draw` at their `sources`."""

    sources: Int[Array, " k"]
    own: list[ControlFunction]
    coefficients: Coefficients


class JointControl(eqx.Module):
    """The default's fitted control. `groups` is stacked on a first axis, in quantity order."""

    frame: Whitening
    shared: list[ControlFunction]
    groups: Group

    def __call__(self, sample: Sample) -> Float[Array, "n integrands"]:
        xp = namespace(self, sample)
        # A fit on the host is in float64, which JAX may not have.
        own = with_dtype(self, widest(sample.weights, self))

        def at(block: Sample) -> Array:
            rows = standard_rows(own.frame, block, xp.asarray([-1]))
            shared = [controls(rows) for controls in own.shared]
            values = map_over(
                lambda x: x.coefficients.values(shared, _own_at(x, rows))[0], own.groups
            )
            return values.reshape(-1, block.size)[: sample.integrands].T

        return by_rows(at, sample, _width(self.groups.coefficients) + sample.integrands)


def over_all_draws(
    frame: Whitening, shared: list[ControlFunction], group: Group, sample: Sample, folds: Folds
) -> tuple[Float[Array, "folds batches c"], tuple]:
    """Evaluate a thinned fit at every draw: the held-out sums, and the arguments of `means`."""
    dtype = frame.spread.dtype

    def at(block: Sample, labels: Array) -> tuple[tuple, Array]:
        fit, block = labels[:1], with_dtype(block, dtype)
        rows, weights = standard_rows(frame, block, fit), block.weights[None]
        values = [controls(rows) for controls in shared], _own_at(group, rows)
        sums = jax.tree.map(lambda x: fold_sums(x, weights)[0], values)
        return (*sums, weights.sum()), group.coefficients.of_fits(fit).values(*values)[0]

    labels = fold_of_rows(folds, namespace(sample))
    sums, held_out = sweep(at, sample, folds, _width(group.coefficients) // 4, labels=labels)
    return held_out, sums


def own_values(controls: list[ControlFunction], rows: Rows, count: int) -> list[Array]:
    """Each family's own controls at the `rows`. An empty first block lets the list be joined."""
    empty = namespace(rows.score).zeros((count, 0, *rows.score.shape[1:]), rows.score.dtype)
    return [empty, *(family(rows) for family in controls)]


def _own_at(group: Group, rows: Rows) -> Float[Array, "k q folds m"]:
    mine = rows._replace(given={name: x[group.sources] for name, x in rows.given.items()})
    return namespace(rows).concatenate(own_values(group.own, mine, len(group.sources)), 1)


def _width(coefficients: Coefficients) -> int:
    *_, quantities, _, own = coefficients.own.shape
    return sum(x.shape[-1] for x in coefficients.shared) + quantities * own
