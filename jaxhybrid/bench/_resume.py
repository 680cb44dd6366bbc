"""Which of the runs in a CSV still stand."""

from pathlib import Path
from typing import NamedTuple

from jaxhybrid._formats.templates import as_in_format
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.tailoring import RESCALED_FROM
from jaxhybrid._util.doubts import warn
from jaxhybrid.bench import _digest
from jaxhybrid.bench._read import read_csv
from jaxhybrid.bench._record import ERROR, Case, Run, settings_cell
from jaxhybrid.problems import Problem

Key = tuple[str, Case]


class Planned(NamedTuple):
    """What the `settings` of one run may be."""

    settings: str  # if it is made now
    standing: tuple[str, ...]  # if it need not be made again
    earlier: tuple[str, ...]  # if an earlier release recorded the same call


def planned(methods: dict[str, Method], problems: list[Problem]) -> dict[Key, Planned]:
    """Every run, in the order in which they are made."""
    outlines = {label: _digest.outline(method) for label, method in methods.items()}
    earlier = {label: _digest.outline(as_in_format(method, 1)) for label, method in methods.items()}
    unscaled = {label: _digest.outline(as_in_format(method, 2)) for label, method in methods.items()}
    unchanged = {
        label for label in methods if earlier[label] == outlines[label] and _digest.is_outlined(methods[label])
    }
    sizes = {problem.n for problem in problems}
    own = {(label, n): _digest.of_own_code(method, n) for label, method in methods.items() for n in sizes}

    plan = {}
    for problem in problems:
        objective, details = _digest.of_objective(problem.fun, problem.starts[0])
        for label, method in methods.items():
            for start, x0 in enumerate(problem.starts):
                rest = objective, x0.tobytes(), *details, *own[label, problem.n]
                digests = [_digest.digest(outline[label], *rest) for outline in (outlines, unscaled)]
                now, format_2 = ((settings_cell(digest, method.stopping.gtol), digest) for digest in digests)
                format_1 = _digest.digest(earlier[label], objective, x0.tobytes())
                standing: tuple[str, ...] = (*now, *format_2) if problem.n < RESCALED_FROM else now
                standing += (format_1,) if label in unchanged and not details else ()
                plan[label, (problem.name, problem.n, start)] = Planned(now[0], standing, (format_1, *format_2))
    return plan


def resumed(path: Path, plan: dict[Key, Planned]) -> dict[Key, Run]:
    """The runs in the file, but for those that must be made again. A run that no plan names stays."""
    runs = read_csv(path) if path.exists() else []
    kept, unsure = {}, []
    for old in runs:
        key = old.method, old.case
        if key not in plan or old.settings in plan[key].standing:
            kept[key] = old
        elif old.settings in plan[key].earlier:
            unsure.append(old.method)
        elif old.status != ERROR and not (old is runs[-1] and _is_cut_before_settings(path)):
            raise ValueError(f"{path} holds a run of {old.method} on {old.problem} (n = {old.n}) {_conflict(old)}")
    if unsure:
        warn(
            f"An earlier release wrote the runs of {', '.join(dict.fromkeys(unsure))} in {path}, and the method or "
            f"the objective may have changed since. Runs to be made again: {len(unsure)}."
        )
    return kept


def _is_cut_before_settings(path: Path) -> bool:
    return path.read_bytes().endswith(b",")


def _conflict(old: Run) -> str:
    if not old.settings:
        return "with empty `settings`, which was not made here. Give the method another label, or delete that row."
    return (
        "under other settings: the method or its code, gtol, maxiter, the objective, the start or the version of JAX "
        "differs. Use another file, or delete it."
    )
