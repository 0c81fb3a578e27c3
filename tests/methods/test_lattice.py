import math
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import cvjax
from cvjax import Lattice
from cvjax._methods.lattice import fourier
from cvjax._methods.lattice.control import Filters, LatticeControl
from cvjax._methods.lattice.network import SiteNetwork, degrees, monomials
from cvjax._methods.lattice.spectra import Spectra
from tests.helpers import assert_calibrated, quick_jit, sample_of, unchecked

SHAPE = (6, 5)


def filtered(spectrum, x):
    axes = range(-spectrum.ndim, 0)
    return np.fft.ifftn(spectrum * np.fft.fftn(x, axes=axes), axes=axes).real


def precision_of(shape):
    """That of a free field whose squared mass is 0.3."""
    waves = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(side) for side in shape), indexing="ij")
    return 0.3 + sum(2 - 2 * np.cos(p) for p in waves)


def correlators(x):
    slices = x.reshape(*x.shape[:2], -1).mean(2)
    return np.stack([(slices * np.roll(slices, t, 1)).mean(1) for t in (0, 2)], 1)


def free(seed=0, n=300, shape=SHAPE):
    """Correlators of slices, exact draws, scores, and the truth."""
    precision = precision_of(shape)
    x = filtered(precision**-0.5, np.random.default_rng(seed).normal(size=(n, *shape)))
    truth = np.fft.ifft(1 / precision.reshape(shape[0], -1)[:, 0]).real / math.prod(shape[1:])
    return correlators(x), x, -filtered(precision, x), truth[[0, 2]]


def skewed(seed=0, n=300):
    """A moving average of logs of gamma variables, which has no symmetry of sign."""
    spectrum, g = (
        precision_of(SHAPE) ** -0.25,
        np.random.default_rng(seed).gamma(4.0, 1, (n, *SHAPE)),
    )
    x = filtered(spectrum, np.log(g))
    covariance = np.fft.ifft(spectrum[:, 0] ** 2).real * special.polygamma(1, 4) / SHAPE[1]
    truth = covariance[[0, 2]] + (spectrum[0, 0] * special.digamma(4)) ** 2
    return correlators(x), x, filtered(1 / spectrum, 4 - g), truth


def residuals(cv, f, x, s, _=None):
    return f - np.asarray(eqx.filter_jit(eqx.filter_vmap(cv))(x, s))


@pytest.mark.parametrize("shape", [(5,), (2, 3, 1, 4)])
def test_the_control_is_the_stein_operator_of_its_field_whatever_the_filters(shape):
    rng, labels, degree = np.random.default_rng(0), fourier.classes(shape, False), 2
    inner, outer, own = (rng.normal(size=(n, labels.max() + 1))[:, labels] for n in (4, 2, 2))
    filters = Filters(np.array(0.2), np.array(1.5), inner, outer, own[None], shape, degree)
    network = jax.tree.map(
        lambda x: rng.normal(size=x.shape) / 2, SiteNetwork(4, 3, float, jax.random.key(0))
    )
    beta = rng.normal(size=(1, len(filters.groups)))
    x, s = rng.normal(size=(2, 10, math.prod(shape)))

    def convolved(spectra, fields):
        return fourier.to_sites(spectra * fourier.to_modes(fields, shape), shape)

    def field(draw):
        z = (draw - 0.2) / 1.5
        m, few = monomials(network(convolved(inner, z)), degree), len(degrees(degree - 1))
        shared, mine = np.split(beta[0], [2 * len(m)])
        sources = shared.reshape(-1, 2).T @ m
        sources += jnp.einsum("maj,mv,jv->av", mine.reshape(few, 2, 2), m[:few], convolved(own, z))
        return 1.5 * convolved(outer, sources).sum(0)

    expected = quick_jit(jax.vmap(cvjax.stein_operator(field, order=1)))(x, s)
    control, sample = LatticeControl(filters, network, beta), sample_of(x[:, :1], x, s)
    np.testing.assert_allclose(eqx.filter_jit(control)(sample)[:, 0], expected, rtol=1e-9)


def test_a_correlator_of_slices_is_found_from_fewer_draws_than_modes():
    shape = 16, 32
    f, x, s, _ = free(n=100, shape=shape)

    @quick_jit
    def found(f, x, s):
        spectra = Spectra(x, s, jnp.full(100, 0.01), shape, True)
        return spectra.precision(), spectra.quadratic(f)

    precision, quadratic = found(f, x.reshape(100, -1), s.reshape(100, -1))
    np.testing.assert_allclose(precision, precision_of(shape)[:, :17].ravel(), rtol=1e-6)
    expected = np.zeros((2, 16, 17))
    expected[..., 0] = np.cos(np.outer([0, 2], np.arange(16)) * np.pi / 8)
    np.testing.assert_allclose(quadratic * 512**2, expected.reshape(2, -1), atol=1e-3)


