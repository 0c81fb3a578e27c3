"""Stan runs with no diagnostic files."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cvjax
from cvjax.__main__ import main
from cvjax.interop import from_cmdstan
from cvjax.interop._stan_density import Density
from cvjax.interop._stan_model import Executable, _json_template
from tests.interop.test_interop import QUADRATIC
from tests.interop.test_stan import STAN, assert_true_means


class Bridge:
    """BridgeStan's interface to a Dirichlet(2, 3, 5) and a Beta(2, `shape`), as strict as Stan."""

    def __init__(self, shape):
        def density(u):
            shares = jax.nn.log_softmax(jnp.append(u[:2], 0)) @ np.array([2.0, 3, 5])
            return shares + 2 * jax.nn.log_sigmoid(u[2]) + shape * jax.nn.log_sigmoid(-u[2])

        self.log_density_gradient = jax.jit(jax.value_and_grad(density))

    def name(self):
        return "shares_model"

    def param_names(self):
        return ["share.1", "share.2", "share.3", "p"]

    def param_unc_names(self):
        return ["share.1", "share.2", "p"]

    def param_unconstrain(self, x):
        if abs(x[:3].sum() - 1) > 1e-8 or x[3] >= 1:
            raise RuntimeError("not a valid simplex")
        return np.log([x[0] / x[2], x[1] / x[2], x[3] / (1 - x[3])])


def write_run(path, shape):
    rng, model = np.random.default_rng(0), Bridge(shape)
    shares, (a, b) = rng.dirichlet([2, 3, 5], 600), rng.gamma([[2], [shape]], size=(2, 600))
    positions = np.log(np.c_[shares[:, :2] / shares[:, 2:], a / b])
    logs = jax.vmap(model.log_density_gradient)(positions)[0]
    header = "lp__,stepsize__,energy__,share.1,share.2,share.3,p,twice"
    table = np.c_[logs, np.ones((600, 2)), shares, a / (a + b), 2 * shares[:, 0]]
    np.savetxt(path, table, "%.6g", ",", header=header, comments="")
    return model, positions


def test_rounded_draws_give_their_positions_and_other_data_are_refused(tmp_path):
    model, positions = write_run(path := tmp_path / "run.csv", 3.0)
    np.testing.assert_allclose(from_cmdstan(path, model)["draws"][0], positions, atol=1e-4)
    table = cvjax.summary(path, model=model, method=QUADRATIC)
    np.testing.assert_allclose(table["mean"], [0.2, 0.3, 0.5, 0.4, 0.4], atol=1e-5)
    with pytest.raises(ValueError, match="`data`, shares_model gives an `lp__` that differs"):
        from_cmdstan(path, Bridge(3.02))


def test_a_parameter_that_rounded_onto_its_bound_costs_only_itself(tmp_path):
    model, _ = write_run(path := tmp_path / "run.csv", 0.15)
    with pytest.warns(cvjax.PrecisionWarning, match="draws of p have rounded"):
        run = from_cmdstan(path, model)
    assert run["draws"].columns == ("share[1]", "share[2]")
    table = cvjax.summary(run, var_names="share", method=QUADRATIC)
    np.testing.assert_allclose(table["mean"], [0.2, 0.3, 0.5], atol=1e-5)


class Walled:
    """BridgeStan's interface to two standard normals, of which the second must be over -0.5."""

    def name(self):
        return "walled_model"

    def param_names(self):
        return ["free", "cut"]

    param_unc_names = param_names

    def param_unconstrain(self, x):
        return x

    def log_density_gradient(self, x):
        if x[1] < -0.5:
            raise RuntimeError("rejected")
        return -x @ x / 2, -x


def test_a_model_is_probed_for_a_wall(tmp_path):
    x = stats.truncnorm.rvs([-np.inf, -0.5], np.inf, size=(1000, 2), random_state=0)
    header, table = "lp__,stepsize__,energy__,free,cut", np.c_[-(x**2).sum(1) / 2, x**0, x]
    np.savetxt(path := tmp_path / "run.csv", table, "%.8g", ",", header=header, comments="")
    with pytest.warns(cvjax.SteinWarning, match="wall in cut:"):
        table = cvjax.summary(path, model=Walled())
    assert np.all(
        abs(table["mean"] - [0, stats.truncnorm.mean(-0.5, np.inf)]) < 4 * table["mcse_mean"] + 1e-6
    )


# CmdStan's `log_prob` for normals on a large constant. It stops at a first coordinate over 9.
LOG_PROB = """#!{python} -S
import json, sys
matrix = json.load(open("points.json"))["params_r"]
flat = [x for line in {order} for x in line]
with open("out.csv", "w") as out:
    print("# method = log_prob", "lp__,g_a,g_b", sep="\\n", file=out)
    for a, b in zip(flat[::2], flat[1::2]):
        if a > 9:
            sys.exit("Error during log_prob calculation:")
        print(-1e6 - (a * a + b * b) / 2, -a, -b, sep=",", file=out)
"""


def log_prob(folder, order):
    (program := folder / "model").write_text(LOG_PROB.format(python=sys.executable, order=order))
    program.chmod(0o755)
    return Executable(program, None)


@pytest.mark.parametrize("order", ["matrix", "zip(*matrix)"])
def test_log_prob_gets_its_points_in_the_order_that_it_reads(tmp_path, order):
    model, x = log_prob(tmp_path, order), np.random.default_rng(0).normal(size=(50, 2))
    expected = np.c_[-1e6 - (x**2).sum(1) / 2, -x]
    np.testing.assert_allclose(model.at(x, ""), expected, rtol=1e-14)
    x[[0, 7, 8, 49], 0], expected[[0, 7, 8, 49]] = 10, [-np.inf, np.nan, np.nan]
    np.testing.assert_allclose(model.at(x, ""), expected, rtol=1e-14)


