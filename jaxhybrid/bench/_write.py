"""Write runs to a CSV so that an interruption at any moment loses no finished run."""

import codecs
import csv
import io
import itertools
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxhybrid.bench._marks import marked
from jaxhybrid.bench._record import COLUMNS, FORMAT, Run


def begin(path: Path, kept: Sequence[Run]) -> None:
    """Make the file hold just the runs in `kept`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    old = path.read_bytes() if path.exists() else b""
    content = _lines([COLUMNS, *map(_row, kept)])
    if old == _with_encoding(content):
        return
    if not _loses_nothing(old.removeprefix(codecs.BOM_UTF8), content):
        # A spreadsheet may have added columns or notes, which the rewritten file will lack.
        names = (path.with_name(f"{path.name}.{i}.bak") for i in itertools.count(1))
        backup = next(name for name in names if not name.exists())
        backup.write_bytes(old)
        warnings.warn(f"Rewriting {path} to add runs to it. The file as it was is kept as {backup}.", stacklevel=3)
    _replace(path, content)


def append(path: Path, run: Run) -> None:
    line = _lines([_row(run)])
    with path.open("r+b") as file:
        if line.isascii() or file.read(len(codecs.BOM_UTF8)) == codecs.BOM_UTF8:
            file.seek(0, os.SEEK_END)
            file.write(line)
            return
    _replace(path, path.read_bytes() + line)


def _row(run: Run) -> list[Any]:
    return [FORMAT, *(marked(value) if isinstance(value, str) else value for value in run)]


def _lines(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def _with_encoding(content: bytes) -> bytes:
    """Excel reads UTF-8 only after a byte-order mark. An ASCII file goes without, since the mark trips some scripts."""
    return content if content.isascii() else codecs.BOM_UTF8 + content


def _loses_nothing(old: bytes, content: bytes) -> bool:
    """Whether all that goes is a line cut short. One that lacks only its `settings` may have been typed by hand."""
    rest = old.removeprefix(content)
    return content.startswith(old) or (old.startswith(content) and b"\n" not in rest and not rest.endswith(b","))


def _replace(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    draft.write_bytes(_with_encoding(content))
    draft.replace(path)
