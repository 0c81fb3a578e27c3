import jax
import numpy as np
import pytest
from scipy import optimize, special

import cvjax
from examples import calibrate, recapture


def test_demo_agrees_with_the_truth(shared):
    truth = np.load(shared / "league/cases/recapture.npz")["truth"]
    result = cvjax.estimate(
        jax.nn.sigmoid, recapture.sample(jax.random.key(0)), recapture.logdensity
    )
    low, high = result.interval(0.999)
    assert np.all((low < truth) & (truth < high))
    assert np.exp(np.log(result.variance_reduction).mean()) > 30


@pytest.mark.slow
def test_calibration_finds_the_shape():
    truth = optimize.brentq(lambda shape: special.poch(shape, 0.5) - 2, 1, 10)
    assert abs(calibrate.calibrate(jax.random.key(0)) - truth) < 0.005
