"""For each draw, a control that takes a function F nearly to its mean given g.

Here g is the coordinates in no block. Given g, fit ZV-CV (Mira et al., 2013) to each block b, with
nodes in place of draws. With c the controls, H their centred values at the nodes and W the weights,
the corrected value is

    F - c(b)' inv(H' W H) H' W F(nodes).

The nodes depend on g alone, so the control has mean zero given g, however poor they are and even if
the blocks are not independent. The formula needs F as each block moves alone, and there may be
thousands of blocks. But those values follow from F's gradients at the nodes, and one gradient
covers every block. So the corrected value is computed as

    F(x) + sum_k grad F(x_k) . v_k,

where x_k has each block at its node k, and v_k is linear in c(b). So F costs one derivative a node.

The arrays are NumPy's in an eager call, and JAX's in `compiled.py`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cvjax._blocks.differences import Differenced, Sloped
from cvjax._blocks.gaussians import Gaussian, Start, fit_gaussians, on_points, part, placed
from cvjax._blocks.rule import Rule, richest_rule
from cvjax._blocks.small import cholesky, solve, times
from cvjax._blocks.structure import Blocks
from cvjax._runtime.arrays import namespace, set_at

# The most nodes in a rule. For blocks of two coordinates, these allow order 2 and order 4.
_FEW_NODES, _MANY_NODES = 9, 21
# A block with a smaller `_misfit` counts as Gaussian, since order 2 already gains 10,000.
GAUSSIAN = 1e-4
# Scales the ridge in `_tangents`. Any value from 0.01 to 0.1 does about as well. With 0, single
# draws were off by 200 sd.
_RIDGE = 0.03
# With e^2 the `_misfit`, a block departs from a Gaussian by a series in powers of e z, so
# polynomials say nothing past z = 1 / e. They level off at this many times 1 / e, which left a
# third of the variance in Poisson and logistic blocks.
_REACH = 1.2


class Quadrature(NamedTuple):
    """A rule for each group of blocks, and how many Newton steps place its nodes."""

    blocks: Blocks
    rules: list[Rule]
    steps: int

    @classmethod
    def of(
        cls, score: Differenced, blocks: Blocks, draws: Float[Any, "m d"], start: Start
    ) -> "Quadrature":
        """Gaussian blocks get one step and few nodes, others more. `draws` serve to test them."""
        few = cls(blocks, [richest_rule(len(x), _FEW_NODES) for x in blocks.groups], 1)
        gaussians = fit_gaussians(score.function, blocks, draws, start, few.steps)
        scores = on_points(score.function, few.points(gaussians, draws))
        parts = zip(few.rules, gaussians, blocks.groups)
        misfits = [_misfit(rule, x.score(part(scores, group))).max(1) for rule, x, group in parts]
        if np.median(np.max(misfits, 0)) < GAUSSIAN:
            return few
        return cls(blocks, [richest_rule(len(x), _MANY_NODES) for x in blocks.groups], 2)

    @property
    def nodes(self) -> int:
        return max(len(rule.weights) for rule in self.rules)

    @property
    def cost(self) -> int:
        """How many scores it takes to correct one draw."""
        return 2 * self.steps * len(self.blocks.groups[-1]) + 2 * self.nodes + 1

    def points(self, gaussians: list[Gaussian], draws: Any) -> Float[Any, "k m d"]:
        return placed(self.blocks, gaussians, [rule.nodes for rule in self.rules], draws)


class Correction:
    """The conditional control at a batch of draws, which `of` applies to any function.

    Attributes:
        points: The draws. A row that was not drawn has its blocks at their centres.
        misfit: For each draw, the `_misfit` of its least Gaussian block.
        narrowing: For each draw, the largest ratio of a block's sd in `start` to its fitted sd.
        own: For each group, the draws' standard coordinates, and their scores.
        scores: The corrected scores of g. Their mean given g is the score of g's marginal.
    """

    def __init__(
        self,
        score: Sloped,
        quadrature: Quadrature,
        draws: Float[Any, "m d"],
        drawn: Bool[Any, " m"],
        start: Start,
        signs: Float[Any, " m"],
    ) -> None:
        """`start` must come from other draws. A row that was not `drawn` gives only its g.

        The random `signs` flip the finite differences, so that their leading error has mean zero.
        """
        self.blocks, rules, steps = self._quadrature = quadrature
        xp, groups, rest = namespace(draws), self.blocks.groups, self.blocks.rest
        self.gaussians = fit_gaussians(score.function, self.blocks, draws, start, steps)
        centres = placed(
            self.blocks, self.gaussians, [np.zeros((len(x), 1)) for x in groups], draws
        )
        self.points = draws = xp.where(drawn[:, None], draws, centres[0])
        points = quadrature.points(self.gaussians, draws)
        here, there = score.function(draws), on_points(score.function, points)
        sizes = (
            xp.einsum("aa...->a...", x.factor) * part(start[1][None], group)
            for x, group in zip(self.gaussians, groups)
        )
        self.narrowing = xp.stack([x.max((0, 1, 3)) for x in sizes]).max(0)
        self.own = [
            (x.position(part(draws[None], group))[:, 0], x.score(part(here[None], group))[:, 0])
            for x, group in zip(self.gaussians, groups)
        ]
        self.misfit = np.zeros(len(draws))
        tangents, size = xp.zeros(points.shape), np.ones(len(draws))
        for rule, gaussian, group, own in zip(rules, self.gaussians, groups, self.own):
            scores = gaussian.score(part(there, group))
            self.misfit = xp.maximum(self.misfit, _misfit(rule, scores).max(1))
            v = _tangents(rule, own, scores)
            size = xp.maximum(size, abs(v).max((0, 1, 3)))
            v = solve(gaussian.factor, v, transposed=True)
            tangents = set_at(tangents, np.s_[: v.shape[1], :, group], xp.moveaxis(v, 0, 2))
        self._size = (signs * size)[:, None]
        # The directions are the largest array kept, so they are float32. Rounding has mean zero.
        self._directions = (tangents / self._size).astype(np.float32)
        self.scores = here[:, rest] + self._sum(score.entries(rest), points, there[..., rest])

    def of(self, function: Sloped) -> Float[Any, "m c"]:
        """What to add to the function's values. It is zero if they are not finite at some node."""
        points = self._quadrature.points(self.gaussians, self.points)
        return self._sum(function, points, on_points(function.function, points))

    def _sum(self, function: Sloped, points: Any, values: Any) -> Any:
        total = function.slopes(points, values, self._directions, self.narrowing).sum(0)
        xp = namespace(total)
        return xp.where(xp.isfinite(total), total * self._size, 0)


