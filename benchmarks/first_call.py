"""Where the time of a first summary goes: each program that it compiles, and the probe.

usage: python -m benchmarks.first_call [MODEL]
"""

import collections
import sys
import time
from unittest import mock

import jax

import cvjax
from cvjax._inputs import scores

from .posteriors import MODELS, reported, sampled
from .workloads import seconds


def main(name="radon"):
    draws, sampling, logdensity, sites = sampled(MODELS[name], 1)
    options = reported(sites)
    events, probe = collections.defaultdict(list), scores.probe

    def timed_probe(*arguments):
        began = time.perf_counter()
        found = probe(*arguments)
        events["probe"].append(time.perf_counter() - began)
        return found

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration, **_: events[event.split("/")[-1]].append(duration)
    )
    with mock.patch.object(scores, "probe", timed_probe):
        first = seconds(lambda: cvjax.summary(draws[0], logdensity, **options).to_numpy())
    print(f"The draws took {sampling:.1f} s, and the first summary {first:.1f} s.")
    for what, event in (
        ("Lowering", "jaxpr_to_mlir_module_duration"),
        ("Compiling", "backend_compile_duration"),
    ):
        print(f"{what} each program:", ", ".join(f"{x:.2f} s" for x in events[event]))
    print(f"The probe: {events['probe'][0]:.2f} s, or {events['probe'][0] / first:.0%}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
