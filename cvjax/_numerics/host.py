"""Factorisations and solves of NumPy arrays, during which other threads can run.

SciPy's Python wrappers of LAPACK hold the interpreter's lock, so the fits of different folds would
take turns. Its Cython interface has the same routines as C functions, and ctypes drops the lock
around those. LAPACK stores a matrix column by column, and reads only the triangle that it is told.
"""

import ctypes
import functools
import importlib
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

Matrix = Float[np.ndarray, "p p"]


def cholesky(matrix: Matrix, overwrite: bool = False) -> Matrix:
    """The lower factor, or NaN. With `overwrite`, its upper triangle keeps the matrix's entries."""
    factor = _in_columns(matrix.T) if overwrite else _lower_triangle(matrix.T)
    return factor * np.nan if _lapack("potrf", b"L", len(factor), factor) else factor


def invert_lower(lower: Matrix, overwrite: bool = False) -> Matrix:
    inverse = _in_columns(lower) if overwrite else _lower_triangle(lower)
    _lapack("trtri", b"L", b"N", len(inverse), inverse)
    return inverse


def solve_lower(lower: Matrix, right: np.ndarray, transpose: bool = False) -> np.ndarray:
    assert lower.shape == (len(right),) * 2 and right.ndim == 2
    dtype = np.result_type(lower, right, np.float32)
    # Solve a wide `right` as x' op(L)' = b'. Its rows are then LAPACK's columns, so it need not be
    # rearranged.
    flipped = len(right) <= 8 * right.shape[1]
    solution = np.array(right.T if flipped else right, dtype, order="F")
    options = b"R" if flipped else b"L", b"L", b"T" if transpose != flipped else b"N", b"N"
    matrices = _in_columns(lower.astype(dtype, copy=False)), solution
    _call("blas", "trsm", *options, *solution.shape, np.ones((), dtype), *matrices)
    return solution.T if flipped else solution


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return right * np.nan
        return np.stack([solve(a, b) for a, b in zip(matrix, right)])


def solve_among(matrix: np.ndarray, right: np.ndarray, used: np.ndarray) -> np.ndarray:
    at, solution = np.flatnonzero(used), np.zeros_like(right)
    solution[..., at, :] = solve(matrix[..., at[:, None], at], right[..., at, :])
    return solution


def eigh(matrix: Matrix) -> Any:
    return np.linalg.eigh(matrix) if np.isfinite(matrix).all() else (matrix[0] * np.nan, matrix)


def _in_columns(matrix: Matrix) -> Matrix:
    assert matrix.shape == (len(matrix),) * 2
    return np.require(matrix, requirements=["F", "ALIGNED", "WRITEABLE"])


def _lower_triangle(matrix: Matrix) -> Matrix:
    triangle = np.zeros(matrix.shape, matrix.dtype, order="F")
    _call("lapack", "lacpy", b"L", *matrix.shape, _in_columns(matrix), triangle)
    return triangle


def _lapack(name: str, *arguments: Any) -> bool:
    """Call a LAPACK routine, and return whether it failed."""
    info = np.zeros((), np.int64)
    _call("lapack", name, *arguments, info)
    return bool(info)


def _call(library: str, name: str, *arguments: Any) -> None:
    """Call a routine with each argument by reference, and each matrix's column length after it.

    An integer of 64 bits also reads as the one of 32 that most builds expect.
    """
    references, dtypes = [], set()
    for x in arguments:
        if isinstance(x, np.ndarray):
            references.append(ctypes.c_void_p(x.ctypes.data))
            if x.ndim:
                dtypes.add(x.dtype.str)
                references.append(ctypes.byref(ctypes.c_int64(max(len(x), 1))))
        else:
            references.append(x if isinstance(x, bytes) else ctypes.byref(ctypes.c_int64(x)))
    (dtype,) = dtypes
    _routine(library, {"<f4": "s", "<f8": "d"}[dtype] + name)(*references)


@functools.cache
def _routine(library: str, name: str) -> Any:
    module = importlib.import_module(f"scipy.linalg.cython_{library}")
    found = scipy.LowLevelCallable.from_cython(module, name)
    signature = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address_in = signature(("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.CFUNCTYPE(None)(address_in(found.function, found.signature.encode()))
