"""CUTEst: how many problems each solver solves, and in how many evaluations."""

from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks import figures, peers
from benchmarks.figures import Figures, Table
from benchmarks.outside_sets import Case, by_size
from jaxhybrid import bench

GTOL, BUDGET = 1e-6, 4000
# A solver's place gives it its style in the picture, so those that run only on the small problems come last.
_LARGE = ("jaxhybrid", "SciPy L-BFGS-B", "optax L-BFGS", "CG_DESCENT")
_SMALL = (*_LARGE, "SciPy BFGS", "optimistix BFGS")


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


def summary(costs: Mapping[str, list[float]], cases: Sequence[Case], reference: str) -> Table:
    def row(name: str) -> tuple[str, int, str, str]:
        failed = [case.name for case, cost in zip(cases, costs[name], strict=True) if cost == np.inf]
        return (
            name,
            len(cases) - len(failed),
            f"{figures.relative(costs[name], costs[reference]):.2f}",
            " ".join(failed),
        )

    return figures.table(("", f"Solved of {len(cases)}", f"Evaluations / {reference}", "Unsolved"), map(row, costs))


def main(cases: Sequence[Case]) -> Iterator[Figures]:
    figure, tables = Figure(figsize=(10, 4), layout="constrained"), []
    panels = (_SMALL, "SciPy BFGS", "n ≤ 200"), (_LARGE, "SciPy L-BFGS-B", "n > 200")
    for group, (names, reference, title), ax in zip(by_size(cases), panels, figure.subplots(1, 2), strict=True):
        if group:
            costs = evaluations({name: peers.SOLVERS[name] for name in names}, group)
            bench.profile(costs, ax, title=f"Evaluations, {title}")
            tables += [f"Problems with {title}:", summary(costs, group, reference)]
    yield Figures("cutest", tables, figures.png(figure))
