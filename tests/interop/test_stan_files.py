"""Folders as Stan leaves them, and files that nobody should have made."""

import gzip
import os
import resource
import shutil
import types

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvjax
from cvjax._runtime import limits
from cvjax.interop import _stan_csv, from_cmdstan
from cvjax.interop._stan_columns import variable_places
from tests import fuzz_stan
from tests.helpers import said
from tests.interop.test_stan import STAN

LINEAR = cvjax.Polynomial(1)


def write(folder, name, seed, columns=("mu",), offset=0, **header):
    """A chain of standard normal draws, of which every column is a copy."""
    z, momentum = np.random.default_rng(seed).normal(size=(2, 300, 1))
    own = np.c_[offset - z**2 / 2, np.ones(300), (z**2 + momentum**2) / 2 - offset]
    header = {"model": "m", "method": "sample", "id": 1, "seed": 1} | header
    comments = "".join(f"# {setting} = {value}\n" for setting, value in header.items())
    for kind, names, table in [
        ("", columns, [z] * len(columns)),
        ("-diagnostic", ["mu", "p_mu", "g_mu"], [z, momentum, z]),
    ]:
        head = f"{comments}lp__,stepsize__,energy__,{','.join(names)}"
        path = folder / name.format(kind)
        np.savetxt(path, np.column_stack([own, *table]), "%.9g", ",", header=head, comments="")


def test_other_outputs_of_stan_in_the_folder_are_passed_over(tmp_path):
    write(tmp_path, "m{}_1.csv", 0)
    (tmp_path / "summary.csv").write_text('name,Mean,MCSE\n"lp__",-0.5,0.01\n"mu",0,0.1\n')
    (tmp_path / "data.csv").write_text("1,2\n" * 501 + "x" * 200_000)
    for method in "optimize", "pathfinder":
        text = f"# model = m\n# method = {method}\nlp_approx__,lp__,mu\n1,2,3\n"
        (tmp_path / f"{method}.csv").write_text(text)
    assert from_cmdstan(tmp_path)["draws"].shape == (1, 300, 1)
    with pytest.raises(ValueError, match="`optimize`, which is not MCMC"):
        from_cmdstan(tmp_path / "optimize.csv")


@pytest.mark.parametrize(
    "names, headers",
    [
        (["m-20260101120000{}_1.csv", "m-20260101130000{}_1.csv"], [{}, {}]),
        (["a{}.csv", "b{}.csv"], [{"file": "old data.json"}, {"file": "old data 2.json"}]),
        (["a{}.csv", "b{}.csv", "c{}.csv"], [{"id": 1}, {"id": 2}, {"id": 1}]),
        (["a{}.csv", "b{}.csv", "c{}.csv"], [{"num_chains": 2}] * 3),
    ],
)
def test_two_runs_in_a_folder_are_named_as_such(tmp_path, names, headers):
    for seed, (name, header) in enumerate(zip(names, headers)):
        write(tmp_path, name, seed, **header)
    with pytest.raises(ValueError, match="more than one run"):
        from_cmdstan(tmp_path)


@pytest.mark.parametrize("chains", [1, 3])
def test_chains_may_share_an_id_and_a_large_log_density(tmp_path, chains):
    for seed in range(3):
        write(tmp_path, f"m{{}}_{seed}.csv", seed, offset=2e6, num_chains=chains)
    run = from_cmdstan(tmp_path)
    np.testing.assert_array_equal(run["draws"][..., 0], run.posterior["mu"])
    assert len(run["draws"]) == 3


@pytest.mark.parametrize("size", [0, 100, 170, 1400])
def test_a_chain_that_died_is_named(tmp_path, size):
    folder = shutil.copytree(STAN / "plain", tmp_path / "run")
    for path in folder.glob("*_1.csv"):
        os.truncate(path, size)
    with pytest.warns(cvjax.SampleWarning, match="plain_1.csv"):
        assert len(from_cmdstan(folder)["draws"]) == 1


def test_a_chain_whose_files_are_gone_is_missed(tmp_path):
    write(tmp_path, "m{}_1.csv", 0, num_chains=2)
    with pytest.warns(cvjax.SampleWarning, match="started 2 chains"):
        from_cmdstan(tmp_path)


def test_complex_and_tuple_variables_and_names_in_warnings(tmp_path):
    write(tmp_path, "m{}.csv", 0, ["mu", "z.1.real", "z.1.imag", "t:1", "t:2.1", "tau"])
    table = cvjax.summary(tmp_path, var_names=["z", "t"], method=LINEAR)
    assert list(table.index) == ["z.1.real", "z.1.imag", "t:1", "t:2[1]"]
    run = from_cmdstan(STAN / "plain")
    wrong = {**run, "score": run["score"] + 500 * (np.arange(7) == 3)}
    _, messages = said(lambda: cvjax.estimate(run.posterior["k"], **wrong, method=LINEAR))
    assert "delta[2]" in messages[0] and "delta[2]" in cvjax.diagnose(**wrong).problems[0]


