"""`multistart` on up to a million starts: time per start, and peak memory. Each size gets a process of its own."""

import math
import multiprocessing
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

import jaxhybrid as jh
from benchmarks import figures
from benchmarks.figures import Figures
from benchmarks.objectives import rosenbrock, starts

COUNTS, UNKNOWNS = (10_000, 100_000, 1_000_000), 10


def peak_bytes() -> float:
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
    jax.config.update("jax_enable_x64", True)
    fun, x0 = rosenbrock(UNKNOWNS), starts(count, UNKNOWNS)
    jax.block_until_ready(jh.multistart(fun, x0))  # compiles
    began = time.perf_counter()
    failed = int((~jh.multistart(fun, x0).runs.success).sum())
    seconds = time.perf_counter() - began
    return [f"{count:,}", f"{1e6 * seconds / count:.0f}", f"{peak_bytes() / 2**30:.2f}", f"{failed:,}"]


def main() -> Iterator[Figures]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = list(pool.map(_measure, COUNTS))
    yield Figures("scaling", [figures.table(("Starts", "µs per start", "Peak GiB", "Without success"), rows)])
