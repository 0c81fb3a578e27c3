"""Methods that weigh other methods by their out-of-fold residuals."""

import abc
import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cvjax._data.folds import Folds, default_folds, sums_without
from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._error_bars.batches import Batches, batches_of
from cvjax._methods import running
from cvjax._methods.base import AbstractMethod, LeftOut, Trained, Traits
from cvjax._methods.plain import Plain
from cvjax._numerics.linalg import epsilon
from cvjax._runtime.alarms import Alarm
from cvjax._runtime.arrays import namespace
from cvjax._runtime.compile import compiled
from cvjax._runtime.limits import SizeError, require_instance

# The weight of the jackknife in `fit_weights`. It has only one term for each fold, so it counts for
# less than the residuals. On 19 targets, a weight of 0 or of 2/3 lost 5% of the gain.
_JACKKNIFE = 1 / 3


class AbstractBlend(AbstractMethod):
    """A weighted sum of methods. A member that fails gets no weight. It is an error if all fail."""

    methods: eqx.AbstractVar[tuple[AbstractMethod, ...]]

    @abc.abstractmethod
    def _weigh(self, products: Float[Array, "m m"], usable: Bool[Array, " m"]) -> Array:
        """Weights from the products of the members' residuals, for one integrand."""

    def scored_coordinates(self, dimension: int) -> tuple[int, ...]:
        return tuple(sorted({j for m in self.methods for j in m.scored_coordinates(dimension)}))

    @running.takes_numpy
    def train(self, sample: Sample, key: PRNGKeyArray) -> Trained:
        folds = default_folds(sample, self.traits.folds)
        members = self._each(running.leave_folds_out, sample, folds, key, False)
        return _blend_trained(self, sample, folds, members, self._each(running.train, sample, key))

    @running.takes_numpy
    def leave_folds_out(
        self, sample: Sample, folds: Folds, key: PRNGKeyArray, whole: bool
    ) -> LeftOut:
        members = self._each(running.leave_folds_out, sample, folds, key, whole)
        return _blend_left_out(self, sample, folds, members)

    def _each(self, fit: Callable[..., Any], sample: Sample, *arguments: Any) -> list[Any]:
        """Call `fit` on each member. One that is too large gives a plain mean, marked as failed."""

        def attempt(method: AbstractMethod) -> Any:
            refusal = _refusal(method, sample.size, sample.dimension)
            if refusal is None:
                try:
                    return fit(method, sample, *arguments)
                except SizeError as error:
                    refusal = error
            report = Report(alarms=(Alarm(jnp.array(True), str(refusal)),))
            return dataclasses.replace(fit(Plain(), sample, *arguments), report=report)

        return [attempt(method) for method in self.methods]

    def _weights(self, members: list[LeftOut], values: Batches) -> Float[Array, "fits k m"]:
        succeeded = jnp.stack([~_failed(member.report) for member in members])
        return fit_weights(self._weigh, values, *stacked(members)[:2], succeeded)

    def _report(self, reports: list[Report], weights: Float[Array, "k m"]) -> Report:
        hopeless = jnp.stack([_failed(report) for report in reports]).all()
        alarms = tuple(
            dataclasses.replace(alarm, raised=alarm.raised & matters)
            for report, weight in zip(reports, weights.T)
            for alarm in report.alarms
            for matters in [hopeless if alarm.fatal else (weight > 0.1).any()]
        )
        lost = Alarm(~(weights.sum(1) > 0).all(), "No member of `methods` gave a finite result.")
        names = _unique([method.traits.name for method in self.methods])
        return Report(self._details(reports, weights), dict(zip(names, weights.T)), (*alarms, lost))

    def _details(self, reports: list[Report], weights: Float[Array, "k m"]) -> dict[str, Array]:
        return {}

    def check_size(self, draws: int, dimension: int) -> None:
        refusals = [_refusal(method, draws, dimension) for method in self.methods]
        if refusals[0] is not None and all(refusals):
            raise refusals[0]

    def _check_shapes(self, shapes: tuple[tuple[int, ...], ...]) -> None:
        for method in self.methods:
            method._check_shapes(shapes)

    @property
    def traits(self) -> Traits:
        members = [method.traits for method in self.methods]
        return Traits(
            type(self).__name__,
            min(m.folds for m in members),
            cross_fits=True,
            derivatives=any(m.derivatives for m in members),
            thresholds=any(m.thresholds for m in members),
            periodic=all(m.periodic for m in members),
            # Each member runs as it would alone.
            compiles_itself=True,
        )


