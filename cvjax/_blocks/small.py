"""Linear algebra on very many tiny matrices. They lie along the last axes, so NumPy vectorises."""

import numpy as np
from jaxtyping import Float


def times(
    matrix: Float[np.ndarray, "a b ..."], vector: Float[np.ndarray, "b ..."]
) -> Float[np.ndarray, "a ..."]:
    return np.einsum("ab...,b...->a...", matrix, vector)


def cholesky(matrix: Float[np.ndarray, "p p ..."], least: float) -> Float[np.ndarray, "p p ..."]:
    """The lower factor. A pivot counts by its size, and as at `least` this."""
    factor = np.zeros_like(matrix)
    for j in range(len(matrix)):
        column = matrix[j:, j] - times(factor[j:, :j], factor[j, :j])
        factor[j, j] = np.sqrt(np.maximum(abs(column[0]), least))
        factor[j + 1 :, j] = column[1:] / factor[j, j]
    return factor


def solve(
    factor: Float[np.ndarray, "p p ..."],
    right: Float[np.ndarray, "p ..."],
    transposed: bool = False,
) -> Float[np.ndarray, "p ..."]:
    """Solve with a lower triangular `factor`, or with its transpose."""
    if transposed:
        return solve(factor[::-1, ::-1].swapaxes(0, 1), right[::-1])[::-1]
    found = np.empty((len(right), *np.broadcast_shapes(factor.shape[2:], right.shape[1:])))
    for j in range(len(right)):
        found[j] = (right[j] - times(factor[j : j + 1, :j], found[:j])[0]) / factor[j, j]
    return found
