"""Digests of what decides a run, so that a CSV is never continued under other settings."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxhybrid.bench._record import SETTINGS_LENGTH
from jaxhybrid.directions import Step


def digest(*parts: str | bytes) -> str:
    """It starts with a letter, so that no spreadsheet takes it for a number."""
    data = b"\0".join(part.encode() if isinstance(part, str) else part for part in parts)
    return f"s{hashlib.sha256(data).hexdigest()}"[:SETTINGS_LENGTH]


def of_function(function: Callable[..., Any], argument: Any) -> str:
    """By the operations and the data that it uses: a name would miss an edit, and the source a changed constant."""
    try:
        traced = jax.make_jaxpr(lambda value: function(value))(argument)
    except Exception as error:  # The runs will raise it again, and record it.
        return digest(type(error).__name__)
    arrays = [jax.random.key_data(c) if _is_key(c) else c for c in traced.consts]
    return digest(re.sub(r"0x[0-9a-f]+", "", str(traced)), *(np.asarray(array).tobytes() for array in arrays))


def of_method(part: Any) -> str:
    """By the classes and the fields of its parts, at every depth."""
    if dataclasses.is_dataclass(part):
        fields = (f"{field.name}={of_method(getattr(part, field.name))}" for field in _set_fields(part))
        return digest(type(part).__name__, *fields)
    if callable(part):
        vector = np.ones(2)
        return of_function(part, Step(vector, vector, vector, vector[0]))  # type: ignore[arg-type]
    return repr(float(part) if isinstance(part, int | float | np.number | np.ndarray | jax.Array) else part)


def _set_fields(part: Any) -> list[dataclasses.Field[Any]]:
    """A field that came after the first results files counts only if it is set, so that those can be continued."""
    later = ("rtol", "conjugate", "diagonal") if type(part).__module__.startswith("jaxhybrid.") else ()
    return [f for f in dataclasses.fields(part) if f.name not in later or getattr(part, f.name) is not f.default]


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
