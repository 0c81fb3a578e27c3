import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cvjax
from cvjax._numerics import lapack
from cvjax._runtime import compile, traces
from tests.helpers import calls_that_can_hang, quick_jit


def positive(a):
    return a @ a.T + jnp.eye(4)


def lower(a):
    return jnp.tril(a) + 5 * jnp.eye(4)


PAIRS = {
    "lower": (
        lambda a, b: lapack.solve_factored(lower(a), b),
        lambda a, b: jnp.linalg.solve(lower(a) @ lower(a).T, b),
    ),
    "positive": (
        lambda a, b: lapack.solve_positive(positive(a), b),
        lambda a, b: jnp.linalg.solve(positive(a), b),
    ),
    "qr": (
        lambda a, b: jnp.concatenate(lapack.qr(a @ b)),
        lambda a, b: jnp.concatenate(jnp.linalg.qr(a @ b)),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_batches_and_their_derivatives_match_jax_without_a_batched_call(name):
    rng = np.random.default_rng(0)
    arrays = rng.normal(size=(3, 4, 4)), rng.normal(size=(3, 4, 2))

    def lowered(function):
        def run(a, b):
            return function(a, b), jax.jacrev(function, (0, 1))(a, b)

        return quick_jit(jax.vmap(run)).lower(*arrays)

    ours, theirs = map(lowered, PAIRS[name])
    assert calls_that_can_hang(theirs) and not calls_that_can_hang(ours)
    jax.tree.map(
        lambda a, b: np.testing.assert_allclose(a, b, atol=1e-10),
        ours.compile()(*arrays),
        theirs.compile()(*arrays),
    )


def matrix(x):
    return jnp.exp(x[0]) * (jnp.eye(4) + jnp.outer(jnp.arange(4.0), jnp.arange(4.0)) * x[1] ** 2)


TERMS = {
    "cholesky": lambda x: jax.scipy.stats.multivariate_normal.logpdf(
        jnp.ones(4), jnp.zeros(4), matrix(x)
    ),
    "solve": lambda x: jnp.linalg.solve(matrix(x), jnp.ones(4)).sum(),
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(matrix(x))[-1],
    "in a loop": lambda x: jax.lax.scan(
        lambda total, _: (total + jnp.linalg.slogdet(matrix(x))[1], None), 0.0, length=2
    )[0],
    "fourier": lambda x: jnp.abs(jnp.fft.rfft(matrix(x)[3])).sum(),
}


@pytest.mark.parametrize("name", TERMS)
def test_a_users_factorisation_is_never_batched(name):
    x, function = np.random.default_rng(0).normal(size=(7, 2)), jax.grad(TERMS[name])
    lowered = quick_jit(lambda x: traces.vmap(function, x)).lower(x)
    assert not re.findall(r'num_batch_dims = "[1-9]|fft.*tensor<7x', lowered.as_text())
    np.testing.assert_allclose(lowered.compile()(x), quick_jit(jax.vmap(function))(x), rtol=1e-9)


@pytest.mark.parametrize("groups", [1, 3])
def test_no_program_of_the_default_adds_to_a_users_batch_of_matrices(groups, monkeypatch):
    def logdensity(x):
        # The log-determinant of exp(x) I is 4 x, so x is a standard normal.
        factors = jnp.linalg.cholesky(jnp.exp(x[0]) * jnp.tile(jnp.eye(4), (groups, 1, 1)))
        half = jnp.log(jnp.diagonal(factors, 0, 1, 2)).sum() / groups
        return -((half / 2) ** 2 + x[1] ** 2) / 2

    texts, key = [], compile._lowered_key

    def recorded(jitted, arguments, jaxpr):
        texts.append(jitted.lower(*arguments).as_text())
        return key(jitted, arguments, jaxpr)

    monkeypatch.setattr(compile, "_lowered_key", recorded)
    x = np.random.default_rng(0).normal(size=(200, 2))
    assert cvjax.estimate(lambda v: v[0] ** 2, x, logdensity).value == pytest.approx(1, abs=1e-4)
    batches = [set(re.findall(r"@lapack_.*?\(tensor<(\w*)4x4x", text)) for text in texts]
    # With a batch of the user's own, only the gradient is taken, as their sampler took it.
    assert [each for each in batches if each] == [{f"{groups}x"}] * (2 if groups == 1 else 1)
