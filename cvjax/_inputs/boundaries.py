"""Find where an event, such as `a > 2 * b`, starts to hold, by calling its function.

Bisection between points inside and outside the event gives points on its boundary. The event's
margin is a polynomial that vanishes at those points, and is positive where the event holds. Most
events compare linear functions of the named variables, and then the margin is exact.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from cvjax._bases.terms import padded, terms_up_to
from cvjax._inputs.digits import evaluate_in_full, precision, runs_in_full, without_halves
from cvjax._inputs.draws import Draws
from cvjax._inputs.evaluate import Function
from cvjax._inputs.layout import Layout
from cvjax._inputs.scores import rows_on_host, spread_rows
from cvjax._inputs.source import Source

Points = Float[np.ndarray, "_ d"]

# This many halvings shrink a gap of a million times the boundary's size to float32's rounding.
_HALVINGS = 44
# A margin whose sign is wrong this seldom is exact, as far as float32 can tell.
_EXACT = 1e-6
# How many draws fit a margin, how many crossings of the boundary show which variables an event
# reads, and how many crossings test a margin.
_MOST_DRAWS, _PAIRS, _TEST_PAIRS = 4096, 32, 8
# The points that test a margin: their count, a cap on their entries, and their spread relative to
# the draws. In an exponential tail, a region that they all miss has a chance of about 1 in a
# million.
_TESTS, _TEST_FLOATS, _WIDER = 2**14, 2**24, 1.5
# A fit with this many terms takes about as long as the event's own controls.
_MOST_TERMS, _HIGHEST_DEGREE = 256, 8
# Each search calls the events' function thousands of times. The work is the number of searches
# times that function's inputs and outputs. Past this much (a few seconds), seek only thresholds.
_MOST_WORK = 10**5


class Margin(NamedTuple):
    """A polynomial. A term is the product of its factors `(x[place] - centre) * unit`.

    The place -1 stands for the number 1. The centres lie on or near the boundary, since a
    difference from any other point would lose digits in float32.
    """

    places: Int[np.ndarray, "*events terms degree"]
    centres: Float[np.ndarray, "*events terms degree"]
    units: Float[np.ndarray, "*events terms degree"]
    coefficients: Float[np.ndarray, "*events terms"]

    def design(self, x: Points) -> Float[np.ndarray, "_ terms"]:
        factors = zip(self.places.T, self.centres.T, self.units.T)
        each = (np.where(j < 0, 1, (x[:, j] - centre) * unit) for j, centre, unit in factors)
        return functools.reduce(np.multiply, each)

    def at(self, x: Points) -> Float[np.ndarray, " _"]:
        return self.design(x) @ self.coefficients


class Margins(NamedTuple):
    """`function` gives the margins of the events that were `found`, from one draw of the variables.

    Attributes:
        misses: For each event found, about how often its margin has the wrong sign.
    """

    found: Bool[np.ndarray, " k"]
    misses: Float[np.ndarray, " found"]
    function: Callable[[PyTree], Float[Array, " found"]]


def find_margins(events: Callable[[PyTree], Array], source: Source) -> Margins:
    """Find the margins of `events`, a function from one draw's named variables to k indicators."""
    draws = source.variables.draws
    rows, tree = spread_rows(draws, source.log_weights, _MOST_DRAWS), without_halves(draws.tree)
    points = np.concatenate([rows_on_host(tree, draws, rows), _wider(source, draws, rows)])
    points = np.nan_to_num(points, posinf=0, neginf=0)
    with precision(runs_in_full(events, len(draws.axes), tree)), np.errstate(all="ignore"):
        batched = Function(events, "derived", len(draws.axes), tree).batched
        search = _Search(lambda x: batched(draws.layout.unflatten(x)) > 0, points, len(rows))
        margins, misses = search.margins()
    places, centres, units, coefficients = _stacked(list(margins.values()))

    def function(draw: PyTree) -> Array:
        draw = {name: draw.get(name) for name in tree} if isinstance(tree, dict) else draw
        flat = jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(draw)])
        factors = jnp.where(places < 0, 1, (flat[places] - centres) * units)
        return (factors.prod(-1) * coefficients).sum(-1)

    found = np.isin(np.arange(search.outcomes.shape[1]), list(margins))
    return Margins(found, misses, function)


