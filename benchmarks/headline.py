"""The README's headline figures, worked out from the tables of the manual."""

import re

import numpy as np

from benchmarks import report

README = report.DOCS.parent / "README.md"
_SOLVERS = "jaxhybrid", "optax L-BFGS", "optimistix BFGS", "SciPy BFGS"
# What the README calls it, and its rows in the table of speeds.
_SPEEDS = {
    "[Thousands of starts](docs/performance.md#times-faster-than-the-peer), on three objectives of 2 to 10 unknowns, "
    "against the peers under `vmap`": "`multistart`, against `vmap`",
    "The same, against the peers under `lax.map`": "`multistart`, against `lax.map`",
    "One jitted solve of those": "One jitted solve",
}


def _block(page: str, name: str) -> str:
    """What was published under this name."""
    text = (report.DOCS / page).read_text(encoding="utf-8")
    return re.findall(rf"<!-- figures: {name} -->(.*?)<!-- end -->", text, re.DOTALL)[0]


def _rows(block: str, title: str) -> list[list[str]]:
    rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines() if line.startswith("|"))
    return [row[1:] for row in rows if row[0] == title]


def _version(block: str) -> str:
    return re.findall(r"JAX [\d.]+\d", block)[-1]


def _robustness() -> str:
    block = _block("robustness.md", "cutest")
    solved, evaluations, _ = zip(*(_rows(block, name)[0] for name in _SOLVERS), strict=True)
    title = "[CUTEst problems solved](docs/robustness.md), of the 61 that it was tuned on"
    return report.table((_version(block), *_SOLVERS), [(title, *solved), ("Evaluations on them", *evaluations)])


def _speed() -> str:
    speeds = _block("performance.md", "speed")
    title = "[The first answer](docs/performance.md#the-first-answer) in a new process, on ten models"
    rows = [[title, _rows(_block("performance.md", "first-answer"), "Geometric mean")[0][-2]]]
    for title, work in _SPEEDS.items():
        ratios = np.array([row[1:] for row in _rows(speeds, work)], float)
        rows.append([title, f"{np.exp(np.mean(np.log(ratios))):.1f}"])
    header = "Times faster than the quickest of optax and optimistix (geometric means, two CPU cores)"
    return report.table((header, _version(speeds)), rows)


def tables() -> str:
    return f"{_robustness()}\n\n{_speed()}"


def write() -> None:
    report.fill(README, "headline", tables())
