"""Repeated rows, found by hashing: sorting would cost more than a whole fit."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from cvjax._runtime.arrays import added_at, namespace


def count_distinct(rows: Float[Array, "n d"], present: Bool[Array, " n"]) -> Int[Array, ""]:
    """The number of distinct rows among those present, nearly exact up to a few thousand."""
    bits = 20
    table = namespace(rows).zeros(2**bits, np.int32)
    counts = added_at(table, _hashes(rows) >> (32 - bits), present.astype(np.int32))
    return (counts > 0).sum(dtype=np.int32)


def first_occurrence(rows: Float[Array, "n d"], present: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each row, the first present row that equals it, or else itself. It takes n^2 steps."""
    xp, hashes = namespace(rows), _hashes(rows)
    first = xp.argmax((hashes[:, None] == hashes) & present, 1).astype(np.int32)
    return xp.where(
        present[first] & (rows[first] == rows).all(1), first, xp.arange(len(rows), dtype=np.int32)
    )


def _hashes(rows: Float[Array, "n d"]) -> UInt32[Array, " n"]:
    words = rows.ravel().view(np.uint32).reshape(len(rows), -1)
    odd = 2 * np.arange(words.shape[1], dtype=np.uint32) + 1
    # The multipliers are 2^32 over the golden ratio, and one from the finaliser of MurmurHash3.
    mixed = (words ^ (words >> 15)) * (odd * np.uint32(0x9E3779B1))
    return (mixed ^ (mixed >> 13)).sum(1, dtype=np.uint32) * np.uint32(0x85EBCA6B)
