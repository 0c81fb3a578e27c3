import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, special

import cvjax
from examples import calibrate, recapture, scalar_field
from tests import ROOT


@pytest.mark.slow
def test_recapture_agrees_with_the_plain_mean_of_many_runs():
    runs = np.array([recapture.sample(key) for key in jax.random.split(jax.random.key(0), 41)])
    result = cvjax.estimate(jax.nn.sigmoid, runs[0], recapture.logdensity)
    means = special.expit(runs[1:]).mean(1)
    error = np.hypot(means.std(0, ddof=1) / 40**0.5, result.stderr)
    assert np.all(np.abs(result.value - means.mean(0)) < 4 * error)
    assert np.exp(np.log(result.variance_reduction).mean()) > 30


@pytest.mark.slow
def test_calibration_finds_the_shape():
    truth = optimize.brentq(lambda shape: special.poch(shape, 0.5) - 2, 1, 10)
    assert abs(calibrate.calibrate(jax.random.key(0)) - truth) < 0.005


@pytest.mark.slow
def test_the_scalar_fields_sampler_and_correlator_agree_with_a_free_theory():
    target = functools.partial(scalar_field.logdensity, 0.5, 0.0)
    fields = scalar_field.sample(target, (8, 4), 2000, jax.random.key(0))
    result = cvjax.estimate(scalar_field.correlator, fields, method=cvjax.Polynomial(0))
    truth = np.fft.ifft(1 / (2.5 - 2 * np.cos(np.arange(8) * np.pi / 4))).real[:5] / 4
    assert np.all(np.abs(result.value - truth) < 4 * result.stderr)


@pytest.mark.slow
def test_the_notebook_goes_from_a_fit_to_a_paper_without_arviz(monkeypatch, float32):
    monkeypatch.chdir(ROOT / "notebooks")
    cells = json.loads(Path("6-from-fit-to-paper.ipynb").read_text())["cells"]
    code, names = "\n".join("".join(x["source"]) for x in cells if x["cell_type"] == "code"), {}
    assert "arviz" not in code
    exec(code, names)
    full = names["full"]
    assert (abs(full["mean"] - full["plain_mean"]) < 4 * full["plain_mcse_mean"]).all()
    assert (full["mcse_hdi_5%"] < full["plain_mcse_hdi_5%"] / 3).all()
    assert (names["prediction"].variance_reduction > 100).all() and len(names["counties"]) == 10