@compiled
def _blend_trained(
    method: AbstractBlend,
    sample: Sample,
    folds: Folds,
    members: list[LeftOut],
    trained: list[Trained],
) -> Trained:
    weights = method._weights(members, batches_of(sample, folds))[-1]
    control = BlendedControl(tuple(member.control for member in trained), weights)
    return Trained(control, method._report([member.report for member in trained], weights))


@compiled
def _blend_left_out(
    method: AbstractBlend, sample: Sample, folds: Folds, members: list[LeftOut]
) -> LeftOut:
    weights = method._weights(members, batches_of(sample, folds))
    report = method._report([member.report for member in members], weights[-1])
    return LeftOut(*blend(*stacked(members), weights), report)


class BlendedControl(eqx.Module):
    controls: tuple[Callable[[Sample], Array], ...]
    weights: Float[Array, "k m"]

    def __call__(self, sample: Sample) -> Float[Array, "n k"]:
        return _mix(jnp.stack([control(sample) for control in self.controls], -1), self.weights)


def checked_methods(methods: Sequence[AbstractMethod]) -> tuple[AbstractMethod, ...]:
    if not isinstance(methods, Sequence) or not methods:
        raise ValueError(f"`methods` must be a list of at least one method, not {methods!r}.")
    for method in methods:
        require_instance("methods[i]", method, AbstractMethod, "Polynomial(2)")
    return tuple(methods)


def stacked(members: list[LeftOut]) -> tuple[Array, Array, Array]:
    """The fields of `LeftOut`, with a last axis for the members."""
    parts = ((member.held_out, member.training_means, member.whole) for member in members)
    return jax.tree.map(lambda *arrays: namespace(arrays).stack(arrays, -1), *parts)


def blend(
    held_out: Array, training_means: Array, whole: Array, weights: Float[Array, "fits k m"]
) -> tuple[Array, Array, Array]:
    """Blend the members' `LeftOut` fields. The estimate uses the weights from all the folds.

    Weights chosen without a fold could not see that a member goes wild in that fold, as in the neck
    of a funnel. They are used only for the jackknife, so that the error bar allows for the choice
    of weights.
    """
    return _mix(held_out, weights[-1]), _mix(training_means, weights[:-1]), _mix(whole, weights[-1])


def fit_weights(
    weigh: Callable[[Array, Array], Array],
    values: Batches,
    held_out: Float[Array, "folds batches k m"],
    training_means: Float[Array, "folds k m"],
    succeeded: Bool[Array, " m"],
) -> Float[Array, "fits k m"]:
    """Weights from the members' residuals without each fold and, last, with all.

    A member that can imitate a constant has small residuals and an unsteady mean. So the jackknife
    of its mean counts as one more residual of each fold.
    """
    xp = namespace(held_out)
    residuals = values.sums[..., None] - held_out
    residuals = residuals - values.weights[..., None] * residuals.sum((0, 1))
    jackknife = values.means_without_folds[..., None] - training_means
    jackknife = _JACKKNIFE * (jackknife - jackknife.mean(0))
    terms = xp.concatenate([residuals, jackknife[:, None]], 1).swapaxes(1, 2)
    products = terms.mT @ terms
    usable = succeeded & xp.isfinite(xp.diagonal(products, axis1=2, axis2=3).sum(0))
    products = sums_without(xp.where(usable[..., None] & usable[:, None], products, 0))
    return weigh(products, xp.broadcast_to(usable, products.shape[:-1]))


def pick_best(
    products: Float[Array, "*_ m m"], usable: Bool[Array, "*_ m"]
) -> Float[Array, "*_ m"]:
    """All the weight on the least error. Of members that tie, or are exact, the first wins."""
    xp = namespace(products)
    errors = xp.where(usable, xp.diagonal(products, axis1=-2, axis2=-1), np.inf)
    rounding = 1e-3 * epsilon(errors) ** 1.5
    first = xp.argmax(errors <= 1.001 * errors.min(-1, keepdims=True) + rounding, -1)
    return ((first[..., None] == np.arange(errors.shape[-1])) & usable).astype(errors.dtype)


def _mix(members: Array, weights: Array) -> Array:
    return (namespace(members, weights).where(weights != 0, members, 0) * weights).sum(-1)


def _failed(report: Report) -> Bool[Array, ""]:
    return jnp.array([alarm.raised.any() for alarm in report.alarms if alarm.fatal], bool).any()


def _unique(names: list[str]) -> list[str]:
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} #{i}" for i, name in enumerate(names)]


def _refusal(method: AbstractMethod, draws: int, dimension: int) -> ValueError | None:
    try:
        method.check_size(draws, dimension)
    except ValueError as error:
        return error
    return None
