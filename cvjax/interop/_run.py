"""A sampler's output, in the space where it was sampled and in the one that the user reads."""

import copy
import functools
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from cvjax._checks.flaws import marked, marks
from cvjax._inputs.draws import Draws, per_draw, read_draws, read_log_weights, require_same_columns
from cvjax._inputs.gauge import Gauge
from cvjax._inputs.layout import by_text, has_chain_dimension
from cvjax._inputs.scores import probe_model, read_scores


class Run(Mapping[str, Any]):
    """A finished run, which `estimate`, `summary` and the others take in place of draws.

    In `estimate(f, run)`, `f` sees `posterior`. In `estimate(f, **run)` it sees the sampler's own
    draws, which are unconstrained. A run can be pickled: a log-density that cannot is replaced by
    its scores.

    Attributes:
        posterior: The variables that the model names, with the leading axes of the draws.
        labels: For some of those, the names along each further axis.
    """

    # One draw of `posterior` from one of the sampler's, where that map is a JAX function.
    _constrain: Callable[[PyTree], PyTree] | None = None
    # The log-density at flat points, for a model that is no JAX function.
    _log_densities: Callable[[np.ndarray], np.ndarray] | None = None
    # Why that may lack constants, if it may.
    _unnormalised: str | None = None
    # From the names of the prior's sites, or None for the top level, to a `LogTerms`.
    _log_terms: Callable[[list[str] | None], Any] | None = None
    # The sampler's own draws, once they have been read.
    _draws: Draws | None = None
    _separator = ", "

    def __init__(
        self, posterior: PyTree, labels: dict[str, list[Any]] | None = None, **arguments: Any
    ) -> None:
        self.posterior, self.labels, self._arguments = posterior, labels or {}, arguments
        if arguments.get("diverging") is None or _none_set(arguments["diverging"]):
            arguments.pop("diverging", None)

    def evaluate(self, f: Callable[[PyTree], PyTree]) -> PyTree:
        """The values of `f`, a function of one draw of `posterior`. Stored values are checked."""
        return per_draw(f, "f", self._posterior_draws())

    def _gauge(self) -> Gauge:
        """What evaluates functions of `posterior`, and finds their rounding."""
        log_weights = read_log_weights(self.get("log_weights"), self._sampled_draws())
        return Gauge(self._posterior_draws(), self.get("score"), log_weights)

    def _of_sampled(self, f: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree] | None:
        """`f` as a function of the sampler's own draw, where that is known."""
        constrain = self._constrain
        return constrain and (lambda draw: f(constrain(draw)))

    def _sampled_draws(self) -> Draws:
        self._draws = self._draws or read_draws(self["draws"], self["chains"])
        return self._draws

    def _posterior_draws(self) -> Draws:
        draws = read_draws(self.posterior, self["chains"], "posterior")
        return Draws(draws.tree, draws.axes, draws.layout, self._sampled_draws().lengths)

    def __getitem__(self, name: str) -> Any:
        return self._arguments[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._arguments)

    def __len__(self) -> int:
        return len(self._arguments)

    def __repr__(self) -> str:
        return f"Run(posterior={jax.tree.map(jax.numpy.shape, self.posterior)})"

    def __getstate__(self) -> dict[str, Any]:
        state, functions = (
            vars(self) | {"_draws": None},
            (self.get("logdensity"), self.get("score")),
        )
        if not all(_can_pickle(function) for function in functions if callable(function)):
            draws = self._sampled_draws()
            found, every = read_scores(draws, *functions, True), tuple(range(draws.layout.size))
            flaws = marks(*functions) or probe_model(draws, found, None, every)
            scores = jax.tree.map(lambda x: marked(np.asarray(x), flaws), found.scores)
            state["_arguments"] = self._arguments | {"logdensity": None, "score": scores}
        names = "_constrain", "_log_densities", "_log_terms"
        return state | {name: None for name in names if not _can_pickle(getattr(self, name))}

    def __copy__(self) -> "Run":
        """Unlike a pickle, a copy keeps the functions."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Run":
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def from_draws(
    draws: PyTree,
    logdensity: Callable[[PyTree], Any] | None = None,
    *,
    score: Callable[[PyTree], PyTree] | PyTree | None = None,
    chains: bool = False,
    log_weights: ArrayLike | None = None,
    diverging: ArrayLike | None = None,
) -> Run:
    """Plain draws, as from BlackJAX. The arguments are those of `cvjax.estimate`.

    Returns:
        A `Run`, which `cvjax.summary`, `cvjax.estimate` and the others take in place of draws.

    Example:
        ```python
        run = cvjax.interop.from_draws(draws, logdensity)
        ```
    """
    require_same_columns(draws, score)
    arrays, labels = read_draws(draws, chains), {}
    first = draws[0] if arrays.lengths else draws
    columns = () if isinstance(first, np.ndarray) else arrays.layout.labels
    keys = tuple(first) if isinstance(first, dict) else ()
    if has_chain_dimension(draws):
        variables = getattr(draws, "data_vars", {"x": draws})
        labels = {str(name): labels_of(variable) for name, variable in variables.items()}
        keys = tuple(labels) if hasattr(draws, "data_vars") else ()
    name = functools.partial(_named, columns, keys)
    arguments = {"logdensity": logdensity, "score": score, "log_weights": log_weights}
    chains = len(arrays.axes) > 1
    run = Run(
        name(arrays.tree), labels, draws=draws, chains=chains, diverging=diverging, **arguments
    )
    run._constrain, run._draws = name, arrays
    return run


def labels_of(variable: Any) -> list[Any]:
    """The coordinates of an xarray variable, along each axis but the chain and the draw."""
    axes = (variable[axis] for axis in variable.dims if axis not in ("chain", "draw"))
    # As a list, NumPy's finest dates are whole numbers.
    return [(x.to_index().astype(str) if x.dtype.kind in "mM" else x.values).tolist() for x in axes]


def _named(columns: tuple[str, ...], keys: tuple[Any, ...], tree: PyTree) -> PyTree:
    """The draws by name, in the user's order."""
    if columns:
        return by_text(((name, tree[..., j]) for j, name in enumerate(columns)), "draws")
    return {name: tree[name] for name in keys} if keys else tree


def _none_set(flags: Any) -> bool:
    return not any(np.any(leaf) for leaf in jax.tree.leaves(flags))


def _can_pickle(thing: Any) -> bool:
    try:
        pickle.dumps(thing)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
