"""Which of the runs in a CSV still stand."""

from pathlib import Path

from jaxhybrid._methods.method import Method
from jaxhybrid.bench import _digest
from jaxhybrid.bench._read import read_csv
from jaxhybrid.bench._record import DIGEST_LENGTH, ERROR, Case, Run, settings_cell
from jaxhybrid.problems import Problem

Key = tuple[str, Case]


def planned(methods: dict[str, Method], problems: list[Problem]) -> dict[Key, str]:
    """The `settings` of every run, in the order in which the runs are made."""
    outlines = {label: _digest.outline(method) for label, method in methods.items()}
    sizes = {problem.n for problem in problems}
    own = {(label, n): _digest.of_own_code(method, n) for label, method in methods.items() for n in sizes}

    plan = {}
    for problem in problems:
        objective, details = _digest.of_objective(problem.fun, problem.starts[0])
        for label, method in methods.items():
            for start, x0 in enumerate(problem.starts):
                digest = _digest.digest(outlines[label], objective, x0.tobytes(), *details, *own[label, problem.n])
                plan[label, (problem.name, problem.n, start)] = settings_cell(digest, method.stopping.gtol)
    return plan


def resumed(path: Path, plan: dict[Key, str]) -> dict[Key, Run]:
    """The runs in the file, but for those that must be made again. A run that no plan names stays."""
    runs = read_csv(path) if path.exists() else []
    kept = {}
    for old in runs:
        key = old.method, old.case
        if key not in plan or old.settings[:DIGEST_LENGTH] == plan[key][:DIGEST_LENGTH]:
            kept[key] = old
        elif old.status != ERROR and not (old is runs[-1] and _is_cut_before_settings(path)):
            raise ValueError(f"{path} holds a run of {old.method} on {old.problem} (n = {old.n}) {_conflict(old)}")
    return kept


def _is_cut_before_settings(path: Path) -> bool:
    return path.read_bytes().endswith(b",")


def _conflict(old: Run) -> str:
    if not old.settings:
        return "with empty `settings`, which was not made here. Give the method another label, or delete that row."
    return (
        "under other settings: the method or its code, gtol, maxiter, the objective, the start, or the version of JAX "
        "or of jaxhybrid differs. Use another file, or delete it."
    )