def separating(x: Points, outcome: Bool[np.ndarray, " _"]) -> tuple[int, int] | None:
    """The column whose threshold defines the event, and 1 if above or -1 if below; else None."""
    inside, outside = x[outcome], x[~outcome]
    signs = 1 * (inside.min(0) > outside.max(0)) - (inside.max(0) < outside.min(0))
    place = int(abs(signs).argmax())
    return (place, int(signs[place])) if signs.any() else None


def _wider(source: Source, variables: Draws, rows: np.ndarray) -> Points:
    """Named variables at many points that are spread like the draws, but more widely.

    Each point is a x + b y about the mean, for two draws x and y and a^2 + b^2 = 1, then stretched.
    Where possible x and y are unconstrained draws, so the variables keep their constraints.
    """
    random = np.random.default_rng(0)
    count = min(_TESTS, max(_TEST_FLOATS // variables.layout.size, len(rows)))

    def widened(draws: Draws) -> PyTree:
        tree = without_halves(draws.tree)
        x, angles = rows_on_host(tree, draws, rows), random.uniform(0, np.pi / 2, (count, 1))
        first, second = random.choice(x - x.mean(0), (2, count))
        points = x.mean(0) + _WIDER * (np.cos(angles) * first + np.sin(angles) * second)
        points = draws.layout.unflatten(points)
        return jax.tree.map(lambda x, like: x.astype(like.dtype), points, tree)

    constrain = source.model.constrain
    points = constrain and evaluate_in_full(constrain, "model", 1, widened(source.draws))[0]
    if points is None or Layout.of(points, 1) != variables.layout:
        points = widened(variables)
    return np.asarray(variables.layout.flatten(points, count, float))


class _Search:
    """The search for margins. The first `draws` rows of `points` are real draws.

    `events` maps points to an indicator for each event.
    """

    def __init__(self, events: Callable[[Points], np.ndarray], points: Points, draws: int) -> None:
        self.events, self.points, self.outcomes, self.draws = events, points, events(points), draws
        self.random = np.random.default_rng(0)

    def margins(self) -> tuple[dict[int, Margin], Float[np.ndarray, " found"]]:
        """The margins that were found, by event, and how often each has the wrong sign."""
        x, outcomes = self.points[: self.draws], self.outcomes[: self.draws]
        varying = np.flatnonzero(outcomes.any(0) & ~outcomes.all(0)).tolist()
        if not varying:
            return {}, np.zeros(0)
        starts = self.random.choice(len(self.points), len(varying) * _TEST_PAIRS)
        edges = self._crossings(np.repeat(varying, _TEST_PAIRS), starts)[0]
        edges = dict(zip(varying, np.split(edges, len(varying))))

        found, misses = {}, dict.fromkeys(varying, 1.0)
        for event in varying:
            if cut := separating(x, outcomes[:, event]):
                found[event] = _threshold(*cut, np.median(edges[event], 0), x)
                misses[event] = self._misses(found[event], event, edges[event])
        left = [event for event in varying if misses[event] > _EXACT]
        affordable = len(left) * (x.shape[1] + outcomes.shape[1]) <= _MOST_WORK
        for event in left if affordable else []:
            for margin in self._polynomials(event):
                if (share := self._misses(margin, event, edges[event])) < misses[event]:
                    found[event], misses[event] = margin, share
                if share <= _EXACT:
                    break
        return dict(sorted(found.items())), np.array([misses[x] for x in sorted(found)])

    def _misses(self, margin: Margin, event: int, edges: Points) -> float:
        """Estimate how often the margin has the wrong sign.

        To the share of wrong points, add the chance of a gap too thin to hold a point: the margin's
        density at zero, times its size at `edges` on the true boundary.
        """
        u = margin.at(self.points)
        density = _PAIRS / len(u) / np.partition(abs(u), _PAIRS)[_PAIRS] / 2
        wrong = (u > 0) != self.outcomes[:, event]
        share = np.nan_to_num(wrong.mean() + density * np.mean(abs(margin.at(edges))), nan=1)
        # The region beyond all n draws has a chance of about 1 / n at most. So cap the share there:
        # a margin that bends only to fit that region is no better.
        return float(wrong[: self.draws].mean() + min(share, 1 / self.draws))

    def _polynomials(self, event: int) -> Iterator[Margin]:
        """Yield a fitted margin for each of the `_bases`.

        Of the polynomials that vanish on the boundary, the fit takes the one nearest to 1 at the
        points inside and to -1 at the points outside. That fixes its sign.
        """
        signs, starts = 2.0 * self.outcomes[:, event] - 1, self.random.permutation(len(self.points))
        edges, beside = self._crossings(event, starts[:_PAIRS])
        variables = self._variables(event, edges, beside)
        centre, few = np.median(edges, 0), starts[:_MOST_DRAWS]
        unit = _unit(self.points[few], centre)
        for terms in _bases(len(variables)) if variables else []:
            places = np.array([*variables, -1])[padded(terms, -1)]
            margin = Margin(places, centre[places], unit[places], np.zeros(len(terms)))
            edges = np.concatenate([edges, self._crossings(event, starts[: 3 * len(terms)])[0]])
            design = np.concatenate(
                [margin.design(edges) / _EXACT, margin.design(self.points[few])]
            )
            targets = np.concatenate([np.zeros(len(edges)), signs[few]])
            fitted = np.linalg.lstsq(np.nan_to_num(design), targets)[0]
            u = margin.design(self.points) @ fitted
            yield margin._replace(coefficients=fitted / np.median(abs(u)))
            # The next fit learns from where this one is most wrong.
            starts = np.argsort(signs * u)

    def _variables(self, event: int, inside: Points, outside: Points) -> list[int]:
        """The variables that the event reads: changing one moves some point across the boundary."""
        near = np.concatenate([inside, outside])
        others = self.random.choice(self.points, len(near))

        def read(places: np.ndarray) -> list[int]:
            moved = near.copy()
            moved[:, places] = others[:, places]
            if (self.events(moved)[:, event] == (np.arange(len(near)) < len(inside))).all():
                return []
            halves = np.array_split(places, 2)
            return places.tolist() if len(places) == 1 else read(halves[0]) + read(halves[1])

        return read(np.arange(near.shape[1]))

    def _crossings(self, events: Any, starts: np.ndarray) -> tuple[Points, Points]:
        """Points just inside and outside the event, found by bisection from each start."""
        events = np.broadcast_to(events, len(starts))
        holds, ends = self.outcomes[starts, events], starts.copy()
        for event, side in {*zip(events.tolist(), holds.tolist())}:
            own = (events == event) & (holds == side)
            ends[own] = self.random.choice(
                np.flatnonzero(self.outcomes[:, event] != side), own.sum()
            )
        inside, outside = self.points[np.where(holds, [starts, ends], [ends, starts])]
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            within = self.events(middle)[np.arange(len(middle)), events, None]
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
        return inside, outside


def _threshold(place: int, sign: int, edge: np.ndarray, x: Points) -> Margin:
    places = np.array([[place]])
    unit = _unit(x[:, [place]], edge[[place]])
    return Margin(places, edge[places], unit[None], np.array([float(sign)]))


def _unit(x: Points, centre: np.ndarray) -> np.ndarray:
    """One over the median distance from the centre. A long tail would dominate a mean."""
    distance = np.median(abs(x - centre), 0)
    return 1 / np.where(distance > 0, distance, 1)


def _bases(count: int) -> Iterator[list[tuple[int, ...]]]:
    """Linear and quadratic terms, then powers of each variable alone, and then all products."""
    higher = range(3, _HIGHEST_DEGREE + 1)
    for products, powers in (1, 1), (2, 2), *((1, q) for q in higher), *((q, q) for q in higher):
        alone = [(j,) * q for q in range(products + 1, powers + 1) for j in range(count)]
        if math.comb(count + products, products) + len(alone) <= _MOST_TERMS:
            yield [*terms_up_to(count, products), *alone]


def _stacked(margins: list[Margin]) -> Margin:
    """Stack the margins, padded to one shape with factors of 1 and coefficients of zero."""
    shape = np.max([(1, 1), *(margin.places.shape for margin in margins)], 0)
    whole = np.full((len(margins), *shape), -1)
    stack = Margin(whole, 0.0 * whole, 0.0 * whole, 0.0 * whole[..., 0])
    for row, margin in enumerate(margins):
        for every, own in zip(stack, margin):
            every[row, *map(slice, own.shape)] = own
    return stack
