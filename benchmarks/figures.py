"""What a benchmark finds, and the file that keeps it."""

import io
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FILE = Path(__file__).parent / "figures.json"


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def cells_after(self, title: str) -> list[list[str]]:
        """The rest of each row that begins with this title."""
        return [row[1:] for row in self.rows if row[0] == title]


# A sentence or a table.
Part = str | Table


class Figures(NamedTuple):
    """One block of findings. Details that the manual leaves out go only to the folder `results`."""

    name: str
    parts: Sequence[Part]
    picture: bytes | None = None
    is_for_the_manual: bool = True


class Entry(NamedTuple):
    """Figures as they are kept, with how they were measured. The picture is a file beside the manual."""

    command: str
    jax: str
    python: str
    hardware: str
    parts: Sequence[Part]
    has_picture: bool


def table(header: Iterable[Any], rows: Iterable[Iterable[Any]]) -> Table:
    return Table([str(title) for title in header], [[str(cell) for cell in row] for row in rows])


def png(figure: Any) -> bytes:
    """Of a Matplotlib figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return buffer.getvalue()


def relative(costs: Sequence[float], reference: Sequence[float]) -> float:
    """The geometric mean of the ratios, where both are finite."""
    both = np.isfinite(costs) & np.isfinite(reference)
    return float(np.exp(np.mean(np.log(np.array(costs)[both] / np.array(reference)[both])))) if both.any() else np.nan


def load() -> dict[str, Entry]:
    entries = {}
    for name, fields in json.loads(FILE.read_bytes()).items():
        parts = [part if isinstance(part, str) else Table(**part) for part in fields["parts"]]
        entries[name] = Entry(**fields)._replace(parts=parts)
    return entries


def save(entries: dict[str, Entry]) -> None:
    plain = {}
    for name, entry in sorted(entries.items()):
        parts = [part if isinstance(part, str) else part._asdict() for part in entry.parts]
        plain[name] = entry._asdict() | {"parts": parts}
    FILE.write_text(json.dumps(plain, indent=1, ensure_ascii=False) + "\n", encoding="utf-8", newline="\n")
