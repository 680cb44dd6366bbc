"""Write runs to a CSV so that an interruption at any moment loses no finished run."""

import contextlib
import csv
import io
import itertools
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxhybrid.bench._record import COLUMNS, FORMAT, Run


@contextlib.contextmanager
def appending(path: Path | None, kept: Sequence[Run]) -> Iterator[Callable[[Run], None]]:
    """Make the file hold just the runs in `kept`, and give a function that adds one more."""
    if path is None:
        yield lambda run: None
        return
    _begin(path, _lines([COLUMNS, *((FORMAT, *run) for run in kept)]))
    with path.open("ab") as file:

        def append(run: Run) -> None:
            file.write(_lines([(FORMAT, *run)]))
            file.flush()

        yield append


def _lines(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def _begin(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    old = path.read_bytes() if path.exists() else b""
    if old == content:
        return
    torn = content.startswith(old) or (old.startswith(content) and b"\n" not in old[len(content) :])
    if not torn:
        # A spreadsheet may have added columns or notes, which the rewritten file will lack.
        names = (path.with_name(f"{path.name}.{i}.bak") for i in itertools.count(1))
        backup = next(name for name in names if not name.exists())
        backup.write_bytes(old)
        warnings.warn(f"Rewriting {path} to add runs to it. The file as it was is kept as {backup}.", stacklevel=2)
    draft = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    draft.write_bytes(content)
    draft.replace(path)
