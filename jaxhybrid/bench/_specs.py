"""Methods and problems as the command line spells them."""

import contextlib
import importlib
import os
import runpy
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxhybrid import directions
from jaxhybrid._methods.flavours import as_published, as_safeguarded
from jaxhybrid._methods.method import Method
from jaxhybrid.problems import COLLECTIONS, Problem, collection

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
    """The problems of a collection, of `FILE.py[:NAME]` or of `MODULE[:NAME]`, with at most `max_n` unknowns."""
    found = list(collection(spec)) if spec.isdigit() else _own_problems(spec)
    small = [problem for problem in found if max_n is None or problem.n <= max_n]
    if not small:
        raise ValueError(f"No problem of {spec} has n ≤ {max_n}; the smallest has {min(p.n for p in found)}.")
    return small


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
    found = list(dict.fromkeys(item for item in items if isinstance(item, Problem)))
    if not found:
        raise ValueError(f"{spec} holds no `jaxhybrid.problems.Problem`, nor a list of them.")
    return found


def _load(spec: str) -> Any:
    """The object `SOURCE:NAME`, or the public names of `SOURCE`, which is a Python file or a module."""
    source, _, name = spec.rpartition(":")
    if not (source and name.isidentifier()):
        source, name = spec, ""
    is_file = source.endswith(".py") or os.sep in source
    if is_file and not Path(source).is_file():
        raise ValueError(f"There is no file {source}.")
    # As under `python FILE` and `python -m MODULE`, the code can import what lies beside it.
    folder = str(Path(source).resolve().parent if is_file else Path.cwd())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{source}.".startswith(f"{error.name}."):
            raise ValueError(f"{source!r} is no module, .py file or collection ({', '.join(COLLECTIONS)}).") from None
        raise ValueError(f"Loading {source} raised {type(error).__name__}: {error}") from error
    if not name:
        return {key: value for key, value in names.items() if not key.startswith("_")}
    if name not in names:
        raise ValueError(f"{source} does not define `{name}`.")
    return names[name]
