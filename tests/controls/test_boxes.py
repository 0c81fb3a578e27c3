import numpy as np
import pytest
from scipy import special

from cvjax import controls
from cvjax.controls._boxes import _count, _terms

# Leluc et al. (2021), at total degrees 1, 3, 5, 10 and 12. They print 3,001 for comb(15, 5) - 1.
SIZES = {
    (3, 12): [3, 19, 55, 285, 454],
    (5, 10): [5, 55, 251, 3002, 6157],
    (8, 3): [8, 164, 1214, 20993, 36813],
}


@pytest.mark.parametrize("d, cap", SIZES)
def test_sizes(d, cap):
    for degree, size in zip((1, 3, 5, 10, 12), SIZES[d, cap]):
        assert len(_terms(d, degree, cap, d)) == _count(d, degree, cap, d) == size
    assert controls.legendre(np.zeros((2, 12)), 15, 10, interactions=2).shape == (2, 5730)


def test_legendre_matches_scipy():
    x = np.linspace(-1, 3, 9)
    expected = special.eval_legendre(np.arange(1, 6), (x[:, None] - 1) / 2)
    np.testing.assert_allclose(controls.legendre(x, 5, low=-1, high=3), expected, atol=1e-14)


def test_fourier_is_orthonormal_with_mean_zero():
    grid = np.stack(np.meshgrid(*[np.arange(12) / 12] * 2), -1).reshape(-1, 2)
    columns = controls.fourier(grid, 4)
    np.testing.assert_allclose(columns.mean(0), 0, atol=1e-14)
    np.testing.assert_allclose(columns.T @ columns / 144, np.eye(14), atol=1e-14)


@pytest.mark.parametrize("bad", [1.5, np.nan])
def test_a_draw_outside_the_box(bad):
    with pytest.raises(ValueError, match="outside the box.*row 1"):
        controls.legendre([0.5, bad], 2)
