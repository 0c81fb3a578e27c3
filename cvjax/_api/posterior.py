"""A run that is read, checked and probed once, and then answers any number of questions."""

import copy
import dataclasses
import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import jax
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from cvjax._api.estimator import Estimator
from cvjax._api.predictive import predictive_quantiles
from cvjax._api.reading import read, read_draws_or_run
from cvjax._estimands.base import AbstractEstimand
from cvjax._estimands.covariances import Correlations, Covariances
from cvjax._estimands.density import Densities
from cvjax._estimands.distribution import Probabilities, Quantiles
from cvjax._estimands.interval import HighestDensity
from cvjax._estimands.moments import Means
from cvjax._inputs.outcome import read_outcome
from cvjax._inputs.quantities import Quantities
from cvjax._inputs.source import Source
from cvjax._inputs.thresholds import read_grid, read_levels, read_mass, read_thresholds
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit
from cvjax._results.diagnosis import Diagnosis
from cvjax._results.estimate import Estimate
from cvjax._results.fallback import on_failure
from cvjax._results.reply import delivered, reshaped

Function = Callable[[PyTree], PyTree]


class Posterior:
    """Draws and their model, ready for many questions.

    The scores are computed and the model is checked only once. The default method also keeps the
    fits that all quantities share, so later questions are several times quicker than the first.

    The arguments are those of `cvjax.summary`. Each question can also take its own `method`. A
    function `f` receives one draw: a run's variables by name, or a plain draw in the form that you
    gave.

    Example:
        ```python
        posterior = cvjax.Posterior(draws, logdensity)
        posterior.estimate(jnp.exp), posterior.quantile(jnp.exp, q=0.95), posterior.summary()
        ```
    """

    def __init__(
        self,
        run: Any = None,
        /,
        *model_args: Any,
        var_names: str | Sequence[str] | None = None,
        filter_vars: Literal["like", "regex"] | None = None,
        derived: Mapping[str, Any] | Function | None = None,
        quantiles: float | Sequence[float] | None = None,
        method: AbstractMethod | None = None,
        split: AbstractSplit | None = None,
        key: PRNGKeyArray | None = None,
        fallback: bool = True,
        sensitivity: bool | str | Sequence[str] = False,
        hdi_prob: float | None = None,
        coords: Mapping[str, Any] | None = None,
        kind: Literal["all", "stats", "diagnostics"] | None = None,
        **model_kwargs: Any,
    ) -> None:
        ours = {"var_names": var_names, "filter_vars": filter_vars, "derived": derived}
        ours |= {"quantiles": quantiles, "sensitivity": sensitivity}
        ours |= {"hdi_prob": hdi_prob, "coords": coords, "kind": kind}
        ours |= {"method": method, "split": split, "key": key, "fallback": fallback}
        run = model_kwargs.pop("draws", None) if run is None else run
        source, ours = read(run, model_args, model_kwargs, ours)
        names = "draws", "score", "log_weights", "diverging", "posterior"
        source = dataclasses.replace(source, **{x: _copied(getattr(source, x)) for x in names})
        self._prepare(source, **ours | {"derived": _copied(ours["derived"])})
        self._estimator.check()

    def _prepare(
        self,
        source: Source,
        method: Any = None,
        split: Any = None,
        key: Any = None,
        fallback: Any = True,
        **table: Any,
    ) -> None:
        self._settings = {"method": method, "split": split, "key": key, "fallback": fallback}
        response = on_failure(True if fallback is None else fallback)
        self._estimator, self._table = Estimator(source, method, split, key, response), table

    def estimate(self, f: Function | PyTree, *, method: AbstractMethod | None = None) -> Estimate:
        """The expectation of `f`, which is a function of one draw or its values."""
        estimator = self._estimator.using(method, keeps_value=True)
        return answer(estimator, Means(), estimator.source.quantities(f).in_range())

    def quantile(
        self, f: Function | PyTree, q: ArrayLike | list[float], *, method: Any = None
    ) -> Estimate:
        """The quantiles of each entry of `f`, at the levels `q`."""
        estimator, levels = self._estimator.using(method), read_levels(q, "q")
        quantities = estimator.source.quantities(f).in_range()
        return answer(estimator, Quantiles(levels.ravel()), quantities, levels.shape)

    def probability(
        self,
        f: Function | PyTree,
        *,
        below: ArrayLike | list[float] | None = None,
        above: ArrayLike | list[float] | None = None,
        method: AbstractMethod | None = None,
    ) -> Estimate:
        """`P(f <= below)` or `P(f > above)`, for each entry of `f`."""
        estimator = self._estimator.using(method)
        quantities = estimator.source.quantities(f).in_range()
        given, axes = read_thresholds(below, above, quantities.layout)
        estimand = Probabilities(given, quantities.as_values(given.T).T, above is not None)
        result = answer(estimator, estimand, quantities, axes)
        return dataclasses.replace(result, _is_probability=True)

    def covariance(self, f: Function | PyTree, *, method: AbstractMethod | None = None) -> Estimate:
        """The covariance of every pair of entries of `f`. The result has the axes of `f` twice."""
        return self._of_pairs(Covariances(), f, method)

    def correlation(
        self, f: Function | PyTree, *, method: AbstractMethod | None = None
    ) -> Estimate:
        """The correlation of every pair of entries of `f`, shaped as for `covariance`."""
        return self._of_pairs(Correlations(), f, method)

    def _of_pairs(self, estimand: Covariances, f: Any, method: Any) -> Estimate:
        estimator = self._estimator.using(method, keeps_value=True)
        quantities = estimator.source.quantities(f).in_range()
        estimand.check(quantities, estimator.source.draws.count)
        reply, layout = estimator.ask(estimand, quantities), quantities.layout
        reply.announce([f"{a} with {b}" for a in layout.names("f") for b in layout.names("f")])
        return delivered(reshaped(reply.result, lambda x: layout.unflatten_pairs(x, layout)))

    def density(
        self,
        f: Function | PyTree,
        grid: ArrayLike | list[float],
        *,
        method: AbstractMethod | None = None,
    ) -> Estimate:
        """The marginal density of each entry of `f`, at the points of the `grid`.

        A flat list of points is used for every entry. A grid with more axes broadcasts against the
        output of `f`, as the thresholds of `probability` do. The result has the axes of the points,
        and then those of `f`.
        """
        estimator = self._estimator.using(method)
        quantities = estimator.source.quantities(f).in_range()
        points, axes = read_grid(grid, quantities.layout)
        return answer(estimator, Densities(quantities.as_values(points.T).T), quantities, axes)

    def hdi(
        self, f: Function | PyTree, prob: float = 0.94, *, method: AbstractMethod | None = None
    ) -> Estimate:
        """The shortest interval that holds the mass `prob`, for each entry of `f`.

        The result's first axis has the two ends. A density with two modes gets a warning.
        """
        estimator, estimand = self._estimator.using(method), HighestDensity(read_mass(prob, "prob"))
        return answer(estimator, estimand, estimator.source.quantities(f).in_range(), (2,))

    def predictive_quantile(
        self,
        cdf: Callable[[Any, PyTree], Any] | str,
        q: ArrayLike | list[float],
        *,
        method: AbstractMethod | None = None,
        **data: Any,
    ) -> Estimate:
        """Quantiles of the posterior predictive distribution of new outcomes.

        No outcomes are simulated: the plain quantiles, too, come from the average of `cdf`.

        Args:
            cdf: `cdf(y, draw)` is the chance that an outcome is at most y, given one draw. For an
                array of outcomes it must broadcast y against them. Or the name of an observed site
                of a NumPyro, PyMC or bambi model.
            q: The levels, which are the leading axes of the result.
            data: If `cdf` names a site, the new data: arguments of a NumPyro model, values for
                `pymc.Data`, or for bambi a frame as `data`.
        """
        estimator, levels = self._estimator.using(method), read_levels(q, "q")
        outcome = read_outcome(estimator.source, cdf, data, levels.size)
        return predictive_quantiles(estimator, outcome, levels)

    def summary(self, *, method: AbstractMethod | None = None, **options: Any) -> Any:
        """The pandas table that `cvjax.summary` describes.

        The `options` are those of `cvjax.summary` that choose its rows and columns. Any that you
        leave out keep the values given to the `Posterior`.
        """
        for name in sorted(options.keys() - self._table.keys()):
            raise TypeError(f"`summary` takes `method` and {list(self._table)}, but not `{name}`.")
        # This imports pandas, which is slow.
        tabulate = importlib.import_module("cvjax._api.table").tabulate
        return tabulate(self._estimator.using(method), **self._table | options)

    def diagnose(self) -> Diagnosis:
        """A `Diagnosis` of the model, the draws, and the scores that the method reads."""
        return self._estimator.diagnose()

    def __reduce__(self) -> Any:
        raise TypeError(
            "A `Posterior` holds compiled programs. Store a `cvjax.interop.Run` instead."
        )

    def __repr__(self) -> str:
        estimator = self._estimator
        return (
            f"Posterior({estimator.description} of {estimator.source.draws.layout.size:,} numbers)"
        )


