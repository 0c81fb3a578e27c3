"""Which controls the default method fits, given the number of draws and the dimension.

Every quantity has its own controls. They are fitted alone, and also jointly with shared affine
fields. In a few dimensions they are fitted with polynomials and with kernels too. Each family maps
to its ridge, and a ridge of r acts as r more draws that favour a coefficient of zero.
`python -m benchmarks.families` measures what each family adds.
"""

from collections.abc import Sequence
from typing import NamedTuple

from cvjax._blocks.marginal import NARROW
from cvjax._data.sample import Sample
from cvjax._families.base import SharedFamily
from cvjax._families.curvature import Curvature
from cvjax._families.design import MOST_CONTROLS, MOST_SHARE, Design
from cvjax._families.fields import BentShifts, HubFields, Shifts, Squares, Stretches, TemperedShifts
from cvjax._families.harmonics import FourierFields, Harmonics, OwnHarmonics, PooledHarmonics
from cvjax._families.kernel import MOST_CENTRES, ControlFunctional
from cvjax._families.moments import BentFields, HermiteFields
from cvjax._families.polynomials import GradientFields, PolynomialFields
from cvjax._families.steps import Steps
from cvjax._families.thresholds import BentKinks, Kinks
from cvjax._methods.joint.member import Member, OwnFamilies, SharedFamilies

# The wide kernel acts like polynomials of every order, and the narrow one fits local detail. On a
# skewed target, intervals cover 0.96 with both, and 0.91 with the best single kernel between them.
_KERNELS = {
    "wide kernel": ControlFunctional(scale=8.0, ridge=1e-8),
    "narrow kernel": ControlFunctional(scale=2.0, ridge=1e-6),
}
# Up to this many draws, fields overfit and need ridges, and no fit takes long.
_SHORT = 1024
# At this order, the sixth moments of a Gaussian are exact.
_HIGHEST_ORDER = 6
# A ridge that only keeps controls that are alike from cancelling each other.
_SLIGHT = 0.01
# Steps can imitate a constant, so they get a ridge. On a sine, a fifth of this ridge lost a third
# of the gain.
_STEP_RIDGE = 0.1
# Over a narrow angle, harmonics are nearly alike. With this ridge their coefficients stay below
# about 100 sqrt(n) times the errors, and float32 can still add them up.
_AGAINST_ROUNDING = 1e-4


class _Choices(NamedTuple):
    """Sets of a quantity's own controls, for each kind of member. Each set is one fit."""

    alone: list[OwnFamilies]
    beside_affine: list[OwnFamilies]
    beside_polynomials: list[OwnFamilies]
    beside_kernels: list[OwnFamilies]


def default_members(design: Design, sample: Sample, has_model: bool = False) -> dict[str, Member]:
    """The members of the default blend, by name.

    Pass `has_model` if the model's blocks were integrated out, since the sample then has no
    derivatives to show that there is a model.
    """
    has_model = has_model or sample.derivatives is not None
    own = _own_for_events() if sample.thresholds else _own_for_means(design, sample, has_model)
    members = {"own": _member({}, own.alone, design)}
    if design.on_position is not None:
        name, fields = _affine_fields(design, sample)
        members[name] = _member(fields, own.beside_affine, design)
    if sample.chart:
        members |= _for_angles(design, sample, own)
    if design.dimension > NARROW:
        return members
    if family := _polynomial(design):
        members[f"order {family.order}"] = _member({family: 0.0}, own.beside_polynomials, design)
    if design.folds.count <= MOST_CENTRES:
        members |= {name: _member(x, own.beside_kernels, design) for name, x in _KERNELS.items()}
    return members


def members_for_marginal(design: Design, sample: Sample) -> dict[str, Member]:
    """The members for the coordinates that are left once blocks are integrated out.

    If the polynomials include every quadratic field, the shared controls are fitted alone. Own
    controls would take three quarters of the time, and add a fifth to the gain. The members keep
    their names, so that a question about quantiles reuses their factorisations.
    """
    members, family = default_members(design, sample, has_model=True), _polynomial(design)
    if sample.thresholds or not (isinstance(family, PolynomialFields) and family.order >= 3):
        return members
    return {name: Member(x.shared, [{}]) for name, x in members.items()}


def _for_angles(design: Design, sample: Sample, own: _Choices) -> dict[str, Member]:
    """Fourier members, which suit wide angles. The others see the chart, and suit narrow ones."""
    assert sample.chart
    places, d, degrees = sample.chart.places, design.dimension, range(_HIGHEST_ORDER, 0, -1)
    nearest: OwnFamilies = {OwnHarmonics(_HIGHEST_ORDER, places): _AGAINST_ROUNDING}
    choices = own.beside_affine if sample.thresholds else [{}, nearest]
    pooled = [PooledHarmonics(_HIGHEST_ORDER, places)]
    # Where harmonics are nearly exact, one more gains far more than its coefficients cost.
    most = min(MOST_SHARE * design.draws, MOST_CONTROLS)
    each = ([*pooled, Shifts(), Harmonics(q, places)] for q in degrees)
    products = ([FourierFields(q, places)] for q in degrees if d <= NARROW)
    found = {
        "pooled harmonics": pooled,
        "harmonics": next((x for x in each if _size(x, d) <= most), None),
        "Fourier": next((x for x in products if _size(x, d) <= _most_refining(design)), None),
    }
    return {
        name: _member(dict.fromkeys(families, _AGAINST_ROUNDING), choices, design)
        for name, families in found.items()
        if families
    }


