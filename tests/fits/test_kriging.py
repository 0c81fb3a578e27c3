import jax.numpy as jnp
import numpy as np

from cvjax._data.folds import Folds
from cvjax._fits.kriging import krige
from tests.helpers import quick_jit


def test_a_constant_does_not_leak_into_left_out_kernel_fits_in_float32(float32):
    x = np.random.default_rng(0).normal(size=512).astype(np.float32)
    gram = (1 + x[:, None] * x) * np.exp(-((x[:, None] - x) ** 2) / 100) - 0.99
    gram = gram @ gram.T / 512

    @quick_jit
    def weights(gram):
        folds, ones = Folds(512, 8), jnp.ones((512, 1))
        fit = krige(gram, ones, ones, ones[:, 0] > 0, jnp.zeros(512))
        return fit.dual_weights(
            gram.reshape(8, 64, 512)[np.arange(9) % 8], folds, fit.blocks(folds)
        )

    assert np.abs(weights(gram).sum(-1)).max() < 1e-3
