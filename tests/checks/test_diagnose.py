import jax
import numpy as np
import pytest

import cvjax
from tests.helpers import autoregression, normal, quick_jit, said

SHAPE = (4, 250, 2)
LINEAR = {"method": cvjax.Polynomial(1), "chains": True}


def gaussian(rng):
    x = rng.normal(size=SHAPE)
    return x, -x


def log_gamma(rng, shape=3):
    g = rng.gamma(shape, size=SHAPE)
    return np.log(g), shape - g


def one_chain_apart(x, s):
    x = x + 5 * (np.arange(4) == 2)[:, None, None]
    return x, s


def student(rng):
    x = rng.standard_t(3, SHAPE)
    return x, -4 * x / (3 + x**2)


# name: (correct draws and scores, the mistake, words of the advice)
MISTAKES = {
    "potential": (log_gamma, lambda x, s: (x, -s), "wrong sign"),
    "constrained gamma": (log_gamma, lambda x, s: (np.exp(x), s), "unconstrained"),
    "constrained lognormal": (gaussian, lambda x, s: (np.exp(x), s), "unconstrained"),
    "jacobian": (log_gamma, lambda x, s: (x, s - 1), "Jacobian"),
    "half-normal": (gaussian, lambda x, s: (abs(x), -abs(s)), "boundary"),
    "exponential": (lambda r: log_gamma(r, 1), lambda x, s: (np.exp(x), 0 * s - 1), "boundary"),
    "uniform": (lambda r: (r.uniform(size=SHAPE),) * 2, lambda x, s: (x, 0 * s), "boundary"),
    "order": (gaussian, lambda x, s: (x, s[:, ::-1]), "same order"),
    "tempered": (gaussian, lambda x, s: (x, 0.7 * s), "tempered"),
    "different": (gaussian, lambda x, s: (x, s + 0.25), "not the target"),
    "stuck": (gaussian, one_chain_apart, "Chain 2"),
}
CORRECT = {
    "gaussian": gaussian,
    "skewed": lambda rng: log_gamma(rng, 0.7),
    "heavy": student,
    "correlated": lambda rng: ((x := autoregression(rng, SHAPE, 0.8)), -x),
    "noisy": lambda rng: ((x := rng.normal(size=SHAPE)), -x + 3 * rng.normal(size=SHAPE)),
}


def problems(x, s):
    return " ".join(cvjax.diagnose(x, score=s, chains=True).problems)


@pytest.mark.parametrize("name", MISTAKES)
@pytest.mark.repeats
def test_mistakes_are_caught_with_their_cause(name):
    draw, spoil, advice = MISTAKES[name]
    rng = np.random.default_rng(0)
    assert np.mean([advice in problems(*spoil(*draw(rng))) for _ in range(100)]) >= 0.95


@pytest.mark.parametrize("name", CORRECT)
@pytest.mark.repeats
def test_correct_input_rarely_warns(name):
    rng = np.random.default_rng(0)
    assert np.mean([bool(problems(*CORRECT[name](rng))) for _ in range(200)]) <= 0.02


def test_estimate_warns_with_the_coordinate_and_jit_keeps_the_statistic():
    x, s = gaussian(np.random.default_rng(0))
    draws, score = {"a": x[..., 0], "b": x[..., 1]}, {"a": s[..., 0], "b": -s[..., 1]}
    for call in (cvjax.estimate, cvjax.fit):
        with pytest.warns(cvjax.SteinWarning, match="identity at b .*wrong sign"):
            call(draws, draws, score=score, **LINEAR)
    run = quick_jit(lambda s: cvjax.estimate(x, x, score=s, **LINEAR))
    assert run(s).stein_statistic < run(s).stein_threshold < run(-s).stein_statistic
    report = cvjax.diagnose(draws, lambda x: -(x["a"] ** 2 + x["b"] ** 2) / 2, chains=True)
    assert "No problem" in str(report)
    assert 700 < report.effective_draws["a"] < 1400


def test_few_effective_draws_and_dominant_weights_warn():
    x = autoregression(np.random.default_rng(0), (200, 3), 0.97)
    options = {"method": cvjax.Polynomial(0)}
    assert "worth only" in said(lambda: cvjax.estimate(x[:, :2], x, **options))[1][0]
    f, x, _ = normal()
    with pytest.warns(cvjax.SampleWarning, match="dominated"):
        cvjax.estimate(f, x, log_weights=4 * x[:, 0], **options)
    assert jax.tree.leaves(cvjax.estimate(f, x, **options).stein_statistic) == [0]
