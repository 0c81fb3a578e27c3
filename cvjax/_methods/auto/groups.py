"""Quantities go a few at a time, so that memory is bounded and one compilation serves all."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from cvjax._data.report import Report
from cvjax._data.sample import Sample
from cvjax._methods.auto.ensemble import Ensemble, Outcome
from cvjax._methods.auto.plan import Recipe, worth_keeping
from cvjax._methods.base import LeftOut
from cvjax._runtime.compile import compiled, compiled_quickly, is_rehearsal, is_traced
from cvjax._runtime.progress import counted

# Enough columns for matrix products to run at full speed, and few enough to stay near the cache.
_GROUP = 16


def over_groups(
    ensemble: Ensemble,
    recipes: list[Recipe],
    count: int,
    run: Callable[[Any, Any, set[str]], tuple[Outcome, PyTree]],
) -> tuple[PyTree, np.ndarray]:
    """Stack what `run(quantities, kept recipes, wanted blocks)` gives for each group.

    Group g takes every quantity whose index is g modulo the number of groups. So the first spans
    them all, and is the pilot: the others try only the recipes that helped it. The second result
    is where each quantity is, once the first two axes of the stack are joined.
    """
    groups = -(-count // _GROUP)
    size = min(_GROUP, 1 << (count - 1).bit_length())
    wanted = (np.arange(groups)[:, None] + groups * np.arange(size)).astype(np.int32)
    places = np.arange(count) % groups * size + np.arange(count) // groups
    places = places.astype(np.int32)
    wanted = np.where(wanted < count, wanted, wanted % count)

    def blocks(kept: np.ndarray) -> set[str]:
        return {name for recipe, keep in zip(recipes, kept) if keep for name in recipe.blocks}

    def pilot() -> tuple[Any, PyTree]:
        outcome, result = run(wanted[0], everything, blocks(everything))
        carries = tuple(recipe.carries for recipe in recipes)
        return worth_keeping(outcome.steps, carries) if groups > 1 else everything, result

    everything = np.ones(len(recipes), bool)
    if is_traced(ensemble.study):
        kept, first = pilot()
        if groups == 1:
            return _stacked([first]), places
        one = jax.checkpoint(lambda group: run(group, jnp.asarray(kept), blocks(everything))[1])
        rest = jax.lax.map(one, wanted[1:])
        return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest), places

    if is_rehearsal():
        return _stacked([pilot()[1]] * groups), places

    results, kept = [], everything
    for group in counted(wanted, "Controlling quantities", size):
        if results:
            result = run(group, kept, blocks(kept))[1]
        else:
            kept, result = pilot()
            kept = np.array(jax.device_get(kept))
        # Waiting keeps the queue short, so that memory is bounded and Ctrl-C is prompt.
        results.append(jax.block_until_ready(result))
    return _stacked(results), places


def _stacked(results: list[PyTree]) -> PyTree:
    # One program with a thousand arguments would take long to compile.
    chunks = [_stack(results[start : start + 32]) for start in range(0, len(results), 32)]
    return chunks[0] if len(chunks) == 1 else _join(chunks)


@compiled_quickly
def _stack(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


@compiled_quickly
def _join(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


@compiled
def take_values(sample: Sample, group: Int[Array, " k"]) -> Float[Array, "n columns"]:
    wanted = (group[:, None] * sample.targets + jnp.arange(sample.targets)).ravel()
    return (sample.raw_values[:, wanted] - sample.centre[wanted]) / sample.scale[wanted]


@compiled_quickly
def in_order(stacks: PyTree, places: Array) -> PyTree:
    return jax.tree.map(lambda stack: jax.lax.collapse(stack, 0, 2)[places], stacks)


@compiled_quickly
def left_out(tables: Array, places: Array, choices: Report) -> LeftOut:
    table = jnp.moveaxis(jax.lax.collapse(in_order(tables, places), 0, 2), 0, -1)
    return LeftOut(table[:-1, :-1], table[:-1, -1], table[-1, -1], choices)


def report(ensemble: Ensemble, recipes: list[Recipe], weights: Array, places: np.ndarray) -> Report:
    """Each member's weight, with whichever own controls. `"own"` is for those alone."""
    names = ["own" if r.member is None else ensemble.members[r.member].name for r in recipes]
    return _report(weights, places, tuple(names))


@compiled_quickly
def _report(stack: Float[Array, "groups recipes k targets"], places: Array, names: tuple) -> Report:
    weights = in_order(jnp.moveaxis(stack, 1, -1), places).reshape(-1, len(names))
    members = {name: weights @ (np.array(names) == name).astype(stack.dtype) for name in names}
    return Report(members={"plain": jnp.maximum(1 - weights.sum(1), 0)} | members)
