"""Linear algebra on very many tiny matrices. They lie along the last axes, which vectorises."""

from typing import Any

import numpy as np
from jaxtyping import Float

from cvjax._runtime.arrays import namespace, set_at


def times(matrix: Float[Any, "a b ..."], vector: Float[Any, "b ..."]) -> Float[Any, "a ..."]:
    if namespace(matrix, vector) is np:
        return np.einsum("ab...,b...->a...", matrix, vector)
    # XLA fuses this, where a batch of tiny products would each be a call.
    return (matrix * vector).sum(1)


def cholesky(matrix: Float[Any, "p p ..."], least: float) -> Float[Any, "p p ..."]:
    """The lower Cholesky factor. Each squared pivot p is replaced by max(|p|, `least`)."""
    xp = namespace(matrix)
    factor = xp.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - times(factor[j:, :j], factor[j, :j])
        pivot = xp.sqrt(xp.maximum(abs(column[0]), least))
        factor = set_at(set_at(factor, (j, j), pivot), np.s_[j + 1 :, j], column[1:] / pivot)
    return factor


def solve(
    factor: Float[Any, "p p ..."], right: Float[Any, "p ..."], transposed: bool = False
) -> Float[Any, "p ..."]:
    """Solve with a lower triangular `factor`, or with its transpose."""
    if transposed:
        return solve(factor[::-1, ::-1].swapaxes(0, 1), right[::-1])[::-1]
    shape = np.broadcast_shapes(factor.shape[2:], right.shape[1:])
    found = namespace(factor, right).empty((len(right), *shape))
    for j in range(len(right)):
        rest = right[j] - times(factor[j : j + 1, :j], found[:j])[0]
        found = set_at(found, j, rest / factor[j, j])
    return found
