"""What the pictures share. matplotlib is imported only when one is drawn, and needs no display."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")
_MOST_LINES = 5
# The papers' solvers, in an order that gives those of one panel different colours.
_SOLVERS = """
    bfgs bfgs-cg cg-prp cg-fr cg-hs h1 h2
    broyden cg-broyden qn-sd wmlscd wmmdl wh-bfgs-cg bfgs-cd
    bfgs-hs bfgs-ls bfgs-prp bfgs-fr bfgs-dy bfgs-ban
"""


def new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("Pictures need matplotlib: pip install 'jaxhybrid[bench]'.") from error
    return Figure(figsize=(width, height), layout="constrained")


def line_style(index: int) -> dict[str, Any]:
    """Distinct for 28 lines, and dashed so that lines which coincide still show."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.6}


def solver_style(name: str) -> dict[str, Any]:
    """The style of one of the papers' solvers, which is the same in every picture."""
    return line_style(_SOLVERS.split().index(name))


def in_panels(lines: Sequence[str]) -> list[Sequence[str]]:
    """Even groups of as many lines as a reader can tell apart."""
    count = -(-len(lines) // _MOST_LINES)
    return [lines[i * len(lines) // count : (i + 1) * len(lines) // count] for i in range(count)]


def require_drawable(path: Path) -> None:
    """Fail before the runs, not after them."""
    formats = new_figure(1, 1).canvas.get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"The name of the picture {path} must end in one of: {', '.join(formats)}.")


def save(figure: Any, path: str | os.PathLike[str]) -> None:
    require_drawable(Path(path))
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
