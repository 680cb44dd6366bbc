"""CUTEst: how many problems each solver solves, and in how many evaluations."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks import peers, report
from benchmarks.outside_sets import Case, by_size
from jaxhybrid import bench

GTOL, BUDGET = 1e-6, 4000
_SMALL = ("SciPy BFGS", "jaxhybrid", "SciPy L-BFGS-B", "optax L-BFGS", "optimistix BFGS", "CG_DESCENT")
_LARGE = ("SciPy L-BFGS-B", "jaxhybrid", "optax L-BFGS", "CG_DESCENT")


def evaluations(
    solvers: Mapping[str, peers.Solver], cases: Sequence[Case], keep_compiled: bool = False
) -> dict[str, list[float]]:
    """For each solver and case the evaluations, or inf. The returned point is judged here, not by the solver."""
    costs: dict[str, list[float]] = {name: [] for name in solvers}
    for case in tqdm(cases, leave=False, disable=None):
        judge = peers.compiled(case.fun)
        for name, solver in solvers.items():
            x, _, nfev = solver(case.fun, jax.numpy.asarray(case.x0), GTOL, BUDGET)
            f, g = judge(x)
            solved = np.hypot.reduce(g, initial=0) <= GTOL and f <= judge(case.x0)[0] and nfev <= BUDGET
            costs[name].append(float(nfev) if solved else np.inf)
        if not keep_compiled:
            jax.clear_caches()
    return costs


def summary(costs: Mapping[str, list[float]], cases: Sequence[Case]) -> str:
    """The first solver is the reference."""
    reference = next(iter(costs))

    def row(name: str) -> tuple[str, int, str, str]:
        failed = [case.name for case, cost in zip(cases, costs[name], strict=True) if cost == np.inf]
        return name, len(cases) - len(failed), f"{report.relative(costs[name], costs[reference]):.2f}", " ".join(failed)

    return report.table(("", f"Solved of {len(cases)}", f"Evaluations / {reference}", "Unsolved"), map(row, costs))


def main(cases: Sequence[Case]) -> None:
    figure, tables = Figure(figsize=(10, 4), layout="constrained"), []
    groups = zip(by_size(cases), (_SMALL, _LARGE), ("n ≤ 200", "n > 200"), figure.subplots(1, 2), strict=True)
    for group, names, title, ax in groups:
        if group:
            costs = evaluations({name: peers.SOLVERS[name] for name in names}, group)
            bench.profile({"jaxhybrid": costs["jaxhybrid"]} | costs, ax, title=f"Evaluations, {title}")
            tables += [title, summary(costs, group)]
    report.publish("cutest", *tables, figure=figure)
