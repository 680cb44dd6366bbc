"""Read a CSV of runs: as it was written, cut short by a crash, or saved again by a spreadsheet."""

import codecs
import csv
import io
import json
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any

from jaxhybrid._solver.status import Status
from jaxhybrid.bench._marks import unmarked
from jaxhybrid.bench._record import COLUMNS, ERROR, FORMAT, Run, is_cut_short

_Row = tuple[int, dict[str, str]]  # the line number, and the cells by column

_FRACTIONAL = ("seconds", "fun", "gnorm")
# A spreadsheet writes truth values in the language of its user.
_TRUE = ("true", "1", "yes", "wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar", "prawda", "истина")
_FALSE = ("false", "0", "no", "falsch", "faux", "falso", "onwaar", "fałsz", "ложь")


def read_csv(path: str | os.PathLike[str]) -> list[Run]:
    """The runs in a CSV that `run` wrote. A last line that was cut short is left out, with a warning.

    Raises:
        ValueError: The file cannot be read without guessing. The message names the line and the cause.
    """
    try:
        rows, torn = _rows(_decode(Path(path).read_bytes()))
        decimal = _decimal_mark(rows)
        runs: dict[Any, Run] = {}
        for line, cells in rows:
            run = _run(line, cells, decimal)
            if runs.setdefault((run.method, run.case), run) is not run:
                what = f"{run.method} on {run.problem} (n = {run.n}, start {run.start})"
                raise ValueError(f"line {line} repeats the run of {what}. Delete one of the two.")
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    if torn:
        warnings.warn(f"{path}: the last line is incomplete, and is left out: {torn}", stacklevel=2)
    return list(runs.values())


def _decode(data: bytes) -> str:
    try:
        # UTF-8, 16 or 32. The incremental decoder holds back a character that a crash has cut in two.
        text = codecs.getincrementaldecoder(json.detect_encoding(data))().decode(data)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise ValueError(f'line {line} is not {error.encoding.upper()} text. Save the file as "CSV UTF-8".') from None
    # No label holds a non-breaking space, so one that is here has replaced a plain space.
    text = text.lstrip("\ufeff").rstrip("\0\x1a").replace("\xa0", " ")
    return re.sub(r"\r+\n?", "\n", text)


def _header(lines: list[str]) -> tuple[int, str, list[str]]:
    """The index of the header line, the separator, and the column names."""
    for index, line in enumerate(lines):
        for separator in ",;\t|":
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            names = [cell.strip().lower() for cell in cells]
            if len(set(names) & set(COLUMNS)) > 3:
                return index, separator, names
    raise ValueError(f"no line names the columns of a benchmark, which are: {', '.join(COLUMNS)}.")


def _rows(text: str) -> tuple[list[_Row], str]:
    """The whole rows, and the last line if it was cut short."""
    if ",".join(COLUMNS).startswith(text.strip()):
        return [], ""
    lines = text.split("\n")
    top, separator, names = _header(lines)
    for name in COLUMNS:
        if names.count(name) > 1:
            raise ValueError(f"line {top + 1} has the column `{name}` twice. Rename or delete one.")

    reader = csv.reader(io.StringIO("\n".join(lines[top + 1 :])), delimiter=separator, skipinitialspace=True)
    rows: list[_Row] = []
    for raw in reader:
        line, values = top + 1 + reader.line_num, [value.strip() for value in raw]
        cells = dict(zip(names, values, strict=False))
        if not any(cells.get(name) for name in COLUMNS) or [value.lower() for value in values] == names:
            continue
        # `settings` is written last, so it tells whether an unterminated line is whole.
        unterminated = line == len(lines) and names[-1] == "settings"
        if unterminated and ("settings" not in cells or is_cut_short(cells["settings"])):
            return rows, lines[-1]
        version = re.fullmatch(r"(\d+)([.,]0*)?", cells.get("format", ""))
        if version and int(version[1]) > FORMAT:
            raise ValueError(f"line {line} has format {version[1]}; this release reads up to {FORMAT}. Upgrade it.")
        if missing := [name for name in COLUMNS if name not in names]:
            raise ValueError(f"the header on line {top + 1} lacks the column {', '.join(missing)}.")
        if any(name not in cells for name in COLUMNS) or any(values[len(names) :]):
            raise ValueError(f"line {line} has {len(values)} cells, and the header has {len(names)}.")
        rows.append((line, cells))
    return rows, ""


def _decimal_mark(rows: list[_Row]) -> str | None:
    """The mark that the fractional columns use. In "1,234" alone it could be either, so such cells have no say."""
    seen: dict[str, str] = {}
    for line, cells in rows:
        for name in _FRACTIONAL:
            marks = re.findall("[.,]", cells[name])
            if marks and marks.count(marks[-1]) == 1 and not re.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}", cells[name]):
                seen.setdefault(marks[-1], f"{cells[name]!r} on line {line}")
    if len(seen) > 1:
        raise ValueError(f"decimal points and commas are mixed: {' and '.join(seen.values())}. Use one of them.")
    return next(iter(seen), None)


def _number(text: str, decimal: str | None) -> float:
    text = re.sub(r"[\s'’]", "", text).replace("−", "-")
    if decimal is None and re.search("[.,]", text):
        raise ValueError("the mark may separate decimals or thousands")
    group = "." if decimal == "," else ","
    if re.match(rf"-?[1-9]\d{{0,2}}([{group}]\d{{3}})+(?!\d)", text):
        text = text.replace(group, "")
    try:
        return float("?" if group in text else text.replace(",", "."))
    except ValueError:
        raise ValueError("expected a number") from None


def _value(name: str, text: str, decimal: str | None) -> Any:
    kind = Run.__annotations__.get(name, int)
    if not text and name in _FRACTIONAL:
        return math.nan  # as data frames write it
    if not text and name not in ("error", "settings"):
        raise ValueError("the cell is empty")
    if kind is bool:
        if text.lower() not in _TRUE + _FALSE:
            raise ValueError("expected True or False")
        return text.lower() in _TRUE
    if name == "status":
        if text.upper() not in (*Status.__members__, ERROR):
            raise ValueError("expected the name of a Status, or ERROR")
        return text.upper()
    if kind is str:
        return text
    number = _number(text, decimal)
    if kind is int and not (number.is_integer() and number >= 0):
        raise ValueError("expected a whole number, not negative, with no decimal mark between its thousands")
    if name == "seconds" and number < 0:
        raise ValueError("a time cannot be negative")
    return kind(number)


def _run(line: int, cells: dict[str, str], decimal: str | None) -> Run:
    values: dict[str, Any] = {}
    for name in COLUMNS:
        try:
            values[name] = _value(name, cells[name], decimal)
            if name in _FRACTIONAL and values["solved"] and not math.isfinite(values[name]):
                raise ValueError("a solved run has a finite number here")
        except ValueError as error:
            raise ValueError(f"line {line} has {cells[name]!r} in the column `{name}`: {error}.") from None
    if values["format"] >= 2:  # in format 1, an apostrophe is part of the name
        values = {name: unmarked(value) if isinstance(value, str) else value for name, value in values.items()}
    return Run(*(values[name] for name in Run._fields))