def _affine_fields(design: Design, sample: Sample) -> tuple[str, SharedFamilies]:
    """A member's name and shared fields: hub fields if the draws can fit them, or else shifts."""
    d, draws, families = design.dimension, design.draws, [Shifts(), Stretches(), HubFields()]
    if draws <= _SHORT and _size(families, d) <= draws:
        # The best ridge is the noise over a coefficient's square, and most stretches add little.
        return "hubs", {Shifts(): 0.1, HubFields(): 3.0, Stretches(): 30.0}
    if draws <= _SHORT:
        # The d shifts share the variance to be explained, so the ridge grows with d. Own controls
        # from derivatives leave far less of that variance, so the ridge is then larger.
        return "order 1", {Shifts(): d / 5 if sample.derivatives is None else 3.0 * d}
    if _size(families, d) > min(MOST_SHARE * draws, MOST_CONTROLS):
        return "order 1", {Shifts(): 0.0}
    for family in Squares(), BentShifts(0), BentShifts(1), TemperedShifts():
        if _size([*families, family], d) <= _most_refining(design):
            families.append(family)
    return "hubs", dict.fromkeys(families, 0.0)


def _polynomial(design: Design) -> PolynomialFields | GradientFields | None:
    """The polynomial family of the highest order that the draws can fit, if any."""
    d, most = design.dimension, _most_refining(design)
    for order in range(_HIGHEST_ORDER, 1, -1):
        # All the fields of an order are several times as many as the gradients, and add less.
        if PolynomialFields(order).size(d) <= min(most, MOST_CONTROLS / 2):
            return PolynomialFields(order)
        if order <= 3 and GradientFields(order).size(d) <= most:
            return GradientFields(order)
    return None


def _most_refining(design: Design) -> float:
    """The most controls for a fit that adds optional families.

    With a control for every three draws, least squares adds half to the variance. The cap bounds
    the time.
    """
    return min(design.draws / 3, 0.75 * MOST_CONTROLS)


def _own_for_means(design: Design, sample: Sample, has_model: bool) -> _Choices:
    axis: OwnFamilies = {HermiteFields("axis", 0, 4): 0.0}
    linear: OwnFamilies = {}
    only_alone: OwnFamilies = {}
    quadratic: OwnFamilies = {}
    if sample.derivatives is not None:
        linear = {HermiteFields("linear", 0, 3): 0.0}
        linear |= {Curvature(): 0.0} if sample.by_draw else {}
    elif design.on_controls is not None:
        # A fitted field itself may not stand beside shared controls. See `OwnFamily`.
        linear = {HermiteFields("linear", 1, 3): 0.0}
        only_alone = {HermiteFields("linear", 0, 0): 0.0}
    both = axis | linear
    if design.hubs is not None:
        linear |= {BentFields("linear"): _SLIGHT}
        both |= linear | {BentFields("axis"): _SLIGHT}
        # If the quantity is a hub, these fields nearly repeat its powers. With no ridge, the two
        # would cancel among the draws, and leave a tail beyond them that no error bar sees.
        quadratic = {BentFields("linear", degree=2): 1.0}
    if design.draws > _SHORT and design.dimension > NARROW:
        # Beside so many shared controls, each own control is slow to fit. With the model, families
        # other than `linear` add under a tenth to the gain. With stored scores they can double it.
        beside_affine = linear if has_model else both | quadratic
        # Polynomials alone can fit every draw and run wild just beyond them, where steps stay flat.
        return _Choices(
            [both | only_alone, {Steps(alone=True, on_axis=True): _STEP_RIDGE}],
            [beside_affine],
            [],
            [],
        )
    # A field of degree 5 is exact for a sixth moment.
    highest = axis | {HermiteFields("axis", 5, 5): 0.0}
    alone = [highest, both | only_alone, {Steps(alone=True): _STEP_RIDGE}]
    return _Choices(
        alone, [{}, axis, both | quadratic], [{}, axis, {Steps(): _STEP_RIDGE}], [{}, axis]
    )


def _own_for_events() -> _Choices:
    kinks: OwnFamilies = {Kinks(): _SLIGHT}
    beside_fields = [kinks, kinks | {BentKinks(): _SLIGHT}]
    return _Choices([{Kinks(alone=True): _SLIGHT}], beside_fields, beside_fields, [kinks])


def _member(shared: SharedFamilies, choices: list[OwnFamilies], design: Design) -> Member:
    """A member with only those `choices` that have four spare draws for each own control.

    Each shared control uses up one draw, and a kernel uses up half of the draws.
    """
    is_kernel = isinstance(shared, ControlFunctional)
    spare = design.draws / 2 if is_kernel else design.draws - _size([*shared], design.dimension)
    kept = [x for x in choices if 4 * sum(family.size for family in x) <= spare]
    return Member(shared, kept or [{}])


def _size(families: Sequence[SharedFamily], dimension: int) -> int:
    return sum(family.size(dimension) for family in families)
