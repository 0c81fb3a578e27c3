"""Temperatures, and the population of draws that serves each."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import ArrayLike
from scipy import optimize

from cvjax._inputs.layout import as_arrays
from cvjax._runtime.arrays import constant, namespace

# Each temperature is a whole estimate, so a longer schedule is a mistake.
_MOST_TEMPERATURES = 10_000


class Schedule(NamedTuple):
    """A finer schedule, to pass as `schedule`.

    Attributes:
        temperatures: Rising from 0 to 1.
        population: For each temperature, the index of the population at or just below it.
        log_weights: The normalised weights that take that population to that temperature.
    """

    temperatures: np.ndarray
    population: np.ndarray
    log_weights: np.ndarray


def expand_temperatures(
    temperatures: ArrayLike,
    loglikelihood: ArrayLike,
    cess: float = 0.99,
    *,
    log_weights: ArrayLike | None = None,
) -> Schedule:
    """Choose a finer schedule of temperatures, which lowers the bias of `thermodynamic`.

    Each step keeps the same conditional effective sample size (Zhou et al., 2016), and no new draws
    are needed. The number of temperatures depends on the values, so this runs on the host, and not
    under `jax.jit`.

    Args:
        temperatures: The temperatures at which the populations were sampled.
        loglikelihood: The values of the log-likelihood, shaped (temperature, particle).
        cess: The effective share of the particles that each step keeps, between 0 and 1.
        log_weights: The particles' log weights, if they have any.

    Returns:
        A `Schedule`, to pass to `thermodynamic` or `smc`.

    Example:
        ```python
        t = np.linspace(0, 1, 8)
        x = np.random.default_rng(0).normal(size=(8, 200)) / np.sqrt(1 + t)[:, None]
        schedule = cvjax.evidence.expand_temperatures(t, -(x**2) / 2, 0.999)
        ```
    """
    given = read_temperatures(temperatures, "temperatures")
    if namespace(given) is not np:
        raise TypeError(
            "`expand_temperatures` cannot take traced arrays, so call it outside `jax.jit`."
        )
    values = np.asarray(as_arrays(loglikelihood, "loglikelihood"), float)
    base = np.zeros_like(values) if log_weights is None else np.asarray(log_weights, float)
    if values.ndim != 2 or len(values) != len(given) or base.shape != values.shape:
        raise ValueError(
            f"`loglikelihood` and `log_weights` must be shaped ({len(given)} temperatures, "
            f"particles), not {values.shape} and {base.shape}."
        )
    given, values, base = (x[: len(without_repeats(given))] for x in (given, values, base))
    values = np.where(base == -np.inf, 0, values)
    if not (np.isfinite(values) & (base < np.inf)).all() or not np.isfinite(base).any(1).all():
        raise ValueError("`loglikelihood` or `log_weights` hold NaN or infinity, or no weight.")
    if not 0 < cess < 1:
        raise ValueError(f"`cess` must lie between 0 and 1, such as 0.99, not {cess!r}.")

    def weights_at(temperature: float) -> tuple[np.ndarray, np.ndarray]:
        source = populations(given, temperature)
        logs = base[source] + (temperature - given[source]) * values[source]
        return logs - np.logaddexp.reduce(logs), values[source]

    chosen = [0.0]
    while chosen[-1] < 1:
        step = _longest_step(*weights_at(chosen[-1]), 1 - chosen[-1], cess)
        chosen.append(min(chosen[-1] + step, 1.0))
        if len(chosen) > _MOST_TEMPERATURES:
            raise ValueError(f"A `cess` of {cess} needs over {_MOST_TEMPERATURES:,} temperatures.")
    result = np.array(chosen)
    return Schedule(
        result, populations(given, result), np.stack([weights_at(t)[0] for t in result])
    )


def _longest_step(log_weights: np.ndarray, values: np.ndarray, most: float, cess: float) -> float:
    """The step at which the conditional effective sample size falls to `cess`, or else 1."""

    def surplus(step: float) -> float:
        # With u = exp(step * values), that size is (sum w u)^2 / (sum w * sum w u^2).
        sums = [np.logaddexp.reduce(log_weights + m * step * values) for m in range(3)]
        return 2 * sums[1] - sums[0] - sums[2] - np.log(cess)

    if surplus(most) >= 0:
        return 1.0
    # A wide prior needs tiny steps, so only a relative tolerance will do.
    found = optimize.root_scalar(surplus, bracket=(0, most), xtol=1e-300, rtol=1e-12, maxiter=2000)
    return found.root


def populations(given: Any, wanted: Any) -> Any:
    """The index of the last `given` temperature at or below each `wanted`.

    Temperatures after the first 1 are padding, and are never chosen.
    """
    xp = namespace(given, wanted)
    return xp.clip(xp.searchsorted(xp.asarray(given), wanted, "right") - 1, 0, xp.argmax(given))


def without_repeats(temperatures: Any) -> Any:
    """Drop the repeats of the final 1. Traced temperatures must keep their length, so they stay."""
    known = namespace(temperatures) is np
    return temperatures[: temperatures.argmax() + 1] if known else temperatures


def read_temperatures(temperatures: Any, name: str) -> Any:
    """The checked temperatures, in NumPy unless traced. Bad traced ones become NaN, not errors."""
    traced = any(isinstance(x, Tracer) for x in jax.tree.leaves(temperatures))
    xp = jax.numpy if traced else np
    try:
        array = constant(xp.array(temperatures, float))
    except TypeError as error:
        raise TypeError(f"`{name}` must be an array of numbers.") from error
    problem = f"`{name}` must rise strictly from 0 to 1, and may then repeat the 1, but is {array}."
    if array.ndim != 1 or len(array) < 2:
        raise ValueError(problem)
    last, steps = array == array[-1], xp.diff(array)
    rises = xp.where(last[:-1], steps == 0, steps > 0).all()
    sound = rises & (array[0] == 0) & (abs(array[-1] - 1) < 1e-6)
    if not (traced or sound):
        raise ValueError(problem)
    return xp.where(sound, xp.where(last, 1, array), np.nan)
