"""Progress bars, which show only in a terminal or a notebook, and only if tqdm is installed."""

import contextlib
import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

# Work that ends within this many seconds shows no bar.
_DELAY = 2
_open_bars: list[Any] = []


class Progress(eqx.Module):
    shown: bool = eqx.field(static=True)

    def report(self, done: Array, total: int, finished: Array) -> None:
        if self.shown:
            jax.debug.callback(_draw, done, total, finished)


def only_if_eager(method: PyTree, eager: bool) -> PyTree:
    """Hide every bar in `method` where a call to the host would be wrong."""
    allowed = jax.device_count() == 1 and getattr(jax.config, "jax_transfer_guard", None) is None
    if eager and allowed and _can_show():
        return method

    def is_bar(node: Any) -> bool:
        return isinstance(node, Progress)

    return jax.tree.map(lambda x: Progress(False) if is_bar(x) else x, method, is_leaf=is_bar)


def _draw(done: Any, total: Any, finished: Any) -> None:
    if not _open_bars:
        _open_bars.append(_bar("Training", int(total)))
    _open_bars[0].update(int(done) - _open_bars[0].n)
    if finished:
        _open_bars.pop().close()


@contextlib.contextmanager
def tally(description: str) -> Iterator[Callable[[int, int], None]]:
    """A bar for work whose total grows. It yields a function `show(done, total)`."""
    if not _can_show():
        yield lambda done, total: None
        return
    with _bar(description, 1) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


def counted(items: Any, description: str) -> Iterator[Any]:
    """Yield the items of a loop on the host, with a progress bar."""
    if len(items) < 2 or not _can_show():
        yield from items
        return
    with _bar(description, len(items)) as bar:
        for item in items:
            yield item
            bar.update(1)


def _can_show() -> bool:
    """Whether tqdm is installed and output goes to a terminal or notebook, and not to a log."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    watched = hasattr(shell, "kernel") or getattr(sys.stderr, "isatty", bool)()
    return watched and importlib.util.find_spec("tqdm") is not None


def _bar(description: str, total: int) -> Any:
    tqdm = importlib.import_module("tqdm").tqdm
    return tqdm(desc=description, total=total, delay=_DELAY, leave=False)
