"""The kernel Stein discrepancy."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, ArrayLike, Float, PyTree

from cvjax._data.folds import in_blocks
from cvjax._inputs.flatten import flatten
from cvjax._inputs.gather import Inputs, gather
from cvjax._inputs.source import read_source
from cvjax._numerics.linalg import safe_sqrt
from cvjax._runtime.alarms import Alarm, nan_if_failed, raise_or_warn
from cvjax._runtime.compile import compiled
from cvjax.kernels import InverseMultiquadric
from cvjax.kernels._stein import require_kernel, stein_kernel


def stein_discrepancy(
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    kernel: Callable[[Array, Array], Array] | None = None,
    stein_order: int = 1,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    diverging: ArrayLike | None = None,
) -> Float[Array, ""]:
    """The kernel Stein discrepancy, which measures how far the draws are from the target.

    It is the square root of the Stein kernel's mean over all pairs of draws. It falls as n^-1/2 for
    draws from the target, and otherwise levels off. It takes time n^2, in bounded memory.

    The arguments are those of `estimate` and `Kernel`. The default kernel is
    `InverseMultiquadric(1.0)`, whose fixed scale lets two samples be compared.

    Returns:
        A scalar that is not negative.

    Example:
        ```python
        cvjax.stein_discrepancy(draws, logdensity)
        ```
    """
    kernel = InverseMultiquadric(1.0) if kernel is None else kernel
    require_kernel(kernel, stein_order)
    given = {"chains": chains, "log_weights": log_weights, "diverging": diverging}
    source = read_source(draws, logdensity, score=score, **given)
    source.require_no_angles("stein_discrepancy")
    every = tuple(range(source.draws.layout.size))
    value, alarms = _discrepancy(gather(source, every, every, probes=False)[0], kernel, stein_order)
    raise_or_warn(alarms)
    return value


@compiled
def _discrepancy(inputs: Inputs, base: Any, order: int) -> tuple[Array, list[Alarm]]:
    sample, alarms = flatten(inputs, inputs.dtype())
    kernel = stein_kernel(base, order, sample, skip_fixed=False)
    points, weights = kernel.points(sample), sample.weights
    means = in_blocks(lambda rows: kernel(rows, points) @ weights, points, 2**18 // sample.size + 1)
    return nan_if_failed(alarms, safe_sqrt(weights @ means)), alarms
