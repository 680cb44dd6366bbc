"""One command for anyone who has a GPU: are the answers right there, and how soon do they come beside the peers'?

Everything is in float32 with default settings. Without a GPU it runs at a small size, and leaves the manual alone.
"""

import importlib.util
import math
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import jaxhybrid as jh
from benchmarks import figures, gpu_checks, gpu_jobs, peers, render
from benchmarks.figures import Figures, Table
from benchmarks.gpu_jobs import Job

OURS = "jaxhybrid"
_LEVENBERG_MARQUARDT = "optimistix Levenberg-Marquardt"
# No new work begins after this many seconds, which leaves a minute and a half of the eight for what has begun.
_LAST_START = 390
# Each time is the median of this many runs, or of fewer once they have taken this many seconds.
_ROUNDS = 5
_PATIENCE = 3.0
# A peer has no rule that suits float32. It gets the first of these budgets of evaluations that solves this share.
_BUDGETS = (25, 35, 50, 70, 100, 140, 200, 280)
_ENOUGH = 0.99
# With `WHILE` in XLA's command buffers, a loop is one CUDA graph and need not wait for the host. The option replaces
# the whole list, so the rest are XLA's defaults in JAX 0.11.2.
_BUFFERED = "CONDITIONAL,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,FUSION,WHILE"
_OPTIONS = {"": {}, ", `WHILE`": {"xla_gpu_enable_command_buffer": _BUFFERED}}

Solve = Callable[[Array, Array], Array]


class Sizes(NamedTuple):
    checked_lanes: int
    timed_lanes: tuple[int, ...]
    unknowns: int


ON_A_GPU = Sizes(128, (10**4, 10**5, 10**6), 10**6)
ELSEWHERE = Sizes(8, (50,), 1000)


class Timing(NamedTuple):
    seconds: float
    solved: float  # the share of the lanes


def _checked(lanes: int) -> Table:
    """A table of the checks. If one fails, no time is worth measuring."""
    fits = gpu_checks.Fits.draw(lanes)
    findings = {name: check(fits) for name, check in gpu_checks.CHECKS.items()}
    rows = [(name, f"{np.mean(found.ended_well):.0%}", f"{found.error:.0e}") for name, found in findings.items()]
    table = figures.table(("Against float64", "Runs with the right status", "Largest error"), rows)
    if wrong := [name for name, found in findings.items() if not found.holds]:
        raise ArithmeticError(f"These checks failed: {', '.join(wrong)}.\n\n{render.markdown(table)}")
    return table


def _peers(job: Job) -> list[str]:
    """Those that are installed."""
    names = ["optax L-BFGS", "optimistix BFGS" if job.is_batch else "optimistix L-BFGS"]
    if job.model is not None:
        names = [_LEVENBERG_MARQUARDT]
    return [name for name in names if importlib.util.find_spec(name.split()[0])]


def _ours(job: Job) -> Solve:
    if job.model is not None:
        return lambda starts, data: jh.fit(job.model, starts, gpu_jobs.PIXELS, data, batched=("p0", "y")).x
    if job.is_batch:
        return lambda starts, data: jh.multistart(job.fun, starts, (data,), args_axes=0).runs.x
    return lambda start, data: jh.minimize(job.fun, start, (data,)).x


def _theirs(name: str, job: Job, budget: int) -> Solve:
    def solve(start: Array, data: Array) -> Array:
        if job.model is not None:
            return peers.levenberg_marquardt(
                lambda p: job.model(p, gpu_jobs.PIXELS) - data, start, budget // start.size
            )
        return peers.COMPILED[name](lambda x: job.fun(x, data), start, 0.0, budget)[0]

    return jax.vmap(solve) if job.is_batch else solve


def _least_budget(name: str, job: Job, deadline: float) -> int:
    """The smallest that solves enough; or else the smallest that does as well as any."""
    shares = {}
    for budget in _BUDGETS:
        shares[budget] = job.share_solved(jax.jit(_theirs(name, job, budget))(job.start, job.data))
        if shares[budget] >= _ENOUGH or time.perf_counter() > deadline:
            break
    return max(shares, key=shares.__getitem__)


def _timed(solve: Solve, job: Job, options: dict[str, Any]) -> Timing:
    arrays = jax.device_put((job.start, job.data))
    program = jax.jit(solve).lower(*arrays).compile(options)
    seconds: list[float] = []
    while len(seconds) < _ROUNDS and sum(seconds) < _PATIENCE:
        began = time.perf_counter()
        x = jax.block_until_ready(program(*arrays))
        seconds.append(time.perf_counter() - began)
    return Timing(float(np.median(seconds)), job.share_solved(x))


def _timings(jobs: list[Job], deadline: float) -> Iterator[tuple[str, str, Timing | None]]:
    """The job's title, the solver, and what it took; None if it failed. The plain programs come first."""
    budgets: dict[tuple[str, Any], int] = {}
    for suffix, options in _OPTIONS.items():
        for job in jobs:
            for name in (OURS, *_peers(job)):
                if time.perf_counter() > deadline:
                    return
                try:
                    if name != OURS and (name, job.fun) not in budgets:
                        budgets[name, job.fun] = _least_budget(name, job, deadline)
                    solve = _ours(job) if name == OURS else _theirs(name, job, budgets[name, job.fun])
                    timing = _timed(solve, job, options)
                except jax.errors.JaxRuntimeError:  # out of memory, or a loop that no command buffer can hold
                    traceback.print_exc()
                    timing = None
                yield job.title, name.split()[0] + suffix, timing


def _times(jobs: list[Job], deadline: float) -> Table:
    found = {(title, solver): timing for title, solver, timing in _timings(jobs, deadline)}
    curve_fits = {job.title for job in jobs if job.model is not None}
    solvers = sorted({solver for _, solver in found})

    def cell(title: str, solver: str) -> str:
        if (title, solver) not in found:
            return "" if solver.startswith("optax") and title in curve_fits else "out of time"
        timing = found[title, solver]
        return "failed" if timing is None else f"{1e3 * timing.seconds:,.1f} ({timing.solved:.1%})"

    def lead(title: str) -> str:
        """Our default against the quickest peer, with or without `WHILE`."""
        theirs = [found.get((title, solver)) for solver in solvers if not solver.startswith(OURS)]
        quickest = min((timing.seconds for timing in theirs if timing), default=math.nan)
        ours = found.get((title, OURS))
        return f"{quickest / ours.seconds:.1f}" if ours and not math.isnan(quickest) else ""

    rows = [[solver, *(cell(job.title, solver) for job in jobs)] for solver in solvers]
    rows.append(["Times faster than the quickest peer", *(lead(job.title) for job in jobs)])
    return figures.table(("ms (solved)", *(job.title for job in jobs)), rows)


def main() -> Iterator[Figures]:
    deadline = time.perf_counter() + _LAST_START
    is_on_gpu = jax.default_backend() == "gpu"
    sizes = ON_A_GPU if is_on_gpu else ELSEWHERE
    if not is_on_gpu:
        print("JAX finds no GPU, so this is only a rehearsal.", flush=True)
    with jax.enable_x64(False):
        checks = _checked(sizes.checked_lanes)
        print(render.markdown(checks), flush=True)
        jobs = [*gpu_jobs.batches(sizes.timed_lanes), gpu_jobs.large_solve(sizes.unknowns)]
        times = _times(jobs, deadline)
    yield Figures("gpu", [checks, times], is_for_the_manual=is_on_gpu)
