"""Elastic nets along a falling penalty, each started from the last."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cvjax._data.folds import sums_without
from cvjax._fits.problems import DenseProblem, Problem, Screened
from cvjax._fits.proximal import Iterate, at_zero, minimise
from cvjax._numerics.linalg import epsilon

# Each penalty is this share of the last: about 4.5 to a decade.
_RATIO = 0.6
# The search ends after this many penalties with no real fall in the validation error.
_PATIENCE = 3
# The length of the default path of glmnet (Friedman et al., 2010).
_LONGEST = 100
# A penalty is not known to within a few percent, so a path need not be solved more closely.
_LOOSE = 0.05
# A given penalty is solved this closely. The error in the estimate can be 100 times as large.
_TIGHT = 1e-12
# A LASSO uses at most one column for each draw, but different folds use different columns. So a
# problem is first solved on this many columns for each draw, if that is at most a quarter of all
# the columns.
_SCREENED = 5
# glmnet ends a path once the fit leaves this share of the variance on the draws that it saw.
_NEARLY_EXACT = 1e-3


class Chosen(NamedTuple):
    """Standardised coefficients, with the penalty in the units of the user's integrands."""

    beta: Float[Array, "fits k p"]
    penalty: Float[Array, "fits k 1"]
    converged: Bool[Array, "fits k 1"]


class RegularisationPath(NamedTuple):
    """One elastic net at any penalty. `scale` is the unit of each integrand."""

    problem: Problem
    scale: Float[Array, "k 1"]
    l1_ratio: float
    max_steps: int

    def solve(
        self, start: Iterate, penalty: Array, tolerance: Array | float, skip: Array
    ) -> tuple[Iterate, Array]:
        l1, l2 = penalty * self.l1_ratio / self.scale, penalty * (1 - self.l1_ratio)
        problem, settings = self.problem, (l1, l2, tolerance, self.max_steps, skip)

        # The strong rule (Tibshirani et al., 2012) keeps the columns whose gradient was nearest the
        # last penalty. Shapes are static, so we keep a fixed number, the active ones first.
        def screened(_: Any, start: Iterate) -> Iterate:
            assert isinstance(problem, DenseProblem)
            gradient = jnp.abs(problem.cross - problem.hessian(start.beta))
            ranks = (gradient + (start.beta != 0)).max(0)
            columns, rows = jax.lax.top_k(ranks, kept)[1], jnp.arange(len(ranks))[:, None]
            few = start._replace(beta=start.beta[:, rows, columns])
            few, _ = minimise(Screened(problem, columns), few, *settings)
            beta = jnp.zeros_like(start.beta).at[:, rows, columns].set(few.beta)
            return few._replace(beta=jnp.where(skip, start.beta, beta))

        kept = _SCREENED * len(problem.design) if isinstance(problem, DenseProblem) else 0
        if 0 < 4 * kept <= len(problem.unit) and self.l1_ratio == 1:
            start = jax.lax.fori_loop(0, 2, screened, start)
        # This checks the optimality conditions on every column, and mends any that fail.
        return minimise(problem, start, *settings)

    def interpolates(self, beta: Array, error: Array) -> Array:
        """Whether the fit to all draws is nearly exact on them, and `error` is 100 times worse.

        A smaller penalty would then only cost time. If the held-out `error` is nearly zero too, the
        search goes on, since the gain is still growing.
        """
        if not isinstance(self.problem, DenseProblem):
            return jnp.zeros_like(error, bool)
        left = self.problem.training_error(beta[-1])[:, None]
        return (left < _NEARLY_EXACT) & (100 * left < error)

    def top(self) -> Float[Array, "k 1"]:
        """A penalty at which every coefficient is zero, or nearly."""
        largest = jnp.abs(self.problem.cross[-1]).max(-1, keepdims=True) * self.scale
        empty = largest / max(self.l1_ratio, 1e-30)
        return empty if self.l1_ratio == 1 else jnp.minimum(empty, 100 / (1 - self.l1_ratio))

    def exhausted(self, penalty: Array) -> Array:
        """Whether the penalty is so small that rounding hides what it does to the error."""
        pull = penalty * (self.l1_ratio / self.scale + 1 - self.l1_ratio)
        return ~(pull > 0.1 * epsilon(self.scale) ** 0.5)

    def blank(self) -> Chosen:
        beta = at_zero(self.problem).beta
        ones = jnp.ones_like(beta[..., :1])
        return Chosen(beta, ones * self.top(), ones > 0)


