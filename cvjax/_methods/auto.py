"""The default method: which joint fits suit this many draws and dimensions. See docs/auto.md."""

from cvjax._families.base import OwnFamily, SharedFamily
from cvjax._families.coordinates import BentShifts, Partners, Shifts, Squares, Stretches
from cvjax._families.curvature import Curvature
from cvjax._families.hubs import LINEAR, QUADRATIC, HubFields
from cvjax._families.kernel import MOST_CENTRES, SteinKernel
from cvjax._families.moments import Bent, Moments
from cvjax._families.polynomials import Gradients, Polynomials
from cvjax._families.steps import Steps
from cvjax._families.study import MOST_CONTROLS, Study
from cvjax._families.thresholds import BentKinks, Kinks
from cvjax._methods.base import Traits
from cvjax._methods.joint.member import Joint
from cvjax._methods.joint.method import AbstractJointMethod
from cvjax._runtime.public import public

Own = dict[OwnFamily, float]

# With fewer draws than this, a control costs precision and next to no time. With more, the reverse.
_SHORT = 1024
# Up to this dimension, the draws fill the space well enough for kernels and high orders.
_LOW = 20
# Controls that only refine a fit may be a third as many as the draws, and at most these many.
_MOST_REFINING = 1280
_HIGHEST_ORDER = 6


@public("cvjax")
class Auto(AbstractJointMethod):
    """The default: a cross-fitted blend of several joint fits of Stein controls, for each integrand.

    Every control is `div(V) + V . s` for some vector field V. Some fields are shared: polynomials,
    kernels, and affine fields that vary with a few hub coordinates, such as the log scales of a
    hierarchical model. Others are each integrand's own, and come from the model's derivatives if
    `f` and `logdensity` are functions. The fits are blended by their errors on draws that they did
    not see (Breiman, 1996), and `result.members` has the weights.

    Time and memory are linear in the integrands and, past about 8,000 draws, in the draws.
    """

    def _joints(self, study: Study) -> dict[str, Joint]:
        d, draws = len(study.moves), study.draws
        few, more, most = _own_for_events(study) if study.sample.thresholds else _own(study)
        flexible, joints = d <= _LOW or draws <= _SHORT, {}
        curves: list[Own] = []
        if flexible and not study.sample.thresholds:
            curves = [{Steps(): 1.0}, {Steps(): 0.02}]
        nearest = [{Moments("nearest", 0, 4): 0.0}] * (not study.sample.thresholds)

        def add(name: str, shared: dict[SharedFamily, float] | SteinKernel, *choices: Own) -> None:
            used = MOST_CENTRES / 4 if isinstance(shared, SteinKernel) else _size(shared, d)
            room = max(draws - used, draws / 2 if isinstance(shared, SteinKernel) else 0) / 4
            fitting = [x for x in choices if sum(family.size for family in x) <= room]
            joints[name] = Joint(shared, fitting or [{}])

        add("own", {}, *([*nearest, few, more, *curves] if flexible else [few]))
        refining = min(draws / 3, _MOST_REFINING)
        if study.can_regress and (draws <= _SHORT or not study.has_stretches):
            # The derivatives already give nearly the best shift, so then little is left to fit.
            ridge = 0.0 if study.sample.derivatives is None else 3.0 * d
            add("order 1", {Shifts(): ridge}, {}, *nearest, few, more, *curves[:1])
        hubs = {Shifts(): 0.1, Stretches(): 30.0, HubFields(0, QUADRATIC): 3.0}
        if draws > _SHORT:
            hubs = dict.fromkeys([Shifts(), Stretches(), HubFields()], 0.0)
            for family in (
                BentShifts(0),
                Partners(),
                Squares(),
                BentShifts(1),
                BentShifts(2),
                HubFields(1),
            ):
                if _size([*hubs, family], d) <= refining:
                    hubs[family] = 0.0
        if study.can_regress and _size(hubs, d) <= min(2 * draws, MOST_CONTROLS):
            add("hubs", hubs, *([few, more, most] if flexible else [most]))
        for order, family in _polynomials(d, refining if flexible else 0).items():
            add(f"order {order}", {family: 0.0}, {}, *nearest, few, *curves[:1])
        if d <= _LOW and study.folds.count <= MOST_CENTRES:
            add("wide kernel", SteinKernel(8.0, 1e-8), {}, *nearest, few)
            add("narrow kernel", SteinKernel(2.0, 1e-6), {}, *nearest, few)
        return joints

    @property
    def traits(self) -> Traits:
        return Traits(
            "Auto", cross_fits=True, compiles_itself=True, derivatives=True, thresholds=True
        )


def _own(study: Study) -> tuple[Own, Own, Own]:
    """Three choices of own controls for a mean, each of which holds the last."""
    few: Own = {Moments("nearest", 0, 4): 0.0}
    lines = ["nearest"]
    if study.sample.derivatives is not None:
        few |= {Moments("gaussian", 0, 4): 0.0, Curvature(): 0.0}
        lines = ["gaussian", *lines]
    elif study.can_regress:
        few |= {Moments("fitted", 1, 3): 0.0}
        lines = ["fitted", *lines]
    if study.hubs is None:
        return few, {}, {}
    more = few | {Bent(line, 0, LINEAR): 0.01 for line in lines}
    return few, more, more | {Bent(lines[0], LINEAR, QUADRATIC): 0.01}


def _own_for_events(study: Study) -> tuple[Own, Own, Own]:
    few: Own = {Kinks(): 0.01}
    return few, {}, few | {BentKinks(): 0.01}


def _polynomials(dimension: int, most: float) -> dict[int, SharedFamily]:
    """The three highest orders that can have every field. Short of cubics, gradients alone go on."""
    found: dict[int, SharedFamily] = {
        q: Gradients(q) for q in (2, 3) if Gradients(q).size(dimension) <= most
    }
    for order in range(2, _HIGHEST_ORDER + 1):
        if Polynomials(order).size(dimension) <= min(most, _MOST_REFINING / 2):
            found[order] = Polynomials(order)
    return dict(sorted(found.items())[-3:])


def _size(families: dict[SharedFamily, float] | list[SharedFamily], dimension: int) -> int:
    return sum(family.size(dimension) for family in families)
