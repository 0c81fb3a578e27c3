import contextlib
import functools
import re
import warnings

import jax
import numpy as np
import pytest
from scipy import signal

import cvjax
from benchmarks.workloads import sample_of
from cvjax._data.sample import reweight, window

# Most of the suite's time is compilation, so tests share a few shapes and skip optimisation.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def normal(seed=0, n=200, d=3):
    """Values, draws and scores for a standard normal target, with two smooth integrands."""
    x = np.random.default_rng(seed).normal(size=(n, d))
    return smooth(x), x, -x


def smooth(x):
    return np.stack([np.sin(x[..., 0]) + x[..., -1] ** 2, np.cos(x[..., 0])], -1)


SMOOTH_MEANS = np.array([1.0, np.exp(-0.5)])


def said(call):
    """The result, and what cvjax warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(w.message) for w in caught if issubclass(w.category, cvjax.CVJaxWarning)]


def true_gain(results, truth):
    """The plain mean's squared error over ours."""
    ours, plain = (np.array([getattr(r, n) for r in results]) - truth for n in ("value", "plain"))
    return (plain**2).mean(0) / (ours**2).mean(0)


def autoregression(rng, shape, rho):
    """Stationary standard normal chains along the axis before the last."""
    noise = rng.normal(size=shape)
    noise[..., 1:, :] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=-2)


def assert_calibrated(results, truth, least=0.9, widest=1.7):
    """The 95% intervals cover, and the errors are neither far above nor far below the real ones."""
    value, stderr = np.array([(r.value, r.stderr) for r in results]).swapaxes(0, 1)
    ratio = np.sqrt(np.mean(stderr**2, 0) / np.mean((value - truth) ** 2, 0))
    width = np.exp(np.mean(np.log(ratio)))
    assert coverage(results, truth) >= least and 0.7 < width < widest, (
        coverage(results, truth),
        ratio,
    )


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
        sample = sample_of(f, x, s, log_weights, method.scored_coordinates(x.shape[1]))
        first = reweight(window(sample, 0, train), 1.0)
        rest = reweight(window(sample, train or 0, None), 1.0)
        control = method.train(first, jax.random.key(0)).control(rest)
        return sample.centre + sample.scale * (rest.weights @ (rest.values - control))

    return quick_jit(run)(f, x, s, log_weights)


def calls_that_can_hang(lowered):
    """Batched LAPACK calls and FFTs, which can deadlock XLA's pool of threads on a CPU."""
    return re.findall(r"stablehlo\.fft|@lapack_\w+(?=.*num_batch_dims = .[1-9])", lowered.as_text())
