import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cvjax
from tests.helpers import assert_calibrated, autoregression, quick_jit, unchecked

QUADRATIC = cvjax.Polynomial(2)


def chains(memory, length=4, seed=0, groups=8, each=32):
    """Stationary standard normals, whose share `memory ** 2` of variance is their superchain's."""
    rng = np.random.default_rng(seed)
    starts = rng.normal(size=(groups, 1, 2)).repeat(each, 0)
    noise = autoregression(rng, (groups * each, length, 2), 0.9)
    return memory * starts + (1 - memory**2) ** 0.5 * noise


def by_definition(x, groups):
    parts = np.split(x, groups)
    within = [
        p.mean(1).var(0, ddof=1) + (p.var(1, ddof=1).mean(0) if x.shape[1] > 1 else 0)
        for p in parts
    ]
    return np.sqrt(1 + np.var([p.mean((0, 1)) for p in parts], 0, ddof=1) / np.mean(within, 0))


@pytest.mark.parametrize("length", [1, 4])
def test_nested_rhat_is_that_of_the_definition(length):
    x = chains(0.0, length)
    options = {"score": -x, "chains": True, "superchains": 8}
    diagnosis, table = cvjax.diagnose(x, **options), cvjax.summary(x, method=QUADRATIC, **options)
    np.testing.assert_allclose([diagnosis.nested_rhat, table["r_hat"]], [by_definition(x, 8)] * 2)
    assert "nested R-hat" in str(diagnosis) and not diagnosis.problems


def test_remembered_starts_warn_and_are_not_taken_for_swapped_axes():
    def call(x):
        options = {"method": QUADRATIC, "chains": True, "superchains": 8, "fallback": False}
        return cvjax.estimate(jnp.cos, x, score=-x, **options)

    with pytest.warns(cvjax.SampleWarning, match="nested R-hat"):
        result = call(chains(0.6))
    assert result.findings["nested_rhat"] and "swapped_axes" not in result.findings
    compiled = quick_jit(call)
    assert [bool(compiled(chains(m)).findings["nested_rhat"]) for m in (0, 0.6)] == [False, True]


@unchecked
@pytest.mark.parametrize("memory", [0.0, 0.3])
def test_intervals_cover_and_forgotten_starts_raise_no_alarm(memory):
    options = {"method": QUADRATIC, "chains": True, "superchains": 16}
    runs = (chains(memory, seed=seed, groups=16) for seed in range(100))
    results = [cvjax.estimate(np.cos(x), x, score=-x, **options) for x in runs]
    assert_calibrated(results, np.exp(-0.5))
    assert memory or not any(result.findings["nested_rhat"] for result in results)


def test_a_few_chains_that_never_left_their_starts_are_found_out():
    x = chains(1.0, groups=2, each=2)
    assert cvjax.diagnose(x, score=-x, chains=True, superchains=2).findings["nested_rhat"]


@pytest.mark.parametrize("count, message", [(1, "at least 2"), (7, "equal"), (256, "two or more")])
def test_bad_groups_are_refused(count, message):
    x = chains(0.0)
    with pytest.raises(ValueError, match=message):
        cvjax.estimate(jax.numpy.cos, x, score=-x, chains=True, superchains=count)
    with pytest.raises(ValueError, match="`superchains`"):
        cvjax.summary(x[:, 0], score=-x[:, 0], superchains=count)
