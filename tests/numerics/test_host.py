"""LAPACK through ctypes, against SciPy's own wrappers."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

from cvjax._numerics import host

LAYOUTS = st.sampled_from(["C", "F", "strided", "read-only"])
TYPES = st.sampled_from([np.float32, np.float64])


def stored(array, layout, dtype):
    if layout == "strided":
        return array.astype(dtype).repeat(2, 1)[:, ::2]
    array = np.array(array, dtype, order="C" if layout == "C" else "F")
    array.flags.writeable = layout != "read-only"
    return array


def positive(size):
    x = np.random.default_rng(size).normal(size=(size, 2 * size))
    return x @ x.T + np.eye(size)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(0, 20), LAYOUTS, TYPES, st.booleans())
def test_a_factor_and_its_inverse_in_any_layout(size, layout, dtype, overwrite):
    matrix = stored(positive(size), layout, dtype)
    factor = host.cholesky(matrix, overwrite)
    expected, kept = np.linalg.cholesky(positive(size)), np.tril if overwrite else np.asarray
    assert factor.dtype == dtype
    np.testing.assert_allclose(kept(factor), expected, atol=1e-4)
    inverse = host.invert_lower(stored(factor, layout, dtype), overwrite)
    np.testing.assert_allclose(kept(inverse), np.linalg.inv(expected), atol=1e-4)
    assert overwrite or (matrix == positive(size).astype(dtype)).all()


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.integers(1, 20), st.integers(0, 4), LAYOUTS, LAYOUTS, TYPES, TYPES, st.booleans())
def test_a_triangular_solve_in_any_layout(size, columns, first, second, one, other, transpose):
    lower = stored(positive(size), first, one)
    right = stored(np.random.default_rng(0).normal(size=(size, columns)), second, other)
    expected = linalg.solve_triangular(lower, right, int(transpose), lower=True)
    found = host.solve_lower(lower, right, transpose)
    assert found.dtype == np.result_type(one, other) and not np.shares_memory(found, right)
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("entry", [2.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_gives_nan(entry):
    assert np.isnan(host.cholesky(np.array([[1, entry], [entry, 1]]))[1, 1])
