"""Checks of settings and sizes, made before anything is computed."""

import difflib
import functools
import numbers
import os
import sys
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

_GIGABYTE = 2**30


class SizeError(ValueError):
    """A method is too large for the draws or for the memory. A blend skips such a member."""


def require_integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")
    return int(value)


def require_number(name: str, value: Any, positive: bool = False) -> Any:
    """A finite scalar that is not negative. A traced one is left for the device to check."""
    if not isinstance(value, Tracer):
        array = np.asarray(value)
        is_number = not array.ndim and array.dtype.kind in "fiu"
        if not (is_number and 0 <= array < np.inf and (array > 0 or not positive)):
            kind = "is positive" if positive else "is not negative"
            raise ValueError(f"`{name}` must be a finite number that {kind}, not {value!r}.")
    return value


def require_indices(name: str, indices: Any) -> tuple[int, ...]:
    array = np.asarray(indices)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iu" or array.min() < 0:
        raise ValueError(f"`{name}` must list flat indices, from 0 up, not {indices!r}.")
    if len(set(array.tolist())) < len(array):
        raise ValueError(f"`{name}` repeats an index: {indices!r}.")
    return tuple(array.tolist())


def require_instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be an object such as `cvjax.{example}`, not {value!r}.")


def require_known_options(given: Iterable[str], known: list[str], what: str) -> None:
    for name in sorted(set(given) - set(known)):
        close = difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean `{close[0]}`?" if close else f"The options are {known}."
        raise TypeError(f"`{name}` is not an option for {what}. {hint}")


def require_optimizer(optimizer: Any) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be from Optax, like `optax.adam(1e-2)`, not {optimizer!r}."
        )


def require_memory(floats: int, what: str, advice: str) -> None:
    """Refuse work that holds `floats` numbers at once, if that is more than the device has."""
    require_bytes(floats * jax.dtypes.canonicalize_dtype(float).itemsize, what, advice)


def require_room_for_values(draws: int, entries: int, each: int, name: str) -> None:
    """Refuse more quantities than the host can work on, at `each` bytes for a value."""
    what = f"The {entries:,} entries of `{name}`, at {draws:,} draws,"
    advice = "Ask for a part of them at a time. A `cvjax.Posterior` checks and fits the draws once."
    require_bytes(draws * entries * each, what, advice, _host_limit())


def require_bytes(needed: int, what: str, advice: str, available: int | None = None) -> None:
    available = _memory_limit() if available is None else available
    if needed > available:
        raise SizeError(
            f"{what} would need about {needed / _GIGABYTE:,.1f} GB of memory, and the limit here "
            f"is {available / _GIGABYTE:,.1f} GB. {advice}"
        )


def _memory_limit() -> int:
    statistics = jax.local_devices()[0].memory_stats() or {}
    return statistics["bytes_limit"] if "bytes_limit" in statistics else _host_limit()


def _host_limit() -> int:
    if hasattr(os, "sysconf"):
        return min(_installed_memory(), *_room_under_ulimit()) // 2
    return 8 * _GIGABYTE


@functools.cache
def _installed_memory(system: Path = Path("/")) -> int:
    """The machine's memory in bytes, or the least limit of this process's control groups."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for line in _text(system / "proc/self/cgroup").splitlines():
        group = PurePosixPath(line.split(":", 2)[-1].lstrip("/"))
        for place in group, *group.parents:
            for file in f"{place}/memory.max", f"memory/{place}/memory.limit_in_bytes":
                limits += map(
                    int, filter(str.isdigit, _text(system / "sys/fs/cgroup" / file).split())
                )
    return min(limits)


def _room_under_ulimit() -> list[int]:
    """What is left of the limits on the address space and on data. JAX itself maps gigabytes."""
    import resource

    rooms = [sys.maxsize]
    for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        if (allowed := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = _text(Path("/proc/self/statm")).split() or [0] * 6
            rooms.append(max(allowed - int(pages[field]) * resource.getpagesize(), 0))
    return rooms


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
