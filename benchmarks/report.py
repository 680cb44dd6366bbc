"""Tables and pictures: printed, written to the folder `results`, and put into the manual.

A page under docs/ asks for the output of `publish(NAME, ...)` with two lines, and all between them is replaced:

    <!-- figures: NAME -->
    <!-- end -->
"""

import contextlib
import contextvars
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhybrid._batch.room import cores

FOLDER = Path("results")
DOCS = Path(__file__).parent.parent / "docs"

_RUN = contextvars.ContextVar("run", default=("", True))
_PAGES: list[Any] = []  # the lock on the manual, where several processes write to it


def share(lock: Any) -> None:
    _PAGES.append(lock)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """In Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


@contextlib.contextmanager
def running(command: str, into_docs: bool = True) -> Iterator[None]:
    """Name the command behind what is published meanwhile, and say whether that belongs in the manual."""
    token = _RUN.set((command, into_docs))
    try:
        yield
    finally:
        _RUN.reset(token)


def publish(name: str, *paragraphs: str, figure: Any = None) -> None:
    """Replace all that was published under this name, and nothing else. What can run alone needs its own name."""
    command, into_docs = _RUN.get()
    command = command or f"python -m benchmarks {name.partition('-')[0]}"
    origin = f"<sub>`{command}`: {_machine()}.</sub>"
    text = "\n\n".join([f"## {name}", *paragraphs, origin]) + "\n"
    print(text, flush=True)
    FOLDER.mkdir(exist_ok=True)
    (FOLDER / f"{name}.md").write_text(text, encoding="utf-8")
    if figure is not None:
        figure.savefig(FOLDER / f"{name}.png", dpi=90)
    if not into_docs:
        return
    picture = [] if figure is None else [f"![{name}](images/{name}.png)"]
    body = "\n\n".join([*paragraphs, *picture, origin])
    with _PAGES[0] if _PAGES else contextlib.nullcontext():
        filled = [fill(page, name, body) for page in sorted(DOCS.glob("*.md"))]
    if picture and any(filled):
        (DOCS / "images").mkdir(exist_ok=True)
        (DOCS / "images" / f"{name}.png").write_bytes((FOLDER / f"{name}.png").read_bytes())


def fill(page: Path, name: str, body: str) -> bool:
    """Put `body` between the page's markers for this name, if it has them."""
    start, end = f"<!-- figures: {name} -->", "<!-- end -->"
    before, found, rest = page.read_text(encoding="utf-8").partition(start)
    if not found:
        return False
    old, closed, after = rest.partition(end)
    if not closed or "<!-- figures:" in old:
        raise ValueError(f"In {page}, {start} has no {end} of its own.")
    page.write_text(f"{before}{start}\n\n{body}\n\n{end}{after}", encoding="utf-8", newline="\n")
    return True


def _machine() -> str:
    device, cpuinfo = jax.devices()[0], Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", cpuinfo.read_text() if cpuinfo.exists() else "")
    processor = model[1].strip() if model else platform.processor() or platform.machine()
    hardware = f"{processor}, {cores()} core{'s' * (cores() > 1)}" if device.platform == "cpu" else device.device_kind
    return f"JAX {jax.__version__}, Python {platform.python_version()}, {hardware}"


def relative(costs: Sequence[float], reference: Sequence[float]) -> float:
    """The geometric mean of the ratios, where both are finite."""
    both = np.isfinite(costs) & np.isfinite(reference)
    return float(np.exp(np.mean(np.log(np.array(costs)[both] / np.array(reference)[both])))) if both.any() else np.nan
