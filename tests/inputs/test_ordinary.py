"""Forms of input that users have, and parts that must fit together."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import cvjax
from tests.helpers import normal, quick_jit, smooth

QUADRATIC = cvjax.Polynomial(2)


def test_chains_of_unequal_length_pool_all_their_draws():
    chains = [normal(seed, n)[1] for seed, n in enumerate((300, 200, 127))]
    values, scores = [smooth(x) for x in chains], [-x for x in chains]
    result = cvjax.estimate(values, chains, score=scores, chains=True, method=QUADRATIC)
    f, x, s = map(np.concatenate, (values, chains, scores))
    pooled = cvjax.estimate(f, x, score=s, method=QUADRATIC)
    np.testing.assert_allclose([result.value, result.plain], [pooled.value, f.mean(0)])


def test_an_xarray_dataset_keeps_its_labels():
    x = np.random.default_rng(0).normal(size=(200, 2, 2))
    draws = xarray.Dataset({"a": (("draw", "chain", "side"), x)}, {"side": ["left", "right"]})
    table = cvjax.summary(draws, score=-draws, method=QUADRATIC)
    assert list(table.index) == ["a[left]", "a[right]"]
    np.testing.assert_allclose(table["sd"], 1)


def test_our_operator_serves_as_controls():
    _, x, s = normal()
    method = cvjax.Controls(cvjax.stein_operator(lambda v: v, order=1))
    np.testing.assert_allclose(cvjax.estimate((x**2).sum(1), x, score=s, method=method).value, 3)


def test_evidence_takes_controls_of_the_score():
    temperatures = np.linspace(0, 1, 5) ** 2
    draws = np.random.default_rng(0).normal(size=(5, 200)) / np.sqrt(1 + temperatures)[:, None]
    halved = lambda x: -(x**2) / 2  # noqa: E731
    method = cvjax.Controls(lambda x, s: 1 + x * s)
    options = {"method": method, "split": cvjax.Combined()}
    result = cvjax.evidence.thermodynamic(draws, temperatures, halved, halved, **options)
    # The means are exact, so the error is that of quadrature on five points.
    np.testing.assert_allclose(result.value, -np.log(2) / 2, atol=2e-4)


def test_select_passes_over_a_candidate_that_is_too_large():
    _, x, s = normal(n=30)
    method = cvjax.Select([cvjax.Polynomial(1), cvjax.Polynomial(6)])
    assert abs(cvjax.estimate(x[:, 0], x, score=s, method=method).value) < 1e-9


def test_a_wrapped_step_takes_its_key_by_name_and_a_partial_gradient_is_refused():
    stream, key = cvjax.stream(jnp.cos), jax.random.key(0)
    mala = stream.wrap(blackjax.mala(lambda x: -x @ x / 2, 0.5))
    step = quick_jit(lambda: mala.step(rng_key=key, state=mala.init(jnp.zeros(2))))
    assert step()[0].stream.count == 1
    partial = blackjax.mgrad_gaussian(lambda x: -x @ x / 2, covariance=jnp.eye(2), step_size=0.1)
    with pytest.raises(TypeError, match="likelihood alone"):
        stream.wrap(partial).init(jnp.zeros(2))


def test_a_batch_of_estimates_displays():
    x = np.random.default_rng(0).normal(size=(2, 100))
    batch = quick_jit(jax.vmap(lambda x: cvjax.estimate(x, x, method=cvjax.Polynomial(0))))(x)
    assert batch._repr_html_() is None and "Estimate" in repr(batch)
