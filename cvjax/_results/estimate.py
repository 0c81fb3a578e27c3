"""The result of an estimate."""

import operator

import equinox as eqx
import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from cvjax._error_bars.student import student_quantile
from cvjax._inputs.layout import Layout
from cvjax._results.fallback import DECISIVE, Response, outcome
from cvjax._results.table import as_html, as_text, entries, failed_checks, is_printable, tabulate
from cvjax._runtime.arrays import is_traced, namespace


class Estimate(eqx.Module):
    """An estimate and its Monte Carlo error. Each array field is shaped like `f`'s output.

    Attributes:
        value: The estimate with control variates.
        stderr: Its standard error, allowing for autocorrelation, weights and the fit.
        plain: The estimate without control variates, such as the ordinary weighted average.
        plain_stderr: Its standard error.
        dof: The degrees of freedom of `stderr`, which `interval` uses.
        plain_dof: The degrees of freedom of `plain_stderr`.
        details: What the method chose for each integrand, by name.
        members: For a blend or a selection, the weight of each member, by name.
        history: For a network, the last fit's `"training"` and `"validation"` errors by `"step"`.
        stein_statistic: The largest z-score in a test of Stein's identity, or 0 with no scores.
            Under `jax.jit`, where nothing can warn, compare it with `stein_threshold`.
        stein_threshold: The limit for `stein_statistic`. With correct input, well under 1% of runs
            exceed it.
        method: The method and the split, in words.
        tail_k: A noisy estimate of the Pareto shape of the residuals' tails. A sound result can
            have one above 0.5, so go by the finding `"heavy_tail"`.
        findings: For each check that can warn, by name, whether it found a problem. Read these
            under `jax.jit`, where nothing can warn. `"fallback"` says whether a plain estimate took
            the place of a controlled one.
    """

    value: PyTree[Array]
    stderr: PyTree[Array]
    plain: PyTree[Array]
    plain_stderr: PyTree[Array]
    dof: PyTree[Array]
    plain_dof: PyTree[Array]
    details: dict[str, PyTree[Array]]
    members: dict[str, PyTree[Array]]
    history: dict[str, Array]
    stein_statistic: Array
    stein_threshold: float = eqx.field(static=True)
    method: str = eqx.field(static=True)
    tail_k: PyTree[Array] = None
    findings: dict[str, Array] = eqx.field(default_factory=dict)
    _is_probability: bool = eqx.field(static=True, default=False, repr=False)
    # Which entries failed a check, and what was done about it.
    _failed: PyTree[Array] = eqx.field(default=None, repr=False)
    _response: Response = eqx.field(static=True, default=Response.IGNORE, repr=False)

    @property
    def variance_reduction(self) -> PyTree[Array]:
        """`(plain_stderr / stderr) ** 2`: how many times more draws the plain mean would need."""
        return jax.tree.map(_squared_ratio, self.plain_stderr, self.stderr)

    def interval(self, level: float = 0.95) -> tuple[PyTree[Array], PyTree[Array]]:
        """The ends `(low, high)` of a Student t confidence interval for the expectation."""
        ends = confidence_interval(self.value, self.stderr, self.dof, level)
        return jax.tree.map(lambda end: end.clip(0, 1), ends) if self._is_probability else ends

    def __repr__(self) -> str:
        if not is_printable(self, self.stein_statistic):
            return super().__repr__()
        return as_text(self.method, tabulate(self), self._note())

    def _repr_html_(self) -> str | None:
        printable = is_printable(self, self.stein_statistic)
        return as_html(self.method, tabulate(self), self._note()) if printable else None

    def _note(self) -> str:
        note = failed_checks(self.findings)
        if self._failed is None or not any(self.findings.get(name) for name in DECISIVE):
            return note
        names = Layout.of(self.value, 0).names("f")
        return f"{note} {outcome(self._response, entries(self._failed), names)}"


def confidence_interval(
    value: PyTree, stderr: PyTree, dof: PyTree, level: float
) -> tuple[PyTree, PyTree]:
    if not isinstance(level, Tracer) and not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")

    def half_width(stderr: Array, dof: Array) -> Array:
        factor = student_quantile(level, dof)
        # A float64 value that was kept on the host stays there.
        stderr = stderr if is_traced((factor, stderr)) else np.asarray(stderr)  # pyright: ignore
        return namespace(factor).where((level > 0) & (level < 1), factor, np.nan) * stderr

    half = jax.tree.map(half_width, stderr, dof)
    return jax.tree.map(operator.sub, value, half), jax.tree.map(operator.add, value, half)


def _squared_ratio(plain: Array, ours: Array) -> Array:
    neither = (plain == 0) & (ours == 0)
    return ((plain + neither) / (ours + neither)) ** 2
