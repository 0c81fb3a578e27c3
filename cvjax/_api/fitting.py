"""Control variates for new draws: fitted in one call, or trained step by step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from cvjax._api.estimator import Estimator
from cvjax._api.reading import read_draws_or_run
from cvjax._api.stages import Plan, Prepared
from cvjax._bases.given import PerDraw
from cvjax._checks.integrands import check_integrands
from cvjax._data.sample import Sample
from cvjax._estimands.moments import Means
from cvjax._inputs.source import Source
from cvjax._methods import running
from cvjax._methods import training as loop
from cvjax._methods.base import AbstractMethod, SummedControl, Trained
from cvjax._methods.neural.method import Neural
from cvjax._methods.trainer import Trainer
from cvjax._methods.training import AbstractTrainedMethod, TrainingState
from cvjax._results.control_variate import ControlVariate
from cvjax._results.fallback import Response
from cvjax._runtime.alarms import Alarm, Names, nan_if_failed, raise_or_warn
from cvjax._runtime.arrays import constant, to_device
from cvjax._runtime.compile import compiled, traced_once
from cvjax._runtime.progress import only_if_eager
from cvjax._runtime.sharding import with_rows_spread


def fit(
    f: Callable[[PyTree], PyTree] | PyTree,
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    method: AbstractMethod | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    key: PRNGKeyArray | None = None,
    diverging: ArrayLike | None = None,
    superchains: int | None = None,
    period: PyTree = None,
) -> ControlVariate:
    """Fit a control variate to all the draws, for use on new ones.

    The arguments are those of `estimate`.

    Returns:
        A `ControlVariate`: a function of a draw and its score, to subtract from `f`.

    Example:
        ```python
        control = cvjax.fit(jnp.exp, draws, logdensity, method=cvjax.Polynomial(2))
        x = jnp.ones(2)
        jnp.exp(x) - control(x, jax.grad(logdensity)(x))
        ```
    """
    given = {"score": score, "log_weights": log_weights, "diverging": diverging, "period": period}
    source = read_draws_or_run(draws, logdensity, chains, superchains, **given)
    estimator = Estimator(source, method, key=key)
    control_variate = _run(_fit, estimator, source, f)
    functions = tuple(
        PerDraw(x.source if callable(x.source) else None, x.name) for x in estimator.extras
    )
    return eqx.tree_at(lambda cv: cv._extras, control_variate, functions)


class Training(eqx.Module):
    """Pure functions that train a network, as returned by `cvjax.training`.

    A `Training` is a pytree that holds the draws. Pass it as an argument to a function under
    `eqx.filter_jit`, so that the draws are not copied into the compiled program.

    Attributes:
        steps: The most calls of `step` that `cvjax.fit` would make.
    """

    steps: int = eqx.field(static=True)
    _trainer: Trainer = eqx.field(repr=False)
    _blank: ControlVariate = eqx.field(repr=False)
    _step: Callable[..., Any] = eqx.field(static=True, repr=False)

    def init(self, key: PRNGKeyArray) -> TrainingState:
        """The state before any step. The key draws the minibatches and the default network.

        Returns:
            A `TrainingState`.
        """
        return compiled(loop.init)(self._trainer, key)

    def step(self, state: TrainingState) -> tuple[TrainingState, dict[str, Array]]:
        """Make one update. It works under `jax.jit`, `jax.lax.scan` and `jax.vmap`.

        Returns:
            The new state, and a dictionary. `"loss"` is what this step minimised. `"training"` and
            `"validation"` are the errors at the latest check, as in `ControlVariate.history`.
        """
        return self._step(self._trainer, state)

    def result(self, state: TrainingState) -> ControlVariate:
        """The control variate of the best network so far. Training can go on afterwards.

        Returns:
            A `ControlVariate`.
        """
        control_variate, alarms = _result(self._trainer, self._blank, state)
        raise_or_warn(alarms)
        return control_variate

    def __hash__(self) -> int:
        # Lets `jax.jit(training.step)` work, which a hash of the arrays would not.
        return id(self)


def training(
    f: Callable[[PyTree], PyTree] | PyTree,
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    method: AbstractMethod | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    diverging: ArrayLike | None = None,
    superchains: int | None = None,
    period: PyTree = None,
) -> Training:
    """Set up `fit` to run one step at a time, so that you can watch, stop and resume it.

    The arguments are those of `fit`, except that the key goes to `init`. `method` is a `Neural` or
    a `Lattice`, by default `Neural()`. The draws are checked now, before any step.

    Returns:
        A `Training`, with `init`, `step` and `result`.

    Example:
        ```python
        training = cvjax.training(jnp.exp, draws, logdensity, method=cvjax.Neural(steps=40))
        state = training.init(jax.random.key(0))
        while not state.done:
            state, metrics = training.step(state)
        control = training.result(state)
        ```
    """
    method = Neural() if method is None else method
    if not isinstance(method, AbstractTrainedMethod):
        raise TypeError(
            f"`method` must be `Neural()` or `Lattice(shape)`, not {method!r:.60}. The "
            "other methods take no steps, so use `cvjax.fit`."
        )
    given = {"score": score, "log_weights": log_weights, "diverging": diverging, "period": period}
    source = read_draws_or_run(draws, logdensity, chains, superchains, **given)
    # A progress bar would call the host from inside the user's loop.
    estimator = Estimator(source, only_if_eager(method, False), response=Response.IGNORE)
    trainer, blank = _run(_set_up, estimator, source, f)
    trainer = with_rows_spread(trainer, source.draws.count)
    return Training(trainer.steps, trainer, blank, traced_once(loop.step))


class _Form(NamedTuple):
    """The facts about the inputs that a `ControlVariate` must keep."""

    origin: PyTree
    draw: Any
    output: Any
    scored: tuple[int, ...]
    extra_names: tuple[str, ...]


def _run(driver: Callable[..., Any], estimator: Estimator, source: Source, f: Any) -> Any:
    inputs, quantities = estimator.inputs, source.quantities(f)
    layout = inputs.draws.layout
    form = _Form(inputs.origin, layout, quantities.layout, inputs.scored, inputs.extra_names)
    found, alarms = estimator.run(driver, Means(), quantities, estimator.plan, form)
    raise_or_warn(alarms, Names(coordinates=lambda _: layout.names("x")))
    return to_device(found)


def _fit(prepared: Prepared, plan: Plan, form: _Form) -> tuple[ControlVariate, list[Alarm]]:
    # A control has mean zero for any coefficients, so derivatives can treat them as constants.
    (sample, blank, alarms), plan = _checked(prepared, form), constant(plan)
    trained = running.train(plan.method, sample, plan.key)
    return _filled(blank, trained), [*alarms, *trained.report.alarms]


def _set_up(
    prepared: Prepared, plan: Plan, form: _Form
) -> tuple[tuple[Trainer, ControlVariate], list[Alarm]]:
    sample, blank, alarms = _checked(prepared, form)
    trainer, own = _trainer_of(constant(plan.method), sample)
    return (trainer, blank), [*alarms, *own]


@compiled
def _trainer_of(method: AbstractTrainedMethod, sample: Sample) -> tuple[Trainer, list[Alarm]]:
    trainer = method._trainer(sample)
    return trainer, trainer.alarms()


@compiled
def _result(
    trainer: Trainer, blank: ControlVariate, state: TrainingState
) -> tuple[ControlVariate, tuple[Alarm, ...]]:
    trained = loop.result(trainer, loop.with_last_steps_judged(trainer, state))
    return _filled(blank, trained), trained.report.alarms


def _checked(prepared: Prepared, form: _Form) -> tuple[Sample, ControlVariate, list[Alarm]]:
    """The sample to fit, a control variate that has no control yet, and the inputs' alarms."""
    (sample, kinds, *_), checks, alarms, _ = constant(prepared)
    alarms = [*alarms, *check_integrands(sample, kinds, checks).alarms]
    blank = ControlVariate(
        details={},
        members={},
        history={},
        _control=SummedControl(()),
        _origin=form.origin,
        _centre=sample.centre,
        _scale=nan_if_failed(alarms, sample.scale),
        _extras=tuple(PerDraw(None, name) for name in form.extra_names),
        _chart=sample.chart,
        _extra_sizes=tuple(extra.shape[1] for extra in sample.extras),
        _draw=form.draw,
        _output=form.output,
        _scored=form.scored,
    )
    # A new draw comes with its score alone, and with none of the model's other derivatives.
    return sample._replace(by_draw={}), blank, alarms


def _filled(blank: ControlVariate, trained: Trained) -> ControlVariate:
    report, unflatten = trained.report, functools.partial(jax.tree.map, blank._output.unflatten)
    return dataclasses.replace(
        blank,
        details=unflatten(report.details),
        members=unflatten(report.members),
        history=report.history,
        _control=trained.control,
        _scale=nan_if_failed(report.alarms, blank._scale),
    )
