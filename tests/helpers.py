import contextlib
import functools
import re

import jax
import numpy as np
import pytest
from scipy import signal

from cvjax._data.sample import reweight, window
from cvjax._inputs.flatten import flatten
from cvjax._inputs.gather import gather, read_draws

# Most of the suite's time is compilation, so tests share a few shapes and skip optimisation.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def normal(seed=0, n=200, d=3):
    """Values, draws and scores for a standard normal target, with two smooth integrands."""
    x = np.random.default_rng(seed).normal(size=(n, d))
    return smooth(x), x, -x


def smooth(x):
    return np.stack([np.sin(x[..., 0]) + x[..., -1] ** 2, np.cos(x[..., 0])], -1)


SMOOTH_MEANS = np.array([1.0, np.exp(-0.5)])


def autoregression(rng, shape, rho):
    """Stationary standard normal chains along the axis before the last."""
    noise = rng.normal(size=shape)
    noise[..., 1:, :] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=-2)


def assert_calibrated(results, truth, least=0.9, widest=2.0):
    """The 95% intervals cover, and the errors claim at most `widest` times the real ones."""
    value, stderr, low, high = np.array(
        [(r.value, r.stderr, *r.interval(0.95)) for r in results]
    ).swapaxes(0, 1)
    assert np.mean((low <= truth) & (truth <= high)) >= least
    real = np.sqrt(np.mean((value - truth) ** 2, 0))
    assert np.all(np.median(stderr, 0) <= widest * real)
    assert np.all(np.median(high - low, 0) <= 8 * widest * real)


def coverage(results, truth):
    intervals = np.array([result.interval(0.95) for result in results])
    return np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1]))


def cases(zvcv, *methods):
    found = [case for case in zvcv["cases"] if case["method"] in methods]
    assert found
    return [(case["method"], case["settings"], case["expected"]) for case in found]


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


# For samples that are odd on purpose, or so many that one fails a check by chance.
unchecked = pytest.mark.filterwarnings(
    "ignore::cvjax.SteinWarning", "ignore::cvjax.SampleWarning", "ignore::cvjax.TailWarning"
)


def combined_value(f, x, s, method, log_weights=None, train=None):
    """The value of an estimate, without the error bar and checks that are slow to compile."""

    def run(f, x, s, log_weights):
        scored = method.scored_coordinates(x.shape[1])
        sample = flatten(gather(f, read_draws(x, False), None, s, log_weights, scored))[0]
        first = reweight(window(sample, 0, train), 1.0)
        rest = reweight(window(sample, train or 0, None), 1.0)
        control = method.train(first, jax.random.key(0)).control(rest)
        return sample.centre + sample.scale * (rest.weights @ (rest.values - control))

    return quick_jit(run)(f, x, s, log_weights)


def calls_that_can_hang(lowered):
    """Batched LAPACK calls and FFTs, which can deadlock XLA's pool of threads on a CPU."""
    return re.findall(r"stablehlo\.fft|@lapack_\w+(?=.*num_batch_dims = .[1-9])", lowered.as_text())


def assert_same_but_for_rounding(found, expected):
    """For a value and its error from the default, given enough draws for the hubs.

    On an exact Gaussian, some of their fitted fields differ only by float32's rounding. The
    difference is a valid control, but an arbitrary one.
    """
    assert np.all(np.abs(np.subtract(found[0], expected[0])) < 0.25 * expected[1])
    np.testing.assert_allclose(found[1], expected[1], rtol=0.15)
