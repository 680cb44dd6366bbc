"""Each paper's experiment, with its figures beside ours."""

from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path
from typing import Any

from jaxhybrid.bench import _figure, _specs, _summary
from jaxhybrid.bench._findings import Findings
from jaxhybrid.bench._profile import draw
from jaxhybrid.bench._record import Run
from jaxhybrid.bench._reported import GRADIENT_NORMS, ITERATIONS, SHARES, Shares
from jaxhybrid.bench._run import run
from jaxhybrid.problems import collection

_SMALL_STEP = "s=0.145,sigma=0.99"

# Other readings of each paper, each a full field of competitors. A baseline gets the same help as the hybrid.
_READINGS: dict[str, dict[str, tuple[str, ...]]] = {
    "2014": {
        "With a restart wherever the direction points uphill": (
            "bfgs",
            *(f"{name}:restart=true" for name in ("bfgs-cg", "cg-prp", "cg-fr", "cg-hs")),
        ),
        "With restarts, and the η of the sweep that solves most": (
            "bfgs",
            "bfgs-cg:restart=true,eta=1e-12",
            *(f"{name}:restart=true" for name in ("cg-prp", "cg-fr", "cg-hs")),
        ),
    },
    "2017": {
        "With a restart wherever the direction points uphill": ("broyden", "cg-broyden:restart=true"),
        "With the sign of the paper's proof": ("broyden", "cg-broyden:sign=-1"),
        "With restarts, and the η of the sweep that solves most": ("broyden", "cg-broyden:restart=true,eta=1e-12"),
    },
    "2022": {
        "With the constant step that comes closest to Example 5.2": tuple(
            f"{name}:{_SMALL_STEP}" for name in ITERATIONS["2022"]
        )
    },
}


def replicate(year: str, folder: Path, max_n: int | None, progress: bool) -> Findings:
    """Run a paper's experiment, and leave its CSV and its profiles in `folder`."""
    picture = folder / f"replication-{year}.png"
    _figure.require_drawable(picture)
    published = tuple(SHARES[year] if year in SHARES else ITERATIONS[year])
    readings = {"As published": published, **_READINGS.get(year, {})}
    methods = {
        label: _specs.method(f"published:{label}{',' if ':' in label else ':'}paper={year}")
        for labels in readings.values()
        for label in labels
    }
    runs = run(methods, _specs.problems(year, max_n), csv=picture.with_suffix(".csv"), progress=progress)
    fields = {title: [r for label in labels for r in runs if r.method == label] for title, labels in readings.items()}
    figure = _profiles(dict(list(fields.items())[: 2 if year in SHARES else 1]))
    _figure.save(figure, picture)

    report = [] if max_n is None else [f"Only the problems with n ≤ {max_n}; the paper's figures are for all."]
    report += _summary.criteria(_summary.by_method(runs))
    for title, field in fields.items():
        tables = [_shares(year, field)] if year in SHARES else _by_problem(year, field)
        report += [f"{title}:", *tables]
    return Findings(report, figure, picture)


def _profiles(fields: dict[str, list[Run]]) -> Any:
    """A row of panels for each reading; or several, if it has many solvers, with costs relative to the best of all."""
    rows = [
        (title, group) for title, runs in fields.items() for group in _figure.in_panels([*_summary.by_method(runs)])
    ]
    figure = _figure.new_figure(11, 3.4 * len(rows))
    for (title, group), row in zip(rows, figure.subfigures(len(rows), squeeze=False).flat, strict=True):
        styles = {label: _figure.solver_style(_name(label)) for label in group}
        axes = row.subplots(1, len(_summary.MEASURES), sharey=True)
        for ax, (measure, word) in zip(axes, _summary.MEASURES.items(), strict=True):
            draw(_summary.ratios(_summary.costs(fields[title], measure)), styles, ax, word)
            ax.label_outer()
        row.suptitle(title)
        row.legend(axes[0].lines, [*map(_name, group)], loc="outside right center", frameon=False)
    return figure


def _name(label: str) -> str:
    return label.partition(":")[0]


def _shares(year: str, runs: list[Run]) -> str:
    grouped = _summary.by_method(runs)
    first, nfev = next(iter(grouped)), _summary.costs(runs, "nfev")
    fewest, fastest = _summary.best_shares(runs, "nit"), _summary.best_shares(runs, "seconds")
    rows = []
    for label, own in grouped.items():
        ours = sum(run.solved for run in own) / len(own), fewest[label], fastest[label]
        paper: Shares = SHARES[year][_name(label)]
        pairs = [
            (f"{mine:.0%}", "" if theirs is None else f"{theirs}%") for mine, theirs in zip(ours, paper, strict=True)
        ]
        evaluations = _summary.times(_summary.relative(nfev[label], nfev[first]))
        rows.append([_name(label), *chain(*pairs), evaluations, _summary.failures(own)])
    shares = _with_paper(["solved", "fewest iterations", "least time"])
    return _summary.layout([f"{len(grouped[first])} runs", *shares, f"evaluations / {first}", "failures"], rows)


def _with_paper(titles: Iterable[str]) -> list[str]:
    """Each column of ours is followed by the paper's."""
    return [word for title in titles for word in (title, "paper")]


def _by_problem(year: str, runs: list[Run]) -> list[str]:
    """Each run's iterations, and its final ‖g‖ if the paper prints that; then each method's totals."""
    grouped = _summary.by_method(runs)
    order = [(p.name, p.n, start) for p in collection(year) for start in range(len(p.starts))]

    def table(title: str, cells: Callable[[str, Run, int], tuple[str, str]]) -> str:
        rows = []
        for together in zip(*grouped.values(), strict=True):
            name, n, start = case = together[0].case
            place = f"{name}, n = {n}" + (f", start {start}" if year not in GRADIENT_NORMS else "")
            rows.append([place, *chain(*(cells(year, run, order.index(case)) for run in together))])
        return _summary.layout([title, *_with_paper(map(_name, grouped))], rows)

    totals = [
        [f"solved, of {len(runs) // len(grouped)}", *(sum(run.solved for run in own) for own in grouped.values())]
    ]
    for measure in ("nfev", "seconds"):
        costs, first = _summary.costs(runs, measure), next(iter(grouped))
        relative = (_summary.times(_summary.relative(own, costs[first])) for own in costs.values())
        totals.append([f"{_summary.MEASURES[measure]} / {_name(first)}", *relative])
    norms = [table("final ‖g‖", _norms)] if year in GRADIENT_NORMS else []
    return [table("iterations", _iterations), *norms, _summary.layout(["in all", *map(_name, grouped)], totals)]


def _iterations(year: str, run: Run, index: int) -> tuple[str, str]:
    """A run that missed the gradient test shows its status, also where the paper's step rule accepts it."""
    return str(run.nit) + ("" if run.solved else f" {run.status}"), str(
        ITERATIONS[year][_name(run.method)][index] or "F"
    )


def _norms(year: str, run: Run, index: int) -> tuple[str, str]:
    return f"{run.gnorm:.4e}", f"{GRADIENT_NORMS[year][_name(run.method)][index]:.4e}"
