"""Warning of a senseless setting that is accepted all the same, in the words that the caller used."""

import contextlib
import contextvars
import inspect
import numbers
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

_WORDS: contextvars.ContextVar[Mapping[str, str]] = contextvars.ContextVar("words")


@contextlib.contextmanager
def in_words(words: Mapping[str, str]) -> Iterator[None]:
    """Within it, errors and warnings call each field by the word that `words` gives for it."""
    token = _WORDS.set(words)
    try:
        yield
    except (TypeError, ValueError) as error:
        error.args = (_reworded(str(error)),)
        raise
    finally:
        _WORDS.reset(token)


def _reworded(message: str) -> str:
    words = _WORDS.get({})
    return re.sub(r"`(\w+)`", lambda field: f"`{words.get(field[1], field[1])}`", message)


def warn(message: str) -> None:
    """The warning points to the caller's own line, however deep in the package it arose."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxhybrid", "dataclasses", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(_reworded(message), stacklevel=level)


def doubt(name: str, value: Any, holds: Callable[[Any], Any], expected: str) -> None:
    """Warn of a setting that is not real or breaks `holds`. A traced value passes."""
    if isinstance(value, jax.core.Tracer):
        return
    real = isinstance(value, numbers.Real | np.ndarray | jax.Array) and not isinstance(value, bool)
    if not (real and np.all(holds(np.asarray(value)))):
        warn(f"`{name}` should be {expected}, not {value!r}.")


def doubt_order(c1: Any, c2: Any) -> None:
    """Warn of Wolfe constants that may leave no acceptable step."""
    if not any(c is None or isinstance(c, jax.core.Tracer) for c in (c1, c2)) and float(c1) > float(c2):
        warn(f"`c1` should not exceed `c2`, but {c1} > {c2}: there may be no step that meets both conditions.")


def doubt_callable(name: str, value: Any, expected: str) -> None:
    if not callable(value) or isinstance(value, type):
        warn(f"`{name}` should be {expected}, not {value!r}.")


def as_flag(name: str, value: Any) -> Any:
    """0, 1 and NumPy's booleans become a `bool`. Anything else stays as it is, with a warning."""
    if isinstance(value, numbers.Real | np.bool_) and value in (0, 1):
        return bool(value)
    counts = f" It counts as {bool(value)}." if value is None or isinstance(value, str) else ""
    warn(f"`{name}` should be True or False, not {value!r}.{counts}")
    return value


def check_flags(part: Any, *names: str) -> None:
    """Pass these fields of a frozen dataclass through `as_flag`."""
    for name in names:
        if not isinstance(getattr(part, name), bool):
            object.__setattr__(part, name, as_flag(name, getattr(part, name)))
