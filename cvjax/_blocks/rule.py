"""Nodes that stand in for the draws of one standardised block, and the controls fitted on them."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cvjax._bases.terms import lowered, powers, products, terms_up_to
from cvjax._runtime.arrays import namespace

# Order 2 is exact for the mean and variance of a Gaussian block. Orders past 4 gained no more on
# blocks with exponential tails.
_ORDERS = (2, 3, 4)


class Rule(NamedTuple):
    """Nodes with weights, for the Hermite polynomials P up to an order.

    Attributes:
        integral: The map from a function's gradients at the nodes to its values there, up to a
            constant. It is a least-squares fit of polynomials of one order more.
    """

    order: int
    nodes: Float[np.ndarray, "width k"]
    weights: Float[np.ndarray, " k"]
    integral: Float[np.ndarray, "k width k"]

    @property
    def degrees(self) -> list[int]:
        return [len(term) for term in terms_up_to(len(self.nodes), self.order)[1:]]

    def controls(
        self,
        z: Float[Any, "width ..."],
        score: Float[Any, "width ..."],
        reach: Float[Any, "m count"],
    ) -> Float[Any, "p ..."]:
        """The controls of the fields grad P(t), for each non-constant P. The arrays broadcast.

        Here t = reach * tanh(z / reach), which is z near the centre and levels off beyond.
        """
        t = namespace(reach).tanh(z / reach)
        values, total = _hermite(reach * t, self.order - 1), 0
        tables = (x.T for x in lowered(len(z), self.order))
        for lower, power, s, slope in zip(*tables, score, 1 - t * t):
            once, power = lower[1:], power.reshape(-1, *[1] * (t.ndim - 1))
            total += power[1:] * (values[once] * s + power[once] * values[lower[once]] * slope)
        return namespace(reach).asarray(total)


def richest_rule(width: int, most_nodes: int) -> Rule:
    """The rule of highest order with at most `most_nodes` nodes, or else the lowest order."""
    rules = [rule_for(width, order) for order in _ORDERS]
    return [rules[0], *(rule for rule in rules if len(rule.weights) <= most_nodes)][-1]


@functools.cache
def rule_for(width: int, order: int) -> Rule:
    """The Gauss-Hermite grid, cut to the smallest ball on which the polynomials have full rank."""
    line, shares = np.polynomial.hermite_e.hermegauss(order + 1)
    grid = np.array(list(itertools.product(range(order + 1), repeat=width))).T
    values, radii = _hermite(line[grid], order), (line[grid] ** 2).sum(0).round(6)
    balls = (radii <= radius for radius in np.unique(radii))
    inside = next(x for x in balls if np.linalg.matrix_rank(values[:, x]) == len(values))
    nodes, weights = line[grid[:, inside]], shares[grid[:, inside]].prod(0)
    weights = weights / weights.sum()

    values, (lower, degrees) = _hermite(nodes, order + 1), lowered(width, order + 1)
    slopes = (degrees[..., None] * values[lower] * weights**0.5)[1:]
    fit = np.linalg.pinv(slopes.reshape(len(slopes), -1).T, 1e-10)
    integral = (values[1:].T @ fit).reshape(len(weights), width, -1) * weights**0.5
    return Rule(order, nodes, weights, integral)


def _hermite(z: Float[Any, "width ..."], degree: int) -> Float[Any, "terms ..."]:
    flat: Any = z.reshape(len(z), -1)
    values = products(powers(flat, degree, hermite=True), terms_up_to(len(z), degree))
    return values.reshape(-1, *z.shape[1:])
