"""What a preconditioner saves on large ill-conditioned problems, with default settings otherwise."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxhybrid as jh
from benchmarks import figures
from benchmarks.figures import Figures
from benchmarks.models.ill_conditioned import PROBLEMS, Problem

BUDGET = 20_000


def _row(name: str, problem: Problem, dtype: str, bounds: dict[str, Any]) -> list[str]:
    def solve(preconditioner: Any) -> jh.Result:
        with jax.enable_x64(dtype == "float64"):
            options = {"preconditioner": preconditioner, "maxfev": BUDGET, **bounds}
            return jax.device_get(jh.minimize(problem.fun, problem.x0, problem.args, **options))

    def cell(res: jh.Result) -> str:
        return f"{res.nfev:,}{'' if res.success else ' †'}"

    def exact(x: Any) -> float:
        return float(problem.fun(np.asarray(x, float), *problem.args))

    plain = solve(None)
    res = solve(problem.preconditioner)
    held = sum(np.mean(res.x == np.asarray(bound, dtype)) for bound in bounds.values())
    difference = (exact(res.x) - exact(plain.x)) / (exact(problem.x0) - exact(res.x))
    ratio = f"{'' if plain.success else '> '}{plain.nfev / res.nfev:.1f}"
    if not res.success or (not plain.success and plain.nfev < BUDGET):  # a run that gave up tells nothing
        ratio = ""
    return [
        f"{name}, {res.x.size:,}",
        dtype,
        f"{held:.0%}" if bounds else "",
        cell(plain),
        cell(res),
        ratio,
        f"{difference:.0e}",
    ]


def main() -> Iterator[Figures]:
    problems = {name: make() for name, make in PROBLEMS.items()}
    rows = [
        _row(name, problem, dtype, problem.bounds if is_bounded else {})
        for is_bounded in (False, True)
        for name, problem in problems.items()
        for dtype in ("float64", "float32")
    ]
    header = "Problem, unknowns", "", "Held by bounds", "Evaluations without", "With", "Times fewer", "Difference of f"
    notes = (
        f"† did not succeed, within {BUDGET:,} evaluations. The difference is f with the preconditioner less f "
        "without, as a share of its whole fall."
    )
    yield Figures("preconditioner", [figures.table(header, rows), notes])
