"""From runs to cost tables, shares and the printed table."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxhybrid.bench._record import Case, Run, tolerance

MEASURES = {"nit": "iterations", "nfev": "evaluations", "seconds": "time"}


def by_method(runs: Iterable[Run]) -> dict[str, list[Run]]:
    """Each method's runs, in one order, on the cases that every method has run."""
    grouped: dict[str, dict[Case, Run]] = {}
    for run in runs:
        grouped.setdefault(run.method, {})[run.case] = run
    if not grouped:
        raise ValueError("There are no runs to compare.")
    common = [case for case in next(iter(grouped.values())) if all(case in own for own in grouped.values())]
    if not common:
        raise ValueError(f"No start of any problem was run by all of: {', '.join(grouped)}.")
    return {method: [own[case] for case in common] for method, own in grouped.items()}


def costs(runs: Iterable[Run], measure: str) -> dict[str, np.ndarray]:
    """Each method's cost on each case, which is inf for a failure."""
    return {
        method: np.array([getattr(run, measure) if run.solved else np.inf for run in own], float)
        for method, own in by_method(runs).items()
    }


def ratios(costs: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """Dolan and Moré's performance ratios: each cost over the least cost of that case, or inf for a failure."""
    if not isinstance(costs, Mapping):
        raise TypeError(f"`costs` must map each solver's label to its costs, not be a {type(costs).__name__}.")
    columns = {label: np.asarray(column, float) for label, column in costs.items()}
    shapes = {column.shape for column in columns.values()}
    if len(shapes) != 1 or any(len(shape) != 1 or shape == (0,) for shape in shapes):
        found = {label: column.shape for label, column in columns.items()}
        raise ValueError(f"`costs` must give every solver one cost for each problem, but the shapes are {found}.")
    matrix = np.stack(list(columns.values()))
    if (matrix < 0).any():
        raise ValueError("A cost cannot be negative. Mark a failure with inf, NaN or None.")
    solved = np.isfinite(matrix)
    # No ratio to zero exists, so a zero counts as half the least positive cost.
    positive = matrix[solved & (matrix > 0)]
    matrix = np.where(solved, np.maximum(matrix, positive.min() / 2 if positive.size else 1), np.inf)
    best = np.where(solved.any(axis=0), matrix.min(axis=0), 1)
    return dict(zip(columns, matrix / best, strict=True))


def best_shares(runs: Iterable[Run], measure: str) -> dict[str, float]:
    """The share of cases on which no other method is cheaper. A tie counts for both."""
    return {method: float(np.mean(ratio == 1)) for method, ratio in ratios(costs(runs, measure)).items()}


def relative(cost: np.ndarray, baseline: np.ndarray) -> float:
    """The geometric mean of cost / baseline over the cases that both solve; NaN if there are none."""
    both = np.isfinite(cost + baseline) & (cost > 0) & (baseline > 0)
    return float(np.exp(np.mean(np.log(cost[both] / baseline[both])))) if both.any() else np.nan


def failures(runs: Iterable[Run]) -> str:
    counts = Counter(run.status for run in runs if not run.solved)
    return ", ".join(f"{count} {status}" for status, count in counts.most_common())


def solved_share(runs: Sequence[Run]) -> str:
    solved = sum(run.solved for run in runs)
    return f"{solved}/{len(runs)} ({solved / len(runs):.0%})"


def times(ratio: float) -> str:
    return "" if np.isnan(ratio) else f"{ratio:.2f}"


def layout(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table that is also readable as plain text."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def criteria(grouped: Mapping[str, Sequence[Run]]) -> list[str]:
    """What "solved" means, in one line for each tolerance."""
    methods: dict[float | None, dict[str, None]] = {}
    for method, own in grouped.items():
        for run in own:
            methods.setdefault(tolerance(run), {})[method] = None
    lines = []
    for gtol, labels in methods.items():
        whose = f" ({', '.join(labels)})" if len(methods) > 1 else ""
        bound = "within a tolerance that was not recorded" if gtol is None else f"at most {gtol:g}"
        lines.append(f"Solved{whose}: f is finite and the norm of the gradient is {bound}.")
    return lines


def table(runs: Iterable[Run]) -> str:
    """One line for each method: the runs solved, the costs relative to the first method, and why the rest failed."""
    runs = list(runs)
    grouped = by_method(runs)
    first = next(iter(grouped))
    columns = [(costs(runs, measure), best_shares(runs, measure)) for measure in MEASURES]
    rows = []
    for method, own in grouped.items():
        cells = [f"{times(relative(c[method], c[first])) or '-'} ({best[method]:.0%})" for c, best in columns]
        rows.append([method, solved_share(own), *cells, failures(own)])
    notes = [
        *criteria(grouped),
        f"Costs: geometric mean relative to {first} where both solve (and share of runs as the cheapest).",
    ]
    if left_out := len(runs) - sum(map(len, grouped.values())):
        notes.append(f"Runs left out because not every method has run their start: {left_out}.")
    raised: dict[tuple[str, str], dict[str, None]] = {}
    for run in runs:
        if run.error:
            raised.setdefault((run.problem, run.error), {})[run.method] = None
    notes += [f"{', '.join(methods)} on {problem}: {error}" for (problem, error), methods in raised.items()]
    return "\n".join([layout(["method", "solved", *MEASURES.values(), "failures"], rows), "", *notes])
