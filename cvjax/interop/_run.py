"""A sampler's output, in the space where it was sampled and in the one that the user reads."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
from jaxtyping import ArrayLike, PyTree

from cvjax._inputs.gather import Draws, per_draw, read_draws, require_same_columns
from cvjax._runtime.public import public


@public("cvjax.interop")
class Run(Mapping[str, Any]):
    """The keyword arguments for `estimate`, `fit` or `diagnose`: pass it as `**run`.

    Its draws are unconstrained, so write an integrand as `run.evaluate(f)`.

    Attributes:
        posterior: The variables that the model names, with the leading axes of the draws.
        labels: For some of those, the names along each further axis.
    """

    def __init__(
        self, posterior: PyTree, labels: dict[str, list[Any]] | None = None, **arguments: Any
    ) -> None:
        self.posterior, self.labels, self._arguments = posterior, labels or {}, arguments

    def evaluate(self, f: Callable[[PyTree], PyTree]) -> PyTree:
        """The values of `f`, a function of one draw of `posterior`."""
        return per_draw(f, "f", self._posterior_draws())

    def _posterior_draws(self) -> Draws:
        return read_draws(self.posterior, self["chains"], "posterior")

    def __getitem__(self, name: str) -> Any:
        return self._arguments[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arguments)

    def __len__(self) -> int:
        return len(self._arguments)

    def __repr__(self) -> str:
        return f"Run(posterior={jax.tree.map(jax.numpy.shape, self.posterior)})"


def from_draws(
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
) -> Run:
    """Plain draws, as from BlackJAX. The arguments are those of `cvjax.estimate`."""
    require_same_columns(draws, score)
    posterior = read_draws(draws, chains).tree
    if hasattr(draws, "columns"):
        posterior = {str(name): posterior[:, j] for j, name in enumerate(draws.columns)}
    elif isinstance(draws, dict):
        posterior = {name: posterior[name] for name in draws}
    arguments = {"logdensity": logdensity, "score": score, "log_weights": log_weights}
    return Run(posterior, draws=draws, chains=chains, **arguments)
