"""The default method: which joint fits suit this many draws and dimensions. See docs/auto.md."""

from typing import NamedTuple

from cvjax._blocks.marginal import NARROW
from cvjax._data.folds import Folds
from cvjax._data.sample import Sample
from cvjax._families.base import OwnFamily, SharedFamily
from cvjax._families.coordinates import BentShifts, Shifts, Squares, Stretches
from cvjax._families.curvature import Curvature
from cvjax._families.hubs import LINEAR, QUADRATIC, HubFields
from cvjax._families.kernel import MOST_CENTRES, ControlFunctional
from cvjax._families.moments import BentFields, HermiteFields, LineName
from cvjax._families.polynomials import GradientFields, PolynomialFields
from cvjax._families.steps import Steps
from cvjax._families.study import MOST_CONTROLS, Studies, Study
from cvjax._families.thresholds import BentKinks, Kinks
from cvjax._methods.base import Traits
from cvjax._methods.joint.member import Joint
from cvjax._methods.joint.method import AbstractJointMethod

Own = dict[OwnFamily, float]
Shared = dict[SharedFamily, float] | ControlFunctional

# `python -m benchmarks.families` measures what each member and family adds.
# A run of up to this length overfits, so its controls get ridges.
_SHORT = 1024
# Controls that only refine a fit may be a third as many as the draws, and at most these many.
_MOST_REFINING = 960
_HIGHEST_ORDER, _MOST_FIELDS = 6, 640
# One acts like polynomials of every order, and one fits local detail. One between lost a fifth.
_KERNELS = {
    "wide kernel": ControlFunctional(8.0, 1e-8),
    "narrow kernel": ControlFunctional(2.0, 1e-6),
}
# A ridge for controls that are many and alike.
_SLIGHT = 0.01


class Auto(AbstractJointMethod):
    """The default: a blend of several joint fits of Stein controls, for each integrand.

    Every control is `div(V) + V . s` for some vector field V. Some fields are shared: polynomials,
    kernels, and affine fields that vary with a few hub coordinates, such as the log scales of a
    hierarchical model. Others are each integrand's own, and come from the model's derivatives if
    `f` and `logdensity` are functions. The fits are blended by their errors on draws that they did
    not see (Breiman, 1996), and `result.members` has the weights.

    If those functions show blocks of coordinates that are independent given the rest, as group
    effects are, it integrates them out first. See `Conditional`.

    Time and memory are linear in the integrands and, past about 8,000 draws, in the draws.
    """

    def _joints(self, study: Study) -> dict[str, Joint]:
        """Three kinds of member: own controls alone, beside shared fields, and beside kernels."""
        d, short = len(study.moves), study.draws <= _SHORT
        own = _own_for_events() if study.sample.thresholds else _own_for_means(study)
        members: dict[str, tuple[Shared, list[Own]]] = {"own": ({}, own.alone)}
        hubs, orders = _hubs(study), _polynomials(study)
        if study.can_regress and _size(hubs, d) <= min(1.2 * study.draws, MOST_CONTROLS):
            members["hubs"] = hubs, [own.beside_hubs]
        if orders:
            members |= {f"order {q}": ({x: 0.0}, own.beside_polynomials) for q, x in orders.items()}
        elif study.can_regress and short:
            # Derivatives already give nearly the best shift, so then less is left to fit.
            ridge = d / 5 if study.sample.derivatives is None else 3.0 * d
            members["order 1"] = {Shifts(): 0.0}, own.beside_shifts
            members["order 1, ridge"] = {Shifts(): ridge}, own.beside_shifts
        elif study.can_regress and "hubs" not in members:
            members["order 1"] = {Shifts(): 0.0}, [own.beside_hubs]
        if d <= NARROW and study.folds.count <= MOST_CENTRES:
            members |= {name: (kernel, own.beside_kernels) for name, kernel in _KERNELS.items()}
        return {name: _joint(*member, study) for name, member in members.items()}

    @property
    def traits(self) -> Traits:
        return Traits(
            "Auto", cross_fits=True, compiles_itself=True, derivatives=True, thresholds=True
        )


class PreparedAuto(Auto):
    """The default for one set of draws on the host. It keeps its shared fits for the next call."""

    studies: Studies

    def _study(self, sample: Sample, folds: Folds) -> Study:
        return self.studies.of(sample, folds)


