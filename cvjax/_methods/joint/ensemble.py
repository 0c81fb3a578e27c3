"""Fit each member to a few quantities, and blend the fits."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Batches
from cvjax._families.design import Design
from cvjax._families.responses import responses_at
from cvjax._families.rows import fold_sums
from cvjax._methods.blend import fit_weights
from cvjax._methods.joint.control import Coefficients, Group, own_values
from cvjax._methods.joint.member import Factorised, Member, SharedControls, find_shared
from cvjax._methods.stack import convex_weights
from cvjax._runtime.arrays import map_padded, namespace


class Blended(NamedTuple):
    """The blend for a group of quantities. Shared coefficients refer to each member's basis.

    Attributes:
        group: Each fit, under the weights that all the folds chose.
        jackknife: Each fit, under the weights that were chosen without its fold. See `blend.blend`.
        own: The own controls at the design's rows.
        weights: The blend's weights on the plain mean and on each member.
    """

    group: Group
    jackknife: Coefficients
    own: Float[Array, "k q folds m"]
    weights: Float[Array, "c members"]


class _Problem(NamedTuple):
    """A member, and only those own controls that one of its choices uses.

    Attributes:
        chosen: Which of those controls each choice uses. A choice that is only padding uses none.
        selection: The rows of the identity matrix that pick `own` from all the own controls.
    """

    member: Factorised
    own: Float[Array, "k used folds m"]
    chosen: Bool[Array, "choices used"]
    penalties: Float[Array, "choices used"]
    selection: Float[Array, "used q"]


class _Fitted(NamedTuple):
    """For each choice of one member: its coefficients, and its controls as in `LeftOut`."""

    shared: Float[Array, "choices fits k t p"]
    own: Float[Array, "choices fits k t q"]
    held_out: Float[Array, "choices folds batches c"]
    training_means: Float[Array, "choices folds c"]


class Ensemble:
    """Fits and blends the `members` on the thinned sample. For `rounding`, see `find_shared`."""

    def __init__(
        self, design: Design, seen: Sample, members: dict[str, Member], rounding: float
    ) -> None:
        self.design, self._seen, self.names = design, seen, ["plain", *members]
        # In many dimensions there are two members: one with no shared controls, and one with up to
        # a thousand. Padding would double the work, and NumPy spreads the larger one's folds over
        # cores.
        self._each = map_padded if len(members) > 2 else lambda f, items: list(map(f, items))

        def factorised() -> tuple[list[SharedControls], list[Factorised]]:
            found = [find_shared(design, member.shared, rounding) for member in members.values()]
            fits = self._each(lambda factorise: factorise(design), [step for _, step in found])
            return [controls for controls, _ in found], fits

        self._controls, self.factorised = design.fits.once(tuple(members), factorised)
        self.shared = [function for member in self._controls for function in member.functions]
        choices = [member.choices for member in members.values()]
        self._families = list(dict.fromkeys(itertools.chain(*itertools.chain(*choices))))
        # For each member, a ridge for each choice and own control. Infinity leaves one out.
        sizes = np.array([family.size for family in self._families], int)
        self._penalties = [
            np.repeat([[x.get(family, np.inf) for family in self._families] for x in own], sizes, 1)
            for own in choices
        ]

    def blend(self, places: Int[Array, " k"]) -> Blended:
        responses = responses_at(self.design, self._seen, places)
        xp, targets = namespace(self.design.weights), responses.targets
        controls = [family.find(self.design, responses) for family in self._families]
        own = xp.concatenate(own_values(controls, responses.rows, len(places)), 1)

        problems = [_problem(*member, own) for member in zip(self.factorised, self._penalties)]
        padded = self._each(lambda problem: self._fit(problem, targets), problems)
        fits = [_Fitted(*(x[: len(p.penalties)] for x in fit)) for fit, p in zip(padded, problems)]

        plain, *weights = self._weights(targets, fits)
        group = Group(responses.sources, controls, _mixed(fits, [w[:, -1:] for w in weights]))
        totals = xp.stack([w[:, -1].sum(0).ravel() for w in (plain, *weights)], 1)
        return Blended(group, _mixed(fits, weights), own, totals)

    def as_given(self, coefficients: Coefficients) -> Coefficients:
        """Convert shared coefficients from each member's basis to the controls in `self.shared`."""
        xp, parts = namespace(coefficients), []
        for member, controls, shared in zip(self.factorised, self._controls, coefficients.shared):
            fits, k, t, _ = shared.shape
            given = member.regression.as_given(shared.reshape(fits, k * t, -1))
            ends = list(itertools.accumulate(controls.sizes))
            parts += xp.split(given.reshape(fits, k, t, given.shape[-1]), ends, -1)[:-1]
        return coefficients._replace(shared=parts)

    def _fit(self, problem: _Problem, targets: Array) -> _Fitted:
        (member, own, chosen, penalties, selection), weights = problem, self.design.weights
        shared, slopes = member.fit(targets, own, namespace(own).where(chosen, penalties, np.inf))
        fits = Coefficients([shared], slopes)
        held_out = self._batches(fits.of_fits(slice(-1)).values([member.basis], own))
        means = fits.means([member.sums], fold_sums(own, weights), weights.sum(1))
        return _Fitted(shared, slopes @ selection, held_out, means[:, :-1])

    def _weights(self, targets: Array, fits: list[_Fitted]) -> list[Array]:
        """For the plain mean and each member, weights shaped (choices, fits, k, t, 1)."""
        xp, rows = namespace(targets), targets.reshape(-1, *targets.shape[2:]).swapaxes(0, 1)
        sums = self._batches(rows), self._batches(xp.ones_like(rows[:, :1]))
        held_out, means = [x.held_out for x in fits], [x.training_means for x in fits]
        values = Batches(*sums, xp.asarray(self._seen.size), ())
        controls, control_means = (
            xp.moveaxis(xp.concatenate([xp.zeros_like(x[0][:1]), *x]), 0, -1)
            for x in (held_out, means)
        )
        succeeded = xp.ones(controls.shape[-1], bool)
        weights = fit_weights(convex_weights, values, controls, control_means, succeeded)
        weights = xp.moveaxis(weights, -1, 0).reshape(-1, len(weights), *targets.shape[:2], 1)
        return xp.split(weights, np.cumsum([1, *map(len, held_out)])[:-1].tolist())

    def _batches(self, rows: Float[Array, "*_ folds c m"]) -> Float[Array, "*_ folds batches c"]:
        xp, length = namespace(rows), rows.shape[-1]
        depth = -(-length // self.design.folds.batches_per_fold)
        padding = [(0, 0)] * (rows.ndim - 1) + [(0, -length % depth)]
        weighted = xp.pad(rows * self.design.weights[:, None], padding)
        batches = weighted.reshape(-1, depth) @ xp.ones(depth, weighted.dtype)
        return batches.reshape(*rows.shape[:-1], -1).mT


def _problem(member: Factorised, penalties: Any, own: Float[Array, "k q folds m"]) -> _Problem:
    used, count = np.flatnonzero(np.isfinite(penalties).any(0)), own.shape[1]
    selection: Any = np.eye(count, dtype=own.dtype)[used]
    mine = own if len(used) == count else own[:, used]
    penalties = penalties[:, used].astype(own.dtype)
    return _Problem(member, mine, np.isfinite(penalties), penalties, selection)


def _mixed(fits: list[_Fitted], weights: list[Array]) -> Coefficients:
    """The weighted sum over members and choices. A fit that failed has no weight."""
    xp = namespace(fits)

    def mixed(choices: Array, weights: Array) -> Array:
        return (xp.where(weights > 0, choices, 0) * weights).sum(0)

    own = mixed(xp.concatenate([fit.own for fit in fits]), xp.concatenate(weights))
    return Coefficients([mixed(fit.shared, w) for fit, w in zip(fits, weights)], own)
