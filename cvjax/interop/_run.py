"""A sampler's output, in the space where it was sampled and in the one that the user reads."""

import copy
import dataclasses
import functools
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from cvjax._inputs.gather import gather
from cvjax._inputs.model import Model
from cvjax._inputs.source import Source, read_source


class Run(Mapping[str, Any]):
    """A finished run, which `estimate`, `summary` and the others take in place of draws.

    In `estimate(f, run)`, `f` sees `posterior`. In `estimate(f, **run)` it sees the sampler's own
    draws, which are unconstrained. A run can be pickled. If its log-density cannot be, the pickle
    holds the scores at the draws instead.

    Attributes:
        posterior: The variables that the model names, with the leading axes of the draws.
        labels: For some variables, the labels along each of the variable's own axes.
    """

    def __init__(
        self,
        posterior: PyTree,
        labels: dict[str, list[Any]] | None = None,
        *,
        model: Model | None = None,
        **arguments: Any,
    ) -> None:
        """The `arguments` are those of `estimate`. A reader passes the `model` that it made."""
        if model is None:
            model = Model.of(arguments.get("logdensity"))
        elif model.logdensity or model.flaws or model.periods:
            arguments["logdensity"] = model
        if arguments.get("diverging") is None or _none_set(arguments["diverging"]):
            arguments.pop("diverging", None)
        self.posterior, self._arguments = posterior, arguments
        self._model = dataclasses.replace(model, labels=labels) if labels else model

    @property
    def labels(self) -> dict[str, list[Any]]:
        return dict(self._model.labels)

    def evaluate(self, f: Callable[[PyTree], PyTree]) -> PyTree:
        """Return `f` at each draw of `posterior`. An array of values is checked and returned."""
        return self._as_source().variables.measure(f, "f").values

    def _as_source(self) -> Source:
        source = read_source(**self._arguments)
        model = dataclasses.replace(self._model, periods=source.model.periods)
        return dataclasses.replace(source, model=model, posterior=self.posterior)

    def __getitem__(self, name: str) -> Any:
        return self._arguments[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arguments)

    def __len__(self) -> int:
        return len(self._arguments)

    def __repr__(self) -> str:
        return f"Run(posterior={jax.tree.map(jax.numpy.shape, self.posterior)})"

    def __reduce__(self) -> Any:
        model, arguments = self._model, {n: x for n, x in self.items() if n != "logdensity"}
        if not all(_can_pickle(x) for x in (model.logdensity, self.get("score")) if callable(x)):
            source = self._as_source()
            every = tuple(range(source.draws.layout.size))
            inputs = gather(source, every, every)[0]
            model = dataclasses.replace(model, logdensity=None, flaws=inputs.flaws)
            arguments["score"] = jax.device_get(inputs.scores)
        names = "oracle", "constrain", "named_at", "log_terms", "outcome"
        lost = {name: None for name in names if not _can_pickle(getattr(model, name))}
        model = dataclasses.replace(model, **lost)
        return functools.partial(Run, model=model, **arguments), (self.posterior,)

    def __copy__(self) -> "Run":
        """Unlike a pickle, a copy keeps the functions."""
        return Run(self.posterior, model=self._model, **self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Run":
        """The model is frozen, so the copy shares it."""
        arrays = {name: x for name, x in self.items() if not callable(x)}
        posterior, arrays = copy.deepcopy((self.posterior, arrays), memo)
        return Run(posterior, model=self._model, **{**self, **arrays})


def from_draws(
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    diverging: ArrayLike | None = None,
    period: PyTree = None,
) -> Run:
    """Wrap arrays of draws, as from BlackJAX, in a `Run`. The arguments are as in `estimate`.

    Returns:
        A `Run`, which `cvjax.summary`, `cvjax.estimate` and the others take in place of draws.

    Example:
        ```python
        run = cvjax.interop.from_draws(draws, logdensity)
        ```
    """
    arguments = {"score": score, "log_weights": log_weights, "diverging": diverging}
    arguments |= {} if period is None else {"period": period}
    source = read_source(draws, logdensity, chains=chains, **arguments)
    chains = len(source.draws.axes) > 1
    return Run(source.named, model=source.model, draws=draws, chains=chains, **arguments)


def _none_set(flags: Any) -> bool:
    return not any(np.any(leaf) for leaf in jax.tree.leaves(flags))


def _can_pickle(thing: Any) -> bool:
    try:
        pickle.dumps(thing)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
