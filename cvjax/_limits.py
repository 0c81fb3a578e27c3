"""Checks of settings and sizes, made before anything is computed."""

import numbers
import os
from typing import Any

import jax

_GIGABYTE = 2**30


def require_integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, not {value!r}.")
    return int(value)


def require_instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be an object such as `cvjax.{example}`, not {value!r}.")


def require_optimizer(optimizer: Any) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be such as `optax.adam(1e-2)`, not {optimizer!r}.")


def require_memory(floats: int, what: str, advice: str) -> None:
    """Refuse work that holds `floats` numbers at once, if that is more than the device has."""
    needed = floats * jax.dtypes.canonicalize_dtype(float).itemsize
    available = _memory_limit()
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / _GIGABYTE:,.0f} GB of memory, and the limit here "
            f"is {available / _GIGABYTE:.0f} GB. {advice}"
        )


def _memory_limit() -> int:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    return 8 * _GIGABYTE
