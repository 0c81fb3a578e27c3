"""Repeated rows, found by hashing: sorting would cost more than a whole fit."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32


def count_distinct(rows: Float[Array, "n d"], present: Bool[Array, " n"]) -> Int[Array, ""]:
    """The number of distinct rows among those present, nearly exact up to a few thousand."""
    bits = 20
    table = jnp.zeros(2**bits, jnp.int32)
    occupied = table.at[_hashes(rows) >> (32 - bits)].max(present.astype(jnp.int32))
    return occupied.sum(dtype=jnp.int32)


def first_occurrence(rows: Float[Array, "n d"], present: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each row, the first present row that equals it, or else itself. It takes n^2 steps."""
    hashes, own = _hashes(rows), jnp.arange(len(rows), dtype=jnp.int32)
    first = jax.lax.argmax((hashes[:, None] == hashes) & present, 1, jnp.int32)
    return jnp.where(present[first] & (rows[first] == rows).all(1), first, own)


def _hashes(rows: Float[Array, "n d"]) -> UInt32[Array, " n"]:
    words = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(rows), jnp.uint32)
    words = words.reshape(len(rows), -1)
    odd = 2 * jnp.arange(words.shape[1], dtype=jnp.uint32) + 1
    # The multipliers are 2^32 over the golden ratio, and one from the finaliser of MurmurHash3.
    mixed = (words ^ (words >> 15)) * (odd * jnp.uint32(0x9E3779B1))
    return (mixed ^ (mixed >> 13)).sum(1, dtype=jnp.uint32) * jnp.uint32(0x85EBCA6B)