def at_penalty(path: RegularisationPath, penalty: Array) -> Chosen:
    """Solve closely at a given penalty, after a few larger ones."""
    stages = 6
    target = jnp.broadcast_to(penalty, path.scale.shape).astype(path.scale.dtype)
    top = jnp.maximum(path.top(), target)
    ratio = jnp.where(top > 0, jnp.maximum(target / top, 1e-6), 1) ** (1 / stages)

    def stage(index: Array, state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        last = index == stages
        current = jnp.where(last, target, top * ratio ** index.astype(top.dtype))
        tolerance = jnp.where(last, _TIGHT, _LOOSE).astype(top.dtype)
        return path.solve(state[0], current, tolerance, jnp.array(False))

    start = at_zero(path.problem), path.blank().converged
    iterate, converged = jax.lax.fori_loop(jnp.array(1), jnp.array(stages + 1), stage, start)
    return Chosen(iterate.beta, jnp.broadcast_to(target, converged.shape), converged)


class _PathSearch(NamedTuple):
    """How far down the path the search is. `earlier` is the solution before `iterate`."""

    stage: Array
    iterate: Iterate
    earlier: Float[Array, "fits k p"]
    penalty: Float[Array, "k 1"]
    stalls: Array
    least_error: Float[Array, "fits k 1"]
    best: Chosen


def cross_validated(path: RegularisationPath) -> Chosen:
    """Lower each integrand's penalty until its validation error stops falling."""

    def judge(beta: Array) -> Array:
        return sums_without(path.problem.errors(beta))[..., None]

    def finished(state: _PathSearch) -> Array:
        return (state.stalls >= _PATIENCE) | path.exhausted(state.penalty)

    def unfinished(state: _PathSearch) -> Array:
        return (state.stage < _LONGEST) & ~finished(state).all()

    def lower(state: _PathSearch) -> _PathSearch:
        skip, penalty, least = finished(state), state.penalty * _RATIO, state.least_error
        # The path is piecewise linear in the penalty, until a coefficient reaches zero.
        last = state.iterate.beta
        guess = last + _RATIO * (last - state.earlier)
        start = Iterate(jnp.where(guess * last > 0, guess, 0), state.iterate.curvature)
        iterate, converged = path.solve(start, penalty, _LOOSE, skip)
        # The path is nearly straight, so interpolate it halfway between two penalties.
        halfway = (iterate.beta + last) / 2
        between, here = jax.vmap(judge)(jnp.stack([halfway, iterate.beta]))
        error, back = jnp.minimum(between, here), between < here
        better = (error < least) & ~skip
        at = jnp.where(back, (penalty + state.penalty) / 2, penalty)
        found = Chosen(jnp.where(back, halfway, iterate.beta), at, converged)
        best = Chosen(*(jnp.where(better, new, old) for new, old in zip(found, state.best)))
        # Under a heavy ridge the error has not begun to fall, so do not count that as a stall.
        moving = (error[-1] < 0.99 * least[-1]) | (penalty * (1 - path.l1_ratio) > 1)
        overfitted = error[-1] > 1.05 * least[-1]
        stalls = jnp.where(moving & ~skip, 0, state.stalls + 1 + overfitted)
        stalls = jnp.where(path.interpolates(iterate.beta, error[-1]), _PATIENCE, stalls)
        least = jnp.where(better, error, least)
        return _PathSearch(state.stage + 1, iterate, last, penalty, stalls, least, best)

    iterate, top = at_zero(path.problem), path.top()
    stalls, error = jnp.zeros(top.shape, int), judge(iterate.beta)
    state = _PathSearch(jnp.array(0), iterate, iterate.beta, top, stalls, error, path.blank())
    return jax.lax.while_loop(unfinished, lower, state).best


def with_active_between(path: RegularisationPath, fewest: int, most: int) -> Chosen:
    """Halve the penalty until `fewest` controls are active, and bisect if over `most` are."""

    def unfinished(state: tuple) -> Array:
        return (state[0] < _LONGEST) & ~state[-1].all()

    def search(state: tuple) -> tuple:
        count, iterate, old, too_low, too_high, done = state
        penalty = jnp.where(too_low > 0, jnp.sqrt(too_low) * jnp.sqrt(too_high), too_high / 2)
        iterate, converged = path.solve(iterate, penalty, _LOOSE, done)
        active = (iterate.beta != 0).sum(-1, keepdims=True)
        found = Chosen(iterate.beta, penalty, converged)
        return (
            count + 1,
            iterate,
            Chosen(*(jnp.where(done, before, now) for before, now in zip(old, found))),
            jnp.where(active > most, penalty, too_low),
            jnp.where(active < fewest, penalty, too_high),
            done | ((fewest <= active) & (active <= most)) | path.exhausted(penalty),
        )

    blank = path.blank()
    state = jnp.array(0), at_zero(path.problem), blank, 0 * blank.penalty, blank.penalty
    return jax.lax.while_loop(unfinished, search, (*state, ~blank.converged))[2]