class Fit:
    """What CmdStanPy 1 gives for `from_csv`, whose executable is the `model` of the files."""

    num_draws_sampling = stan_variables = None

    def __init__(self, files, model):
        arguments = types.SimpleNamespace(model_name=model, model_exe=model, data=None)
        self.runset = types.SimpleNamespace(csv_files=files, diagnostic_files=[""], _args=arguments)


def test_a_reloaded_fit_finds_its_diagnostic_files_and_runs_nothing(tmp_path):
    program = tmp_path / "program"
    program.write_text(f"#!/bin/sh\ntouch {tmp_path}/ran\n")
    program.chmod(0o755)
    for seed in 0, 1:
        write(tmp_path, f"m{{}}_{seed}.csv", seed, model=program)
    fit = Fit([tmp_path / "m_1.csv"], str(program))
    assert from_cmdstan(fit)["score"].shape == (1, 300, 1)
    (tmp_path / "m-diagnostic_1.csv").unlink()
    with pytest.raises(ValueError, match="pass the executable"):
        from_cmdstan(fit)
    assert not (tmp_path / "ran").exists()
    with pytest.raises(ValueError, match="CmdStanMLE, which is not MCMC"):
        cvjax.summary(type("CmdStanMLE", (), {"stan_variables": None})())


@pytest.mark.parametrize(
    "limit, value, message",
    [
        ("MOST_COLUMNS", 20, "20 columns"),
        ("LONGEST_LINE", 200, "200 characters"),
        ("LONGEST_FIELD", 10, "field passes the limit"),
    ],
)
def test_each_limit_refuses_by_name(monkeypatch, limit, value, message):
    monkeypatch.setattr(_stan_csv, limit, value)
    with pytest.raises(ValueError, match=message):
        from_cmdstan(STAN / "plain")


def test_a_gzip_of_many_members_is_refused_unread(tmp_path):
    (tmp_path / "m.csv.gz").write_bytes(gzip.compress(b"\n" * 10**7) * 2000)
    with pytest.raises(ValueError, match="expands past the limit"):
        from_cmdstan(tmp_path)


@pytest.mark.parametrize("file", ["a/memory.max", "memory/a/b/memory.limit_in_bytes"])
def test_the_memory_check_respects_a_container_and_ulimit(tmp_path, monkeypatch, file):
    texts = {"proc/self/cgroup": "0::/a/b\n", "sys/fs/cgroup/memory.max": "max\n"}
    for name, text in (texts | {f"sys/fs/cgroup/{file}": "1000\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert limits._installed_memory(tmp_path) == 1000
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2**20, 2**20))
    with pytest.raises(ValueError, match="GB of memory"):
        limits.require_bytes(2**20, "This", "")


PIECES = [b",", b"\n", b'"', b"0", b"nan", b"1e999", b"#", b"\0", b"\r", b".1", b"\x1f\x8b", b"x"]
EDITS = st.tuples(
    st.integers(0, len(fuzz_stan.SOUND)),
    st.sampled_from([0, 1, 5, 1000]),
    st.sampled_from(PIECES) | st.binary(max_size=8),
)


@settings(max_examples=300)
@given(st.lists(EDITS, max_size=4), st.integers(0, 400))
def test_any_bytes_give_a_run_or_our_own_error(edits, packed):
    content = fuzz_stan.SOUND
    for start, length, piece in edits:
        content = content[:start] + piece + content[start + length :]
    run = fuzz_stan.read(gzip.compress(content, mtime=0)[:packed] if packed > 300 else content)
    assert run is None or run["draws"].shape == run["score"].shape
    assert edits or packed > 300 or run["draws"].shape == (1, 4, 1)


@pytest.mark.parametrize(
    "content",
    [
        fuzz_stan.SOUND.replace(b"thin = 1", b"thin = 0"),
        fuzz_stan.SOUND.replace(b"id = 1", b"id = x"),
        fuzz_stan.SOUND.replace(b"-2,", b'"' + b"x" * 200_000 + b","),
        gzip.compress(b"lp__")[:11],
    ],
    ids=["thin", "id", "field", "gzip"],
)
def test_what_once_escaped_is_refused(content):
    assert fuzz_stan.read(content) is None


def test_a_lost_number_keeps_the_pairing_and_a_changed_header_is_named(tmp_path):
    write(tmp_path, "m{}.csv", 0)
    lines = (path := tmp_path / "m.csv").read_text().splitlines(True)
    path.write_text("".join([*lines[:9], lines[9][lines[9].index(",") :], *lines[10:]]))
    assert from_cmdstan(tmp_path)["draws"].shape == (1, 300, 1)
    path.write_text("".join(lines).replace("lp__", "LP"))
    with pytest.raises(ValueError, match="m.csv has Stan's comments, but its header"):
        from_cmdstan(tmp_path)


def test_a_repeated_column_is_refused():
    with pytest.raises(ValueError, match="`a.1` is repeated"):
        variable_places(["lp__", "a.1", "a.2", "a.1"])
