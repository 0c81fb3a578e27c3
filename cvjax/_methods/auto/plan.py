"""Which candidates to try for each group of quantities, and which a pilot shows to be useless."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from cvjax._methods.auto.members import Member
from cvjax._methods.auto.stacking import Step
from cvjax._runtime.compile import compiled_quickly

# Taking a member out of one column costs about 2.5 n p operations. While n p, and n p times the
# number of quantities, are below these, a member is joined with every own control. That is about a
# third of a second on two cores. Up to the last bound, it is joined with those in `own.Moments`.
_NARROW, _JOIN_ALL, _JOIN_MOMENTS = 1.7e6, 1e8, 8e8
# The residuals of a member with p controls span only n - p dimensions. Own controls that came close
# to filling those would fit the left-out fold too, and its residuals would mean nothing.
_DRAWS_PER_OWN_CONTROL = 5


class Recipe(NamedTuple):
    """A member, by its place or None for the plain mean, and the own controls to join it with.

    Attributes:
        blocks: The names of those.
        leading: How many of them to use, or None for all.
        carries: Whether to add the own part of the blend so far, as one control. That is the cheap
            way to join a large member with everything.
        ridge: What to multiply their penalties by.
    """

    member: int | None
    blocks: tuple[str, ...]
    leading: int | None = None
    carries: bool = False
    ridge: float = 1.0


def recipes(
    members: Sequence[Member], draws: int, rows: int, quantities: int, variants: dict[Recipe, int]
) -> list[Recipe]:
    """`variants` are the ways to join a member with own controls, and how many each has.

    The first names the block that suits every member, and uses none of it.
    """

    def possible(member: int | None, size: float) -> list[Recipe]:
        room = (draws - size) / _DRAWS_PER_OWN_CONTROL
        return [v._replace(member=member) for v, count in variants.items() if count <= room]

    joint, late = possible(None, 0)[1:], []
    for place, member in enumerate(members):
        work = rows * member.size
        if work <= _NARROW and work * quantities <= _JOIN_ALL:
            each = possible(place, member.freedom)
            joint += [recipe for recipe in each if member.bends or "bent" not in recipe.blocks]
        else:
            blocks = next(iter(variants)).blocks if work * quantities <= _JOIN_MOMENTS else ()
            late.append(Recipe(place, blocks, carries=True))
    return joint + late


@compiled_quickly
def worth_keeping(steps: list[Step], carries: tuple[bool, ...]) -> Bool[Array, " recipes"]:
    """The recipes that lowered the pilot's errors, and that no later one made redundant.

    Lowering means by 4% on average, or by a third for some integrand. A recipe that carries the
    blend builds on the earlier ones, and so replaces none.
    """
    weights, gains = (jnp.stack(parts).reshape(len(steps), -1) for parts in zip(*steps))
    helps = (jnp.log(gains).mean(1) > 0.04) | (gains.max(1) > 1.5)
    left = 1 - weights * (helps & ~np.array(carries))[:, None]
    later = jnp.cumprod(jnp.concatenate([left[1:], jnp.ones_like(left[:1])])[::-1], 0)[::-1]
    return helps & ((weights * later).max(1) > 0.2)
