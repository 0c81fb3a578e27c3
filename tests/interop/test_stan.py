import csv
import gzip
import io
import json
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas
import pytest

import cvjax
from cvjax.__main__ import main
from cvjax.interop import from_cmdstan
from cvjax.interop._stan_columns import in_listed_order
from cvjax.interop._stan_coordinates import in_stored_order
from tests import ROOT
from tests.interop.test_interop import QUADRATIC

STAN = ROOT / "tests/data/stan"
TRUTH = pandas.DataFrame(json.loads((STAN / "truth.json").read_text())).T


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STAN / "warmup", tmp_path / "run")


def arrays(source):
    run = from_cmdstan(source)
    return np.concatenate([run["draws"], run["score"], run.posterior["trend"]], 2)


def assert_true_means(table):
    truth = TRUTH.loc[table.index]
    error = np.hypot(table["mcse_mean"], truth["mean_stderr"])
    assert np.all(np.abs(table["mean"] - truth["mean"]) < 4 * error)
    np.testing.assert_allclose(table["sd"], truth["sd"], rtol=0.05)


@pytest.mark.parametrize("name", ["plain", "warmup"])
def test_a_folder_gives_the_true_means_under_stans_names(name):
    table = cvjax.summary(STAN / name, var_names=["k", "delta", "trend"], method=QUADRATIC)
    assert list(table.index[:4]) == ["k", "delta[1]", "delta[2]", "trend[1]"]
    assert_true_means(table)
    assert table["variance_reduction"].median() > 10


def by_spreadsheet(text):
    rows = (line if line[0] == "#" else line.replace(",", ";") for line in text.splitlines(True))
    return re.sub(r"(?<=[;\n])(-?\d+)\.(?=\d)", r"\1,", "".join(rows)).encode()


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: (
            text.replace("\n", "\n\n").replace("data.json", "données.json").encode("cp1252")
        ),
        lambda text: gzip.compress(text.encode()),
        lambda text: re.sub(r"(?m)^(#.*)$", r'"\1",,,', text).encode(),
        by_spreadsheet,
    ],
)
def test_files_read_the_same_however_they_were_saved_and_named(folder, save):
    expected = arrays(folder)
    for place, path in enumerate(sorted(folder.iterdir(), reverse=True)):
        (folder / f"{place * 3 % 4}.csv").write_bytes(save(path.read_text()))
        path.unlink()
    np.testing.assert_array_equal(arrays(folder), expected)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be"])
def test_a_chain_in_another_encoding_is_named(folder, encoding):
    for path in folder.glob("*_2.csv"):
        path.write_text(path.read_text(), encoding)
    with pytest.raises(ValueError, match="_2.csv is not UTF-8"):
        from_cmdstan(folder)


def choose_columns(path, choose):
    rows = [[x] if x[0] == "#" else choose(x.split(",")) for x in path.read_text().splitlines()]
    path.write_text("".join(",".join(row) + "\n" for row in rows))


def test_columns_are_matched_by_name(folder):
    def by_name(run):
        order = np.argsort(run["draws"].columns)
        return np.c_[run["draws"][..., order], run["score"][..., order], run.posterior["trend"]]

    expected = by_name(from_cmdstan(folder))
    for seed, path in enumerate(sorted(folder.iterdir())):
        choose_columns(path, lambda row, s=seed: np.random.default_rng(s).permutation(row))
    np.testing.assert_array_equal(by_name(from_cmdstan(folder)), expected)


@pytest.mark.parametrize("place, name", [(7, "k"), (15, "p_m"), (21, "g_k")])
def test_a_diagnostic_file_that_lost_a_column_is_named(folder, place, name):
    choose_columns(folder / "warmup-diagnostic_2.csv", lambda row: row[:place] + row[place + 1 :])
    with pytest.raises(ValueError, match=rf"diagnostic_2.csv is a diagnostic .* column: {name}\."):
        from_cmdstan(folder)


def test_a_chain_that_was_cut_off_keeps_its_whole_rows(folder):
    expected, path = arrays(folder), folder / "warmup_2.csv"
    lines = path.read_text().splitlines(True)
    last = max(place for place, line in enumerate(lines) if line[0] != "#")
    path.write_text("".join(lines[: last - 49])[:-3])
    with pytest.warns(cvjax.SampleWarning, match="warmup_2.csv.*cut off"):
        run = from_cmdstan(folder)
    present = np.asarray(run["log_weights"]) == 0
    assert list(present.sum(1)) == [expected.shape[1], expected.shape[1] - 51]
    np.testing.assert_array_equal(run["draws"][present], expected[present][:, :7])


def test_a_nan_costs_only_its_row(folder):
    path = folder / "warmup_1.csv"
    path.write_text(re.sub(r",[^,\n]*\n(?=# *\n#  Elapsed)", ",nan\n", path.read_text()))
    with pytest.warns(cvjax.SampleWarning, match=r"trend\[20\]"):
        table = cvjax.summary(folder, var_names=["k", "delta", "trend"], method=QUADRATIC)
    assert table["mean"].isna().sum() == 1


def test_what_cannot_be_read_is_named(folder):
    with pytest.raises(ValueError, match="CmdStanPy.*CmdStanR"):
        from_cmdstan([folder / "warmup_1.csv"])
    with pytest.raises(ValueError, match="None of the diagnostic files given matches"):
        from_cmdstan([folder / "warmup_1.csv", folder / "warmup-diagnostic_2.csv"])
    with open(folder / "huge.csv", "wb") as file:
        file.truncate(2**40)
    with pytest.raises(ValueError, match="GB of memory"):
        from_cmdstan(folder)