def is_default(method: object) -> bool:
    return method is None or type(method) in (Auto, PreparedAuto)


class _Choices(NamedTuple):
    """Sets of each quantity's own controls, for each member. Each set is one fit."""

    alone: list[Own]
    beside_shifts: list[Own]
    beside_hubs: Own
    beside_polynomials: list[Own]
    beside_kernels: list[Own]


def _own_for_means(study: Study) -> _Choices:
    short = study.draws <= _SHORT
    # A long run in many dimensions is slow, and there the shared controls do most of the work.
    flexible = short or len(study.moves) <= NARROW
    nearest: Own = {HermiteFields("nearest", 0, 4): 0.0}
    basic, linear = nearest, {}
    lines: list[LineName] = ["nearest"]
    if study.sample.derivatives is not None:
        basic = basic | {HermiteFields("gaussian", 0, 4 if flexible else 2): 0.0, Curvature(): 0.0}
        lines = ["gaussian", "nearest"]
    elif study.can_regress:
        basic = basic | {HermiteFields("fitted", 1, 3): 0.0}
        lines = ["fitted", "nearest"]
        linear = {HermiteFields("fitted", 0, 0): 0.0}
    bent = basic
    if study.hubs is not None:
        bent = basic | {BentFields(line, 0, LINEAR): _SLIGHT for line in lines}
    # For a hub itself these nearly repeat its powers. A free fit would cancel one against the
    # other among the draws, and leave a tail beyond them that no error bar sees.
    further = bent if short else bent | {BentFields(lines[0], LINEAR, QUADRATIC): 1.0}
    alone = [(basic if study.can_regress else bent) | linear]
    if flexible:
        highest = nearest | {HermiteFields("nearest", 5, _HIGHEST_ORDER - 1): 0.0}
        # Steps can imitate a constant, so they get a ridge. A smooth curve needs large steps that
        # nearly cancel, so a second fit has a smaller ridge.
        alone = [highest, bent | linear, {Steps(True): 1.0}, {Steps(True): 2 * _SLIGHT}]
    return _Choices(alone, [nearest, basic], further, [{}, nearest, {Steps(): 1.0}], [{}, nearest])


def _own_for_events() -> _Choices:
    kinks: Own = {Kinks(): _SLIGHT}
    bent = kinks | {BentKinks(): _SLIGHT}
    return _Choices([{Kinks(True): _SLIGHT}], [kinks], bent, [kinks, bent], [kinks])


def _joint(shared: Shared, choices: list[Own], study: Study) -> Joint:
    """Keep the choices with four spare draws for each control. A kernel uses up half the draws."""
    d = len(study.moves)
    used = study.draws / 2 if isinstance(shared, ControlFunctional) else _size(shared, d)
    fitting = [x for x in choices if 4 * sum(family.size for family in x) <= study.draws - used]
    return Joint(shared, [x for i, x in enumerate(fitting) if x not in fitting[:i]] or [{}])


def _hubs(study: Study) -> dict[SharedFamily, float]:
    """Affine fields and the hubs': with a ridge in a short run, and refinements in a long one."""
    if study.draws <= _SHORT:
        return {Shifts(): 0.1, Stretches(): 30.0, HubFields(): 3.0}
    families = [Shifts(), Stretches(), HubFields()]
    for family in Squares(), BentShifts(0), BentShifts(1):
        if _size([*families, family], len(study.moves)) <= _most_refining(study):
            families.append(family)
    return dict.fromkeys(families, 0.0)


def _most_refining(study: Study) -> float:
    return min(study.draws / 3, _MOST_REFINING)


def _polynomials(study: Study) -> dict[int, SharedFamily]:
    """The two highest orders that fit. If all fields are too many, try gradient fields alone."""
    d = len(study.moves)
    most = _most_refining(study) if d <= NARROW else 0
    found: dict[int, SharedFamily] = {
        q: GradientFields(q) for q in (2, 3) if GradientFields(q).size(d) <= most
    }
    for order in range(2, _HIGHEST_ORDER + 1):
        if PolynomialFields(order).size(d) <= min(most, _MOST_FIELDS):
            found[order] = PolynomialFields(order)
    return dict(sorted(found.items())[-2:])


def _size(families: dict[SharedFamily, float] | list[SharedFamily], dimension: int) -> int:
    return sum(family.size(dimension) for family in families)
