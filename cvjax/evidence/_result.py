"""The result of an evidence estimate."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from cvjax._results.estimate import confidence_interval
from cvjax._results.reply import delivered
from cvjax._results.table import Cells, as_html, as_text, failed_checks, is_printable, rounded
from cvjax._runtime.arrays import namespace, to_host


class Evidence(eqx.Module):
    """The log evidence and its Monte Carlo error.

    For `thermodynamic`, `stderr` and `plain_stderr` include the error of quadrature. For it and for
    `smc`, they allow for the dependence between successive populations of SMC.
    Temperatures that share a population count as fully correlated.

    Attributes:
        value: The log evidence, with control variates.
        plain: The same estimator without control variates.
        terms: For `thermodynamic`, the mean log-likelihood at each temperature. For `smc`, the
            log ratio of evidences over each step. For `bridge`, the value itself.
        findings: As for `Estimate`. A finding holds if it holds at any temperature.
    """

    value: Float[Array, ""]
    stderr: Float[Array, ""]
    plain: Float[Array, ""]
    plain_stderr: Float[Array, ""]
    dof: Float[Array, ""]
    temperatures: Float[Array, " temperatures"]
    terms: Float[Array, " terms"]
    term_stderr: Float[Array, " terms"]
    plain_terms: Float[Array, " terms"]
    method: str = eqx.field(static=True)
    findings: dict[str, Array] = eqx.field(default_factory=dict)
    _heading: str = eqx.field(static=True, default="log evidence", repr=False)

    @property
    def variance_reduction(self) -> Float[Array, ""]:
        """`(plain_stderr / stderr) ** 2`."""
        return (self.plain_stderr / self.stderr) ** 2

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends `(low, high)` of a Student t confidence interval."""
        return confidence_interval(self.value, self.stderr, self.dof, level)

    def __repr__(self) -> str:
        if not is_printable(self, self.value):
            return super().__repr__()
        return as_text(self.method, self._table(), failed_checks(self.findings))

    def _repr_html_(self) -> str | None:
        if not is_printable(self, self.value):
            return None
        return as_html(self.method, self._table(), failed_checks(self.findings))

    def _table(self) -> Cells:
        rows = {"controlled": (self.value, self.stderr), "plain": (self.plain, self.plain_stderr)}
        cells = [[name, rounded(float(v), float(e)), f"{e:.2g}"] for name, (v, e) in rows.items()]
        return [["", self._heading, "stderr"], *cells]


def of_one_term(numbers: tuple[Any, ...], method: str, findings: Any, **options: Any) -> Evidence:
    """An `Evidence` with a single term, at the temperature 1. `numbers` are its first 5 fields."""
    fields: Any = [namespace(x).asarray(x + np.zeros(())) for x in numbers]
    fields += [np.ones(1), *(x[None] for x in fields[:3])]
    return delivered(Evidence(*fields, method=method, findings=findings, **options))


def log_bayes_factor(first: Evidence, second: Evidence) -> Evidence:
    """The log of the evidence for the `first` model over that for the `second`.

    Returns:
        An `Evidence` whose `value` is the difference of the log evidences. Its error takes the two
        runs as independent, and it has the `findings` of both.

    Example:
        ```py
        first, second = map(cvjax.evidence.bridge, (mcmc, other_mcmc))
        cvjax.evidence.log_bayes_factor(first, second).value
        ```
    """
    for name, result in ("first", first), ("second", second):
        if not isinstance(result, Evidence):
            raise TypeError(f"`{name}` must be a result of `cvjax.evidence`, not {result!r}.")
    a, b = to_host((first, second))
    variance = a.stderr**2 + b.stderr**2
    # Satterthwaite (1946).
    dof = 1 / ((a.stderr**2 / variance) ** 2 / a.dof + (b.stderr**2 / variance) ** 2 / b.dof)
    plain_stderr = (a.plain_stderr**2 + b.plain_stderr**2) ** 0.5
    numbers = a.value - b.value, variance**0.5, a.plain - b.plain, plain_stderr, dof
    found = {
        n: a.findings.get(n, False) | b.findings.get(n, False) for n in a.findings | b.findings
    }
    return of_one_term(
        numbers, f"{a.method}, against {b.method}", found, _heading="log Bayes factor"
    )
