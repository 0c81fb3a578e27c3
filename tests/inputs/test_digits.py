"""Functions see every digit of the data, and rounding that came with the data is in the errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special

import cvjax
from cvjax._methods.plain import Plain
from cvjax.interop import Run
from tests.helpers import compilations, normal, quick_jit, unchecked

LINEAR, QUADRATIC = cvjax.Polynomial(1), cvjax.Polynomial(2)
EPOCH = 1_700_000_000
_, Z, _ = normal(0, 2000, 2)
rounded = pytest.mark.filterwarnings("ignore::cvjax.PrecisionWarning")


def run_of(**posterior):
    return Run(posterior, draws=Z, score=-Z, chains=False)


def assert_covers(value, error, truth, widest):
    assert np.all(np.abs(value - np.asarray(truth)) <= 3 * error), (value, error)
    assert np.all(error < widest), error


def as_text(x, digits):
    return np.char.mod(f"%.{digits}g", x).astype(float)


def test_functions_of_a_run_see_float64(float32):
    run, late = run_of(t=EPOCH + 0.3 + Z[:, 0]), lambda v: v["t"] - EPOCH
    result = cvjax.estimate(late, run, method=LINEAR)
    assert_covers(result.value, result.stderr, 0.3, 1e-5)
    result = cvjax.quantile(late, run, q=0.9)
    assert_covers(result.value, result.stderr, 0.3 + special.ndtri(0.9), 2e-3)
    result = cvjax.probability(late, run, below=1.0)
    assert_covers(result.value, result.stderr, special.ndtr(0.7), 2e-3)
    table = cvjax.summary(run, derived={"late": late, "event": lambda v: v["t"] > EPOCH + 1})
    np.testing.assert_allclose(table["mean"][1:], [0.3, special.ndtr(-0.7)], atol=1e-3)
    assert not jax.config.jax_enable_x64


def test_large_counts_do_not_wrap(float32):
    run = run_of(n=np.round(5e9 + 1e8 * Z[:, 0]).astype(np.int64))
    result = cvjax.estimate(lambda v: {"n": v["n"], "log": jnp.log(v["n"])}, run, method=QUADRATIC)
    np.testing.assert_allclose(result.value["n"], 5e9, rtol=1e-6)
    np.testing.assert_allclose(result.value["log"], np.log(5e9) - 0.02**2 / 2, atol=1e-5)
    counts = run.posterior["n"]
    traced = quick_jit(lambda: cvjax.estimate(counts, Z, method=Plain()).value)()
    np.testing.assert_allclose(traced, counts.mean(), rtol=1e-6)


def test_a_model_far_from_zero_runs_in_float64(float32):
    result = cvjax.estimate(
        lambda x: (x[0] - EPOCH) ** 2,
        EPOCH + Z,
        lambda x: -jnp.sum((x - EPOCH) ** 2) / 2,
        method=QUADRATIC,
    )
    assert_covers(result.value, result.stderr, 1, 1e-5)


def in_32_bits(x):
    return jax.lax.scan(lambda total, _: (total + x, None), jnp.float32(0), length=1)[0]


@unchecked
def test_a_function_that_insists_on_32_bits(float32):
    near = cvjax.estimate(lambda v: in_32_bits(v["t"]), run_of(t=0.3 + Z[:, 0]), method=LINEAR)
    assert_covers(near.value, near.stderr, 0.3, 1e-5)
    run = run_of(t=EPOCH + 20 + Z[:, 0])
    far = cvjax.estimate(lambda v: in_32_bits(v["t"]) - EPOCH, run, method=LINEAR)
    assert_covers(far.value, far.stderr, 20, 128)
    short = cvjax.estimate(lambda v: v["t"].astype("float32") - EPOCH, run, method=LINEAR)
    assert_covers(short.value, short.stderr, 20, 128)
    with pytest.warns(cvjax.PrecisionWarning, match="the model loses digits"):
        model = lambda x: -((in_32_bits(x) - 1e4) ** 2) / 2  # noqa: E731
        cvjax.estimate(Z[:, 0], 1e4 + Z[:, 0], model, method=LINEAR)
    with pytest.raises(ValueError, match="do not fit in 32 bits"):
        cvjax.estimate(
            lambda v: in_32_bits(v["t"].astype(float)), run_of(t=np.arange(2000) + 2**40)
        )


def test_closures_keep_their_gradient_and_their_program(float32):
    weights = jnp.array([1.0, 2.0])
    call = lambda w: cvjax.estimate(lambda x: w @ x**2, Z, score=-Z, method=QUADRATIC)  # noqa: E731
    np.testing.assert_allclose(call(weights).value, 3, rtol=1e-5)
    with compilations() as seen:
        assert call(weights).value.dtype == np.float32
    assert not seen
    plain = lambda w: cvjax.estimate(lambda x: w @ x**2, Z, method=Plain()).value  # noqa: E731
    np.testing.assert_allclose(jax.grad(plain)(weights), (Z**2).mean(0), rtol=1e-5)


@rounded
@unchecked
@pytest.mark.parametrize(
    "dtype, mean, step",
    [(np.float16, 20.7, 2**-6), (jnp.bfloat16, 2.7, 2**-6), (np.float32, 3e5 + 0.7, 2**-5)],
)
def test_rounding_is_in_the_error_of_an_exact_fit(dtype, mean, step, float32):
    # The sampler's arithmetic has rounded the mean too, so the fit is exact about a wrong centre.
    x = (mean + Z[:, 0]).astype(dtype)
    s = np.asarray(mean, dtype) - x
    for f, truth in (x, mean), (lambda x: x - round(mean), -0.3), (x.astype(float) - mean, 0):
        result = cvjax.estimate(f, x, score=s, method=LINEAR)
        assert_covers(np.asarray(result.value, float), result.stderr, truth, step)
    row = cvjax.summary(x, score=s, quantiles=0.5).iloc[0]
    assert_covers(row[["mean", "q50"]].values, row[["mcse_mean", "mcse_q50"]].values, mean, step)
    result = cvjax.probability(x, x, score=s, below=round(mean))
    assert_covers(result.value, result.stderr, special.ndtr(0.3), step)


@pytest.mark.slow
@rounded
def test_half_precision_is_in_the_error_under_jit(float32):
    x = jnp.asarray(20.7 + Z[:200, 0], jnp.float16)
    run = lambda x: cvjax.estimate(lambda x: x - 20, x, score=20.7 - x, method=LINEAR)  # noqa: E731
    result = quick_jit(run)(x)
    assert_covers(result.value, result.stderr, 0.7, 2**-6)


@unchecked
@pytest.mark.parametrize("sd", [1e-4, 3e-3, 1e-2, 1.0])
def test_short_decimals_are_in_the_error(sd):
    mean = 4321.0037
    x, s = as_text(mean + sd * Z[:, :1], 6), as_text(-Z[:, :1] / sd, 6)
    run = Run({"x": x[:, 0]}, draws=x, score=s, chains=False)
    table = cvjax.summary(run, derived={"y": lambda v: v["x"] - 4321}, quantiles=0.8)
    for name, truth in {"mean": mean, "sd": sd, "q80": mean + sd * special.ndtri(0.8)}.items():
        truths = [truth, truth - 4321 * (name != "sd")]
        assert_covers(table[name].values, table[f"mcse_{name}"].values, truths, 0.01)
    # Rounding that is fine beside the spread averages out, and must not cost the gain.
    assert sd < 1 or (table["variance_reduction"] > 1e4).all()


@rounded
def test_counts_and_atoms_are_not_taken_for_rounded():
    x = Z.astype(np.float16)
    run = Run({"x": x, "k": np.round(x[:, 0])}, draws=x, score=-x, chains=False)
    result = cvjax.estimate(lambda v: v["k"] == 1, run, method=LINEAR)
    assert_covers(result.value, result.stderr, special.ndtr(1.5) - special.ndtr(0.5), 0.012)
    result = cvjax.probability(np.maximum(x[:, 0], 0), x, score=-x, below=0.0, method=LINEAR)
    assert_covers(result.value, result.stderr, 0.5, 0.012)


def test_float32_values_that_all_round_to_one_number(float32):
    z = Z.astype(np.float32)
    row = cvjax.summary(z, score=-z, derived={"y": lambda x: x[0] + 1e9}, method=LINEAR).loc["y"]
    assert_covers(row["sd"], row["mcse_sd"], 1, 128)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_constant_but_for_rounding_is_quiet(dtype, float32):
    z = Z.astype(dtype)
    shares = special.softmax(np.c_[z, z**2, -z], 1)
    derived = {"stored": shares.sum(1), "circle": lambda x: jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2}
    table = cvjax.summary(z, score=-z, derived=derived, quantiles=0.1, method=LINEAR)[2:]
    assert_covers(table["mean"].values, table["mcse_mean"].values, 1, 8 * np.finfo(dtype).eps)
    beside = cvjax.summary(run_of(one=derived["stored"], x=z[:, 0]), method=LINEAR).loc["x"]
    assert beside["variance_reduction"] > 1e6
    assert not cvjax.estimate(derived["circle"], z, score=-z, method=LINEAR).findings["heavy_tail"]


def test_names_that_collide_are_refused():
    frame = pd.DataFrame(Z, columns=["a", "a"])
    swapped = [pd.DataFrame(Z, columns=list(names)) for names in ("ab", "ba")]
    for call, message in [
        (lambda: cvjax.summary(frame, score=-Z), "repeats the names"),
        (lambda: cvjax.summary(pd.DataFrame(Z, columns=[1, "1"]), score=-Z), "repeats the names"),
        (lambda: cvjax.estimate(lambda row: row["a"], frame, score=-Z), "repeats the names"),
        (lambda: cvjax.summary(Z, score=-Z, derived={1: Z, "1": -Z}), "repeats the names"),
        (lambda: cvjax.summary(swapped, score=[-Z, -Z], chains=True), "differ in their columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    by_place = cvjax.estimate(lambda row: row**2, frame, score=-Z, method=QUADRATIC)
    np.testing.assert_allclose(by_place.value, [1, 1])
