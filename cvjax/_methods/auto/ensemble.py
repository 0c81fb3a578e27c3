"""The work that all quantities share, and the blend for one group of them.

In an eager call this code runs on the host, and each function that it calls is a small compiled
program. Under `jax.jit` the same code is traced.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cvjax._data.folds import Folds, nominal_size
from cvjax._data.sample import Sample
from cvjax._methods.auto import fields, index, members, own, plan, stacking
from cvjax._methods.auto.echo import Left
from cvjax._methods.auto.plan import Recipe
from cvjax._methods.auto.study import Columns, Features, arrange, evaluate
from cvjax._runtime.compile import compiled_quickly, is_traced, may_hold

# The fields of `own.Bent` are many and alike, so they get a slight ridge. See `stacking.regress`.
_BENT_PENALTY = 0.01
# A curve that is smooth needs large steps that nearly cancel, so steps get a second, freer try.
_LIGHT_RIDGE = 0.02


class Block(NamedTuple):
    """Some own controls, and their penalties."""

    features: Features
    columns: Columns
    penalties: np.ndarray

    @property
    def joinable(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.penalties)), self.features.affine)


class Outcome(NamedTuple):
    """The blend for one group of quantities.

    Attributes:
        steps: For each recipe, what it did to the blend.
        weights: The final weight of each recipe, in the fit to all folds.
        slopes: Its coefficients on the own controls there.
    """

    blended: stacking.Candidate
    steps: list[stacking.Step]
    weights: Float[Array, "recipes k targets"]
    slopes: list[Array]


class Ensemble:
    """The members for one sample, each prepared when it is first needed."""

    def __init__(self, sample: Sample, folds: Folds, refinements: bool = True) -> None:
        """Without `refinements`, a problem that is not small gets only its first member."""
        self.study = study = arrange(sample, folds)
        draws = (
            min(sample.nominal or nominal_size(sample.size), study.weights.size)
            * (folds.count - 1)
            // folds.count
        )
        most = min(members.MAIN_SHARE * draws, members.MOST_MAIN)
        self.fits = self.hubs = None
        if sample.dimension <= most * 7 / 6:
            self.fits = fields.regressions(study, 2 * sample.dimension <= most)
            self.hubs = fields.find_hubs(study, self.fits)
        self.small = members.is_small(sample.dimension, folds)
        self.members = members.members(study, draws, self.fits, self.hubs, self.small)
        if not (refinements or self.small):
            self.members = self.members[:1]
        self.draws = draws
        self.prepared = functools.cache(lambda place: self.members[place].prepare())

    def recipes(self, quantities: int, variants: dict[Recipe, int]) -> list[Recipe]:
        rows = self.study.weights.size
        return plan.recipes(self.members, self.draws, rows, quantities, variants)

    def variants(self, targets: int) -> dict[Recipe, int]:
        """The ways to join a member with the own controls of a mean, and their sizes."""
        coordinate = own.DEGREE + 1
        moments = coordinate + own.FITTED + targets
        found = {
            Recipe(None, ("moments",), 0): 0,
            Recipe(None, ("moments",), coordinate): coordinate,
            Recipe(None, ("steps",)): len(index.PENALTIES),
            Recipe(None, ("steps",), ridge=_LIGHT_RIDGE): len(index.PENALTIES),
        }
        if self.fits is not None:
            found[Recipe(None, ("moments",))] = moments
            found[Recipe(None, ("moments", "bent"))] = moments + own.BENT
        return found

    def blocks(
        self, targets: Columns, wanted: set[str], pilot: bool
    ) -> tuple[dict[str, Block], dict[str, Any]]:
        """The own controls of a mean, and for some of them whether they are worth trying."""
        study, found, promising = self.study, {}, {}
        directions = own.find_directions(study, self.fits, targets.values)

        def add(name: str, features: Features, penalty: Any) -> None:
            columns = evaluate(study, features)
            penalties = np.broadcast_to(penalty, columns.values.shape[2])
            found[name] = Block(features, columns, penalties)

        add("moments", own.Moments(directions), 0.0)
        if pilot and "steps" in wanted and self.fits is not None and not self.small:
            promising["steps"] = index.any_curved(study, directions, targets.values)
        if "steps" in wanted and may_hold(promising.get("steps", True)):
            steps = index.find_steps(study, self.fits, directions, targets.values)
            add("steps", steps, index.PENALTIES)
        if "bent" in wanted and self.hubs is not None:
            add("bent", own.Bent(directions, self.hubs[0].hubs), _BENT_PENALTY)
        return found, promising

    def blend(
        self,
        targets: Columns,
        blocks: dict[str, Block],
        widths: dict[str, int],
        recipes: list[Recipe],
        kept: Any,
        promising: dict[str, Any],
    ) -> Outcome:
        """Try each recipe that is `kept` and `promising`. If traced, the rest run to no effect.

        `widths` has the size of every block, also of those that no recipe needs any more.
        """
        batch_weights = self.study.batch_weights
        identity = np.eye(sum(widths.values()), dtype=batch_weights.dtype)
        places = dict(zip(widths, np.split(identity, np.cumsum(list(widths.values())))))

        def placement(names: Any) -> np.ndarray:
            return np.concatenate([identity[:0], *(places[name] for name in names)])

        def left(member: int | None, columns: Columns) -> Left:
            if member is None:
                # An echo of zero lets one program serve with a member and without.
                (fits, *sizes, entries), dtype = columns.table.shape, columns.table.dtype
                silence: Any = np.zeros((fits - 1, *sizes, entries - 1), dtype)
                return Left(columns.table, silence if self.study.has_few_draws else None)
            return members.residuals(self.prepared(member)[1], columns)

        @functools.cache
        def left_of(member: int | None, name: str | None) -> Left:
            return left(member, targets if name is None else blocks[name].columns)

        first, traced = next(iter(blocks)), is_traced(self.study)
        blended, idle = _start(targets.table, len(identity))
        steps, slopes = [idle] * len(recipes), [blended.slopes] * len(recipes)
        for place, (member, names, leading, carries, ridge) in enumerate(recipes):
            conditions = [kept[place], *(promising[name] for name in names if name in promising)]
            if not all(map(may_hold, conditions)):
                continue
            # A recipe without a block still passes it, with infinite penalties, so that few
            # programs are compiled.
            narrow = set(names) <= {first}
            joined = (first,) if narrow else names
            controls = [left_of(member if names else None, name) for name in joined]
            raw = [blocks[name].columns.table for name in joined]
            penalties = ridge * np.concatenate([blocks[name].penalties for name in joined])
            penalties[leading if leading is not None else len(penalties) * bool(names) :] = np.inf
            if member is not None:
                penalties[~np.concatenate([blocks[name].joinable for name in joined])] = np.inf
            carried, carried_slopes = targets, blended.slopes
            if narrow:
                if carries:
                    columns = tuple(block.columns for block in blocks.values())
                    joinable = np.concatenate([block.joinable for block in blocks.values()])
                    carried, carried_slopes = stacking.carry(
                        self.study, columns, placement(blocks) * joinable[:, None], blended.slopes
                    )
                controls.append(left(member if carries else None, carried))
                raw.append(carried.table)
                penalties = np.r_[penalties, [0 if carries else np.inf] * targets.table.shape[2]]
            candidate = stacking.regress(
                batch_weights,
                (left_of(member, None), *controls),
                tuple(raw),
                penalties.astype(identity.dtype),
                placement(joined),
                carried_slopes if narrow else None,
            )
            allowed = functools.reduce(jnp.logical_and, conditions) if traced else np.True_
            blended, steps[place] = stacking.blend(batch_weights, blended, candidate, allowed)
            slopes[place] = candidate.slopes
        blended, doubt = stacking.shrink(batch_weights, targets.table, blended)
        return Outcome(blended, steps, _final_weights(steps, doubt), slopes)


@compiled_quickly
def _start(table: Array, width: int) -> tuple[stacking.Candidate, stacking.Step]:
    """The plain mean, and a step that changes nothing."""
    zeros = jnp.zeros_like(table[0, ..., 0])
    slopes = jnp.zeros((*table.shape[:3], width), table.dtype)
    return stacking.Candidate(table, slopes), stacking.Step(zeros, zeros + 1)


@compiled_quickly
def _final_weights(steps: list[stacking.Step], doubt: Array) -> Array:
    def earlier(share: Array, weight: Array) -> tuple[Array, Array]:
        return share * (1 - weight), share * weight

    weights = jnp.stack([step.weight for step in steps] or [doubt])[: len(steps)]
    return jax.lax.scan(earlier, 1 - doubt, weights, reverse=True)[1]