def test_the_command_fails_in_one_line(folder, capsys):
    for arguments in ["nowhere.csv"], [str(folder), "--var", "absent"]:
        assert main(arguments) == 1
        assert re.fullmatch(r"cvjax: error: .*(nowhere|absent).*\n", capsys.readouterr().err)


def test_the_command_writes_names_that_stay_text(folder, capsys):
    for path in folder.iterdir():
        path.write_text(re.sub(r",(p_|g_|)m,", r",\1=m,", path.read_text()))
    assert main([str(folder), "--var", "k", "=m", "--csv"]) == 0
    table = pandas.read_csv(io.StringIO(capsys.readouterr().out), index_col="name")
    assert list(table.index) == ["k", "'=m"]
    assert_true_means(table.set_axis(["k", "m"]))


def test_a_line_break_in_a_name_keeps_its_row(tmp_path, monkeypatch, capsys):
    names, path = ["a\r=1+1", "b\nc", "d\x1b[2J"], tmp_path / "table.csv"
    table = cvjax.summary(STAN / "plain", var_names=["k", "delta"], method=QUADRATIC)
    monkeypatch.setattr(cvjax, "summary", lambda *_, **__: table.set_axis(names))
    # The second call must know the file for its own.
    assert main(["run.nc", "--csv", str(path)]) == 0 == main(["run.nc", "--csv", str(path)])
    with open(path, newline="") as file:
        assert [row[0] for row in csv.reader(file)] == ["name", *names]
    assert all(line.isprintable() for line in capsys.readouterr().out.split("\n"))


def test_the_command_replaces_only_its_own_summary(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    path, arguments = tmp_path / "table.csv", [str(STAN / "plain"), "--csv=~/table.csv", "--var"]
    assert main([*arguments, "k", "--quantiles", "0.5"]) == 0 == main([*arguments, "m"])
    assert list(pandas.read_csv(path)["name"]) == ["m"]
    annotated = path.read_text().replace("\n", ",note\n")
    for text in "name,height\nAda,170\n", "name,mean,sd\nk,1,2\n", "\nname", annotated:
        path.write_text(text)
        assert main([*arguments, "k"]) == 1 and path.read_text() == text
        assert "would overwrite" in capsys.readouterr().err


def test_a_summary_with_any_finding_is_still_the_commands_own(tmp_path):
    table = (ROOT / "docs/warnings.md").read_text().split("\n## ")[0]
    rows = re.findall(r"^\| (`[^|]*`) \|", table, re.M)
    names = sorted({*re.findall(r"`([a-z_]+)`", " ".join(rows))} - {"fallback"})
    path = tmp_path / "table.csv"
    path.write_text(",".join(["name,mean,sd,mcse_mean,mcse_sd,ess,fallback", *names]) + "\n")
    assert len(names) > 20 and main([str(STAN / "plain"), f"--csv={path}", "--var", "k"]) == 0


def test_coordinates_are_named_in_the_order_that_stan_stores_them():
    def listed(name, *shape):
        return [".".join([name, *(str(i + 1) for i in x[::-1])]) for x in np.ndindex(shape[::-1])]

    vectors = [f"a.{i}.{j}" for i in (1, 2) for j in (1, 2, 3)]
    matrices = [f"b.{k}.{i}.{j}" for k in (1, 2) for j in (1, 2, 3) for i in (1, 2)]
    stored = [*vectors, *listed("m", 2, 3), *matrices, "s"]
    header = [*listed("a", 2, 3), *listed("m", 2, 3), *listed("b", 2, 2, 3), "s"]
    rng = np.random.default_rng(0)
    positions = rng.normal(size=(200, 25)) + 5 * rng.normal(size=(200, 1))
    rows = -np.exp(positions[:, [stored.index(name) for name in header]])
    assert in_stored_order(header, positions, header, rows) == stored
    listing = [*header, "t.1.1:1", "t.1.1:2.1.real", "t.1.1:2.1.imag", "t.2.1:1", "t.1.2:1"]
    assert in_listed_order(sorted(listing, key=lambda x: ("ambst".index(x[0]), x))) == listing
    # An array of `cov_matrix` has constrained entries of other names.
    assert in_stored_order(header[:6], positions[:, :6], ["a.1.1.1"], rows[:, :1]) == vectors
    unrelated = in_stored_order(header[:6], rng.normal(size=(200, 6)), header, rows)
    assert unrelated == [f"a.{i + 1}" for i in range(6)]


@pytest.mark.slow
def test_the_installed_command_prints_quantiles():
    command = [sys.executable, "-m", "cvjax", STAN / "plain", "--var", "k", "--quantiles"]
    header, row = subprocess.check_output(command, text=True).strip().splitlines()[-2:]
    printed = dict(zip(header.split(), map(float, row.split()[1:])))
    assert abs(printed["q50"] - TRUTH.loc["k", "mean"]) < 0.01 < printed["q95"] - printed["q50"]


@pytest.mark.slow
def test_a_cmdstanpy_fit(tmp_path):
    import cmdstanpy
    import prophet

    backend = prophet.Prophet().stan_backend
    old = int(cmdstanpy.__version__.split(".")[0]) < 2
    options = {"save_latent_dynamics" if old else "save_diagnostics": True, "output_dir": tmp_path}
    fit = backend.model.sample(
        str(STAN / "data.json"), chains=2, seed=1, adapt_delta=0.99, **options
    )
    assert_true_means(cvjax.summary(fit, var_names=["k", "m"], method=QUADRATIC))
