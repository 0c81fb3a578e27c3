"""The draws at every temperature, and one estimate for each temperature of a schedule."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from cvjax._checks.flaws import Flaws
from cvjax._inputs.digits import far_origin
from cvjax._inputs.draws import Draws, per_draw, read_draws, read_log_weights
from cvjax._inputs.layout import require_alike
from cvjax._inputs.model import Model
from cvjax._inputs.scores import Scores, is_readable, probe_model, read_scores
from cvjax._results.estimate import Estimate
from cvjax._runtime.arrays import constant, is_traced, namespace
from cvjax.evidence._schedule import populations, read_temperatures, without_repeats


class Populations:
    def __init__(
        self,
        draws: PyTree,
        temperatures: Any,
        loglikelihood: Any,
        logprior: Any,
        scores: tuple[Any, Any],
        log_weights: Any,
        schedule: Any,
        needs_scores: Callable[[int], bool],
    ) -> None:
        given = read_temperatures(temperatures, "temperatures")
        wanted = getattr(schedule, "temperatures", schedule)
        wanted = given if wanted is None else read_temperatures(wanted, "schedule")
        self.given, self.temperatures = without_repeats(given), without_repeats(wanted)
        self.source, last = populations(self.given, self.temperatures), len(self.given) - 1
        # If both densities are functions, derivatives flow through them alone and not through the
        # draws, as in `estimate`.
        is_known = callable(loglikelihood) and callable(logprior)
        draws, log_weights = constant((draws, log_weights)) if is_known else (draws, log_weights)
        arrays = read_draws(draws, chains=True)
        if arrays.axes[0] != len(given):
            raise ValueError(
                f"`draws` must be shaped (temperature, particle, ...) for the {len(given)} "
                f"`temperatures`, but starts with {arrays.axes}."
            )
        if is_known and (namespace(given) is not np or len(self.given) < len(given)):
            # Padding may hold NaN, which would reach a derivative though its factor is zero.
            own = populations(given, given)
            tree = jax.tree.map(lambda x: namespace(x, own).asarray(x)[own], arrays.tree)
            arrays = dataclasses.replace(arrays, tree=tree)
        self.draws, needed = arrays.tree, needs_scores(arrays.layout.size)

        def read(function: Any, given: Any, name: str) -> Scores:
            if not needed:
                return Scores()
            if given is not None:
                score = per_draw(given, f"{name}_score", arrays)
                require_alike(draws=self.draws, **{f"{name}_score": score})
                return Scores(None, score)
            if not callable(function):
                raise ValueError(
                    f"Pass `{name}` as a function, or its gradients as `{name}_score`."
                )
            return read_scores(arrays, function, None, True, name)

        likelihood = read(loglikelihood, scores[0], "loglikelihood")
        prior = read(logprior, scores[1], "logprior")
        self.scores = (likelihood.scores, prior.scores) if needed else None
        values = likelihood.logs
        values = per_draw(loglikelihood, "loglikelihood", arrays) if values is None else values
        if getattr(values, "shape", None) != arrays.axes:
            raise ValueError(
                f"`loglikelihood` must give one number for each of {arrays.axes} draws."
            )
        # A constant in the log-likelihood just adds to the log evidence. So a large one is taken
        # out here, and added back in float64.
        self.origin = far_origin(values[last], 1)
        self.values = values if self.origin is None else values - self.origin
        weights = read_log_weights(log_weights, arrays)
        self.log_weights = np.zeros(arrays.axes, np.float32) if weights is None else weights
        if is_known and is_traced((values, prior.logs)):
            logs = per_draw(logprior, "logprior", arrays) if prior.logs is None else prior.logs
            logs = _times(given[:, None], values) + logs
            zeros = jnp.where(jnp.isfinite(logs), logs - constant(logs), 0)
            self.log_weights = self.log_weights + zeros
        self.flaws = self._probe(arrays, prior, 0), self._probe(arrays, likelihood, last)

    def _probe(self, draws: Draws, found: Scores, population: int) -> Flaws | None:
        """Probe the prior or the likelihood, around the population where it matters most."""
        if found.function is None or not is_readable((draws, found[:2], self.log_weights)):
            return None
        parts = draws.tree, found.logs, found.scores, self.log_weights
        tree, logs, scores, weights = jax.tree.map(lambda x: x[population], parts)
        own, every = Draws(tree, draws.axes[1:], draws.layout), tuple(range(draws.layout.size))
        return probe_model(own, Scores(logs, scores, found.function), weights, every, whole=False)

    def each(
        self,
        function: Callable[..., tuple[Estimate, Any]],
        settings: Any,
        key: PRNGKeyArray | None,
    ) -> tuple[Estimate, Any]:
        """Stack `function(loglikelihood, setting, **inputs)` over one temperature per setting.

        Traced temperatures may be padded with repeats of the last. A repeat has a setting of zero,
        and its result is zeros.
        """
        xp, count = namespace(self.given, self.temperatures), len(settings)
        keys = jax.random.split(jax.random.key(0) if key is None else key, count)
        gaps = self.temperatures - xp.asarray(self.given)[self.source]
        rows = self.source[:count], self.temperatures[:count], gaps[:count], settings
        data = self.draws, self.values, self.log_weights, self.scores

        probed = [flaws for flaws in self.flaws if flaws]
        flawed = Flaws(
            tuple(flaw for flaws in probed for flaw in flaws.found),
            leak=max((x.leak for x in probed if x.leak), key=lambda leak: leak[1], default=None),
            unprobed=next((x.unprobed for x in probed if x.unprobed), ""),
        )
        model = Model(flaws=None if flawed == Flaws() else flawed)

        def at(data: Any, source: Any, temperature: Any, gap: Any, setting: Any, key: Any) -> Any:
            draws, values, log_weights, scores = jax.tree.map(lambda x: x[source], data)
            score = scores and jax.tree.map(lambda a, b: _times(temperature, a) + b, *scores)
            weights = jnp.where(log_weights > -jnp.inf, _times(gap, values), 0) + log_weights
            given = {"draws": draws, "logdensity": model, "score": score, "log_weights": weights}
            return function(values, setting, key=key, **given)

        def of_row(row: Any) -> Any:
            return at(jax.tree.map(jnp.asarray, data), *row)

        if xp is not np:
            return jax.lax.map(_unless_padding(of_row), (*rows, keys))
        if is_traced(data):
            return jax.lax.map(of_row, (*rows, keys))
        results = []
        for row in zip(*(row.tolist() for row in rows), keys):
            try:
                results.append(at(data, *row))
            except ValueError as error:
                error.add_note(f"This is at the temperature {row[1]:.6g}, population {row[0]}.")
                raise
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _unless_padding(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Make `function` skip the temperatures that only pad, of which a `scan` may leave many."""
    once = jax.jit(function)

    def skipping(row: Any) -> Any:
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(once, row))
        return jax.lax.cond((row[3] != 0).any(), once, lambda _: zeros, row)

    return skipping


def _times(factor: Any, array: Any) -> Array:
    """`factor * array`, but zero for a factor of zero, even where the array is infinite."""
    return jnp.where(factor == 0, 0, factor * array).astype(jnp.result_type(array, 1.0))
