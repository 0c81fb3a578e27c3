"""Runs the code in the manual. As a script, it rewrites the output that each page shows.

usage: python -m tests.manual [PAGE...]
"""

import contextlib
import importlib.util
import io
import os
import re
import sys
import tempfile
from pathlib import Path

from tests import ROOT

# A block of code, and the block of output after it. A block marked `py` is shown and not run.
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if EXAMPLE.search(page.read_text())
]


def needs_pymc(page):
    return "import pymc" in page.read_text()


def run(page):
    """For each example, its code, the output that the page shows, and what it prints now."""
    names = {"__name__": "page"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        # Paths are given as in a clone.
        Path("tests").symlink_to(ROOT / "tests")
        for code, shown in EXAMPLE.findall(page.read_text()):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(code, names)
            yield code, shown, re.sub(r" +$", "", printed.getvalue(), flags=re.M)


def rewrite(page):
    blocks = [
        f"```python\n{code}```\n" + f"\n```text\n{printed}```\n" * bool(printed)
        for code, _, printed in run(page)
    ]
    page.write_text(EXAMPLE.sub(lambda _: blocks.pop(0), page.read_text()))


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "agg"
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if importlib.util.find_spec("pymc") or not needs_pymc(page):
            rewrite(page)
