"""A progress bar for a loop on the device, if tqdm is installed."""

import importlib
import importlib.util
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

_open_bars: list[Any] = []


class Progress(eqx.Module):
    shown: bool = eqx.field(static=True)

    def report(self, done: Array, total: int, finished: Array) -> None:
        if self.shown:
            jax.debug.callback(_draw, done, total, finished)


def only_if_eager(method: PyTree, eager: bool) -> PyTree:
    """Hide every bar in `method` where a call to the host would be wrong."""
    allowed = jax.device_count() == 1 and getattr(jax.config, "jax_transfer_guard", None) is None
    if eager and allowed and importlib.util.find_spec("tqdm"):
        return method

    def is_bar(node: Any) -> bool:
        return isinstance(node, Progress)

    return jax.tree.map(lambda x: Progress(False) if is_bar(x) else x, method, is_leaf=is_bar)


def _draw(done: Any, total: Any, finished: Any) -> None:
    if not _open_bars:
        tqdm = importlib.import_module("tqdm.auto").tqdm
        _open_bars.append(tqdm(desc="Training", total=int(total), delay=2, leave=False))
    _open_bars[0].update(int(done) - _open_bars[0].n)
    if finished:
        _open_bars.pop().close()
