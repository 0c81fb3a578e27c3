"""Join a member with a quantity's own controls, and blend the results one at a time.

Everything here is a table of residuals: see `Study.tabulate`. What corrects a fold is always chosen
from the other folds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cvjax._fits.problems import without_own_fold
from cvjax._methods.auto.echo import Left, products_without_echo
from cvjax._methods.auto.study import Columns, Study
from cvjax._numerics.linalg import epsilon, safe_divide, solve_small
from cvjax._runtime.compile import compiled, compiled_quickly


class Candidate(NamedTuple):
    """What a control leaves of each target, and its coefficients on all the own controls."""

    residuals: Float[Array, "fits k targets entries"]
    slopes: Float[Array, "fits k targets own"]


class Step(NamedTuple):
    """For the fit to all folds: a candidate's weight, and the factor by which the error fell."""

    weight: Float[Array, "k targets"]
    gain: Float[Array, "k targets"]


@compiled
def regress(
    batch_weights: Float[Array, "folds batches"],
    left: tuple[Left, ...],
    raw: tuple[Array, ...],
    penalties: Float[Array, " q"],
    placement: Float[Array, "placed own"],
    carried: Float[Array, "fits k targets own"] | None,
) -> Candidate:
    """Regress what a member leaves of the targets on what it leaves of some own controls.

    That is the joint fit of both (Frisch and Waugh, 1933), with no new factorisation.

    Args:
        left: What it leaves of the targets, and then of each block of controls.
        raw: The tables of the controls before the member was taken out, which give their sizes.
        penalties: For each, a ridge in units of its size over the draws. Infinity leaves it out.
        placement: Where the controls stand among all the own ones.
        carried: If the last controls are combinations of own ones, their coefficients.
    """
    targets, count = left[0].table, left[0].table.shape[2]
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts, 2).astype(targets.dtype), *left)
    own = both.table[:, :, count:]
    if both.echo is None:
        centred = _centred(both.table, batch_weights)
        products = without_own_fold(centred @ centred.mT)
    else:
        products = products_without_echo(both, batch_weights)
    used = jnp.isfinite(penalties)
    gram = products[..., count:, count:] * (used & used[:, None])
    sizes = jnp.concatenate([(table[..., :-1] ** 2).sum((0, 3)) for table in raw], 1)
    share = jnp.where(used, penalties, 1).astype(own.dtype) * (batch_weights**2).sum()
    # The second part leaves out what the member has already explained to within rounding.
    rounding = 100 * epsilon(own) * (jnp.diagonal(gram, axis1=2, axis2=3) + 1e-4 * sizes)
    ridge = jax.lax.stop_gradient(jnp.where(sizes > 0, share * sizes + rounding, 1))
    system = gram + ridge[..., None] * jnp.eye(len(used), dtype=own.dtype)
    slopes = solve_small(system, products[..., count:, :count] * used[:, None]).mT
    placed = slopes[..., : len(placement)] @ placement.astype(own.dtype)
    if carried is not None:
        placed += slopes[..., len(placement) :] @ carried
    return Candidate(targets - slopes @ own, placed)


@compiled
def blend(
    batch_weights: Float[Array, "folds batches"],
    old: Candidate,
    new: Candidate,
    allowed: Bool[Array, ""],
) -> tuple[Candidate, Step]:
    """The convex blend that varies least (Breiman, 1996).

    With residuals a and b, the weight of b is a . (a - b) / |a - b|^2, clipped to [0, 1].
    """
    a, b = (_errors(jax.lax.stop_gradient(x.residuals), batch_weights) for x in (old, new))
    usable = allowed & jnp.isfinite((b**2).sum((0, 3)))
    b = jnp.where(usable[..., None], b, a)
    towards, away = (
        jnp.maximum(without_own_fold((x * (x - y)).sum(-1)), 0) for x, y in ((a, b), (b, a))
    )
    # Each weight has its own quotient, since 1 - w loses the digits of a huge gain.
    weight = safe_divide(towards, towards + away)[..., None]
    rest = jnp.where(weight > 0, safe_divide(away, towards + away)[..., None], 1)
    mixed = jax.tree.map(lambda x, y: rest * x + weight * jnp.where(weight > 0, y, 0), old, new)
    before, after = ((x**2).sum((0, 3)) for x in (a, rest[-1] * a + weight[-1] * b))
    floor = epsilon(a) ** 2 * jax.lax.stop_gradient(batch_weights**2).sum()
    return mixed, Step(weight[-1, ..., 0], (before + floor) / (after + floor))


@compiled_quickly
def shrink(
    batch_weights: Float[Array, "folds batches"], plain: Array, blended: Candidate
) -> tuple[Candidate, Float[Array, "k targets"]]:
    """With an estimated gain of g, give a share 1 / g^2 back to the plain mean, and say how much.

    A small gain is the likeliest to be chance, and part of the step keeps most of a real one.
    """
    before, after = (
        without_own_fold((_errors(jax.lax.stop_gradient(x), batch_weights) ** 2).sum(-1))
        for x in (plain, blended.residuals)
    )
    doubt = jnp.clip(safe_divide(after, before), 0, 1)[..., None] ** 2
    residuals = doubt * plain + (1 - doubt) * blended.residuals
    return Candidate(residuals, (1 - doubt) * blended.slopes), doubt[-1, ..., 0]


@compiled
def carry(
    study: Study, blocks: tuple[Columns, ...], placement: Array, slopes: Array
) -> tuple[Columns, Array]:
    """The own part of a blend, as one control for each target, and its coefficients."""
    placement = placement.astype(slopes.dtype)
    placed = jax.lax.stop_gradient(slopes) @ placement.T
    slopes = placed[:-1]
    values, sums, start = 0, 0, 0
    for block in blocks:
        mine = slopes[..., start : (start := start + block.values.shape[2])]
        values, sums = (
            values + mine.astype(block.values.dtype) @ block.values,
            sums + mine @ block.table[:-1, ..., :-1],
        )
    columns = Columns(jnp.asarray(values, slopes.dtype), study.tabulate(jnp.asarray(sums)))
    return columns, placed @ placement


def _centred(table: Array, batch_weights: Array) -> Float[Array, "folds k q batches"]:
    sums = table[:-1, ..., :-1]
    return sums - batch_weights[:, None, None] * sums.sum((0, 3))[..., None]


def _errors(table: Array, batch_weights: Array) -> Float[Array, "folds k targets entries"]:
    means = table[:-1, ..., -1:]
    centred = _centred(table, jax.lax.stop_gradient(batch_weights))
    # A member that can imitate a constant has small residuals and an unsteady mean. So the
    # jackknife of its mean counts as error too, as it does in the error bar.
    return jnp.concatenate([centred, means - means.mean(0)], -1)
