"""Programs that real CmdStan compiles and samples, read with its executable and with BridgeStan."""

import copy
import fcntl
import os
import pickle
import re
import shutil
import subprocess
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import stanio

import cvjax
from cvjax.interop import from_cmdstan
from tests.helpers import said
from tests.interop.test_stan import STAN

# Read now, since Prophet points the variable at its own copy, which cannot compile.
CMDSTAN = os.environ.get("CMDSTAN")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not CMDSTAN, reason="needs CMDSTAN, or micromamba for `make test-slow`"),
]
LINEAR = cvjax.Polynomial(1)


@pytest.fixture(scope="session")
def compiled(tmp_path_factory):
    """Compiles each program once for all of xdist's workers."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder

    def compiled(name):
        with open(folder / "cmdstan.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (folder / name).exists():
                shutil.copy(STAN / f"{name}.stan", folder)
                subprocess.run(["make", "-C", CMDSTAN, "O=1", folder / name], check=True)
        return folder / name

    return compiled


def sample(program, data, folder, method=""):
    stanio.write_stan_json(folder / "data.json", data)
    arguments = f"sample num_warmup=300 {method} random seed=3 data file=data.json"
    arguments += " output sig_figs=6 diagnostic_file=diagnostic.csv"
    subprocess.run([program, *arguments.split()], cwd=folder, capture_output=True, check=True)


def line(x):
    """The data of `line.stan`, and the posterior means of a, b and g_a."""
    design = np.c_[np.ones(len(x)), np.asarray(x, float)]
    y = design[:, 1] - design[:, 1].mean() + np.random.default_rng(0).normal(size=len(x))
    data = {"N": len(x), "K": x.shape[1], "x": x, "y": y, "informed": True, "prior": (3.0, 0.5)}
    return data, [*np.linalg.lstsq(design, y)[0], 3]


def assert_line(run, truth):
    """The posterior is normal, so linear controls leave only the rounding."""
    values = np.dstack([run.posterior[name] for name in ("a", "b", "g_a")])
    result = cvjax.estimate(values, **run, method=LINEAR)
    assert np.all(abs(result.value - np.array(truth)) < 1e-3 * values.std((0, 1)))


def assert_names_spell_the_means(run):
    spelt = [int(re.sub(r"\D", "", name) or 0) for name in run["draws"].columns]
    np.testing.assert_allclose(np.asarray(run["draws"]).mean((0, 1)), spelt, atol=0.2)


def test_every_kind_of_parameter(compiled, tmp_path):
    sample(compiled("kinds"), {"shape": 20}, tmp_path, "num_chains=2 adapt delta=0.95")
    table = cvjax.summary(tmp_path, model=compiled("kinds"), data={"shape": 20})
    truths = {"rate": 2, "below": 1, "shifted": 3, "cuts[2]": np.pi**-0.5, "share[2,1]": 0.2}
    truths |= {"effect[3]": 0, "root[2,1]": 0, "factor[2,1]": 0, "correlation[1,2]": 0}
    truths |= {"covariance[2,2]": 10, "z.imag": 1, "pair:1": 5, "large": 0.470257}
    rows = table.loc[list(truths)]
    assert np.all(abs(rows["mean"] - list(truths.values())) < 4 * rows["mcse_mean"] + 1e-5)
    assert rows["variance_reduction"].min() > 5


def test_names_evidence_and_a_wall(compiled, tmp_path):
    program = compiled("layouts")
    sample(program, {"wall": -99}, tmp_path)
    run = from_cmdstan(tmp_path, program, {"wall": -99})
    assert_names_spell_the_means(run)
    assert_names_spell_the_means(from_cmdstan(tmp_path))
    assert abs(cvjax.evidence.bridge(run, normalised=True).value) < 1e-4
    sample(program, {"wall": -1}, tmp_path)
    _, messages = said(
        lambda: cvjax.summary(tmp_path, model=program, data={"wall": -1}, method=LINEAR)
    )
    assert any("wall in x:" in message for message in messages)


def test_a_regression_on_years_takes_its_own_data_and_no_other(compiled, tmp_path):
    (data, truth), program = line(np.arange(1990.0, 2020)[:, None]), compiled("line")
    sample(program, data, tmp_path, "num_samples=400 algorithm=hmc metric=dense_e")
    assert_line(from_cmdstan(tmp_path, program, data), truth)
    with pytest.raises(ValueError, match="the data are not the same"):
        from_cmdstan(tmp_path, program, data | {"y": data["y"] + 0.1})


def test_a_cmdstanpy_fit_of_a_dictionary(compiled, tmp_path, monkeypatch):
    import cmdstanpy

    monkeypatch.setenv("CMDSTAN", CMDSTAN)
    frame = pandas.DataFrame({"load": np.linspace(-1, 1, 21), "kind": list("uvw") * 7})
    data, truth = line(pandas.get_dummies(frame, drop_first=True))
    model = cmdstanpy.CmdStanModel(exe_file=compiled("line"))
    fit = model.sample(data, chains=2, iter_sampling=300, seed=1, output_dir=tmp_path)
    with pytest.raises(ValueError, match="as the dictionary"):
        from_cmdstan(fit, model)
    run = from_cmdstan(fit, model, data | {"y": jnp.asarray(data["y"]), "informed": np.True_})
    assert_line(copy.deepcopy(run), truth)
    means = said(lambda: cvjax.summary(run, method=LINEAR))[0]["mean"]
    assert list(means.index[means.isna()]) == ["log_excess", "inverse_excess"]


def test_a_parameter_with_the_name_of_a_gradient(compiled, tmp_path):
    data, truth = line(np.linspace(-1, 1, 9)[:, None])
    sample(compiled("line"), data, tmp_path)
    assert_line(from_cmdstan(tmp_path), truth)


@pytest.mark.skipif("BRIDGESTAN" not in os.environ, reason="needs BridgeStan's C++ in BRIDGESTAN")
def test_bridgestan(compiled, tmp_path):
    import bridgestan

    def bridged(name, data):
        sample(compiled(name), data, tmp_path)
        source = Path(shutil.copy(STAN / f"{name}.stan", tmp_path))
        return from_cmdstan(tmp_path, bridgestan.StanModel(source, data))

    run = copy.deepcopy(bridged("layouts", {"wall": -99}))
    assert_names_spell_the_means(run)
    assert abs(cvjax.evidence.bridge(run, normalised=True).value) < 1e-4
    data, truth = line(np.linspace(-1, 1, 9)[:, None])
    assert_line(pickle.loads(pickle.dumps(bridged("line", data))), truth)
