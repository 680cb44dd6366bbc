"""`python -m benchmarks [NAME ...]` runs the benchmarks, most in float64, and writes to `results` and `docs`.

Each gets a process of its own. Those that only count run side by side, and those that measure time run alone.
"""

import argparse
import importlib
import multiprocessing
import os
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import jax

from benchmarks import headline, outside_sets, report
from jaxhybrid._batch.room import cores

_CUTEST = Path(__file__).parent / "sets" / "cutest.txt"

# The longest first, so that the cores finish together.
COUNTING = ("replication", "ablation", "cutest", "burgers", "global", "stopping", "curvature", "honesty", "nist")
TIMING = ("first-answer", "switch", "compilation", "lockstep", "speed", "scaling", "calls", "memory", "fits")
TIMING += ("bounded", "global-speed", "atoms", "pinn", "spots", "gpu")
OF_SPEED = ("batches", "single", "dense", "limited")
ON_CUTEST = ("cutest", "honesty", "ablation")
# A benchmark is `main` of the module of its name, except for these.
_ELSEWHERE = {
    "global": ("global_search", "main"),
    "global-speed": ("global_search", "speed"),
    "atoms": ("global_search", "atoms"),
    "pinn": ("burgers", "in_equal_time"),
}


def _measure(name: str, options: argparse.Namespace) -> None:
    home, function = _ELSEWHERE.get(name, ("speed" if name in OF_SPEED else name.replace("-", "_"), "main"))
    module = importlib.import_module(f"benchmarks.{home}")
    if name in OF_SPEED:
        module.main((name,))
    elif name == "nist" and options.nist:
        module.main(outside_sets.nist(options.nist))
        module.compare_deviations(options.nist)
    elif name == "nist":
        print("Skipping nist, which needs --nist.")
    elif name not in ON_CUTEST:
        getattr(module, function)()
    elif problems := outside_sets.cutest(options.cutest):
        module.main(problems)
    else:
        print(f"Skipping {name}, since {options.cutest} names no problem.")


def _run(name: str, options: argparse.Namespace) -> bool:
    """Whether it ran to its end. One that fails does not stop the others."""
    jax.config.update("jax_enable_x64", True)
    other_set = name in ON_CUTEST and options.cutest.resolve() != _CUTEST.resolve()
    arguments = " --nist FOLDER" if name == "nist" else f" --cutest {options.cutest}" if other_set else ""
    began = time.perf_counter()
    try:
        with report.running(f"python -m benchmarks {name}{arguments}", into_docs=not other_set):
            _measure(name, options)
    except Exception:
        traceback.print_exc()
        return False
    print(f"{name} took {time.perf_counter() - began:.0f} s.", flush=True)
    return True


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    known = f"{', '.join(COUNTING + TIMING)}; or of speed: {', '.join(OF_SPEED)}"
    parser.add_argument("names", nargs="*", metavar="NAME", help=known)
    other = "other unconstrained CUTEst problems, by name; the docs stay as they are"
    parser.add_argument("--cutest", type=Path, default=_CUTEST, metavar="FILE", help=other)
    parser.add_argument("--nist", type=Path, metavar="FOLDER", help="the .dat files of NIST's nonlinear regressions")
    options = parser.parse_args()
    if unknown := set(options.names) - {*COUNTING, *TIMING, *OF_SPEED}:
        parser.error(f"no benchmark is called {unknown.pop()!r}")
    options.names = options.names or COUNTING + TIMING
    try:  # a bad file is refused now, and not after the others have run
        with jax.enable_x64(True):
            if set(ON_CUTEST) & set(options.names):
                outside_sets.cutest(options.cutest)
            if options.nist:
                outside_sets.nist(options.nist)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    return options


def main() -> None:
    # Else the first process would take most of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    options, context, failed = _options(), multiprocessing.get_context("spawn"), []
    began = time.perf_counter()
    for group, workers in ((COUNTING, min(cores(), 4)), (TIMING + OF_SPEED, 1)):
        names = [name for name in options.names if name in group]
        pool = ProcessPoolExecutor(workers, context, report.share, (context.Lock(),), max_tasks_per_child=1)
        # With every core busy, OpenBLAS's threads would spend minutes waiting for each other.
        with mock.patch.dict(os.environ, {"OPENBLAS_NUM_THREADS": "1"} if workers > 1 else {}), pool:
            ended = pool.map(_run, names, [options] * len(names))
            failed += [name for name, ran in zip(names, ended, strict=True) if not ran]
    headline.write()
    print(f"Together they took {(time.perf_counter() - began) / 60:.0f} minutes.")
    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")
