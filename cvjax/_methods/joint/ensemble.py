"""The members for one sample, and their blend for a few quantities at a time."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from cvjax._error_bars.batches import Batches
from cvjax._families.study import Responses, Study
from cvjax._methods.blend import fit_weights
from cvjax._methods.joint.control import Coefficients, Group, own_values
from cvjax._methods.joint.member import Joint, Member, fold_sums
from cvjax._methods.stack import convex_weights
from cvjax._runtime.arrays import constant, in_parallel, namespace


class Blended(NamedTuple):
    """The blend for a group, whose shared coefficients refer to each member's basis.

    Attributes:
        own: The own controls at the study's rows.
        weights: Those of the plain mean and of each member, in the fit to all folds.
    """

    group: Group
    own: Float[Array, "k q folds m"]
    weights: Float[Array, "c members"]


class Ensemble:
    def __init__(self, study: Study, joints: dict[str, Joint], rounding: float = 0.0) -> None:
        """`rounding` is that of the type in which a control will be evaluated later, if any."""
        self.study, self.names = study, ["plain", *joints]
        # A few members are large, and each then spreads its own folds over the cores.
        together = namespace(study.weights) is np and len(joints) > 3
        self.members = list(
            (in_parallel if together else map)(
                lambda x: Member.of(study, x, rounding), joints.values()
            )
        )
        self.shared = [controls for member in self.members for controls in member.controls]
        self._families = list(dict.fromkeys(x for member in self.members for x in member.own))

    def blend(self, places: Int[Array, " k"]) -> Blended:
        study, quantities = self.study, Responses(self.study, places)
        xp, targets = namespace(study.weights), quantities.targets
        controls = [family.find(quantities) for family in self._families]
        own = xp.concatenate(own_values(controls, quantities.rows, len(places)), 1)
        sums, shares = fold_sums(own, study.weights), study.weights.sum(1)

        fits, held_out, means = [], [], []
        for member in self.members:
            used = self._columns(member)
            mine = own if np.array_equal(used, range(own.shape[1])) else own[:, used]
            shared, slopes = member.fit(targets, mine)
            fixed = constant(Coefficients([shared], slopes))
            held_out.append(self._batches(fixed.of_fits(slice(-1)).values([member.basis], mine)))
            means.append(fixed.means([member.sums], sums[..., used], shares)[:, :-1])
            fits.append((shared, slopes @ np.eye(own.shape[1], dtype=own.dtype)[used]))

        plain, *weights = self._weights(targets, held_out, means)
        mixed = [[(xp.where(w > 0, x, 0) * w).sum(0) for x in fit] for w, fit in zip(weights, fits)]
        coefficients = Coefficients([x for x, _ in mixed], xp.stack([x for _, x in mixed]).sum(0))
        totals = xp.stack([w[:, -1].sum(0).ravel() for w in (plain, *weights)], 1)
        return Blended(Group(quantities.sources, controls, coefficients), own, totals)

    def as_given(self, group: Group) -> Group:
        """The group, with coefficients for each of `self.shared`."""
        xp, parts = namespace(group), []
        for member, coefficients in zip(self.members, group.coefficients.shared):
            fits, k, t, _ = coefficients.shape
            given = member.shared.as_given(coefficients.reshape(fits, k * t, -1))
            ends = list(itertools.accumulate(member.sizes))
            parts += xp.split(given.reshape(fits, k, t, given.shape[-1]), ends, -1)[:-1]
        return group._replace(coefficients=group.coefficients._replace(shared=parts))

    def _columns(self, member: Member) -> np.ndarray:
        """Where the member's own controls stand among all."""
        ends = np.cumsum([0, *(family.size for family in self._families)])
        places = map(self._families.index, member.own)
        return np.array([j for i in places for j in range(ends[i], ends[i + 1])], int)

    def _weights(self, targets: Array, held_out: list[Array], means: list[Array]) -> list[Array]:
        """For the plain mean and each member, weights shaped (choices, fits, k, t, 1)."""
        xp, rows = namespace(targets), targets.reshape(-1, *targets.shape[2:]).swapaxes(0, 1)
        sums = self._batches(rows), self._batches(xp.ones_like(rows[:, :1]))
        values = Batches(*sums, xp.asarray(self.study.seen.size), ())
        stacks = ([xp.zeros_like(x[0][:1]), *x] for x in (held_out, means))
        each = [xp.moveaxis(xp.concatenate(stack), 0, -1) for stack in stacks]
        weights = fit_weights(
            convex_weights, values, each[0], each[1], xp.ones(each[0].shape[-1], bool)
        )
        weights = xp.moveaxis(weights, -1, 0).reshape(-1, len(weights), *targets.shape[:2], 1)
        return xp.split(weights, np.cumsum([1, *map(len, means)])[:-1].tolist())

    def _batches(self, rows: Float[Array, "*_ folds c m"]) -> Float[Array, "*_ folds batches c"]:
        xp, length = namespace(rows), rows.shape[-1]
        depth = -(-length // self.study.folds.batches_per_fold)
        padding = [(0, 0)] * (rows.ndim - 1) + [(0, -length % depth)]
        weighted = xp.pad(rows * self.study.weights[:, None], padding)
        return xp.stack([weighted[..., i::depth] for i in range(depth)]).sum(0).mT
