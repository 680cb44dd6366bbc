"""`multistart` on up to a million starts: time per start, and peak memory. Each size gets a process of its own."""

import json
import math
import os
import subprocess
import sys
import time
from pathlib import Path

import jax

import jaxhybrid as jh
from benchmarks import report
from benchmarks.objectives import rosenbrock, starts

COUNTS, UNKNOWNS = (10_000, 100_000, 1_000_000), 10


def _peak_bytes() -> float:
    """Of the device if it tells, and else of this whole process."""
    if peak := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return peak
    if sys.platform == "linux":  # where `getrusage` would give the peak of the parent process
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return math.nan


def _measure(count: int) -> list[str]:
    fun, x0 = rosenbrock(UNKNOWNS), starts(count, UNKNOWNS)
    jax.block_until_ready(jh.multistart(fun, x0))  # compiles
    began = time.perf_counter()
    failed = int((~jh.multistart(fun, x0).runs.success).sum())
    seconds = time.perf_counter() - began
    return [f"{count:,}", f"{1e6 * seconds / count:.0f}", f"{_peak_bytes() / 2**30:.2f}", f"{failed:,}"]


def main() -> None:
    def row(count: int) -> list[str]:
        command = [sys.executable, "-m", "benchmarks.scaling", str(count)]
        environment = os.environ | {"JAX_ENABLE_X64": "1"}
        return json.loads(subprocess.check_output(command, env=environment))

    report.publish("scaling", report.table(("Starts", "µs per start", "Peak GiB", "Without success"), map(row, COUNTS)))


if __name__ == "__main__":
    print(json.dumps(_measure(int(sys.argv[1]))))
