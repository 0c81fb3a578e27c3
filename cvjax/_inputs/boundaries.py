"""Find where an event, such as `a > 2 * b`, starts to hold, by calling its function.

Bisection between draws inside and outside the event gives points on its boundary. A polynomial
that vanishes at those is the event's margin: it is positive where the event holds. Most events
compare linear functions of the named variables, and then the margin is exact.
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
# From points, and the event to test at each, to whether it holds there.
Holds = Callable[[Points, Any], Bool[np.ndarray, " _"]]

# These halvings reach the rounding of float32, from a gap of a few sds.
_HALVINGS, _ROUNDING = 26, 1e-5
# The draws that a margin is fitted to, and the pairs that show which variables an event reads.
_MOST_DRAWS, _PAIRS = 4096, 32
# The points that test a margin: how many, how many numbers at most, and their spread over the
# draws'. In an exponential tail, a region that they all miss has a chance of about 1 in a million.
_TESTS, _TEST_FLOATS, _WIDER = 2**14, 2**24, 1.5
# A fit with this many terms takes about as long as the event's own controls.
_MOST_TERMS, _HIGHEST_DEGREE = 256, 8
# Each search calls the function of all events some thousands of times. Past this many searches
# times the numbers that go in and out, which is a few seconds, only thresholds are looked for.
_MOST_WORK = 10**5


class Margin(NamedTuple):
    """A polynomial in the flat variables z. Each term lists its factors among (1, z_0, z_1...)."""

    terms: list[list[int]]
    coefficients: Float[np.ndarray, " terms"]


class Margins(NamedTuple):
    """`function` gives the margins of the events that were `found`, from one draw of the variables.

    Attributes:
        misses: For each of those, the share of `_wider` points at which it has the wrong sign.
    """

    found: Bool[np.ndarray, " k"]
    misses: Float[np.ndarray, " found"]
    function: Callable[[PyTree], Float[Array, " found"]]


def find_margins(events: Callable[[PyTree], Array], source: Source) -> Margins:
    """`events` gives k indicators from one draw of the named variables."""
    draws, names = source.variables.draws, source.variables.draws.tree
    rows, tree = spread_rows(draws, source.log_weights, _MOST_DRAWS), without_halves(draws.tree)
    x = np.nan_to_num(rows_on_host(tree, draws, rows).astype(float), nan=0, posinf=0, neginf=0)
    centre, spread = x.mean(0), np.where(np.ptp(x, axis=0) > 0, x.std(0), 1)
    z, wider = (x - centre) / spread, (_wider(source, rows) - centre) / spread
    with precision(runs_in_full(events, len(draws.axes), tree)), np.errstate(all="ignore"):
        batched = Function(events, "derived", len(draws.axes), tree).batched

        def at(z: Points) -> Bool[np.ndarray, "m k"]:
            return batched(draws.layout.unflatten(centre + spread * z)) > 0

        margins, misses = _search(at, z, wider)
    found = np.array([margin is not None for margin in margins])
    factors, coefficients = _stacked([margin for margin in margins if margin])

    def function(draw: PyTree) -> Array:
        draw = {name: draw.get(name) for name in names} if isinstance(names, dict) else draw
        z = (jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(draw)]) - centre) / spread
        return (jnp.append(1, z)[factors].prod(-1) * coefficients).sum(-1)

    return Margins(found, misses[found], function)


def _wider(source: Source, rows: np.ndarray) -> Points:
    """Named variables at many points that are spread like the draws, but more widely.

    Each is a x + b y about the mean, for two draws x and y and a^2 + b^2 = 1, but stretched.
    Doing that to the sampler's own draws keeps the variables within their constraints.
    """
    variables, random = source.variables.draws, np.random.default_rng(0)
    count = min(_TESTS, max(_TEST_FLOATS // variables.layout.size, len(rows)))

    def widened(draws: Draws) -> PyTree:
        tree = without_halves(draws.tree)
        x, angles = rows_on_host(tree, draws, rows), random.uniform(0, np.pi / 2, (count, 1))
        first, second = random.choice(x - x.mean(0), (2, count))
        points = x.mean(0) + _WIDER * (np.cos(angles) * first + np.sin(angles) * second)
        return jax.tree.map(
            lambda x, like: x.astype(like.dtype), draws.layout.unflatten(points), tree
        )

    constrain = source.model.constrain
    points = constrain and evaluate_in_full(constrain, "model", 1, widened(source.draws))[0]
    if points is None or Layout.of(points, 1) != variables.layout:
        points = widened(variables)
    return np.nan_to_num(variables.layout.flatten(points, count, float), posinf=0, neginf=0)


def _search(
    at: Callable[[Points], np.ndarray], z: Points, wider: Points
) -> tuple[list[Margin | None], Float[np.ndarray, " k"]]:
    points = np.concatenate([z, wider])
    outcomes = at(points)

    def holds(points: Points, event: Any) -> np.ndarray:
        return at(points)[np.arange(len(points)), event]

    def missed(margin: Margin | None, event: int) -> float:
        if margin is None:
            return 1.0
        u = _design(points, margin.terms) @ margin.coefficients
        return float(np.mean(np.where(outcomes[:, event], -u, u) > _ROUNDING))

    margins = _thresholds(holds, z, outcomes[: len(z)])
    misses = np.array([missed(margin, event) for event, margin in enumerate(margins)])
    left = np.flatnonzero((misses > 0) & outcomes.any(0) & ~outcomes.all(0)).tolist()
    for event in left * (len(left) * (z.shape[1] + len(margins)) <= _MOST_WORK):
        for margin in _polynomials(holds, event, points, outcomes[:, event]):
            if (share := missed(margin, event)) < misses[event]:
                margins[event], misses[event] = margin, share
            if share == 0:
                break
    return margins, misses


def separating(z: Points, outcome: Bool[np.ndarray, " m"]) -> tuple[int, int] | None:
    """A variable that is past a threshold just where the event holds, and 1 if above, else -1."""
    inside, outside = z[outcome], z[~outcome]
    if not (len(inside) and len(outside)):
        return None
    signs = 1 * (inside.min(0) > outside.max(0)) - (inside.max(0) < outside.min(0))
    place = int(abs(signs).argmax())
    return (place, signs[place]) if signs.any() else None


def _thresholds(holds: Holds, z: Points, outcomes: np.ndarray) -> list[Margin | None]:
    """The margins of events in one variable. One bisection serves them all."""
    cuts = {j: cut for j, outcome in enumerate(outcomes.T) if (cut := separating(z, outcome))}
    margins: list[Margin | None] = [None] * outcomes.shape[1]
    if not cuts:
        return margins
    nearest = [
        np.argsort(sign * z[:, place])[(~outcomes[:, event]).sum() + np.array([0, -1])]
        for event, (place, sign) in cuts.items()
    ]
    inside, outside = z[np.transpose(nearest)]
    edges = _bisect(holds, list(cuts), inside, outside)[0]
    for (event, (place, sign)), edge in zip(cuts.items(), edges):
        margins[event] = Margin([[0], [1 + place]], sign * np.array([-edge[place], 1]))
    return margins


def _polynomials(holds: Holds, event: int, z: Points, outcome: np.ndarray) -> Iterator[Margin]:
    """Margins in each of the `_bases`.

    Of the polynomials that vanish on the boundary, each is the one nearest to 1 at the draws inside
    and to -1 at those outside. That fixes its sign and its scale.
    """
    random = np.random.default_rng(0)

    def crossings(starts: np.ndarray) -> tuple[Points, Points]:
        """From each of these points towards any on the other side."""
        inside, outside = (random.choice(z[side], len(starts)) for side in (outcome, ~outcome))
        own, within = z[starts], outcome[starts, None]
        return _bisect(holds, event, np.where(within, own, inside), np.where(within, outside, own))

    starts = random.permutation(len(z))
    edges, beside = crossings(starts[:_PAIRS])
    near, others = np.concatenate([edges, beside]), random.choice(z, 2 * _PAIRS)

    def read(places: np.ndarray) -> list[int]:
        """A variable that the event reads moves some point that is near its boundary across it."""
        moved = near.copy()
        moved[:, places] = others[:, places]
        if (holds(moved, event) == (np.arange(len(near)) < _PAIRS)).all():
            return []
        halves = np.array_split(places, 2)
        return places.tolist() if len(places) == 1 else read(halves[0]) + read(halves[1])

    if not (places := read(np.arange(z.shape[1]))):
        return
    for terms in _bases(places):
        edges = np.concatenate([edges, crossings(starts[: 3 * len(terms)])[0]])
        few = slice(None, None, -(-len(z) // _MOST_DRAWS))
        design = np.concatenate([_design(edges, terms) / _ROUNDING, _design(z[few], terms)])
        targets = np.concatenate([np.zeros(len(edges)), 2.0 * outcome[few] - 1])
        coefficients = np.linalg.lstsq(design, targets)[0]
        u = _design(z, terms) @ coefficients
        yield Margin(terms, coefficients / u.std())
        # The next fit learns from where this one is most wrong.
        starts = np.argsort(np.where(outcome, u, -u))


def _bases(places: list[int]) -> Iterator[list[list[int]]]:
    """Linear and quadratic terms, then powers of each variable alone, and then all products."""
    higher = range(3, _HIGHEST_DEGREE + 1)
    for products, powers in (1, 1), (2, 2), *((1, q) for q in higher), *((q, q) for q in higher):
        if (
            math.comb(len(places) + products, products) + len(places) * (powers - products)
            <= _MOST_TERMS
        ):
            terms = terms_up_to(len(places), products)
            alone = [(j,) * q for q in range(products + 1, powers + 1) for j in range(len(places))]
            yield [[1 + places[j] for j in term] or [0] for term in (*terms, *alone)]


def _bisect(holds: Holds, event: Any, inside: Points, outside: Points) -> tuple[Points, Points]:
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        within = holds(middle, event)[:, None]
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    return inside, outside


def _design(z: Points, terms: list[list[int]]) -> Float[np.ndarray, "m terms"]:
    factors = (np.where(x > 0, z[:, x - 1], 1) for x in padded(terms, 0).T)
    return functools.reduce(np.multiply, factors)


def _stacked(margins: list[Margin]) -> tuple[Int[np.ndarray, "k terms degree"], np.ndarray]:
    """Terms with the coefficient zero make all margins equally long."""
    most = max([1, *(len(x.terms) for x in margins)])
    terms = [term for x in margins for term in x.terms + [[0]] * (most - len(x.terms))]
    coefficients = [np.pad(x.coefficients, (0, most - len(x.terms))) for x in margins]
    factors = padded([*terms, [0]], 0)[:-1]
    return factors.reshape(len(margins), most, factors.shape[1]), np.reshape(
        coefficients, (-1, most)
    )
