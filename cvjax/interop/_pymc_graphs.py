"""Compile PyMC's graphs, and run them on draws."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvjax._runtime.extras import import_extra
from cvjax._runtime.progress import counted


def compiled(inputs: list[Any], outputs: list[Any], few: bool = False) -> Callable[..., Any]:
    """Compile a PyTensor function. For a `few` draws it runs in Python, to save compile time."""
    tools, modes = (import_extra(x, "pymc") for x in ("pymc.pytensorf", "pytensor.compile.mode"))
    options = {"mode": modes.Mode("py", "fast_compile")} if few else {}
    return tools.compile(
        inputs, outputs, on_unused_input="ignore", allow_input_downcast=True, **options
    )


def at_each_draw(function: Callable[..., Any], values: dict[str, Any], what: str) -> list[Any]:
    shape = next(iter(values.values())).shape[:2]
    try:
        with np.errstate(all="ignore"):
            rows = [
                [np.array(x) for x in function(*(x[place] for x in values.values()))]
                for place in counted(list(np.ndindex(shape)), what)
            ]
    except (TypeError, ValueError) as error:
        raise ValueError(f"The trace does not fit `model`: {str(error).splitlines()[0]}") from error
    return [np.stack(column).reshape(*shape, *column[0].shape) for column in zip(*rows)]


def log_densities(model: Any, names: list[str]) -> list[Any]:
    """The pointwise terms of these variables and potentials, with no Jacobians."""
    # The two parts of a partly observed variable have densities only together.
    every = model.basic_RVs + model.potentials
    terms = dict(zip((x.name for x in every), model.logp(every, jacobian=False, sum=False)))
    return [terms[name] for name in names]


def graph_within(model: Any, outputs: list[Any]) -> list[Any]:
    """The ancestors of `outputs`, back to and including the model's random variables."""
    return list(import_extra("pytensor.graph", "pymc").ancestors(outputs, model.basic_RVs))


def law_of(variable: Any) -> Any:
    """The `Op` of a random variable, or else None. An `Op` of `pymc.dims` is unwrapped first."""
    op = variable.owner and getattr(variable.owner.op, "core_op", variable.owner.op)
    return (
        op if isinstance(op, import_extra("pymc.logprob.abstract", "pymc").MeasurableOp) else None
    )
