import numpy as np
import pytest
from matplotlib.figure import Figure

import cvjax

# As mathematics, this is a syntax error.
NAME = "rent[$$]"
DRAWS = np.random.default_rng(0).normal(size=400)
OPTIONS = {"score": -DRAWS, "method": cvjax.Polynomial(1)}


def f(x):
    return {NAME: 2 * x}


def table():
    draws, score = {NAME: DRAWS}, {NAME: -DRAWS}
    return cvjax.summary(draws, **OPTIONS | {"score": score}, quantiles=[0.25, 0.75])


PLOTS = {
    "intervals": lambda ax: cvjax.plot.intervals(cvjax.estimate(f, DRAWS, **OPTIONS), ax=ax),
    "variance_reduction": lambda ax: cvjax.plot.variance_reduction(table(), ax=ax),
    "forest": lambda ax: cvjax.plot.forest(table(), ax=ax),
    "running": lambda ax: cvjax.plot.running(f, DRAWS, points=2, ax=ax, **OPTIONS),
    "distribution": lambda ax: cvjax.plot.distribution(f, DRAWS, points=2, ax=ax, **OPTIONS),
}


@pytest.mark.parametrize("name", PLOTS)
def test_a_name_is_drawn_as_text(name):
    ax = PLOTS[name](Figure().subplots())
    ax.figure.draw_without_rendering()
    labels = *ax.get_yticklabels(), ax.xaxis.label, ax.yaxis.label
    assert any(NAME in label.get_text() for label in labels)
