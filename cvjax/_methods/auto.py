"""The default method. `joint/choice.py` lists its controls, and docs/internals.md explains them."""

from jaxtyping import PRNGKeyArray

from cvjax._data.folds import Folds
from cvjax._data.sample import Sample
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits
from cvjax._methods.joint import fit
from cvjax._methods.joint.choice import default_members
from cvjax._methods.running import takes_numpy
from cvjax._runtime.memo import Memo


class Auto(AbstractMethod):
    """The default method: for each integrand, a blend of a few regressions on Stein controls.

    Every control is `div(V) + V . s`, for a vector field V and the score s. Some fields serve all
    integrands: polynomials, kernels, and affine fields that vary with a few hub coordinates, such
    as the log scales of a hierarchical model. Others are built for each integrand, from the model's
    derivatives if `f` and `logdensity` are functions. The fits are blended by their errors on draws
    that they did not see (Breiman, 1996), and `result.members` has the weights.

    If the model has blocks of coordinates that are independent given the rest, as group effects
    are, `Auto` integrates them out first. See `Conditional`.

    Time and memory grow linearly with the number of integrands and, past about 8,000 draws, with
    the number of draws.
    """

    @takes_numpy
    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        return fit.train(default_members, sample)

    @takes_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        return fit.leave_folds_out(default_members, sample, folds, Memo())

    @property
    def traits(self) -> Traits:
        wanted = {"derivatives": True, "thresholds": True}
        return Traits("Auto", cross_fits=True, compiles_itself=True, periodic=True, **wanted)


class PreparedAuto(Auto):
    """The default for one set of draws on the host. It keeps its shared fits for the next call."""

    memo: Memo
    members: fit.Members = default_members

    @takes_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        return fit.leave_folds_out(self.members, sample, folds, self.memo)


def is_default(method: object) -> bool:
    return method is None or type(method) in (Auto, PreparedAuto)
