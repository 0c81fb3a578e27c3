"""The `cvjax` command, which prints the summary of a run that is on disk."""

import argparse
import csv
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

import cvjax
from cvjax._results.table import as_text, failed_checks, rounded
from cvjax._runtime.alarms import redirected
from cvjax.interop._stan_files import is_cmdstan

# The findings that a summary can have as columns. A file with any other column is the user's own,
# so `--csv` must not overwrite it.
_FINDINGS = (
    rb"chains_apart|controls_not_zero|convergence|divergences|false_gradient|far_from_plain|"
    rb"few_draws|frozen_chain|heavy_tail|heavy_weights|ignored_coordinate|jump|leak|nested_rhat|"
    rb"out_of_order|precision|rare_threshold|shared_seed|steep_slope|stein|stuck_coordinate|"
    rb"swapped_axes|two_modes|unprobed|unseen_mass|wall"
)
# The header that `--csv` writes, without its quotes.
_SUMMARY = re.compile(
    rb"name,mean,sd,mcse_mean,mcse_sd(,(plain_)?(mcse_)?(mean|sd|q[-+.e\d]+)"
    rb"|,variance_reduction|,r_hat|,ess|,tail_k(_sd)?)+,fallback(,(%b))*(,failed_check)?\r?\n"
    % _FINDINGS
)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        target = sys.stdout if options.csv in (None, "-") else _free_path(options.csv)
        with redirected(lambda message, _: print(f"cvjax: warning: {message}", file=sys.stderr)):
            table = _summary(options)
        if options.csv is not None:
            _write_csv(table, target)
        if options.csv != "-":
            print(_format(table), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (OSError, ValueError, TypeError, ImportError, FloatingPointError, MemoryError) as error:
        message = re.sub("`(var|model|data)(_names)?`", r"--\1", str(error))
        print("cvjax: error:", *message.split(), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def run() -> None:
    """Run the command. It owns the process, so it may turn on float64 and mute warnings."""
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    sys.exit(main())


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        self.exit(2, f"cvjax: error: {message}. See cvjax --help.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cvjax",
        usage="cvjax FILES... [--model EXECUTABLE] [--data FILE] [--var NAME...] "
        "[--quantiles [LEVEL...]] [--csv [FILE]]",
        description="Summarise a posterior, with control variates for smaller Monte Carlo errors.",
    )
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILES",
        help="CmdStan's files or their folder; or one saved nutpie run",
    )
    parser.add_argument("--version", action="version", version=f"cvjax {cvjax.__version__}")
    parser.add_argument(
        "--model",
        metavar="EXECUTABLE",
        help="the compiled Stan model that made the run, if there are no diagnostic files",
    )
    parser.add_argument("--data", metavar="FILE", help="the data that it was given")
    parser.add_argument(
        "--var", nargs="+", action="extend", metavar="NAME", help="report only these variables"
    )
    parser.add_argument(
        "--quantiles",
        nargs="*",
        type=_levels,
        metavar="LEVEL",
        help="add quantiles at these levels between 0 and 1 (with none: 0.05 0.5 0.95)",
    )
    parser.add_argument(
        "--no-fallback",
        action="store_true",
        help="keep the controlled estimates even if the scores fail their check",
    )
    parser.add_argument(
        "--csv",
        nargs="?",
        const="-",
        metavar="FILE",
        help="write every column as CSV to FILE, or with no FILE to standard output",
    )
    return parser


def _levels(text: str) -> list[float]:
    try:
        return [float(level) for level in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _free_path(name: str) -> Path:
    """The path for `--csv`. It may replace only an empty file or an earlier summary."""
    path = Path(os.path.expanduser(name)).absolute()
    if path.is_file():
        with path.open("rb") as file:
            header = file.readline(2**20)
        if header and not _SUMMARY.fullmatch(header.replace(b'"', b"")):
            raise ValueError(f"--csv would overwrite {name}, which is not a summary of cvjax's.")
    return path


def _summary(options: argparse.Namespace) -> Any:
    levels = options.quantiles
    if levels is not None:
        levels = [level for each in levels for level in each] or [0.05, 0.5, 0.95]
    names = options.var and [name for each in options.var for name in each.split(",")]
    files = options.files
    source = files[0] if len(files) == 1 and not is_cmdstan(files[0]) else files
    model = {n: x for n, x in vars(options).items() if n in ("model", "data") and x is not None}
    if model and not is_cmdstan(source):
        raise ValueError("--model and --data are for CmdStan's files.")
    return cvjax.summary(
        source, var_names=names, quantiles=levels, fallback=not options.no_fallback, **model
    )


def _format(table: Any) -> str:
    """The table as text, with each estimate rounded to the second digit of its error."""
    # A control character in a name would break its row, or command the terminal.
    columns = {"": [name if name.isprintable() else repr(name) for name in table.index]}
    for name in [name for name in table if f"mcse_{name}" in table and "plain" not in name]:
        columns[name] = list(map(rounded, table[name], table[f"mcse_{name}"]))
        columns[f"mcse_{name}"] = [f"{x:.2g}" for x in table[f"mcse_{name}"]]
    for name, form in {"variance_reduction": ".3g", "ess": ".3g", "r_hat": ".3f"}.items():
        columns[name] = [format(x, form) for x in table[name]]
    if table["fallback"].any():
        columns["estimate"] = ["plain" if flag == 1 else "controlled" for flag in table["fallback"]]
    note = failed_checks(dict.fromkeys(table.attrs["findings"], True))
    return as_text("", [list(columns), *map(list, zip(*columns.values()))], note).lstrip("\n")


def _write_csv(table: Any, target: Any) -> None:
    # Python's writer quotes a carriage return only if it quotes all text.
    quoting = csv.QUOTE_NONNUMERIC if "\r" in "".join(table.index) else csv.QUOTE_MINIMAL
    table = table.rename(index=_as_text)
    table.to_csv(target, index_label="name", lineterminator="\n", quoting=quoting)


def _as_text(name: str) -> str:
    """Put ' before a name that a spreadsheet would read as a formula, number, date or boolean."""
    months = "jan|feb|mar|apr|may|jun|jul|aug|sep|sept|oct|nov|dec"
    risky = re.match(rf"[-=+@\s\d]|(true|false|({months})\d+)$", name, re.IGNORECASE)
    return "'" + name if risky else name


if __name__ == "__main__":
    run()