def for_one_question(source: Source, **options: Any) -> Posterior:
    """A `Posterior` for immediate use. It copies no arrays, since nothing can change them first."""
    posterior = object.__new__(Posterior)
    posterior._prepare(source, **options)
    return posterior


def from_arguments(
    draws: Any,
    logdensity: Any,
    score: Any,
    chains: bool,
    log_weights: Any,
    diverging: Any,
    superchains: Any,
    period: Any,
    **options: Any,
) -> Posterior:
    """`for_one_question`, from the arguments of `estimate`."""
    given = {"score": score, "log_weights": log_weights, "diverging": diverging, "period": period}
    return for_one_question(
        read_draws_or_run(draws, logdensity, chains, superchains, **given), **options
    )


def answer(
    estimator: Estimator,
    estimand: AbstractEstimand,
    quantities: Quantities,
    axes: tuple[int, ...] = (),
) -> Estimate:
    """Ask for an estimand, raise its alarms, and shape the result as `axes` and then as `f`."""
    reply, layout = estimator.ask(estimand, quantities), quantities.layout
    reply.announce(layout.names("f"))
    return delivered(reshaped(reply.result, lambda x: layout.unflatten(x.T.reshape(*axes, -1))))


def _copied(tree: PyTree) -> PyTree:
    """Copy the arrays that a user could later overwrite, so that they still match the scores."""
    if not isinstance(tree, dict):
        return jax.tree.map(lambda x: copy.deepcopy(x) if _can_change(x) else x, tree)
    # JAX would sort the names, which are the rows of a summary.
    twin = copy.copy(tree)
    twin.update({name: _copied(x) for name, x in tree.items()})
    return twin


def _can_change(leaf: Any) -> bool:
    return not (callable(leaf) or isinstance(leaf, jax.Array))
