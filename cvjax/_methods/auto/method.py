"""The default method. docs/auto.md explains the design."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cvjax._data.folds import Folds, default_folds
from cvjax._data.sample import Sample
from cvjax._methods.auto.ensemble import Block, Ensemble, Outcome
from cvjax._methods.auto.groups import in_order, left_out, over_groups, report, take_values
from cvjax._methods.auto.members import is_small
from cvjax._methods.auto.precision import in_double
from cvjax._methods.auto.study import Columns, FeatureControl, Given, evaluate
from cvjax._methods.auto.truncation import truncated
from cvjax._methods.base import AbstractMethod, LeftOut, SummedControl, Trained, Traits
from cvjax._runtime.compile import compiled, compiled_quickly
from cvjax._runtime.public import public


@public("cvjax")
class Auto(AbstractMethod):
    """The default: a cross-fitted blend of several families of Stein controls, for each integrand.

    Every control is `div(V) + V . s` for some vector field V. The shared members are polynomial
    fields, kernels, and affine fields that bend with a few hub coordinates, such as the log scales
    of a hierarchical model. Each is fitted jointly with a few controls of the integrand's own, and
    the results are blended by their errors on draws that they did not see (Breiman, 1996).

    Pick it unless compile time matters most. `result.members` has the weights. Time and memory are
    linear in the integrands and, past about 8,000 draws, in the draws.
    """

    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        means = _Means(sample, default_folds(sample))
        ensemble, study = means.ensemble, means.ensemble.study
        owners = np.array(
            [[r.member == m for r in means.recipes] for m in range(len(ensemble.members))]
        )

        def run(group: Any, kept: Any, wanted: set[str]) -> tuple[Outcome, Any]:
            targets, blocks, outcome = means.fit(group, kept, set(means.widths) or wanted)
            columns = tuple(block.columns.values for block in blocks.values())
            responses, slopes = _responses(targets.values, columns, outcome, owners)
            own = [
                FeatureControl(study.whitening, block.features, part)
                for block, part in zip(blocks.values(), slopes)
            ]
            shared = [_coefficients(ensemble.prepared(m)[1], y) for m, y in enumerate(responses)]
            return outcome, (own, shared, outcome.weights)

        (own, shared, weights), places = over_groups(ensemble, means.recipes, means.count, run)
        parts = [
            FeatureControl(study.whitening, ensemble.prepared(m)[0], in_order(stack, places))
            for m, stack in enumerate(shared)
        ]
        control = SummedControl(
            (_Grouped(SummedControl(tuple(own)), jax.device_put(places.astype(np.int32))), *parts)
        )
        return Trained(control, report(ensemble, means.recipes, weights, places))

    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        fit = functools.partial(_leave_folds_out, folds=folds)
        return in_double(fit, sample) if is_small(sample.dimension, folds) else fit(sample)

    @property
    def traits(self) -> Traits:
        return Traits("Auto", cross_fits=True, compiles_itself=True, pads=True)


def _leave_folds_out(sample: Sample, folds: Folds) -> LeftOut:
    means = _Means(sample, folds)

    def run(group: Any, kept: Any, wanted: set[str]) -> tuple[Outcome, Any]:
        targets, _, outcome = means.fit(group, kept, wanted)
        weights = means.ensemble.study.batch_weights
        controls = _controls(targets.table, outcome.blended.residuals, weights)
        return outcome, (controls, outcome.weights)

    (tables, weights), places = over_groups(means.ensemble, means.recipes, means.count, run)
    return left_out(tables, places, report(means.ensemble, means.recipes, weights, places))


class _Means:
    def __init__(self, sample: Sample, folds: Folds) -> None:
        self.sample, self.ensemble = sample, Ensemble(sample, folds)
        self.count = sample.integrands // sample.targets
        self.recipes = self.ensemble.recipes(self.count, self.ensemble.variants(sample.targets))
        self.widths: dict[str, int] = {}

    def fit(
        self, group: Any, kept: Any, wanted: set[str]
    ) -> tuple[Columns, dict[str, Block], Outcome]:
        ensemble = self.ensemble
        targets = evaluate(
            ensemble.study, Given(self.sample.targets), take_values(self.sample, group)
        )
        blocks, promising = ensemble.blocks(targets, wanted, pilot=not self.widths)
        # The pilot comes first, and the others use no block that it lacked.
        self.widths = self.widths or {name: len(block.penalties) for name, block in blocks.items()}
        return (
            targets,
            blocks,
            ensemble.blend(targets, blocks, self.widths, self.recipes, kept, promising),
        )


class _Grouped(eqx.Module):
    """Controls stacked by group, and the place of each quantity among them."""

    controls: SummedControl
    places: Int[Array, " k"]

    def __call__(self, sample: Sample) -> Float[Array, "n integrands"]:
        def one(control: Any) -> Array:
            size = len(control.parts[0].coefficients)
            return jnp.asarray(sum(part(sample) for part in control.parts)).T.reshape(
                size, -1, sample.size
            )

        values = jax.lax.collapse(jax.lax.map(one, self.controls), 0, 2)
        return values[self.places].reshape(-1, sample.size).T


@compiled_quickly
def _controls(table: Array, residuals: Array, batch_weights: Array) -> Array:
    return jnp.moveaxis(table - truncated(residuals, batch_weights), 0, 2)


@compiled
def _responses(
    targets: Array, own: tuple[Array, ...], outcome: Outcome, owners: Array
) -> tuple[list[Array], list[Array]]:
    """What each member is finally fitted to, and the coefficients of each block of own controls.

    A member is linear in its responses, so its part in all its recipes is one fit.
    """
    weights = outcome.weights[..., None]
    slopes = weights * jnp.where(weights > 0, jnp.stack([x[-1] for x in outcome.slopes]), 0)
    shares, parts = (jnp.tensordot(owners.astype(x.dtype), x, 1) for x in (weights, slopes))
    columns, ends = jnp.concatenate(own, 2), np.cumsum([block.shape[2] for block in own])
    responses = [share * targets - part @ columns for share, part in zip(shares, parts)]
    return responses, jnp.split(slopes.sum(0), ends[:-1], -1)


@compiled
def _coefficients(smoother: Any, responses: Array) -> Float[Array, "k targets p"]:
    found = smoother.coefficients(jax.lax.collapse(responses, 1, 3))
    # A member that failed has no weight, and so responses of zero.
    return jnp.nan_to_num(found).reshape(*responses.shape[1:3], -1)
