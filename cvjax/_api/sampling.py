"""Run a user's sampler until the controlled estimate is precise enough."""

import copy
import dataclasses
import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree
from scipy import special

from cvjax._api.posterior import for_one_question
from cvjax._api.reading import read_draws_or_run
from cvjax._api.summary import summary
from cvjax._inputs.layout import Layout, as_arrays
from cvjax._inputs.thresholds import read_levels
from cvjax._results.table import entries
from cvjax._runtime.alarms import SampleWarning, redirected, warn
from cvjax._runtime.compile import executable
from cvjax._runtime.limits import require_integer, require_known_options
from cvjax._runtime.progress import tally
from cvjax._runtime.traces import trace, vmap
from cvjax.interop._numpyro import read_mcmc, recorded_kwargs

# The sampler is compiled once, for this many steps.
_BLOCK = 25
# No error bar is trusted on fewer draws, in each chain and in all. See Glynn and Whitt (1992).
_FIRST_LENGTH, _FIRST_DRAWS = 100, 400
# The least and the greatest factor by which the draws grow between two checks. All the checks
# together then cost only a few times as much as the last.
_GROWTH = 1.5, 4.0
# `_USUAL_DOF` is typical of a short chain's error bar, and is assumed for a table, which reports no
# degrees of freedom. An error bar with fewer than `_LEAST_DOF` is too rough to stop on.
_USUAL_DOF, _LEAST_DOF = 20, 8
_OF_DRAWS = "superchains", "period"
# These findings do not prevent a stop. More draws cannot undo them, and they do not make the error
# bar wrong for what was sampled.
_ONLY_REPORTED = {"divergences", "ignored_coordinate", "two_modes"}


@dataclasses.dataclass(frozen=True, repr=False)
class Sampled:
    """What `cvjax.sample_until` returns.

    Attributes:
        estimate: The `Estimate` from all the draws, or for a NumPyro `MCMC` the summary table.
        draws: Shaped (chain, draw, ...).
        reached: Whether the estimate is as precise as you asked, and passed the checks that
            `sample_until` waits for.
    """

    estimate: Any
    draws: PyTree
    reached: bool

    def __repr__(self) -> str:
        count = math.prod(jax.tree.leaves(self.draws)[0].shape[:2])
        verdict = "reached" if self.reached else "not reached"
        return f"{self.estimate}\nThe precision was {verdict} after {count:,} draws."


class _Look(NamedTuple):
    """One assessment of the draws so far: a result, its errors, and the checks that failed.

    `sd` has the posterior sd of each entry. `stderr` has a row for each quantile level, or column
    of the table, that must meet the goal.
    """

    result: Any
    stderr: np.ndarray
    sd: np.ndarray
    dof: Any
    failed: set[str]


class _Source(NamedTuple):
    """`step()` gives the next block of draws and their divergences, shaped (chain, draw, ...)."""

    blocks: list[tuple[PyTree, Any]]
    step: Callable[[], tuple[PyTree, Any]]
    look: Callable[[PyTree, Any], _Look]
    chains: int
    length: int


