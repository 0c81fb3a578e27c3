"""Which draws are used to fit the control variate, and which are averaged."""

import abc
import numbers
from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from cvjax._data.folds import Folds, batch_sums, default_folds
from cvjax._data.report import Report
from cvjax._data.sample import Sample, reweight, window
from cvjax._error_bars.batches import Mean, batches_of
from cvjax._error_bars.residuals import Residuals
from cvjax._methods import running
from cvjax._methods.base import AbstractMethod
from cvjax._runtime.alarms import Alarm
from cvjax._runtime.arrays import to_host
from cvjax._runtime.compile import compiled
from cvjax._runtime.limits import require_integer


class AbstractSplit(eqx.Module):
    """A way to divide the draws between fitting and averaging."""

    @abc.abstractmethod
    def run(self, method: AbstractMethod, sample: Sample, key: PRNGKeyArray) -> tuple[Mean, Report]:
        """Return the estimated mean of `sample.values` under `method`, and the method's report."""


class Combined(AbstractSplit):
    """Fit the control to all the draws, and average over the same draws, as in the papers.

    It usually has the least error when there are few controls, and it has a bias of order 1 / n.
    The error bar comes from fits that each leave out a block of draws, and includes an estimate of
    that bias.
    """

    def run(self, method: AbstractMethod, sample: Sample, key: PRNGKeyArray) -> tuple[Mean, Report]:
        folds = default_folds(sample, method.traits.folds)
        left_out = running.leave_folds_out(method, sample, folds, key, whole=True)
        controls = left_out.held_out, left_out.training_means, left_out.whole
        return _mean(sample, folds, *controls), left_out.report


class CrossFit(AbstractSplit):
    """Correct each contiguous block of draws with a control that is fitted to the other blocks.

    Pick it for a flexible method: no draw is corrected by a fit that has seen it. Only a blend's
    few weights come from all the draws.

    Attributes:
        folds: The number of blocks, or None for the number that suits the method. With as many
            folds as chains, each fold is a chain.
    """

    folds: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.folds is not None:
            require_integer("folds", self.folds, 2)

    def run(self, method: AbstractMethod, sample: Sample, key: PRNGKeyArray) -> tuple[Mean, Report]:
        if self.folds is not None and self.folds > sample.size:
            raise ValueError(f"`folds` is {self.folds}, more than the {sample.size} draws.")
        folds = default_folds(sample, self.folds or method.traits.folds)
        left_out = running.leave_folds_out(method, sample, folds, key, whole=False)
        return _mean(sample, folds, left_out.held_out, left_out.training_means), left_out.report


class Holdout(AbstractSplit):
    """Fit the control to the first draws of each chain, and average over the rest.

    The estimate is unbiased if the draws are independent.

    Attributes:
        train: How many draws of each chain to fit to: a count, or a fraction between 0 and 1.
    """

    train: int | float = eqx.field(static=True, default=0.5)

    def __check_init__(self) -> None:
        if not (isinstance(self.train, numbers.Real) and 0 < float(self.train) < 1):
            require_integer("train", self.train, 1)

    def run(self, method: AbstractMethod, sample: Sample, key: PRNGKeyArray) -> tuple[Mean, Report]:
        length = sample.size // sample.chains
        count = round(self.train * length) if self.train < 1 else int(self.train)
        if count < 1 or (length - count) * sample.chains < 2:
            raise ValueError(
                f"`train` is {self.train}, but each chain has {length} draws. At least one is "
                "needed for the fit, and two for the average."
            )
        first, rest = window(sample, 0, count), window(sample, count, None)
        empty = Alarm(
            ~(first.weights > 0).any() | ((rest.weights > 0).sum() < 2),
            "`log_weights` leave no weight on one side of the `Holdout` split.",
        )
        first, rest = reweight(first, 1.0), reweight(rest, 1.0)
        trained = running.train(method, first, key)
        folds = default_folds(rest)
        controls = _applied(trained.control, rest, folds)
        return _mean(rest, folds, controls), Report(alarms=(empty,)) | trained.report


def _mean(sample: Sample, folds: Folds, *controls: Array) -> Mean:
    return to_host(Residuals(batches_of(sample, folds), *controls)).mean()


@compiled
def _applied(control: Callable[[Sample], Array], sample: Sample, folds: Folds) -> Array:
    return batch_sums(control(sample), sample, folds)
