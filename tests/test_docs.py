import inspect
import io
import os
import pkgutil
import re
import subprocess
import sys
import textwrap
from decimal import Decimal

import jax
import numpy as np
import pandas
import pytest
from scipy import special, stats

import cvjax
from tests import ROOT, manual
from tests.interop.test_numpyro import saved

NUMBER = re.compile(r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?%?")
# The members of a blend are listed by weight, and near ties fall either way.
MEMBERS = re.compile(r"(?<=\d)  [A-Za-z][^\n]*%$", re.M)
ERRORS = {"value": "stderr", "plain": "plain stderr", "log evidence": "stderr"}


def agree(shown, printed):
    """The same words, and the same numbers up to what another processor's rounding can change.

    Rounding sends a sampler down another path. So an estimate in a table moves by its error, and
    any other number, such as an error or a gain, by a share of itself.
    """
    shown, printed = (MEMBERS.sub("", text) for text in (shown, printed))
    words = (re.findall(r"[^\s\[\]]+", NUMBER.sub("#", text)) for text in (shown, printed))
    if next(words) != next(words):
        return False
    errors = errors_in(shown)
    for before, after in zip(NUMBER.finditer(shown), NUMBER.findall(printed)):
        a, b = (Decimal(re.sub("[,%]", "", x)) for x in (before[0], after))
        digit = Decimal(1).scaleb(a.as_tuple().exponent) if "." in before[0] else 0
        allowed = (
            4 * errors[before.end()] if before.end() in errors else abs(a) / (2 if a > 20 else 4)
        )
        if abs(a - b) > allowed + digit:
            return False
    return True


def errors_in(text):
    """For each estimate in a table, where it ends in the text, and the error that its row gives."""
    found, header = {}, []
    for line in re.finditer(r".+", text):
        cells = list(re.finditer(r"\S+(?: \S+)*", line[0]))
        if any(cell[0].startswith(("stderr", "mcse_")) for cell in cells):
            header = [cell[0] for cell in cells if cell[0] != "carried by"]
        elif len(cells) == len(header) + 1:
            row = dict(zip(header, cells[1:]))
            for name, cell in row.items():
                error = (
                    ERRORS.get(name)
                    or name.replace("plain_", "plain_mcse_", 1) * name.startswith("plain_")
                    or f"mcse_{name}"
                )
                if error in row:
                    found[line.start() + cell.end()] = Decimal(row[error][0])
    return found


def test_other_words_or_numbers_do_not_agree():
    table = "       mean  mcse_mean  variance_reduction\nf[0]  {}  {}  {}".format
    assert agree(table(-2.5585, 0.0003, 310), table(-2.5579, 0.0004, "2.9e+02"))
    for row in (-2.5535, 0.0003, 310), (-2.5585, 0.0006, 310), (-2.5585, 0.0003, 80), ("nan", 0, 0):
        assert not agree(table(-2.5585, 0.0003, 310), table(*row))


@pytest.mark.parametrize(
    "page",
    [pytest.param(x, marks=[pytest.mark.slow] * manual.needs_pymc(x)) for x in manual.PAGES[1:]],
    ids=lambda page: page.name,
)
def test_each_example_prints_what_the_page_shows(page, float32):
    for code, shown, printed in list(manual.run(page)):
        assert agree(shown, printed), f"{code}\nprints\n{printed}\nbut the page shows\n{shown}"


def hospitals(code):
    """The means of the README's level and spread, by quadrature."""
    trials, deaths = (np.array(eval(x))[:, None] for x in re.findall(r"np.array\((.*)\)", code))
    z, shares = special.roots_hermitenorm(200)
    levels, spreads = np.linspace(-4.5, -0.5, 101), np.arange(0.01, 3, 0.02)
    logs = stats.norm(0, 5).logpdf(levels)[:, None] + stats.norm.logpdf(spreads)
    for row, level in zip(logs, levels):
        logits = level + spreads[:, None, None] * z
        row += special.logsumexp(deaths * logits - trials * np.logaddexp(0, logits), 2, shares).sum(
            1
        )
    weights = special.softmax(logs)
    return np.array([weights.sum(1) @ levels, weights.sum(0) @ spreads])


def assert_as_promised(table, readme):
    code, shown = manual.EXAMPLE.findall(readme)[0]
    least = float(re.search(r"expect at least (\d+)", " ".join(readme.split()))[1])
    ours, theirs = (pandas.read_csv(io.StringIO(x), sep=r"\s+") for x in (table, shown))
    assert ours.index.equals(theirs.index) and ours.columns.equals(theirs.columns)
    # The table is rounded to five places.
    assert (abs(ours["mean"] - hospitals(code)) <= 4 * ours["mcse_mean"] + 1e-5).all(), ours
    np.testing.assert_allclose(ours["sd"], theirs["sd"], 0.25)
    assert (ours["variance_reduction"] >= least).all(), ours
    implied = ours["plain_mcse_mean"] / ours["variance_reduction"] ** 0.5
    np.testing.assert_allclose(ours["mcse_mean"], implied, atol=1e-4)


def test_the_readme_shows_the_summary_of_its_run(float32, capsys):
    """Another JAX or processor sends the sampler down another path, so its draws are stored."""
    readme, names = (ROOT / "README.md").read_text(), {}
    code, shown = manual.EXAMPLE.findall(readme)[0]
    exec(code.partition("mcmc = ")[0], names)
    draws = dict(np.load(ROOT / "tests/data/hospitals.npz"))
    draws = saved(
        draws,
        observed_data={"deaths": ("hospital", names["deaths"])},
        constant_data={"operations": ("hospital", names["operations"])},
    )
    names["mcmc"] = cvjax.interop.from_numpyro(draws, names["model"])
    exec(code[code.index("table = ") :], names)
    assert agree(shown, printed := capsys.readouterr().out), printed
    assert_as_promised(printed, readme)


def test_the_readme_keeps_its_promise_on_a_new_run(tmp_path):
    """A new run may diverge or stray into a tail, and be warned of that. No check may fail."""
    readme = (ROOT / "README.md").read_text()
    strict = "import warnings, cvjax\n" + "".join(
        f"warnings.simplefilter('error', cvjax.{x}Warning)\n" for x in ("Stein", "Fallback")
    )
    options = {"cwd": tmp_path, "env": os.environ | {"XLA_FLAGS": ""}, "capture_output": True}
    code = strict + manual.EXAMPLE.findall(readme)[0][0]
    done = subprocess.run([sys.executable, "-c", code], text=True, **options)
    assert done.returncode == 0, done.stderr
    assert_as_promised(done.stdout, readme)


def test_the_readmes_other_uses_run(float32, capsys):
    names = {"cvjax": cvjax, "jax": jax}
    for code, shown in manual.EXAMPLE.findall((ROOT / "README.md").read_text())[1:]:
        exec(code, names)
        assert shown and agree(shown, capsys.readouterr().out)


MODULES = cvjax, cvjax.kernels, cvjax.controls, cvjax.evidence, cvjax.interop, cvjax.plot
DOCSTRINGS = {
    f"{module.__name__}.{name}": textwrap.dedent(inspect.getdoc(x).partition("Example:\n")[2])
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(x := getattr(module, name))
}


def test_each_public_function_says_what_it_returns_and_has_an_example():
    for name, example in DOCSTRINGS.items():
        assert "Returns:" in inspect.getdoc(pkgutil.resolve_name(name)), name
        assert name in example, name


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n, text in DOCSTRINGS.items() if "```python" in text])
def test_the_example_in_a_docstring_runs_after_the_set_up_on_the_api_page(name):
    page, names = (ROOT / "docs/api.md").read_text(), {}
    for text in page, DOCSTRINGS[name] + "\n":
        exec(manual.EXAMPLE.search(text)[1], names)