def sample_until(
    f: Any,
    sampler: Any = None,
    positions: PyTree = None,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    stderr: PyTree = None,
    ess: float | None = None,
    key: PRNGKeyArray | None = None,
    max_draws: int = 100_000,
    quantiles: float | Sequence[float] | None = None,
    **options: Any,
) -> Sampled:
    """Sample until every entry of the expectation of `f`, or of its quantiles, is precise enough.

    Sampling goes on while a check fails, unless the finding is `divergences`, `ignored_coordinate`
    or `two_modes`, which more draws cannot undo. At `max_draws`, or on Ctrl-C, you get the result
    so far.

    Args:
        f: A function of one draw. Or a NumPyro `MCMC` that has been run, with the next three
            arguments left out. A copy of the `MCMC` then continues from its last state, and the
            goal applies to the means in its summary.
        sampler: A tuned sampler with BlackJAX's `init` and `step`.
        positions: Where its chains stand after warm-up, along a leading axis.
        logdensity: The log-density that it samples.
        stderr: The largest standard error: one number, or one for each entry of `f`.
        ess: In place of `stderr`, how many independent draws each mean must be worth. A quantile
            must then be as precise as such a mean.
        key: The sampler's random key. An `MCMC` can continue with its own.
        max_draws: The most draws, over all chains.
        quantiles: Levels between 0 and 1. The goal then applies to those quantiles of `f`, and they
            are the result. For an `MCMC` they are added to the summary, and the goal applies to the
            means too.
        options: Options of `estimate`, such as `method`. For an `MCMC`, options of `summary`.

    Returns:
        A `Sampled`, with the `estimate`, the `draws`, and whether the precision was `reached`.

    Example:
        ```py
        run = cvjax.sample_until(f, nuts, positions, logdensity, stderr=1e-3, key=key)
        run.estimate, run.reached
        ```
    """
    allowed = _goal(stderr, ess)
    require_integer("max_draws", max_draws, 1)
    if hasattr(type(f), "get_samples"):
        if not (sampler is None and positions is None and logdensity is None):
            raise TypeError(
                "`f` is an `MCMC`, so leave out `sampler`, `positions` and `logdensity`."
            )
        source = _continued(f, key, options | {"quantiles": quantiles})
    else:
        source = _stepped(f, sampler, positions, logdensity, key, max_draws, quantiles, options)
    blocks, size = source.blocks, source.chains * source.length
    most = max(max_draws // size, len(blocks))
    least = math.ceil(max(_FIRST_LENGTH * source.chains, _FIRST_DRAWS) / size)
    goal, seen, look, said, shortfall = min(least, most), 0, None, [], math.inf

    def assess() -> tuple[_Look, list[Any], float, int]:
        said = []
        with redirected(lambda *warning: said.append(warning)):
            look = source.look(*_joined(blocks))
        shortfall = _shortfall(look, allowed) if len(blocks) >= least else math.inf
        return look, said, shortfall, len(blocks)

    try:
        with tally("Draws") as bar:
            while shortfall > 1 and seen < most:
                while len(blocks) < goal:
                    blocks.append(source.step())
                    bar(len(blocks) * size, goal * size)
                look, said, shortfall, seen = assess()
                growth = np.clip(shortfall**2, *_GROWTH) if shortfall < math.inf else 2
                goal = min(math.ceil(seen * growth), most)
    except KeyboardInterrupt:
        if not blocks:
            raise
        shortfall = math.inf
        if seen < len(blocks):
            look, said, _, seen = assess()
    assert look is not None
    for warning in said:
        warn(*warning)
    if shortfall > 1:
        warn(
            f"The precision was not reached in {seen * size:,} draws. The result so far is "
            "returned, with `reached=False`.",
            SampleWarning,
        )
    return Sampled(look.result, _joined(blocks)[0], bool(shortfall <= 1))


def _goal(stderr: PyTree, ess: float | None) -> Callable[[np.ndarray], np.ndarray]:
    """A function from the sd of each entry to the largest error that the entry may have."""
    if (stderr is None) == (ess is None):
        raise ValueError("Pass either `stderr` or `ess`.")
    name, given = ("stderr", stderr) if ess is None else ("ess", ess)
    goals = entries(as_arrays(given, name)).astype(float)
    if not ((goals > 0) & (goals < np.inf)).all():
        raise ValueError(f"`{name}` must be positive and finite, not {given!r}.")

    def allowed(sd: np.ndarray) -> np.ndarray:
        if goals.size not in (1, sd.size):
            raise ValueError(f"`{name}` has {goals.size} entries, and the result has {sd.size}.")
        return goals if ess is None else sd / goals**0.5

    return allowed


def _shortfall(look: _Look, allowed: Callable[[np.ndarray], np.ndarray]) -> float:
    """The worst ratio of error to goal, or infinity if errors that meet it cannot be trusted.

    A rule that stopped on a lucky small error would cover too seldom (Vats, Flegal and Jones,
    2019). So the goal must hold for the 90% upper bound on the error, from its chi-square law.
    """
    goals, varies = allowed(look.sd), np.broadcast_to(look.sd > 0, look.stderr.shape)
    bound = look.stderr * np.sqrt(look.dof / special.chdtri(look.dof, 0.9))
    # Skip entries that have never varied. If one is a rare event, a check reports that.
    ratios = bound[varies] / np.broadcast_to(goals, bound.shape)[varies]
    # An error with few degrees of freedom is trusted only if it is far below its goal.
    rough = (np.broadcast_to(look.dof, bound.shape)[varies] < _LEAST_DOF) & (ratios > 0.1)
    worst = np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max(initial=0)
    doubtful = look.failed - _ONLY_REPORTED or rough.any()
    return math.inf if doubtful and worst <= 1 else worst


def _joined(blocks: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *blocks)


def _stepped(
    f: Any,
    sampler: Any,
    positions: PyTree,
    logdensity: Any,
    key: Any,
    most: int,
    levels: Any,
    options: Any,
) -> _Source:
    if not (hasattr(sampler, "init") and hasattr(sampler, "step")):
        raise TypeError(f"`sampler` must have BlackJAX's `init` and `step`, unlike {sampler!r}.")
    for name, function in ("f", f), ("logdensity", logdensity):
        if not callable(function):
            raise TypeError(f"`{name}` must be a function of one draw.")
    if key is None:
        raise TypeError("`key` is needed, for the sampler.")
    levels = None if levels is None else read_levels(levels, "quantiles")
    require_known_options(options, ["method", "split", "fallback", *_OF_DRAWS], "`sample_until`")
    positions = as_arrays(positions, "positions")
    if len(counts := {x.shape[:1] for x in jax.tree.leaves(positions)}) > 1 or () in counts:
        raise ValueError("`positions` must have a leading axis of chains, the same in every leaf.")
    (count,), length = counts.pop(), _BLOCK
    if (length := min(length, most // count)) < 2:
        raise ValueError(f"`max_draws` is {most}, under two for each of the {count} chains.")
    try:
        shape = jax.eval_shape(
            lambda x: logdensity(x), jax.tree.map(lambda x: x[0], positions)
        ).shape
    except Exception as error:
        error.add_note("`positions` must have a leading axis of chains.")
        raise
    if shape != ():
        raise ValueError("`logdensity` must give a scalar for one chain of `positions`.")

    def begin(key: PRNGKeyArray, positions: PyTree) -> Any:
        first, *keys = jax.random.split(key, count + 1)
        # Some samplers draw a momentum here.
        needs = [p.default is p.empty for p in inspect.signature(sampler.init).parameters.values()]
        return first, vmap(sampler.init, positions, *[jnp.stack(keys)] * (sum(needs) > 1))

    def advance(key: PRNGKeyArray, states: Any) -> Any:
        def one(state: Any, key: PRNGKeyArray) -> Any:
            state, info = sampler.step(key, state)
            return state, (state.position, getattr(info, "is_divergent", False))

        key, inner = jax.random.split(key)
        keys = jax.random.split(inner, (count, length))
        states, block = vmap(lambda *xs: jax.lax.scan(one, *xs), states, keys)
        return (key, states), block

    carry = _compiled(begin, key, positions)(key, positions)
    run = _compiled(advance, *carry)

    def step() -> tuple[PyTree, Any]:
        nonlocal carry
        carry, block = run(*carry)
        return jax.device_get(block)

    def look(draws: PyTree, diverging: Any) -> _Look:
        given = {name: options.get(name) for name in _OF_DRAWS}
        posterior = for_one_question(
            read_draws_or_run(draws, logdensity, True, diverging=diverging, **given),
            **{name: x for name, x in options.items() if name not in _OF_DRAWS},
        )
        result = posterior.estimate(f) if levels is None else posterior.quantile(f, levels)
        values = posterior._estimator.source.measure(f).values
        sd = entries(jax.tree.map(lambda x: np.std(x, (0, 1), float), values))
        shape = () if levels is None else levels.shape
        stderr, dof = (
            np.asarray(Layout.of(x, len(shape)).flatten(jax.device_get(x), math.prod(shape), float))
            for x in (result.stderr, result.dof)
        )
        return _Look(
            result, stderr, sd, dof, {name for name, holds in result.findings.items() if holds}
        )

    return _Source([], step, look, count, length)


def _compiled(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """Compile through cvjax's cache, so that a second call with this sampler compiles nothing."""
    program, output = trace(function, *examples)
    run, structure = executable(program, *jax.tree.leaves(examples)), jax.tree.structure(output)
    return lambda *arguments: structure.unflatten(run(*jax.tree.leaves(arguments)))


def _continued(mcmc: Any, key: Any, options: dict[str, Any]) -> _Source:
    if getattr(mcmc, "last_state", None) is None:
        raise ValueError("`f` must be a NumPyro `MCMC` that has been run.")
    if options.get("kind") == "stats":
        raise ValueError("`kind='stats'` leaves out the errors that `sample_until` waits for.")
    mcmc, arguments, keywords = copy.copy(mcmc), mcmc._args, recorded_kwargs(mcmc)
    mcmc.progress_bar = False

    def block() -> tuple[PyTree, Any]:
        diverging = mcmc.get_extra_fields(group_by_chain=True).get("diverging")
        return jax.device_get((dict(mcmc.get_samples(group_by_chain=True)), diverging))

    def step() -> tuple[PyTree, Any]:
        nonlocal key
        mcmc.post_warmup_state, now = mcmc.last_state, mcmc.last_state.rng_key
        if key is not None:
            key, now = jax.random.split(key)
        mcmc.run(now, *arguments, **keywords)
        return block()

    def look(posterior: PyTree, diverging: Any) -> _Look:
        table = summary(read_mcmc(mcmc, (), {}, posterior, diverging), **options)
        errors = table.filter(regex="^mcse_(mean|q|hdi)").to_numpy().T
        return _Look(
            table, errors, table["sd"].to_numpy(), _USUAL_DOF, set(table.attrs["findings"])
        )

    first = block()
    return _Source([first], step, look, *jax.tree.leaves(first)[0].shape[:2])
