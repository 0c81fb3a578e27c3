"""Each family alone. A control is div V + V . s, so its slope in the score shows its field V."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from cvjax._bases.field import Field
from cvjax._data.folds import Folds, default_folds, thin
from cvjax._data.sample import Derivatives
from cvjax._data.whitening import gaussian_root
from cvjax._families import single_index
from cvjax._families.density import stein_density
from cvjax._families.design import design_of, seen_by_fits
from cvjax._families.fields import BentShifts, HubFields, Shifts, Squares, Stretches, TemperedShifts
from cvjax._families.indices import find_indices
from cvjax._families.kernel import ControlFunctional
from cvjax._families.lines import INDEX
from cvjax._families.moments import BentFields, HermiteFields
from cvjax._families.polynomials import GradientFields, PolynomialFields
from cvjax._families.responses import responses_at
from cvjax._families.rows import Rows
from cvjax._families.steps import Steps
from cvjax._families.thresholds import BentKinks, Kinks
from cvjax._runtime.arrays import on_host
from cvjax._runtime.memo import Memo
from tests.helpers import autoregression, quick_jit, sample_of

DIMENSION = 4
SHARED = [Shifts(), Stretches(), BentShifts(1), TemperedShifts(), Squares(), HubFields()]
SHARED += [GradientFields(2), GradientFields(3), PolynomialFields(3)]
OWN = [HermiteFields("axis", 0, 4), HermiteFields("linear", 0, 3), Steps(), Steps(True)]
OWN += [BentFields("axis"), BentFields("linear", 2), Steps(alone=True, on_axis=True)]


def prepared(sample, folds=None):
    """The design, and all the quantities."""
    with on_host():
        folds = folds or default_folds(sample)
        design = design_of(sample, folds, Memo())
        return design, responses_at(
            design, seen_by_fits(sample, folds), np.arange(sample.integrands)
        )


@pytest.fixture(scope="module")
def sample():
    rng = np.random.default_rng(0)
    g, mixing = rng.gamma(3.0, size=(400, DIMENSION)), np.eye(4) + 0.3 * rng.normal(size=(4, 4))
    x = np.log(g) @ mixing.T
    sample = sample_of(np.c_[np.tanh(x.sum(1)), x[:, 1]], x, (3 - g) @ np.linalg.inv(mixing))
    covariance = mixing @ mixing.T / 3
    derivatives = Derivatives(-np.linalg.inv(covariance), covariance, *rng.normal(size=(2, 2, 4)))
    return sample._replace(derivatives=derivatives)


@pytest.fixture(scope="module")
def design(sample):
    return prepared(sample)[0]


def assert_stein_controls(controls, count):
    def at(z, s):
        z, s = z[:, None, None], s[:, None, None]
        return controls(Rows(z, s, {}, np.array([3]))).ravel()

    @jax.jit
    def both(z):
        slopes = jax.jacfwd(jax.jacfwd(at, 1))(z, 0 * z)
        return at(z, 0 * z), jnp.trace(slopes, axis1=1, axis2=2), jax.jacfwd(at, 1)(z, 0 * z)

    z, s = np.random.default_rng(1).normal(size=(2, DIMENSION))
    constant, divergence, field = map(np.asarray, both(z))
    assert len(field) == count and field.any(1).all()
    np.testing.assert_allclose(constant, divergence, atol=1e-10)
    np.testing.assert_allclose(at(z, s), divergence + field @ s, atol=1e-10)


@pytest.mark.parametrize("family", SHARED, ids=repr)
def test_shared_families_are_stein_controls(family, design):
    assert_stein_controls(family.find(design), family.size(DIMENSION))


@pytest.mark.parametrize("family", [Squares(), HubFields()], ids=repr)
def test_shared_fields_come_from_the_hessian_if_the_draws_are_few_for_the_dimension(
    family, sample, design
):
    """Fitted ones differ between folds, which biased the means of a time series of 205 values."""
    few, _ = prepared(thin(sample, 16), Folds(16, 4))
    assert_stein_controls(family.find(few), family.size(DIMENSION))
    for each, same in (few, True), (design, False):
        controls, rows = family.find(each), each.rows
        assert np.allclose(controls(rows), controls(rows._replace(fits=0 * rows.fits))) == same


def test_a_slow_run_in_many_dimensions_gets_the_same_fields_in_every_fold():
    """With stored scores, fitted ones biased the means of a time series by an error bar."""
    for rho, same in (0.95, True), (0.0, False):
        z = autoregression(np.random.default_rng(0), (1200, 40), rho)
        x = np.log(special.gammaincinv(9, special.ndtr(z)))
        design, responses = prepared(sample_of(x[:, :1], x, 9 - np.exp(x)))
        for controls in Squares().find(design), BentFields("linear").find(design, responses):
            first = design.rows._replace(fits=0 * design.rows.fits)
            assert np.allclose(controls(design.rows), controls(first), atol=1e-6) == same


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("family", OWN, ids=repr)
def test_own_families_are_stein_controls(family, derivatives, sample):
    given = sample if derivatives else sample._replace(derivatives=None)
    assert_stein_controls(family.find(*prepared(given)), 2 * family.size)


def test_kernel_sections_are_stein_controls(design):
    z, s = (x[:, :2, :3] for x in design.rows[:2])
    centres = Rows(z, s, {}, np.arange(2))
    assert_stein_controls(ControlFunctional(2.0, 1e-6).find(design, centres), 6)


@pytest.mark.parametrize("family", [Kinks(), BentKinks()], ids=repr)
def test_kinked_controls_have_mean_zero(family):
    g = np.random.default_rng(0).gamma(3.0, size=(30_000, DIMENSION))
    sample = sample_of(np.c_[g[:, 0], np.log(g).sum(1)], np.log(g), 3 - g)
    with on_host():
        thresholds, by_draw, _ = find_indices(sample, np.array([[1.0], [4.0]]), Memo())
    design, responses = prepared(sample._replace(thresholds=thresholds, by_draw=by_draw))
    controls = family.find(design, responses)(responses.rows).reshape(2 * family.size, -1)
    assert np.abs(stats.ttest_1samp(controls, 0, 1).statistic).max() < 4


@pytest.mark.parametrize("threshold", [-1.6, 0.0, 2.0])
def test_the_density_is_right_where_the_field_is_not_constant(threshold):
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000).reshape(4, -1)
    field = Field(0.3 - (1 + 0.3 * z) * z, {INDEX: 1 + 0.3 * z})
    density, *_ = stein_density(z, np.full((1, 1), threshold), field, np.full(z.shape, 1 / z.size))
    np.testing.assert_allclose(density, stats.norm.pdf(threshold), rtol=2e-3)


def test_a_search_that_only_fits_noise_gives_way_to_the_linear_predictor():
    """The search sees every fold, so with many dimensions its direction would bias the mean."""
    x = np.random.default_rng(0).normal(size=(400, 150))
    sample = sample_of((x[:, :30].sum(1) + 2 * x[:, 40] * x[:, 41])[:, None], x, -x)
    design, responses = prepared(sample)
    with on_host():
        found = single_index.single_index(design, responses)
    np.testing.assert_allclose(found, responses.linear.direction)


@pytest.mark.repeats
def test_a_curve_through_few_distinct_values_is_found_in_float32(float32):
    """The Gram matrix of the steps is then singular, and rounding makes it indefinite."""
    u = np.random.default_rng(0).poisson(1, (1, 16, 512)).clip(0, 2).astype(np.float32) - 1
    design = types.SimpleNamespace(weights=np.full((16, 512), 1 / u.size, np.float32))
    fitted, _ = quick_jit(lambda u: single_index._curve(design, u, u**2))(u)
    np.testing.assert_allclose(fitted, u**2, atol=0.01)


def test_a_hessian_that_curves_the_wrong_way_spoils_no_other_axis():
    """One ridge for the whole matrix would shrink the wide axes, which matter most."""
    rng, variances = np.random.default_rng(0), np.array([1.0, 0.01, 50.0])
    axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    z = rng.normal(size=(4000, 3)) * variances**0.5 @ axes.T
    root = gaussian_root(axes * [0.5, -100, -0.02] @ axes.T, z, np.full(4000, 1 / 4000))
    np.testing.assert_allclose(axes.T @ root @ root.T @ axes, np.diag([2, 0.01, 50]), 0.1, 1e-9)
