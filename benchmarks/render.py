"""Put the figures of `figures.json` into the manual and the README.

A page asks for the figures of a name with two lines, and all between them is replaced:

    <!-- figures: NAME -->
    <!-- end -->
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from benchmarks import figures
from benchmarks.figures import Entry, Part, Table

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"<!-- figures: (?P<name>\S+) -->(?P<body>.*?)(?P<end><!-- end -->|\Z)", re.DOTALL)

_HEADLINE_SOLVERS = "jaxhybrid", "optax L-BFGS", "optimistix BFGS", "SciPy BFGS"
# What the README calls it, and the title of its rows in the table of speeds.
_HEADLINE_SPEEDS = {
    "Thousands of starts, on three objectives of 2 to 10 unknowns, against theirs under `vmap`": (
        "`multistart`, against `vmap`"
    ),
    "The same, against theirs under `lax.map`": "`multistart`, against `lax.map`",
    "One jitted solve of those objectives (below 1, jaxhybrid is slower)": "One jitted solve",
}


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def picture_of(name: str) -> Path:
    return ROOT / "docs" / "images" / f"{name}.png"


def markdown(part: Part) -> str:
    if isinstance(part, str):
        return part
    lines = [part.header, ["---"] * len(part.header), *part.rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def block(entry: Entry, link_to_picture: str) -> str:
    paragraphs = [markdown(part) for part in entry.parts]
    if entry.has_picture:
        paragraphs.append(f"![{Path(link_to_picture).stem}]({link_to_picture})")
    paragraphs.append(f"<sub>`{entry.command}`: JAX {entry.jax}, Python {entry.python}, {entry.hardware}.</sub>")
    return "\n\n".join(paragraphs)


def _first_table(entry: Entry) -> Table:
    return next(part for part in entry.parts if isinstance(part, Table))


def headline(entries: Mapping[str, Entry]) -> list[Table]:
    """The README's summary of the main benchmarks."""
    cutest = _first_table(entries["cutest"])
    solved, evaluations, _ = zip(*(cutest.cells_after(name)[0] for name in _HEADLINE_SOLVERS), strict=True)
    robustness = figures.table(
        (f"On JAX {entries['cutest'].jax}", *_HEADLINE_SOLVERS),
        [
            ("CUTEst problems solved, of the 61 with up to 200 unknowns", *solved),
            ("Evaluations, relative to SciPy BFGS (lower is better)", *evaluations),
        ],
    )

    *_, sooner, _ = _first_table(entries["first-answer"]).cells_after("Geometric mean")[0]
    rows = [("The first answer in a new process, on ten models", sooner)]
    for title, work in _HEADLINE_SPEEDS.items():
        ratios = [row[1:] for row in _first_table(entries["speed"]).cells_after(work)]
        rows.append((title, f"{np.exp(np.mean(np.log(np.array(ratios, float)))):.1f}"))
    title = f"Against the quicker of optax and optimistix, on JAX {entries['speed'].jax} and two CPU cores"
    speed = figures.table((title, "Times faster (geometric mean)"), rows)
    return [robustness, _headline_of_constraints(entries["constraints"]), speed]


def _headline_of_constraints(entry: Entry) -> Table:
    table = _first_table(entry)
    solvers = "jaxhybrid", "SciPy SLSQP"
    columns = [table.cells_after(solver)[0] for solver in solvers]
    return figures.table(("Small constrained CUTEst problems", *solvers), zip(table.header[1:], *columns, strict=True))


def filled(page: Path, entries: Mapping[str, Entry]) -> str:
    """The page's text with these figures. A block that has never been measured keeps what it says."""

    def replacement(found: re.Match[str]) -> str:
        name = found["name"]
        if not found["end"] or "<!-- figures:" in found["body"]:
            raise ValueError(f"In {page}, the figures {name!r} have no <!-- end --> of their own.")
        if name == "headline":
            body = "\n\n".join(map(markdown, headline(entries)))
        elif name in entries:
            body = block(entries[name], Path(os.path.relpath(picture_of(name), page.parent)).as_posix())
        else:
            return found[0]
        return f"<!-- figures: {name} -->\n\n{body}\n\n<!-- end -->"

    return BLOCK.sub(replacement, page.read_text(encoding="utf-8"))


def write_pages() -> None:
    entries = figures.load()
    for page in pages():
        page.write_text(filled(page, entries), encoding="utf-8", newline="\n")
