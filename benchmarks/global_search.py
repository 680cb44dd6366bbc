"""How often each search finds the global minimum in equal evaluations, and how long those take."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.optimize
from matplotlib.figure import Figure

import jaxhybrid as jh
from benchmarks import figures
from benchmarks.figures import Figures, Table
from benchmarks.models import physics
from benchmarks.models.rugged import PROBLEMS, Rugged, rastrigin

SEEDS, LANES = 20, 4
FOUND = 1e-4  # f is within this of the global minimum, times 1 + its size
LOWEST_38 = -173.928427
ATOM_LANES, ATOM_HOPS = 600, 300


class _Spent(Exception):
    """The budget has run out, or f is low enough."""


def _scipy(
    search: Callable[..., Any], problem: Rugged, both: Any, x0: np.ndarray, seed: int, budget: int, enough: float
) -> float:
    """The lowest f in that many evaluations. A value and its gradient count as one, also in two calls."""
    values: list[float] = []
    last: list[Any] = [None, None]

    def value(x: np.ndarray) -> float:
        if len(values) == budget or (values and values[-1] <= enough):
            raise _Spent
        packed = np.asarray(both(x))
        last[:] = x.copy(), packed[1:]
        values.append(packed[0])
        return packed[0]

    def gradient(x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, last[0]):
            value(x)
        return last[1]

    bounds = list(zip(*problem.bounds, strict=True))
    with contextlib.suppress(_Spent):
        search(value, bounds, x0, seed, {"method": "L-BFGS-B", "jac": gradient, "bounds": bounds})
    return min(values)


PEERS: dict[str, Callable[..., Any]] = {
    "SciPy `basinhopping`": lambda f, _, x0, seed, local: scipy.optimize.basinhopping(
        f, x0, niter=10**9, rng=seed, minimizer_kwargs=local
    ),
    "SciPy `dual_annealing`": lambda f, bounds, x0, seed, local: scipy.optimize.dual_annealing(
        f, bounds, x0=x0, maxiter=10**9, rng=seed, minimizer_kwargs=local
    ),
}


def measure(problem: Rugged, peers: dict[str, Any], seeds: int, timed: bool) -> tuple[np.ndarray, np.ndarray, float]:
    """For us and each peer, the share of the seeds that found the minimum, and the seconds; and the evaluations.

    Unless it is timed, a peer need not go on once it has found the minimum.
    """
    lower, upper = problem.bounds
    lowest = float(jh.minimize(problem.fun, np.array(problem.near, float), lower=lower, upper=upper, jit=False).fun)
    goal = lowest + FOUND * (1 + abs(lowest))
    enough = -np.inf if timed else goal
    both = jax.jit(lambda x: jax.numpy.append(*jax.value_and_grad(problem.fun)(x)))
    found, seconds, budgets = np.zeros(1 + len(peers)), np.zeros(1 + len(peers)), []

    def ours(starts: np.ndarray, seed: int) -> float:
        runs = jh.basinhopping(problem.fun, starts, key=jax.random.key(seed), lower=lower, upper=upper).runs
        budgets.append(int(np.sum(np.asarray(runs.nfev))))
        return float(np.min(np.asarray(runs.fun)))

    ours(np.tile(lower, (LANES, 1)), 0), both(lower)  # compiling is not timed
    for seed in range(seeds):
        starts = np.random.default_rng(seed).uniform(lower, upper, (LANES, len(lower)))
        for k, peer in enumerate([None, *peers.values()]):
            began = time.perf_counter()
            f = (
                ours(starts, seed)
                if peer is None
                else _scipy(peer, problem, both, starts[0], seed, budgets[-1], enough)
            )
            seconds[k] += time.perf_counter() - began
            found[k] += f <= goal
    jax.clear_caches()
    return found / seeds, seconds, float(np.mean(budgets[1:]))


def standard() -> Table:
    rows, shares = [], []
    for name, problem in PROBLEMS.items():
        found, _, nfev = measure(problem, PEERS, SEEDS, timed=False)
        shares.append(found)
        rows.append([name, len(problem.near), f"{nfev:,.0f}", *(f"{s:.0%}" for s in found)])
    means = (f"**{s:.0%}**" for s in np.mean(shares, axis=0))
    return figures.table(("", "Unknowns", "Evaluations", "jaxhybrid", *PEERS), [*rows, ["**Mean**", "", "", *means]])


def speed() -> Iterator[Figures]:
    name, peer = next(iter(PEERS.items()))
    seconds = [measure(problem, {name: peer}, 1, timed=True)[1] for problem in PROBLEMS.values()]
    ours, theirs = np.transpose(seconds)
    yield Figures(
        "global-speed",
        [
            f"In equal evaluations we are {figures.relative(theirs, ours):.0f} times faster than {name}: "
            f"the geometric mean of ratios from {min(theirs / ours):.0f} to {max(theirs / ours):.0f}, "
            "from one run of each problem."
        ],
    )


def picture() -> Figure:
    """Rastrigin's function of ten unknowns: the median over seeds of the lowest f, for three ways to spend a budget."""
    figure, corner = Figure(figsize=(6, 3.6), layout="constrained"), np.full(10, 5.12)
    ax, keys = figure.subplots(), jax.random.split(jax.random.key(0), SEEDS)
    for sampling in ("uniform", "sobol"):
        runs = [jh.multistart(rastrigin, jh.Box(-corner, corner, 1024, key, sampling)).runs for key in keys]
        nfev, lowest = [np.cumsum(r.nfev) for r in runs], [np.minimum.accumulate(np.asarray(r.fun)) for r in runs]
        ax.plot(np.mean(nfev, axis=0), np.median(lowest, axis=0), label=f"multistart, {sampling}")
    points = []
    for hops in (0, 3, 10, 30, 100, 200, 400, 1000):
        runs = [jh.basinhopping(rastrigin, jh.Box(-corner, corner, 2, key), hops=hops, key=key).runs for key in keys]
        points.append((np.mean([np.sum(r.nfev) for r in runs]), np.median([np.min(r.fun) for r in runs])))
    ax.plot(*np.transpose(points), marker=".", label="basinhopping, 2 lanes")
    ax.set(xscale="log", xlabel="evaluations", ylabel="lowest f", ylim=(-1, 70))
    ax.legend()
    return figure


def atoms() -> Iterator[Figures]:
    """All evaluations count, also those that a lane made after its hit. So the mean to a first hit is less."""
    corner, began = np.full((38, 3), 1.7), time.perf_counter()
    starts = jh.Box(-corner, corner, ATOM_LANES, jax.random.key(0))
    runs = jax.device_get(jh.basinhopping(physics.lennard_jones, starts, hops=ATOM_HOPS).runs)
    hits, nfev = int(np.sum(runs.fun < LOWEST_38 + 1e-4)), int(np.sum(runs.nfev, dtype=np.int64))
    yield Figures(
        "atoms",
        [
            f"Of {ATOM_LANES} lanes of {ATOM_HOPS:,} hops, {hits} reach {LOWEST_38}: "
            f"one hit in {nfev / max(hits, 1):,.0f} evaluations, at {nfev / ATOM_LANES / ATOM_HOPS:.0f} a hop. "
            f"That takes {time.perf_counter() - began:.0f} s."
        ],
    )


def main() -> Iterator[Figures]:
    yield Figures("global", [standard()])
    yield Figures("global-picture", [], figures.png(picture()))
