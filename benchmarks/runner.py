"""`python -m benchmarks [NAME ...]` runs the benchmarks, most of them in float64.

All that they find is printed and written to the folder `results`. What the manual shows is also kept in
`benchmarks/figures.json`, from which its pages are then filled. Each benchmark gets a process of its own. Those that
only count run side by side, and those that measure time run alone.
"""

import argparse
import importlib
import multiprocessing
import os
import platform
import re
import sys
import time
import traceback
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax

from benchmarks import figures, outside_sets, render
from benchmarks.figures import Entry, Figures
from jaxhybrid._batch.room import cores

RESULTS = Path("results")
_CUTEST = Path(__file__).parent / "sets" / "cutest.txt"

# The longest first, so that the cores finish together.
COUNTING = ("replication", "ablation", "cutest", "burgers", "global", "stopping", "curvature", "honesty", "nist")
COUNTING += ("preconditioner", "least-squares", "constraints")
TIMING = ("first-answer", "switch", "compilation", "lockstep", "speed", "scaling", "calls", "memory", "fits")
TIMING += ("bounded", "global-speed", "atoms", "pinn", "spots", "layer", "curve-fits", "portfolios", "gpu")
OF_SPEED = ("batches", "single", "dense", "limited")
ON_CUTEST = ("cutest", "honesty", "ablation")
ON_NIST = ("nist", "least-squares")
# A benchmark is `main` of the module of its name, except for these.
_ELSEWHERE = {
    "global": ("global_search", "main"),
    "global-speed": ("global_search", "speed"),
    "atoms": ("global_search", "atoms"),
    "pinn": ("burgers", "in_equal_time"),
}


class Report(NamedTuple):
    """What comes back from a benchmark's process."""

    found: list[tuple[Figures, Entry]]
    has_failed: bool


def _measure(name: str, options: argparse.Namespace) -> Iterable[Figures]:
    home, function = _ELSEWHERE.get(name, ("speed" if name in OF_SPEED else name.replace("-", "_"), "main"))
    benchmark = getattr(importlib.import_module(f"benchmarks.{home}"), function)
    if name in OF_SPEED:
        return benchmark((name,))
    if name in ON_NIST and options.nist:
        return benchmark(options.nist)
    if name in ON_NIST:
        print(f"Skipping {name}, which needs --nist.")
        return []
    if name not in ON_CUTEST:
        return benchmark()
    if problems := outside_sets.cutest(options.cutest):
        return benchmark(problems)
    print(f"Skipping {name}, since {options.cutest} names no problem.")
    return []


def _hardware() -> str:
    device = jax.devices()[0]
    if device.platform != "cpu":
        return device.device_kind
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", cpuinfo.read_text() if cpuinfo.exists() else "")
    processor = model[1].strip() if model else platform.processor() or platform.machine()
    return f"{processor}, {cores()} core{'s' * (cores() > 1)}"


def run(name: str, options: argparse.Namespace) -> Report:
    """One that fails does not stop the others, and keeps what it had found until then."""
    is_other_set = name in ON_CUTEST and options.cutest.resolve() != _CUTEST.resolve()
    command = f"python -m benchmarks {name}"
    if name in ON_NIST:
        command += " --nist FOLDER"
    if is_other_set:
        command += f" --cutest {options.cutest}"

    found = []
    began = time.perf_counter()
    try:
        for one in _measure(name, options):
            one = one._replace(is_for_the_manual=one.is_for_the_manual and not is_other_set)
            versions = jax.__version__, platform.python_version()
            found.append((one, Entry(command, *versions, _hardware(), one.parts, one.picture is not None)))
    except Exception:
        traceback.print_exc()
        return Report(found, has_failed=True)
    print(f"{name} took {time.perf_counter() - began:.0f} s.", flush=True)
    return Report(found, has_failed=False)


def keep(one: Figures, entry: Entry) -> None:
    """Replace all that was kept under this name, and nothing else."""
    text = f"## {one.name}\n\n{render.block(entry, f'{one.name}.png')}\n"
    print(text, flush=True)
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{one.name}.md").write_text(text, encoding="utf-8")
    if one.picture is not None:
        (RESULTS / f"{one.name}.png").write_bytes(one.picture)
    if one.is_for_the_manual:
        figures.save(figures.load() | {one.name: entry})
        if one.picture is not None:
            render.picture_of(one.name).write_bytes(one.picture)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    known = f"{', '.join(COUNTING + TIMING)}; or of speed: {', '.join(OF_SPEED)}"
    parser.add_argument("names", nargs="*", metavar="NAME", help=known)
    other = "other unconstrained CUTEst problems, by name; the docs stay as they are"
    parser.add_argument("--cutest", type=Path, default=_CUTEST, metavar="FILE", help=other)
    parser.add_argument("--nist", type=Path, metavar="FOLDER", help="the .dat files of NIST's nonlinear regressions")
    parser.add_argument("--render", action="store_true", help="run only what is named, and fill the pages again")
    options = parser.parse_args()
    if unknown := set(options.names) - {*COUNTING, *TIMING, *OF_SPEED}:
        parser.error(f"no benchmark is called {unknown.pop()!r}")
    if not options.names and not options.render:
        options.names = COUNTING + TIMING
    try:  # a bad file is refused now, and not after the others have run
        with jax.enable_x64(True):
            if set(ON_CUTEST) & set(options.names):
                outside_sets.cutest(options.cutest)
            if options.nist:
                outside_sets.nist(options.nist)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    return options


def _use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def main() -> None:
    # Else the first process would take most of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    options = _options()
    failed = []
    began = time.perf_counter()
    for group, workers in ((COUNTING, min(cores(), 4)), (TIMING + OF_SPEED, 1)):
        names = [name for name in options.names if name in group]
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _use_float64, max_tasks_per_child=1)
        # With every core busy, OpenBLAS's threads would spend minutes waiting for each other.
        with mock.patch.dict(os.environ, {"OPENBLAS_NUM_THREADS": "1"} if workers > 1 else {}), pool:
            for name, report in zip(names, pool.map(run, names, [options] * len(names)), strict=True):
                for one, entry in report.found:
                    keep(one, entry)
                if report.has_failed:
                    failed.append(name)
    render.write_pages()
    print(f"Together they took {(time.perf_counter() - began) / 60:.0f} minutes.")
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")
