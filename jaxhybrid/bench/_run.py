"""`run`: every method from every start of every problem."""

import contextlib
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from jaxhybrid._methods.flavours import resolve
from jaxhybrid._methods.method import Method
from jaxhybrid.bench import _write
from jaxhybrid.bench._blame import described
from jaxhybrid.bench._programs import Measurement, Programs, shared
from jaxhybrid.bench._record import ERROR, Run
from jaxhybrid.bench._resume import planned, resumed
from jaxhybrid.problems import Problem, collection

_GTOL = 1e-6
_MAXITER = 10_000


def run(
    methods: Iterable[str] | Mapping[str, str | Method],
    problems: str | int | Problem | Iterable[Problem],
    *,
    gtol: float | None = None,
    maxiter: int | None = None,
    csv: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> list[Run]:
    """Run each method from each start of each problem, in float64. A run that raises is recorded as a failure.

    Args:
        methods: Names from `METHODS`, or a mapping from labels to names or `Method`s.
        problems: The name of a collection, or `Problem`s.
        gtol: A run is solved if ‖∇f‖₂ ≤ gtol at its end. The default is the methods' own tolerance, or 1e-6.
        maxiter: The default is each method's own limit, or 10,000.
        csv: A file that gets each run as it finishes. The runs that it already holds are not repeated.
        progress: Show a progress bar. Needs tqdm.
    """
    chosen, cases = _with_limits(_labelled(methods), gtol, maxiter), _listed(problems)
    path = None if csv is None else Path(csv)
    with jax.enable_x64(True):
        plan = planned(chosen, cases)
        done = resumed(path, plan) if path else {}
        merged = shared(chosen)
        with _bar(progress, len(plan), len(plan.keys() & done)) as tick:
            if path:
                _write.begin(path, [*done.values()])
            for problem in cases:
                programs = Programs(problem)
                for label, method in merged.items():
                    for start in range(len(problem.starts)):
                        key = label, (problem.name, problem.n, start)
                        if key not in done:
                            done[key] = _one(programs, label, method, problem, start, plan[key])
                            if path:
                                _write.append(path, done[key])
                            tick(problem)
    return [done[key] for key in plan]


def _one(programs: Programs, label: str, method: Method, problem: Problem, start: int, settings: str) -> Run:
    try:
        outcome, error = programs.solve(method, problem.starts[start]), ""
    except Exception as raised:
        outcome = Measurement(status=ERROR, nit=0, nfev=0, seconds=math.nan, fun=math.nan, gnorm=math.nan)
        error = described(raised)
    solved = math.isfinite(outcome.fun) and bool(outcome.gnorm <= method.stopping.gtol)  # type: ignore[operator]
    case = {"problem": problem.name, "n": problem.n, "start": start}
    return Run(label, **case, solved=solved, **outcome._asdict(), error=error, settings=settings)  # type: ignore[arg-type]


def _labelled(methods: Any) -> dict[str, Method]:
    if isinstance(methods, str | Method):
        methods = [methods]
    pairs = list(methods.items()) if isinstance(methods, Mapping) else [(name, name) for name in methods]
    if not pairs:
        raise ValueError("`methods` is empty.")
    for label, _ in pairs:
        if not isinstance(label, str):
            raise TypeError("`methods` must be names, or a mapping with a label for each Method: {'mine': method}.")
        _require_plain("The method label", label)
    for label, count in Counter(label for label, _ in pairs).items():
        if count > 1:
            raise ValueError(f"The method {label!r} is given {count} times.")
    return {label: resolve(method) for label, method in pairs}


def _with_limits(methods: dict[str, Method], gtol: float | None, maxiter: int | None) -> dict[str, Method]:
    if gtol is None:
        own = {float(m.stopping.gtol): label for label, m in methods.items() if m.stopping.gtol is not None}
        if len(own) > 1:
            which = ", ".join(f"{label} at {value:g}" for value, label in own.items())
            raise ValueError(f"The methods stop at different tolerances ({which}). Give one `gtol` for all.")
        gtol = next(iter(own), _GTOL)
    limited = {}
    for label, method in methods.items():
        limit = next(value for value in (maxiter, method.stopping.maxiter, _MAXITER) if value is not None)
        limited[label] = method.replace(stopping=method.stopping.replace(gtol=gtol, maxiter=limit))
    return limited


def _listed(problems: Any) -> list[Problem]:
    if isinstance(problems, str | int):
        return list(collection(problems))
    listed = list(problems) if isinstance(problems, Iterable) else [problems]
    if not listed:
        raise ValueError("`problems` is empty.")
    for problem in listed:
        if not isinstance(problem, Problem):
            raise TypeError(f"`problems` must hold `jaxhybrid.problems.Problem`s, not {problem!r}.")
        _require_plain("The problem name", problem.name)
    for (name, n), count in Counter((problem.name, problem.n) for problem in listed).items():
        if count > 1:
            raise ValueError(f"{count} problems are named {name!r} and have n = {n}. Give each its own name.")
    return listed


def _require_plain(what: str, name: str) -> None:
    """Any other name would not come back from the CSV as it went in."""
    if not name or name != name.strip() or not name.isprintable():
        raise ValueError(f"{what} {name!r} must be one line of text, with no space at either end.")


@contextlib.contextmanager
def _bar(shown: bool, total: int, done: int) -> Iterator[Callable[[Problem], None]]:
    if not shown:
        yield lambda problem: None
        return
    try:
        from tqdm import tqdm
    except ImportError as error:
        raise ImportError("The progress bar needs tqdm: pip install 'jaxhybrid[bench]'.") from error
    with tqdm(total=total, initial=done, unit="run", smoothing=0, mininterval=0.5) as bar:

        def tick(problem: Problem) -> None:
            bar.set_postfix_str(f"{problem.name}, n={problem.n}", refresh=False)
            bar.update()

        yield tick