def test_an_order_that_is_not_proved_is_not_used(tmp_path):
    x = np.random.default_rng(0).normal(size=(50, 2))
    density = Density(log_prob(tmp_path, "matrix[::-1]"), "", x, np.ones(2, bool))
    assert "could not be proved" in density.flaws(["a", "b"]).unprobed
    with pytest.raises(ValueError, match="could not be proved"):
        density(x)


def test_columns_become_stans_json():
    columns = ["a", "m.1.1", "m.2.1", "m.1.2", "m.2.2", "z.real", "z.imag", "t.1:1", "t.1:2.1"]
    expected = '{"a":0,"m":[[1,3],[2,4]],"z":[5,6],"t":[{"1":7,"2":[8]}]}'
    assert _json_template(columns).format(*range(9)) == expected
    with pytest.raises(ValueError, match="no column named"):
        _json_template(["{0.real}"])


def test_what_is_no_model_is_named(tmp_path, capsys):
    (program := tmp_path / "my model").write_text('#!/bin/sh\necho "Exception: $*" >&2; exit 1\n')
    with pytest.raises(ValueError, match="may not be run"):
        from_cmdstan(STAN / "plain", program)
    program.chmod(0o755)
    with pytest.raises(ValueError, match="'data.json'. Pass that as `data`"):
        from_cmdstan(STAN / "plain", program)
    with pytest.raises(ValueError, match="compiled executable"):
        from_cmdstan(STAN / "plain", STAN / "kinds.stan")
    (data := tmp_path / "a; b.json").write_text("{}")
    assert main([str(STAN / "plain"), "--model", str(program), "--data", str(data)]) == 1
    assert f"random seed=41 data file={data}" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["plain", "warmup"])
def test_the_executable_gives_what_the_diagnostic_files_hold(name, tmp_path):
    import prophet

    program = Path(prophet.__file__).with_name("stan_model") / "prophet_model.bin"
    outputs = sorted((STAN / name).glob(f"{name}_*.csv"))
    ours, theirs = from_cmdstan(outputs, program, STAN / "data.json"), from_cmdstan(STAN / name)
    np.testing.assert_allclose(ours["draws"], theirs["draws"], atol=2e-5)
    spread = theirs["score"].std((0, 1))
    np.testing.assert_allclose(ours["score"] / spread, theirs["score"] / spread, atol=1e-3)
    assert_true_means(cvjax.summary(ours, var_names=["k", "m"], method=QUADRATIC))
    first, second = (
        cvjax.evidence.bridge(from_cmdstan(x, program, STAN / "data.json"), normalised=True)
        for x in outputs
    )
    assert abs(first.value - second.value) < 4 * np.hypot(first.stderr, second.stderr) < 1
    other = tmp_path / "other.json"
    other.write_text((STAN / "data.json").read_text().replace('"tau": 0.', '"tau": 1.'))
    with pytest.raises(ValueError, match="the data are not the same"):
        from_cmdstan(outputs, program, other)


@pytest.mark.slow
@pytest.mark.skipif("CMDSTAN" not in os.environ, reason="needs CmdStan, to compile a model")
def test_every_kind_of_parameter(tmp_path):
    shutil.copy(STAN / "kinds.stan", tmp_path)
    subprocess.run(["make", "-C", os.environ["CMDSTAN"], "O=1", tmp_path / "kinds"], check=True)
    (tmp_path / "data.json").write_text('{"shape": 20}')
    arguments = "sample num_chains=2 adapt delta=0.95 data file=data.json output sig_figs=6"
    subprocess.run([tmp_path / "kinds", *arguments.split(), "random", "seed=3"], cwd=tmp_path)
    table = cvjax.summary(tmp_path, model=tmp_path / "kinds", data={"shape": 20})
    truths = {"rate": 2, "below": 1, "shifted": 3, "cuts[2]": np.pi**-0.5, "share[2,1]": 0.2}
    truths |= {"effect[3]": 0, "root[2,1]": 0, "factor[2,1]": 0, "correlation[1,2]": 0}
    truths |= {"covariance[2,2]": 10, "z.imag": 1, "pair:1": 5, "large": 0.470257}
    rows = table.loc[list(truths)]
    assert np.all(abs(rows["mean"] - list(truths.values())) < 4 * rows["mcse_mean"] + 1e-5)
    assert rows["variance_reduction"].min() > 5


@pytest.mark.slow
@pytest.mark.skipif("CMDSTAN" not in os.environ, reason="needs CmdStan, to compile a model")
def test_names_evidence_and_a_wall_with_cmdstan(tmp_path):
    program = Path(shutil.copy(STAN / "layouts.stan", tmp_path)).with_suffix("")
    subprocess.run(["make", "-C", os.environ["CMDSTAN"], "O=0", program], check=True)

    def sampled(wall):
        (tmp_path / "data.json").write_text(f'{{"wall": {wall}}}')
        arguments = "sample num_warmup=300 random seed=3 data file=data.json"
        arguments += " output diagnostic_file=diagnostic.csv"
        subprocess.run([program, *arguments.split()], cwd=tmp_path, capture_output=True, check=True)
        return from_cmdstan(tmp_path, program, {"wall": wall})

    run = sampled(-99)
    for draws in run["draws"], from_cmdstan(tmp_path)["draws"]:
        spelt = [int(re.sub(r"\D", "", name) or 0) for name in draws.columns]
        np.testing.assert_allclose(np.asarray(draws).mean((0, 1)), spelt, atol=0.2)
    assert abs(cvjax.evidence.bridge(run, normalised=True).value) < 1e-4
    assert sampled(-1)._model.flaws.found == (("wall", ("x",)),)
