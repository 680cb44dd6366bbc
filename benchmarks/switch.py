"""What a pass on NumPy costs, and how near `jit=None` comes to the better of `jit=True` and `jit=False`."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxhybrid as jh
from benchmarks import figures, peers
from benchmarks.figures import Figures
from benchmarks.first_answer import in_new_process
from benchmarks.models import problem
from benchmarks.objectives import rosenbrock, starts
from benchmarks.speed import race

# The most fits of each model, and their options. The ratio only falls once the default has compiled.
REPEATED = {"michaelis-menten": (10_000, {}), "logistic": (1000, {"gtol": 1e-2}), "deblurring": (300, {})}
LENGTHS = (100, 1000, 3000, 10_000)
# Once the total is this many times that of `jit=True`, which is the quicker for each further fit, nothing can change.
DECIDED = 1.5


def one_pass() -> str:
    fun, x0 = rosenbrock(10), starts(10)
    both = peers.compiled(fun)
    evaluate = lambda x: tuple(map(np.asarray, both(x)))  # noqa: E731
    jobs = {
        "ours": lambda: jh.minimize(fun, x0, jit=False).nfev,
        "SciPy": lambda: scipy.optimize.minimize(evaluate, np.asarray(x0), jac=True, method="BFGS").nfev,
    }
    seconds, nfev = race(jobs, 101, patience=10)
    ours, theirs = (1e6 * seconds[name] / int(nfev[name]) for name in jobs)
    return (
        f"With 10 unknowns a pass on NumPy takes {ours:.0f} µs, its share of the call included: "
        f"{ours / theirs:.1f} times an evaluation in SciPy's BFGS on the same jitted objective."
    )


def _totals(name: str, jit: bool | None, enough: float) -> np.ndarray:
    """The seconds for the first fit, for the first two, and so on. After `enough` seconds, inf."""
    fun, x0, args = problem(name, 0, "float32")
    jax.devices()
    fits, options = REPEATED[name]
    totals, began = np.full(fits, np.inf), time.perf_counter()
    for k in range(fits):
        jax.block_until_ready(jh.minimize(fun, x0, args, jit=jit, **options).x)
        totals[k] = time.perf_counter() - began
        if totals[k] > enough:
            break
    return totals


def _fits(name: str) -> list[Any]:
    compiled = in_new_process(_totals, name, True, np.inf)
    chosen = in_new_process(_totals, name, None, np.inf)
    on_numpy = in_new_process(_totals, name, False, DECIDED * compiled[len(compiled) // 10])
    ratios = chosen / np.minimum(compiled, on_numpy)
    worst = f"{ratios.max():.1f}", f"{ratios.argmax() + 1:,} fits"
    return [f"1 to {len(ratios):,} fits of {name}", *(f"{ratio:.1f}" for ratio in ratios[[0, -1]]), *worst]


def _one_run(passes: int, jit: bool | None) -> float:
    jax.config.update("jax_enable_x64", True)
    began = time.perf_counter()
    res = jh.minimize(rosenbrock(8000), np.zeros(8000), maxfev=passes, memory=10, jit=jit)
    assert int(res.nfev) == passes
    return time.perf_counter() - began


def _lengths() -> list[Any]:
    seconds = np.array([[in_new_process(_one_run, passes, jit) for jit in (None, True, False)] for passes in LENGTHS])
    ratios = seconds[:, 0] / seconds[:, 1:].min(axis=1)
    title = f"One run of {LENGTHS[0]} to {LENGTHS[-1]:,} passes, n = 8,000"
    return [title, *(f"{r:.1f}" for r in (*ratios[[0, -1]], ratios.max())), f"{LENGTHS[ratios.argmax()]:,} passes"]


def main() -> Iterator[Figures]:
    header = "Time ÷ the better pinned choice", "Shortest", "Longest", "Worst", "At"
    yield Figures("switch", [one_pass(), figures.table(header, [*map(_fits, REPEATED), _lengths()])])
