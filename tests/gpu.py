"""The answers on an accelerator, against the truth and the CPU's. It needs no pytest.

usage: python -m tests.gpu [CASE...]
"""

import sys
import traceback
import warnings

import jax
import numpy as np

import cvjax
from benchmarks import gpu


def check(case, device):
    results = []
    for where in device, jax.devices("cpu")[0]:
        with jax.default_device(where):
            call, truth = case()
            results.append(call())
        assert results[-1].value.devices() == {where}
    ours, cpu = jax.device_get(results)
    assert not any(ours.findings.values()), ours
    assert np.all(abs(ours.value - truth) < 4 * ours.stderr), (ours, truth)
    assert np.all(ours.variance_reduction > 3), ours
    # The routes differ in rounding, which can send a network's training down another path.
    assert np.all(abs(ours.value - cpu.value) < 3 * np.hypot(ours.stderr, cpu.stderr)), results
    assert np.all(ours.stderr < 3 * cpu.stderr), results


def main(device, names=()):
    warnings.simplefilter("error", cvjax.CVJaxWarning)
    cases, failed = [getattr(gpu, name) for name in names] or gpu.CASES, []
    for case in cases:
        try:
            check(case, device)
        except Exception:
            traceback.print_exc()
            failed.append(case.__name__)
        print(case.__name__, "failed" if case.__name__ in failed else "passed", flush=True)
    print(f"{len(cases) - len(failed)} of {len(cases)} passed on {device.device_kind}")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main(gpu.accelerator(), sys.argv[1:])
