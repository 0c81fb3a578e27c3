"""Fuzz the Stan reader: any bytes must give a run, or an error that cvjax itself raised.

usage: python -m tests.fuzz_stan -max_total_time=1800      (needs atheris)
"""

import gzip
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

HEAD = (
    "# stan_version_major = 2\n# model = m\n# method = sample\n#  num_samples = 4\n"
    "#  num_warmup = 2\n#  save_warmup = 0\n#  thin = 1\n#  num_chains = 1\n# id = 1\n"
    "lp__,stepsize__,divergent__,energy__,"
)
ROWS = ["-1,1,0,2", "-2,1,0,3", "-1.5,1,0,2.5", "-3,1,1,4"]
OUTPUT = HEAD + "a,b.1,b.2\n# Adaptation terminated\n" + "".join(f"{x},1,2,3\n" for x in ROWS)
DIAGNOSTIC = HEAD + "a,p_a,g_a\n" + "".join(f"{x},{i},0.5,1\n" for i, x in enumerate(ROWS))
SOUND = OUTPUT.encode() + b"\xff\xff" + DIAGNOSTIC.encode()


def read(content):
    """Two bytes of 255 end a file. Gives the run, or None if it was refused."""
    from cvjax.interop import from_cmdstan

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        for place, part in enumerate(content.split(b"\xff\xff", 3)):
            Path(folder, f"m_{place}.csv").write_bytes(part)
        try:
            return from_cmdstan(folder)
        except ValueError as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            if "cvjax" not in Path(last.filename).parts or not last.line.startswith("raise"):
                raise


if __name__ == "__main__":
    import atheris

    with atheris.instrument_imports(include=["cvjax.interop"]):
        import cvjax.interop  # noqa: F401
    with tempfile.TemporaryDirectory() as corpus:
        seeds = [
            SOUND,
            SOUND.replace(b",", b";"),
            OUTPUT.encode("utf-8-sig") + b"\xff\xff" + gzip.compress(DIAGNOSTIC.encode()),
            SOUND + b"\xff\xff" + SOUND.replace(b"-1", b"-7").replace(b"id = 1", b"id = 2"),
        ]
        for place, seed in enumerate(seeds):
            Path(corpus, str(place)).write_bytes(seed)
        atheris.Setup([*sys.argv, corpus], lambda content: read(content) and None)
        atheris.Fuzz()
