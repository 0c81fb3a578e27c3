import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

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
    "density": lambda ax: cvjax.plot.density(f, DRAWS, points=2, ax=ax, **OPTIONS),
    "distribution": lambda ax: cvjax.plot.distribution(f, DRAWS, points=2, ax=ax, **OPTIONS),
}


@pytest.mark.parametrize("name", PLOTS)
def test_a_name_is_drawn_as_text(name):
    ax = PLOTS[name](Figure().subplots())
    ax.figure.draw_without_rendering()
    labels = *ax.get_yticklabels(), ax.xaxis.label, ax.yaxis.label
    assert any(NAME in label.get_text() for label in labels)


@pytest.fixture
def posterior():
    x = np.random.default_rng(0).normal(size=(600, 2))
    return cvjax.Posterior({"a": x + np.array([0, 3])}, score={"a": -x})


def test_a_density_is_drawn_with_its_band(posterior):
    ax = cvjax.plot.density("a[1]", posterior, ax=Figure().subplots())
    grid, curve = ax.lines[0].get_data()
    np.testing.assert_allclose(curve, stats.norm.pdf(grid, 3), atol=0.003)
    assert ax.get_xlabel() == "a[1]" and len(ax.collections) == 1
    with pytest.raises(ValueError, match="no row 'b'"):
        cvjax.plot.density("b", posterior)


@pytest.mark.parametrize(
    "name", ["forest", "intervals", "variance_reduction", "distribution", "running"]
)
def test_a_posterior_and_a_run_are_drawn_alike(name):
    run, options = cvjax.interop.from_draws(DRAWS, score=-DRAWS), {"method": OPTIONS["method"]}
    first = ["x"] * (name in ("distribution", "running"))

    def drawn(*arguments, **options):
        ax = getattr(cvjax.plot, name)(*first, *arguments, ax=Figure().subplots(), **options)
        return np.array([ax.dataLim.intervalx, ax.dataLim.intervaly])

    np.testing.assert_allclose(drawn(cvjax.Posterior(run, **options)), drawn(run, **options))


@pytest.mark.parametrize("reference, lines", [(None, [0]), ([-9, 1], [-9, 1]), ((), [])])
def test_a_forest_overlays_tables_and_clips_nothing(posterior, reference, lines):
    short = posterior.summary(kind="stats").rename(index={"a[0]": "a long name " * 6})
    ax = cvjax.plot.forest({NAME: short, "_all": posterior}, reference=reference)
    ax.figure.draw_without_rendering()
    dashed = [line.get_xdata()[0] for line in ax.lines if line.get_linestyle() == "--"]
    assert dashed == lines and len(ax.get_yticklabels()) == 3
    assert [text.get_text().split(" (")[0] for text in ax.get_legend().get_texts()] == [
        NAME,
        "_all",
    ]
    (low, high), box = ax.get_xlim(), ax.figure.bbox
    assert low < min([-1.8, *lines]) and high > 4.8
    for artist in ax.get_legend(), *ax.get_yticklabels():
        assert all(box.contains(*corner) for corner in artist.get_window_extent().corners())
    assert not ax.get_legend().get_window_extent().overlaps(ax.bbox)
