"""Methods and problems as the command line spells them."""

import contextlib
import dataclasses
import importlib
import importlib.util
import os
import runpy
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxhybrid import directions
from jaxhybrid._methods.flavours import as_published, as_safeguarded
from jaxhybrid._methods.method import Method
from jaxhybrid.bench._blame import described
from jaxhybrid.problems import COLLECTIONS, Problem, collection, get

_PUBLISHED = "published:"


def method(spec: str) -> Method:
    """The method written as `[published:]NAME[:KEY=VALUE,...]`."""
    published = spec.lower().startswith(_PUBLISHED)
    name, _, rest = spec[len(_PUBLISHED) if published else 0 :].partition(":")
    settings: dict[str, Any] = {}
    for item in rest.split(",") if rest else ():
        key, _, text = (part.strip() for part in item.partition("="))
        if not key or not text:
            raise ValueError(f"In {spec!r}, write each setting as KEY=VALUE, not {item!r}.")
        if key in settings:
            raise ValueError(f"{spec!r} sets `{key}` twice.")
        settings[key] = _coefficient(text) if key == "coefficient" else _literal(key, text)
    return (as_published if published else as_safeguarded)(name, **settings)


def problems(spec: str, max_n: int | None = None) -> list[Problem]:
    """The problems with at most `max_n` unknowns in a list of `YEAR`, `NAME[:N]`, `FILE.py[:NAME]`, `MODULE[:NAME]`."""
    one_file = os.path.isfile(_split(spec)[0])  # whose path may hold a comma
    items = [spec] if one_file else [item.strip() for item in spec.split(",") if item.strip()]
    if not items:
        raise ValueError("`--problems` is empty.")
    lists = [_problems_of(item) for item in items]
    found = lists[0] if len(lists) == 1 else _merged(problem for listed in lists for problem in listed)
    small = [problem for problem in found if max_n is None or problem.n <= max_n]
    if not small:
        raise ValueError(f"No problem of {spec} has n ≤ {max_n}; the smallest has {min(p.n for p in found)}.")
    return small


def _problems_of(item: str) -> list[Problem]:
    if item.isdigit():
        return list(collection(item))
    name, _, size = item.partition(":")
    if size.isdigit():
        return [get(name.lower(), int(size))]
    source = _split(item)[0]
    is_code = _is_file(source) or _is_module(source)
    if is_code and (own := _own_problems(item)):  # a module of the user's goes before a built-in name
        return own
    try:
        return [get(item.lower())]
    except ValueError as unknown:
        if is_code:
            raise ValueError(f"{item} holds no `jaxhybrid.problems.Problem`, nor a list of them.") from None
        raise ValueError(
            f"{source!r} is no module, .py file or collection ({', '.join(COLLECTIONS)}). {unknown}"
        ) from None


def _merged(listed: Iterable[Problem]) -> list[Problem]:
    """A function that is listed twice at one size becomes one problem, with the starts of both."""
    merged: dict[Any, Problem] = {}
    for problem in listed:
        key = problem.name, problem.n, id(problem.fun)
        first = merged.setdefault(key, problem)
        if more := [x0 for x0 in problem.starts if not any((x0 == known).all() for known in first.starts)]:
            merged[key] = dataclasses.replace(first, starts=(*first.starts, *more))
    return list(merged.values())


def _literal(key: str, text: str) -> Any:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    raise ValueError(f"`{key}` must be a number, true or false, not {text!r}.")


def _coefficient(text: str) -> Any:
    if ":" in text:
        return _load(text)
    named = {name.lower(): getattr(directions, name) for name in directions.__all__}
    named = {
        name: value() if isinstance(value, type) else value
        for name, value in named.items()
        if not (isinstance(value, type) and issubclass(value, directions.Direction | directions.Step))
    }
    if text.lower() not in named:
        raise ValueError(f"Unknown coefficient {text!r}. Give FILE.py:FUNCTION, or one of: {', '.join(named)}.")
    return named[text.lower()]


def _own_problems(spec: str) -> list[Problem]:
    loaded = _load(spec)
    values = list(loaded.values()) if isinstance(loaded, dict) else [loaded]
    if not isinstance(loaded, dict) and isinstance(loaded, Iterable):
        values = list(loaded)
    items = [item for value in values for item in (value if isinstance(value, list | tuple) else [value])]
    return list(dict.fromkeys(item for item in items if isinstance(item, Problem)))


def _split(spec: str) -> tuple[str, str]:
    """`SOURCE[:NAME]`. The path of a source may hold a colon too."""
    source, _, name = spec.rpartition(":")
    return (source, name) if source and name.isidentifier() else (spec, "")


def _is_file(source: str) -> bool:
    return source.endswith(".py") or os.sep in source


def _is_module(source: str) -> bool:
    """Whether its top package exists. This runs none of its code."""
    _import_from(Path.cwd())
    package = source.partition(".")[0]
    return package in sys.modules or bool(package and importlib.util.find_spec(package))


def _import_from(folder: Path) -> None:
    """As under `python FILE` and `python -m MODULE`, the code can import what lies beside it."""
    if str(folder) not in sys.path:
        sys.path.insert(0, str(folder))


def _load(spec: str) -> Any:
    """The object `SOURCE:NAME`, or the public names of `SOURCE`, which is a Python file or a module."""
    source, name = _split(spec)
    if _is_file(source):
        if not Path(source).is_file():
            raise ValueError(f"There is no file {source}.")
        _import_from(Path(source).resolve().parent)
    elif not _is_module(source):
        raise ValueError(f"{source!r} is no module or .py file.")
    try:
        names = runpy.run_path(source) if _is_file(source) else vars(importlib.import_module(source))
    except Exception as error:
        raise ValueError(f"Loading {source} raised {described(error)}") from error
    if not name:
        return {key: value for key, value in names.items() if not key.startswith("_")}
    if name not in names:
        raise ValueError(f"{source} does not define `{name}`.")
    return names[name]
