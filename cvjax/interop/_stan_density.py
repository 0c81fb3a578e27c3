"""A Stan model's log-density at points that are not draws, for the probe and for the bridge."""

import numpy as np
from jaxtyping import Bool, Float

from cvjax._checks.flaws import Flaws
from cvjax._checks.probe import MOST_DRAWS, probe
from cvjax.interop._stan_model import Bridge, Executable, RejectedError


class Density:
    """A Stan model's log-density, as a function of unconstrained points.

    `positions` are the run's draws. `kept` is False for the lost coordinates: those that could not
    be recovered from the constrained output.
    """

    def __init__(
        self,
        model: Executable | Bridge,
        seed: str,
        positions: Float[np.ndarray, "n d"],
        kept: Bool[np.ndarray, " d"],
    ) -> None:
        rows = np.linspace(0, len(positions) - 1, min(len(positions), MOST_DRAWS)).astype(int)
        self.model, self.seed, self.draws, self.kept = model, seed, positions[rows], kept

    def __call__(self, points: Float[np.ndarray, "m d"]) -> tuple[np.ndarray, np.ndarray]:
        """The log-densities and the scores, for a run that has lost no coordinate."""
        try:
            table = self.model.at(points, self.seed)
        except RejectedError as error:
            raise ValueError(self._failure(error)) from error
        return table[:, 0], table[:, 1:]

    def flaws(self, names: list[str]) -> Flaws:
        """Probe along the kept coordinates, holding the lost ones at their values in each draw."""
        draws, kept = self.draws, self.kept

        def model(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            whole = draws[rows]
            whole[:, kept] = points
            table = self.model.at(whole, self.seed)
            return table[:, 0], table[:, 1:][:, kept]

        try:
            # Chains with other seeds may have had other `transformed data`, so evaluate them again.
            logs, scores = model(draws[:, kept], np.arange(len(draws)))
            if (inside := np.isfinite(logs)).sum() < 2:
                raise RejectedError("it rejects the draws themselves")
            draws, along = draws[inside], tuple(range(len(names)))
            return probe(model, draws[:, kept], logs[inside], scores[inside], along, lambda: names)
        except RejectedError as error:
            return Flaws(unprobed=self._failure(error))

    def _failure(self, error: RejectedError) -> str:
        return f"{self.model.name} does not give its log-density at new points: {error}."
