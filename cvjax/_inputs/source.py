"""Draws and their model as the user gave them, whether plain or from another library's run."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PyTree

from cvjax._inputs.columns import by_column_if_needed
from cvjax._inputs.draws import (
    CHAINS_HINT,
    Draws,
    read_diverging,
    read_draws,
    read_log_weights,
    require_same_columns,
)
from cvjax._inputs.gauge import Gauge, Measured
from cvjax._inputs.layout import by_text, has_chain_dimension, labels_of
from cvjax._inputs.model import Model
from cvjax._inputs.periods import read_period
from cvjax._inputs.quantities import Quantities, read_quantities
from cvjax._runtime.arrays import constant
from cvjax._runtime.limits import require_integer


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """Draws and their model. Their shapes have been checked, but nothing has been evaluated.

    Attributes:
        score: Stored scores or their function, if the model has no log-density.
        posterior: A run's named variables. Plain draws have none, and are named by the model.
        superchains: The number of groups of consecutive chains that share a start.
    """

    draws: Draws
    model: Model
    score: Any = None
    log_weights: Any = None
    diverging: Any = None
    posterior: PyTree = None
    superchains: int | None = None

    def with_superchains(self, superchains: Any) -> "Source":
        if superchains is None:
            return self
        count, chains = require_integer("superchains", superchains, 2), self.draws.axes[0]
        if len(self.draws.axes) == 1:
            raise ValueError(f"`superchains` are groups of chains. {CHAINS_HINT}")
        if chains % count or chains == count:
            raise ValueError(
                f"`superchains` is {count}, but the {chains} chains do not make that many equal "
                "groups of two or more."
            )
        return dataclasses.replace(self, superchains=count)

    def require_no_angles(self, name: str) -> None:
        if self.model.periods:
            angle = self.draws.layout.names("x")[np.flatnonzero(self.model.periods)[0]]
            raise ValueError(f"`{name}` needs draws on the whole line, but {angle} is an angle.")

    @property
    def named(self) -> PyTree:
        constrain = self.model.constrain
        return (
            constrain(self.draws.tree) if self.posterior is None and constrain else self.posterior
        )

    @property
    def variables(self) -> Gauge:
        """A `Gauge` that evaluates functions of the named variables."""
        draws = self.draws
        found = read_draws(self.named, len(draws.axes) > 1, "posterior")
        if found.axes != draws.axes:
            raise ValueError(
                f"`posterior` has the leading shape {found.axes}, but `draws` has {draws.axes}."
            )
        found = Draws(found.tree, found.axes, found.layout, draws.lengths, self.model.align)
        return Gauge(found, self.score, self.log_weights, self.model.labels)

    def measure(self, f: Any, name: str = "f") -> Measured:
        """Evaluate `f` on a run's named variables, or else on the draws as they were given."""
        if self.posterior is not None:
            return self.variables.measure(f, name)
        gauge = Gauge(self.draws, self.score, self.log_weights, self.model.labels)
        return gauge.measure(by_column_if_needed(f, self.draws), name)

    def quantities(self, f: Any, name: str = "f") -> Quantities:
        found = self.measure(f, name)
        if self.posterior is None:
            return read_quantities(found, found.function, name, self.draws)
        quantities = read_quantities(found, self.of_sampled(found.function), name, self.draws)
        return dataclasses.replace(quantities, of_named=found.function)

    def of_sampled(self, f: Any) -> Callable[[PyTree], PyTree] | None:
        """Turn a function of the named variables into one of the sampler's draw, or return None."""
        constrain = self.model.constrain
        return (lambda draw: f(constrain(draw))) if constrain and callable(f) else None


def read_source(
    draws: PyTree,
    logdensity: Any = None,
    *,
    score: Any = None,
    chains: bool = False,
    log_weights: Any = None,
    diverging: Any = None,
    period: PyTree = None,
) -> Source:
    """The arguments are those of `estimate`."""
    require_same_columns(draws, score)
    arrays, model = read_draws(draws, chains), Model.of(logdensity)
    if model.logdensity is not None:
        if score is not None:
            raise ValueError("Pass either `logdensity` or `score`, not both.")
        # The density alone carries the derivative of the expectation.
        arrays, log_weights = constant((arrays, log_weights))
    first, labels = draws[0] if arrays.lengths else draws, {}
    keys = tuple(first) if isinstance(first, dict) else ()
    if has_chain_dimension(draws):
        variables = getattr(draws, "data_vars", {"x": draws})
        labels = {str(name): labels_of(variable) for name, variable in variables.items()}
        keys = tuple(labels) if hasattr(draws, "data_vars") else ()
    name = functools.partial(_named, arrays.layout.labels, keys)
    periods = model.periods if period is None else read_period(period, arrays.layout)
    if len(periods) not in (0, arrays.layout.size):
        raise ValueError(f"The run's model has {len(periods)} coordinates, and these draws do not.")
    return Source(
        arrays,
        dataclasses.replace(model, constrain=name, labels=labels, periods=periods),
        score,
        read_log_weights(log_weights, arrays),
        read_diverging(diverging, arrays),
    )


def _named(columns: tuple[str, ...], keys: tuple[Any, ...], tree: PyTree) -> PyTree:
    """The draws by name, in the user's order."""
    if columns:
        return by_text(((name, tree[..., j]) for j, name in enumerate(columns)), "draws")
    return {name: tree[name] for name in keys} if keys else tree
