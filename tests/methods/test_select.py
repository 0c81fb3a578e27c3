import jax.numpy as jnp
import numpy as np
import pytest

import cvjax
from tests.helpers import normal, unchecked


def test_automatic_order_for_each_integrand():
    _, x, s = normal()
    f = np.c_[x[:, 0], x[:, 1] ** 3]
    result = cvjax.estimate(f, x, score=s, method=cvjax.Polynomial("auto", max_order=4))
    np.testing.assert_array_equal(result.details["order"], [1, 3])
    np.testing.assert_allclose(result.value, 0, atol=1e-10)


def test_select_says_what_it_chose_and_fits_for_new_draws():
    _, x, s = normal()
    f = np.c_[x[:, 0], np.sin(x[:, 1])]
    method = cvjax.Select([cvjax.Polynomial(1), cvjax.Controls(lambda x: jnp.sin(x[1]))])
    result = cvjax.estimate(f, x, score=s, method=method)
    np.testing.assert_array_equal(result.members["Controls(LeastSquares)"], [0, 1])
    assert "Controls(LeastSquares) 100%" in str(result)
    np.testing.assert_allclose(cvjax.fit(f, x, score=s, method=method)(x[0], s[0]), f[0])


@unchecked
def test_a_member_that_cannot_be_fitted_is_passed_over():
    f, x, s = (np.tile(array[:8], (25, 1)) for array in normal())
    method = cvjax.Select([cvjax.Polynomial(2), cvjax.Polynomial(0)])
    np.testing.assert_allclose(cvjax.estimate(f, x, score=s, method=method).value, f.mean(0))


def test_a_subset_for_each_integrand():
    _, x, s = normal()
    f = np.c_[x[:, 0] * x[:, 2], x[:, 1] ** 2]
    method = cvjax.Polynomial(2, subset=[[0, 2], [1]])
    np.testing.assert_allclose(
        cvjax.estimate(f, x, score=s, method=method).value, [0, 1], atol=1e-10
    )
    cv = cvjax.fit(x[:, [2, 0]] ** 2, x, score=s, method=cvjax.Polynomial(2, subset="nearest"))
    np.testing.assert_allclose(cv(x[0], s[0]), x[0, [2, 0]] ** 2 - 1)
    with pytest.raises(ValueError, match="one list for each"):
        cvjax.estimate(x, x, score=s, method=method)
