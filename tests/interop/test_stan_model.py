"""Stan runs with no diagnostic files."""

import copy
import ctypes
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import stats

import cvjax
from cvjax.__main__ import main
from cvjax.interop import from_cmdstan
from cvjax.interop._stan_density import Density
from cvjax.interop._stan_model import Executable
from tests.helpers import said
from tests.interop.test_interop import QUADRATIC
from tests.interop.test_stan import STAN, assert_true_means
from tests.interop.test_stan_files import LINEAR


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


class Trend:
    """BridgeStan's interface to a line through `y` over 30 years, and a simplex of one entry."""

    design = np.c_[np.ones(30), np.arange(1990.0, 2020)]

    def __init__(self, y):
        self.y, self.pointer = y, ctypes.pointer(ctypes.c_double())

    def name(self):
        return "trend_model"

    def param_names(self):
        return ["a", "b", "only.1"]

    def param_unc_names(self):
        return ["a", "b"]

    def param_unconstrain(self, x):
        assert x[2] == 1
        return x[:2]

    def log_density_gradient(self, x):
        residuals = self.y - self.design @ x
        return -residuals @ residuals / 2, residuals @ self.design


def write_trend(path, digits):
    """Exact draws, with a generated quantity that is often infinite. Gives `y` and the mean."""
    rng, design = np.random.default_rng(0), Trend.design
    y = 0.7 * np.arange(30) + rng.normal(size=30)
    mean = np.linalg.lstsq(design, y)[0]
    x = rng.multivariate_normal(mean, np.linalg.inv(design.T @ design), 500)
    logs = -((y - x @ design.T) ** 2).sum(1) / 2
    table = np.c_[logs, np.ones((500, 2)), x, np.ones(500), rng.choice([-np.inf, 0, np.inf], 500)]
    header = "lp__,stepsize__,energy__,a,b,only.1,odds"
    np.savetxt(path, table, f"%.{digits}g", ",", header=header, comments="")
    return y, mean


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("digits", [6, 9, 17])
def test_correlated_parameters_keep_their_data_and_no_other(tmp_path, digits):
    y, mean = write_trend(path := tmp_path / "run.csv", digits)
    run = copy.deepcopy(from_cmdstan(path, Trend(y)))
    table = cvjax.summary(run, var_names=["a", "b"], method=LINEAR)
    np.testing.assert_allclose(table["mean"], mean, rtol=1e-5)
    with pytest.raises(ValueError, match="the data are not the same"):
        from_cmdstan(path, Trend(y + 10.0 ** (4 - min(digits, 9)) * 5))


def test_rounding_that_takes_draws_off_a_ridge_is_named(tmp_path):
    y, _ = write_trend(path := tmp_path / "run.csv", 4)
    _, messages = said(lambda: from_cmdstan(path, Trend(y)))
    assert "4 digits, and that rounding alone moves `lp__`" in messages[0]


def test_a_lost_value_of_a_parameter_is_named(tmp_path):
    y, _ = write_trend(path := tmp_path / "run.csv", 6)
    table = pandas.read_csv(path)
    table.loc[7, "b"] = np.nan
    table.to_csv(path, index=False)
    with pytest.raises(ValueError, match="parameter b are not finite"):
        from_cmdstan(path, Trend(y))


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


def test_a_dictionary_reaches_stan_as_its_json(tmp_path):
    (program := tmp_path / "model").write_text(f"#!/bin/sh\ncp data.json {tmp_path}; exit 1\n")
    program.chmod(0o755)
    frame = pandas.DataFrame({"dose": [0.5], "treated": [True]})
    data = {"on": True, "x": frame, "pair": (1, jnp.array([False])), "z": 1j}
    with pytest.raises(ValueError, match="exit status 1"):
        from_cmdstan(STAN / "plain", program, data)
    text = (tmp_path / "data.json").read_text()
    assert json.loads(text) == {"on": 1, "x": [[0.5, 1]], "pair": {"1": 1, "2": [0]}, "z": [0, 1]}
    assert "true" not in text and "false" not in text
    with pytest.raises(TypeError, match="`data` must hold.* set "):
        from_cmdstan(STAN / "plain", program, {"x": {1}})


def test_what_is_no_model_is_named(tmp_path, capsys, monkeypatch):
    (program := tmp_path / "my model").write_text('#!/bin/sh\necho "Exception: $*" >&2; exit 1\n')
    with pytest.raises(ValueError, match="lacks permission"):
        from_cmdstan(STAN / "plain", program)
    program.chmod(0o755)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="'data.json'. It is not there now.*dictionary"):
        from_cmdstan(STAN / "plain", program)
    (tmp_path / "data.json").touch()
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