@unchecked
@pytest.mark.parametrize("target, gain", [(free, 1e8), (skewed, 100)])
def test_the_last_layer_alone_gains_without_bias(target, gain):
    f, x, s, truth = target()
    cv = cvjax.fit(f, x, score=s, method=Lattice(SHAPE, steps=0, degree=3))
    left = residuals(cv, *(new := target(1, 2000)))
    assert np.all(new[0].var(0) > gain * left.var(0))
    assert np.all(abs(left.mean(0) - truth) < 4 * left.std(0) / 2000**0.5 + 1e-9)


@unchecked
def test_a_target_with_no_symmetry_at_all_gets_a_control_of_mean_zero():
    shapes = np.linspace(2, 9, 30).reshape(SHAPE)
    g = np.random.default_rng(0).gamma(shapes, size=(4300, *SHAPE))
    f, x, s = g[:, 0, :2], np.log(g), shapes - g
    cv = cvjax.fit(f[:300], x[:300], score=s[:300], method=Lattice(SHAPE, steps=0, degree=3))
    control = -residuals(cv, 0, x[300:], s[300:])
    assert np.all(abs(control.mean(0)) < 4 * control.std(0) / 4000**0.5)
    assert np.all((f[300:] - control).var(0) < 1.2 * f.var(0))


@unchecked
@pytest.mark.repeats
@pytest.mark.slow
def test_training_improves_on_the_last_layer_alone():
    f, x, s, _ = skewed(n=1200)
    start, trained = (
        cvjax.fit(f, x, score=s, method=Lattice(SHAPE, steps=steps, degree=3)) for steps in (0, 30)
    )
    before, after = (residuals(cv, *skewed(1, 2000)).var(0) for cv in (start, trained))
    assert np.all(after < before) and stats.gmean(before / after) > 2
    assert np.nanmin(trained.history["validation"]) < 1


@pytest.mark.slow
@unchecked
def test_intervals_cover_in_float32(float32):
    method, runs = Lattice(SHAPE, steps=3, degree=3), list(map(skewed, range(30)))
    results = [cvjax.estimate(f, x, score=s, method=method) for f, x, s, _ in runs]
    assert_calibrated(results, runs[0][3])


@unchecked
def test_a_stored_control_loads_and_serves_a_stream():
    f, x, s, truth = skewed()
    like = eqx.filter_eval_shape(cvjax.fit, f, x, score=s, method=Lattice(SHAPE, degree=3))
    # This file stands for what users have stored, so never write it again.
    cv = eqx.tree_deserialise_leaves(Path(__file__).parents[1] / "data/lattice.eqx", like)
    np.testing.assert_allclose(cv(x[0], s[0]), [-0.2921884403, -0.2892270543])

    def integrand(field):
        slices = field.mean(1)
        return jnp.stack([jnp.mean(slices * jnp.roll(slices, t)) for t in (0, 2)])

    stream, (_, x, s, _) = cvjax.stream(integrand, cv), skewed(1, 1000)
    result = stream.result(stream.update(stream.init(x[0]), x, s))
    assert np.all(abs(result.value - truth) < 4 * result.stderr)
    assert np.all(result.variance_reduction > 100)


@unchecked
def test_a_constant_integrand_is_harmless_and_a_fixed_site_is_refused():
    (f, x, s, _), method = skewed(), Lattice(SHAPE, steps=0, degree=3)
    cv = cvjax.fit(f * [1, 0], x, score=s, method=method)
    assert abs(cv(x[0], s[0])[1]) < 1e-12 < abs(cv(x[0], s[0])[0])
    x[:, 1, 2] = 0
    with pytest.raises(ValueError, match="flat site 7 never moves"):
        cvjax.fit(f, x, score=s, method=method)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: Lattice((5, 6)), r"\(5, 6\), but one draw has the shape \(6, 5\)"),
        (lambda: Lattice(7), r"\(7,\), but one draw"),
        (lambda: cvjax.Stack([cvjax.Polynomial(1), Lattice((5, 6))]), "but one draw"),
        (lambda: Lattice(()), "one to four"),
        (lambda: Lattice((1, 1, 1, 6, 5)), "one to four"),
        (lambda: Lattice((6, 5.0)), "shape"),
        (lambda: Lattice(SHAPE, degree=0), "`degree`"),
    ],
)
def test_bad_settings_name_their_cause(make, message):
    f, x, s, _ = free()
    with pytest.raises(ValueError, match=message):
        cvjax.estimate(f, x, score=s, method=make())