def _tangents(
    rule: Rule, own: tuple[Any, Any], scores: Float[Any, "width _ m count"]
) -> Float[Any, "width k m count"]:
    """The v_k, from z and the scores at the draws (`own`), and the `scores` at the nodes.

    All are in the blocks' standard coordinates.
    """
    xp, at_nodes = namespace(scores), scores[:, : len(rule.weights)]
    misfit = xp.clip(_misfit(rule, at_nodes), np.finfo(float).eps, 1)
    reach = _REACH / xp.sqrt(misfit)
    controls = rule.controls(rule.nodes[..., None, None], at_nodes, reach)
    controls -= xp.einsum("k,pk...->p...", rule.weights, controls)[:, None]
    weighted = controls * rule.weights[:, None, None]
    gram = xp.einsum("pk...,qk...->pq...", weighted, controls)
    # If a block is e from Gaussian, the coefficients of degree j are about e^(j - 1), and the
    # polynomials miss about e^order. The ridge goes as (miss / coefficient)^2, so it is 0 at e = 0.
    for j, degree in enumerate(rule.degrees):
        gram = set_at(gram, (j, j), gram[j, j] * (1 + _RIDGE * misfit ** (rule.order + 1 - degree)))
    # For a standard normal each pivot is at least 1. Flat scores can make one zero.
    root = cholesky(gram, 1e-7)
    fit = solve(root, solve(root, rule.controls(*own, reach)), transposed=True)
    shares = times(weighted.swapaxes(0, 1), fit)
    return -xp.tensordot(rule.integral, xp.where(xp.isfinite(shares), shares, 0), (0, 0))


def _misfit(rule: Rule, scores: Float[Any, "width k m count"]) -> Any:
    """e^2: the mean squared gap between the scores at the nodes and a standard normal's."""
    gaps = scores[:, : len(rule.weights)] + rule.nodes[..., None, None]
    return namespace(gaps).einsum("k,ak...->...", rule.weights, gaps**2)
