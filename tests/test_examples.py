import jax
import numpy as np

import cvjax
from examples import recapture


def test_demo_agrees_with_the_truth(shared):
    truth = np.load(shared / "league/cases/recapture.npz")["truth"]
    result = cvjax.estimate(
        jax.nn.sigmoid, recapture.sample(jax.random.key(0)), recapture.logdensity
    )
    low, high = result.interval(0.999)
    assert np.all((low < truth) & (truth < high))
    assert np.exp(np.log(result.variance_reduction).mean()) > 30
