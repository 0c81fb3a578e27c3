"""The flat arrays that every method sees."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from cvjax._data.angles import Angles, Chart
from cvjax._numerics.linalg import location_and_scale
from cvjax._runtime.arrays import namespace
from cvjax._runtime.compile import compiled_on_device

_PER_ROW = ("shifted", "scores", "raw_values", "weights", "extras", "by_draw", "angles")


class Derivatives(NamedTuple):
    """The mean Hessian H of log p, C = -inv(H), each quantity's mean gradient a, and C a."""

    hessian: Float[Array, "d d"]
    covariance: Float[Array, "d d"]
    gradient: Float[Array, "k d"]
    field: Float[Array, "k d"]


class Thresholds(NamedTuple):
    """Each indicator's threshold in terms of its index, and the hubs that go with the indices."""

    cuts: Float[Array, " k"]
    hubs: Any


class Sample(eqx.Module):
    """What a method receives: checked draws as flat arrays, one row a draw, chain after chain.

    Attributes:
        shifted: The draws minus `origin`, which is zero unless the draws would lose digits.
        scores: Gradients of the log-density. Coordinates that no method asked for are zero.
        raw_values: The integrands. Methods fit `values`, which are these in standard units.
        weights: Non-negative, with sum 1. A row of weight zero must not influence a fit.
        extras: The inputs for each draw that the method declares, such as the user's own controls.
        chains: The number of chains, each of the same length.
        weighted: Whether the user gave weights.
        targets: 2 if each quantity is followed by its square, and otherwise 1. A method may share
            work within such a pair.
        derivatives: The model's derivatives, if it has any and `Traits.derivatives` asks for them.
        thresholds: Where indicators switch, if `Traits.thresholds` asks for that.
        by_draw: The arrays that `derivatives` and `thresholds` add for each draw and quantity. The
            form of all three is private.
        angles: The `phases` of the periodic coordinates in radians, and their `scores`, if any.
        chart: The flat `places` of the periodic coordinates. In those columns, `shifted` and
            `scores` have each circle cut open and stretched over the whole line, so that Stein's
            identity holds as for any other coordinate.
        further: Points beyond the draws, for the default's own fits. Their form is private.
    """

    shifted: Float[Array, "n d"]
    scores: Float[Array, "n d"]
    raw_values: Float[Array, "n k"]
    weights: Float[Array, " n"]
    extras: tuple[Float[Array, "n _"], ...]
    origin: Float[Array, " d"]
    centre: Float[Array, " k"]
    scale: Float[Array, " k"]
    chains: int = eqx.field(static=True, default=1)
    weighted: bool = eqx.field(static=True, default=False)
    targets: int = eqx.field(static=True, default=1)
    derivatives: Derivatives | None = None
    thresholds: Thresholds | None = None
    by_draw: dict[str, Array] = eqx.field(default_factory=dict)
    angles: Angles | None = None
    chart: Chart | None = None
    further: Any = None

    @property
    def draws(self) -> Float[Array, "n d"]:
        """The draws with `origin` added back. An angle stays in the coordinate of the `chart`."""
        return self.shifted + self.origin

    @property
    def values(self) -> Float[Array, "n k"]:
        """The integrands as `(f - centre) / scale`. Controls are in these units too."""
        return (self.raw_values - self.centre) / self.scale

    @property
    def size(self) -> int:
        return self.raw_values.shape[0]

    @property
    def dimension(self) -> int:
        return self.shifted.shape[1]

    @property
    def integrands(self) -> int:
        return self.raw_values.shape[1]

    if not TYPE_CHECKING:
        # Equinox checks whether each attribute is a method, which is too slow for NumPy's loops.
        __getattribute__ = object.__getattribute__

    def _replace(self, **changes: Any) -> "Sample":
        # Loops on the host call this for every block, and a module's constructor is slow.
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), **changes)
        return twin


def rows_of(sample: Sample) -> dict[str, Any]:
    return {name: getattr(sample, name) for name in _PER_ROW}


def map_rows(function: Callable[[Array], Array], sample: Sample) -> Sample:
    return sample._replace(**jax.tree.map(function, rows_of(sample)))


def in_chart(sample: Sample, chart: Chart | None) -> Sample:
    """Move the angles, which must be as the user gave them, into the `chart`'s coordinates."""
    if chart is None:
        return sample
    angles = chart.read(sample.shifted, sample.scores)
    shifted, scores = chart.onto_line(angles, sample.shifted, sample.scores)
    return sample._replace(shifted=shifted, scores=scores, angles=angles, chart=chart)


def reweight(sample: Sample, factor: Array | float) -> Sample:
    """Multiply the weights by `factor`, often a mask, and normalise them again."""
    weights = sample.weights * factor
    total = weights.sum()
    return sample._replace(weights=weights / namespace(total).where(total > 0, total, 1))


def window(sample: Sample, start: int, stop: int | None) -> Sample:
    """The draws from `start` to `stop` of every chain, with their weights as they were."""

    def cut(array: Array) -> Array:
        length = sample.size // sample.chains
        kept = array.reshape(sample.chains, length, *array.shape[1:])[:, start:stop]
        return kept.reshape(kept.shape[0] * kept.shape[1], *array.shape[1:])

    return map_rows(cut, sample)


def without_integrands(sample: Sample) -> Sample:
    return select_integrands(sample, slice(0))


def select_integrands(sample: Sample, wanted: Array | slice) -> Sample:
    names = "raw_values", "centre", "scale"
    return sample._replace(
        **{name: getattr(sample, name)[..., wanted] for name in names},
        targets=1,
        derivatives=None,
        thresholds=None,
        by_draw={},
        further=sample.further and select_integrands(sample.further, wanted),
    )


def select_quantities(sample: Sample, chosen: Bool[np.ndarray, " quantities"]) -> Sample:
    """Keep the `chosen` quantities, with their integrands, derivatives and thresholds."""
    columns: Any = chosen.repeat(sample.integrands // len(chosen))
    found, cuts = sample.derivatives, sample.thresholds
    return select_integrands(sample, columns)._replace(
        targets=sample.targets,
        derivatives=found and Derivatives(*found[:2], found.gradient[chosen], found.field[chosen]),
        thresholds=cuts and cuts._replace(cuts=cuts.cuts[columns]),
        by_draw={name: x[:, chosen] for name, x in sample.by_draw.items()},
        further=sample.further and select_quantities(sample.further, chosen),
    )


def with_values(draws: Sample, values: Float[Array, "n k"], targets: int = 1) -> Sample:
    centre, scale = _centre_and_scale(values, draws.weights)
    return draws._replace(raw_values=values, centre=centre, scale=scale, targets=targets)


@compiled_on_device
def _centre_and_scale(values: Array, weights: Array) -> tuple[Array, Array]:
    centre, spread = location_and_scale(values, weights)
    return centre, namespace(spread).where(spread > 0, spread, 1)
