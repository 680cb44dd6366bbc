"""Does a run with default settings stop at the right time, and with the right verdict, on realistic models?

A false success is a success at a point that the judge faults. A false failure is a failure at a point that it does not.
A run's tail is its evaluations divided by those it took for f to come within its noise of its final value.
"""

import argparse
import ast
import functools
import importlib
import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxhybrid as jh
from benchmarks import figures, render
from benchmarks.figures import Figures, Table
from benchmarks.judge import MATERIAL, Finding, Judge
from benchmarks.models import HELD_OUT, MODELS, TUNING, problem

DTYPES, PARTS = tuple(MATERIAL), ("Tuning", "Held out")
# The only setting that is neither a default nor the model's. It ends runaway runs, at far more than any model's median.
MAXFEV = 20_000
# The held-out part: the models of `held_out`, and all others on half as many seeds from this one on.
FRESH = 1000
# A tail is long beyond this factor plus this many evaluations, which leave a short run room to check its answer.
LONG_FACTOR, LONG_EXTRA = 3, 30
# A batch waits for its costliest lane. This model is small, and a few of its resamples in a hundred are separated.
RESAMPLED, RESAMPLES = "small-logistic", 10_000


class Run(NamedTuple):
    model: str
    dtype: str
    seed: int
    status: jh.Status
    success: bool
    asymptote: bool
    f: float
    nfev: int
    settled: int  # the evaluations until f was within its noise of its final value
    finding: Finding

    @property
    def verdict(self) -> str:
        if self.success:
            return "false success" if self.finding.fault else "true success"
        return "true failure" if self.finding.fault else "false failure"

    @property
    def part(self) -> str:
        return "Held out" if self.model in HELD_OUT or self.seed >= FRESH else "Tuning"

    @property
    def tail(self) -> float:
        return self.nfev / self.settled

    @property
    def is_long(self) -> bool:
        return self.nfev > LONG_FACTOR * self.settled + LONG_EXTRA

    def __str__(self) -> str:
        gain, noise, allowed, fault = self.finding
        return (
            f"seed {self.seed}: {self.verdict}{', long tail' * self.is_long}{', asymptote' * self.asymptote}; "
            f"{self.status.name}, nfev {self.nfev} (settled at {self.settled}), f {self.f:.9g}, "
            f"gain {gain:.2g} (allowed {allowed:.2g}), noise {noise:.2g}{'; ' + fault if fault else ''}"
        )


@functools.cache
def _judge(name: str) -> Judge:
    return Judge(MODELS[name], problem(name, 0, "float64")[1])


def run(name: str, seed: int, dtype: str) -> Run:
    """Solve one problem, and judge the answer."""
    fun, x0, args = problem(name, seed, dtype)
    with jax.enable_x64(dtype == "float64"):
        res = jax.device_get(jh.minimize(fun, x0, args, maxfev=MAXFEV, history=True, jit=False, **MODELS[name].options))
    f, nfev, asymptote = float(res.fun), int(res.nfev), bool(res.asymptote)
    finding = _judge(name)(x0, args, res.x, f)
    near = res.history.fun.astype(float) <= f + finding.noise
    settled = int(res.history.nfev[near.argmax()]) if near.any() else nfev
    return Run(name, dtype, seed, jh.Status(int(res.status)), bool(res.success), asymptote, f, nfev, settled, finding)


def _count(runs: Sequence[Run], verdict: str) -> int:
    return sum(one.verdict == verdict for one in runs)


_HEADER = ("Runs", "False successes", "False failures", "True failures", "Asymptotes")
_HEADER += ("Median evaluations", "Median tail", "Max tail", "Long tails")


def _cells(runs: Sequence[Run]) -> list[Any]:
    tails = [one.tail for one in runs]
    return [
        len(runs),
        *(_count(runs, verdict) for verdict in ("false success", "false failure", "true failure")),
        sum(one.asymptote for one in runs),
        f"{np.median([one.nfev for one in runs]):.0f}",
        f"{np.median(tails):.2f}",
        f"{max(tails):.1f}",
        sum(one.is_long for one in runs),
    ]


