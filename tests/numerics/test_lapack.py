import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cvjax._numerics import lapack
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
