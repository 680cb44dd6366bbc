"""Sweeps of the constants that the papers leave out."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhybrid.bench import _figure, _specs, _summary
from jaxhybrid.bench._findings import Findings
from jaxhybrid.bench._record import Run
from jaxhybrid.bench._run import run


class _Panel(NamedTuple):
    """One setting, varied for some published methods. A line is `NAME[:KEY=VALUE,...]`."""

    setting: str
    values: tuple[float, ...]
    lines: tuple[str, ...]

    def specs(self, line: str) -> list[str]:
        return [f"{line}{',' if ':' in line else ':'}{self.setting}={value:g}" for value in self.values]


class _Sweep(NamedTuple):
    collection: str
    max_n: int
    baseline: str
    panels: tuple[_Panel, ...]

    def specs(self) -> Iterator[str]:
        yield self.baseline
        yield from (spec for panel in self.panels for line in panel.lines for spec in panel.specs(line))


_WEIGHTS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1.0)
_FEW_WEIGHTS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2)
_HYBRIDS_2018 = ("bfgs-cg:paper=2018", *(f"bfgs-{beta}" for beta in ("ban", "prp", "fr", "hs", "ls", "dy", "cd")))
_CG_BROYDEN = ("cg-broyden:sign=1", "cg-broyden:sign=1,restart=true", "cg-broyden:sign=-1")
_PROPOSED = tuple(f"cg-broyden:coefficient={beta},sign={sign}" for sign in (1, -1) for beta in ("fr", "hs", "ls"))

SWEEPS = {
    "2014": _Sweep("2014", 100, "bfgs", (_Panel("eta", _WEIGHTS, ("bfgs-cg", "bfgs-cg:restart=true")),)),
    "2017-phi": _Sweep("2017", 10, "bfgs", (_Panel("phi", (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 1), ("broyden",)),)),
    "2017": _Sweep(
        "2017",
        10,
        "broyden",
        (
            _Panel("eta", _WEIGHTS, _CG_BROYDEN),
            _Panel("eta", _FEW_WEIGHTS, _PROPOSED),
            _Panel("delta", _WEIGHTS, ("qn-sd",)),
        ),
    ),
    "2018": _Sweep(
        "2018",
        10,
        "bfgs-fr:eta=0",
        (
            _Panel("eta", (1e-8, 1e-4, 1e-2, 1), _HYBRIDS_2018),
            _Panel("eta", (1e-8, 1e-4, 1e-2), tuple(f"{h}{',' if ':' in h else ':'}wolfe=true" for h in _HYBRIDS_2018)),
        ),
    ),
    # The 2022 paper's own examples are one-dimensional, so no coefficient has any effect on them.
    "2022": _Sweep(
        "2018",
        10,
        "wmlscd",
        (
            _Panel("mu", (1.01, 1.2, 2, 5, 10), ("wmmdl",)),
            _Panel("rho", (1e-4, 1e-3, 1e-2, 0.1, 0.3), ("wmlscd", "wmmdl")),
            _Panel("sigma", (0.5, 0.7, 0.9), ("wmlscd", "wmmdl")),
        ),
    ),
}


def sweep(name: str, folder: Path, max_n: int | None, progress: bool) -> Findings:
    """Run a sweep, and leave its CSV and its picture in `folder`."""
    plan = SWEEPS[name]
    max_n = plan.max_n if max_n is None else max_n
    picture = folder / f"replication-sweep-{name}.png"
    _figure.require_drawable(picture)
    methods = {spec: _specs.method(f"published:{spec}") for spec in plan.specs()}
    runs = run(methods, _specs.problems(plan.collection, max_n), csv=picture.with_suffix(".csv"), progress=progress)
    scope = f"{len(runs) // len(methods)} runs of the {plan.collection} collection with n ≤ {max_n}"
    scores = _scores(runs, plan.baseline)
    figure = _draw(plan, scores, scope)
    _figure.save(figure, picture)

    report = [f"{scope}. The baseline, {plan.baseline}, solves {scores[plan.baseline][0]}."]
    report += _summary.criteria(_summary.by_method(runs))
    report.append("Iterations and evaluations are relative to the baseline, where both solve.")
    paragraphs = ["\n".join(report)]
    for panel in plan.panels:
        rows = [row for line in panel.lines for row in _rows(line, [scores[spec] for spec in panel.specs(line)])]
        paragraphs.append(_summary.layout([panel.setting, "", *(f"{value:g}" for value in panel.values)], rows))
    return Findings(paragraphs, figure, picture)


_Scores = dict[str, tuple[int, float, float]]


def _scores(runs: Sequence[Run], baseline: str) -> _Scores:
    """For each method: the runs solved, and its iterations and evaluations relative to the baseline."""
    nit, nfev = _summary.costs(runs, "nit"), _summary.costs(runs, "nfev")
    return {
        spec: (
            int(np.isfinite(nit[spec]).sum()),
            _summary.relative(nit[spec], nit[baseline]),
            _summary.relative(nfev[spec], nfev[baseline]),
        )
        for spec in nit
    }


def _rows(line: str, scores: Sequence[tuple[int, float, float]]) -> list[list[Any]]:
    solved, nit, nfev = zip(*scores, strict=True)
    relative = [["", name, *map(_summary.times, row)] for name, row in (("iterations", nit), ("evaluations", nfev))]
    return [[line, "solved", *solved], *relative]


def _styles(lines: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A line has its solver's style. Markers tell the variants of one solver apart."""
    names = [line.partition(":")[0] for line in lines]
    return {
        line: _figure.solver_style(name) | {"marker": ".s^xD"[names[:i].count(name)], "fillstyle": "none"}
        for i, (line, name) in enumerate(zip(lines, names, strict=True))
    }


def _draw(plan: _Sweep, scores: _Scores, scope: str) -> Any:
    panels = [p._replace(lines=tuple(lines)) for p in plan.panels for lines in _figure.in_panels(p.lines)]
    figure = _figure.new_figure(max(6, 3.4 * len(panels)), 6)
    figure.suptitle(scope, fontsize="medium")
    axes = figure.subplots(2, len(panels), sharex="col", sharey="row", squeeze=False)
    for panel, (top, bottom) in zip(panels, axes.T, strict=True):
        for ax, score in ((top, 0), (bottom, 2)):
            ax.axhline(scores[plan.baseline][score], color="0.75", linewidth=3, label=f"{plan.baseline} (baseline)")
            for line, style in _styles(panel.lines).items():
                heights = [scores[spec][score] for spec in panel.specs(line)]
                ax.plot(panel.values, heights, label=line, **style)
            ax.grid(alpha=0.3)
        bottom.set(xlabel=panel.setting, xscale="log" if max(panel.values) > 5 * min(panel.values) else "linear")
        top.legend(fontsize="x-small", loc="lower left")
    axes[0, 0].set(ylabel="runs solved", ylim=(0, 1.05 * max(1, *(score[0] for score in scores.values()))))
    axes[1, 0].set(ylabel="evaluations / baseline")
    axes[1, 0].set_yscale("log", base=2)
    axes[1, 0].yaxis.set_major_formatter("{x:g}")
    return figure