def _print_row(name: str, dtype: str, cells: Sequence[Any]) -> None:
    padded = (f"{cell:>{len(title)}}" for cell, title in zip(cells, _HEADER, strict=True))
    print(f"{name:18} {dtype:7}", *padded, sep="  ", flush=True)


def _seeds(name: str, count: int | None, part: str) -> range:
    count = count or MODELS[name].seeds
    if name in HELD_OUT:
        return range(count if part == "Held out" else 0)
    return range(FRESH, FRESH + count // 2) if part == "Held out" else range(count)


def survey(
    names: Sequence[str], dtypes: Sequence[str], seeds: int | None, parts: Sequence[str], verbose: bool
) -> list[Run]:
    """Every run of these models. As it goes, it prints a row for each model and dtype, of the first part alone."""
    _print_row("", "", _HEADER)
    found = []
    for name, dtype in itertools.product(names, dtypes):
        runs = [run(name, seed, dtype) for part in parts for seed in _seeds(name, seeds, part)]
        found += runs
        if shown := [one for one in runs if one.part == parts[0]]:
            _print_row(name, dtype, _cells(shown))
        for one in shown:
            if verbose and (one.verdict != "true success" or one.is_long):
                print(f"    {one}", flush=True)
    return found


def _select(runs: Sequence[Run], **wanted: str) -> list[Run]:
    return [one for one in runs if all(getattr(one, name) == value for name, value in wanted.items())]


def _unconfirmed(runs: Sequence[Run]) -> str:
    """Asymptotes, by whether the two precisions agree on the same data."""
    flagged = [{(one.model, one.seed) for one in _select(runs, dtype=dtype) if one.asymptote} for dtype in DTYPES]
    fine, coarse = flagged
    return (
        f"Of the {len(fine)} asymptotes that float64 flags, float32 flags {len(fine & coarse)}. "
        f"It also flags {len(coarse - fine)} runs that float64 does not."
    )


def _totals(runs: Sequence[Run]) -> Table:
    groups = {key: _select(runs, part=key[0], dtype=key[1]) for key in itertools.product(PARTS, DTYPES)}
    return figures.table(("", "", *_HEADER), ([*key, *_cells(chosen)] for key, chosen in groups.items() if chosen))


def _measures(runs: Sequence[Run]) -> list[Any]:
    by_model = [_select(runs, model=name) for name in {one.model for one in runs}]
    return [
        _count(runs, "false success"),
        f"{_count(runs, 'false failure') / len(runs):.1%}",
        f"{max(_count(own, 'false failure') / len(own) for own in by_model):.1%}",
        f"{np.median([one.tail for one in runs]):.2f}",
        f"{np.mean([not one.is_long for one in runs]):.1%}",
    ]


def _against_targets(runs: Sequence[Run]) -> Table:
    targets = {
        "False successes": "none",
        "False failures": "≤ 1%",
        "False failures of the worst model": "≤ 5%",
        "Median tail": "≤ 1.5",
        f"Tails of at most {LONG_FACTOR}, plus {LONG_EXTRA} evaluations": "≥ 99%",
    }
    groups = {part: _select(runs, part=part) for part in PARTS} | {"All": list(runs)}
    columns = {title: _measures(chosen) for title, chosen in groups.items() if chosen}
    if len(columns) < len(groups):
        del columns["All"]
    return figures.table(("", "Target", *columns), zip(targets, targets.values(), *columns.values(), strict=True))


def resamples(dtypes: Sequence[str] = DTYPES) -> Table:
    """The cost of one small model over many resamples. Lane k is that model's seed k."""
    funs, starts, data = zip(*(problem(RESAMPLED, seed, "float64") for seed in range(RESAMPLES)), strict=True)

    def row(dtype: str) -> list[Any]:
        args = tuple(np.array(column, dtype) for column in zip(*data, strict=True))
        with jax.enable_x64(dtype == "float64"):
            runs = jax.device_get(
                jh.multistart(funs[0], np.array(starts, dtype), args, args_axes=0, maxfev=MAXFEV).runs
            )
        median, costliest = np.median(runs.nfev), runs.nfev.max()
        counts = np.sum(~runs.success), np.sum(runs.asymptote)
        return [
            dtype,
            *counts,
            f"{median:.0f}",
            costliest,
            runs.nfev.argmax(),
            f"{costliest / median:.1f}",
        ]

    header = (
        f"{RESAMPLES:,} resamples",
        "Failures",
        "Asymptotes",
        "Median evaluations",
        "Most evaluations",
        "Its seed",
    )
    header += ("Most ÷ median",)
    return figures.table(header, map(row, dtypes))


def main() -> Iterator[Figures]:
    """The whole benchmark. The held-out part appears only in its totals."""
    runs = survey(list(MODELS), DTYPES, None, PARTS, verbose=False)
    rows = ([m, dtype, *_cells(_select(runs, model=m, dtype=dtype, part="Tuning"))] for m in TUNING for dtype in DTYPES)
    yield Figures(
        "stopping",
        [
            f"{len(TUNING)} models served to tune the rule. "
            f"The held-out runs are of those models with other seeds, and of {len(HELD_OUT)} further models.",
            _totals(runs),
            _unconfirmed(runs),
            resamples(),
        ],
    )
    yield Figures(
        "stopping-details",
        [_against_targets(runs), figures.table(("Tuning model", "", *_HEADER), rows)],
        is_for_the_manual=False,
    )


def _set_constant(assignment: str) -> None:
    path, _, value = assignment.partition("=")
    home, _, name = path.partition(".")
    try:
        old = getattr(importlib.import_module(f"jaxhybrid._solver.descent.check.{home}"), name)
    except (ImportError, AttributeError):
        raise argparse.ArgumentTypeError(f"the rule has no constant {path!r}") from None
    new = ast.literal_eval(value)
    new = type(old)(*new) if isinstance(old, tuple) else new
    for title, module in sys.modules.items():
        if title.startswith("jaxhybrid._solver") and getattr(module, name, None) is old:
            setattr(module, name, new)


def _command() -> None:
    about = "This prints a part of the benchmark, for tuning the rule. `python -m benchmarks stopping` keeps the whole."
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stopping", description=__doc__, epilog=about)
    part = parser.add_mutually_exclusive_group()
    part.add_argument("--tuning", action="store_true", help="only the part for tuning")
    part.add_argument("--held-out", action="store_true", help="only the other part, with a row for each model")
    part.add_argument("--resamples", action="store_true", help=f"only the {RESAMPLES:,} resamples of {RESAMPLED}")
    parser.add_argument("--models", metavar="A,B", help=f"only these, such as {', '.join(TUNING)}")
    parser.add_argument("--seeds", type=int, metavar="N", help="runs of each model, in place of its own number")
    parser.add_argument("--dtype", choices=DTYPES)
    parser.add_argument("--set", type=_set_constant, metavar="MODULE.NAME=VALUE", help="another value for a constant")
    parser.add_argument("--verbose", action="store_true", help="show each failure, false success and long tail")
    options = parser.parse_args()

    parts = PARTS[:1] if options.tuning else PARTS[1:] if options.held_out else PARTS
    names = options.models.split(",") if options.models else list(MODELS)
    dtypes = (options.dtype,) if options.dtype else DTYPES
    if unknown := set(names) - set(MODELS):
        parser.error(f"no model is called {unknown.pop()!r}")
    if options.seeds is not None and options.seeds < 1:
        parser.error("--seeds must be at least 1")

    if options.resamples:
        print(render.markdown(resamples(dtypes)))
    else:
        runs = survey(names, dtypes, options.seeds, parts, options.verbose)
        print("", render.markdown(_totals(runs)), render.markdown(_against_targets(runs)), sep="\n\n")


if __name__ == "__main__":
    _command()
