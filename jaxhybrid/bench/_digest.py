"""Digests of what decides a run, so that a CSV is never continued under other settings.

Files hold them, so unlike a fingerprint they are the same in every process, and in every release.
Code is known by the operations and the data that it uses: a name would miss an edit, and the source a changed constant.
"""

import dataclasses
import functools
import hashlib
import re
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxhybrid._methods.method import Method
from jaxhybrid._methods.own import calls, own_parts
from jaxhybrid._tracing.jaxprs import equations
from jaxhybrid._tracing.rules import has_outside_rules
from jaxhybrid._util.unofficial import body_of, host_call
from jaxhybrid.bench._blame import described
from jaxhybrid.bench._record import DIGEST_LENGTH
from jaxhybrid.directions import Step


class Digest(NamedTuple):
    outline: str  # of the program's text and its constants
    details: tuple[str | bytes, ...]  # what the outline cannot show; for most functions, nothing


def digest(*parts: str | bytes) -> str:
    """It starts with a letter, so that no spreadsheet takes it for a number."""
    data = b"\0".join(part.encode(errors="backslashreplace") if isinstance(part, str) else part for part in parts)
    return f"s{hashlib.sha256(data).hexdigest()}"[:DIGEST_LENGTH]


def of_function(function: Callable[..., Any], *arguments: Any) -> Digest:
    return _traced(function, arguments)[0]


def of_objective(fun: Callable[..., Any], x: np.ndarray) -> Digest:
    """A custom derivative rule shows only in the program of the gradient."""
    found, program = _traced(fun, (x,))
    if program is None or not has_outside_rules(body_of(program)):
        return found
    gradient = of_function(jax.grad(lambda x: fun(x)), x)
    return Digest(found.outline, (*found.details, gradient.outline, *gradient.details))


def of_own_code(method: Method, n: int) -> list[str]:
    """What the user's own parts of a method compute for n unknowns."""
    traced = [
        of_function(functools.partial(function, part), *arguments)
        for part in own_parts(method)
        for function, arguments in calls(part, n, np.float64)
    ]
    return [digest(call.outline, *call.details) for call in traced]


def outline(part: Any) -> str:
    """By the classes and the fields of its parts, at every depth."""
    if dataclasses.is_dataclass(part) and not isinstance(part, type):
        fields = (f"{field.name}={outline(getattr(part, field.name))}" for field in _set_fields(part))
        return digest(type(part).__name__, *fields)
    if callable(part):
        return _of_coefficient(part).outline
    if isinstance(part, np.ndarray | jax.Array) and (part.ndim or _is_key(part)):
        return digest(_data(part))
    if isinstance(part, int | float | np.number | np.ndarray | jax.Array):
        return repr(float(part))
    return re.sub(
        r" at 0x[0-9a-fA-F]+", "", repr(sorted(part, key=repr) if isinstance(part, set | frozenset) else part)
    )


def _of_coefficient(function: Callable[..., Any]) -> Digest:
    vector: Any = np.ones(2)
    return of_function(function, Step(vector, vector, vector, vector[0]))


def _traced(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Digest, Any]:
    try:
        # A new function each time, since JAX remembers the trace of one that it has seen.
        program = jax.make_jaxpr(lambda *values: function(*values))(*arguments)
    except Exception as error:  # The runs will raise it again, and record it.
        return Digest(digest(type(error).__name__), (_without_addresses(described(error)),)), None
    printed = digest(_without_addresses(str(program)), *map(_data, program.consts))
    return Digest(printed, tuple(_unprinted(body_of(program)))), program


def _unprinted(jaxpr: Any) -> Iterator[bytes]:
    """What the text of a program leaves out: the arrays of inner programs, and the code of host callbacks."""
    for equation in equations(jaxpr):
        yield from (_data(v.val) for v in equation.invars if isinstance(v, Literal) and np.ndim(v.val))
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                yield from map(_data, getattr(inner, "consts", ()))
                function, structure = host_call(inner)
                if structure is not None and (code := getattr(function, "__code__", None)):
                    yield _instructions(code)


def _instructions(code: types.CodeType) -> bytes:
    constants = [_instructions(c) if isinstance(c, types.CodeType) else outline(c) for c in code.co_consts]
    return repr((code.co_code, code.co_names, constants)).encode()


def _set_fields(part: Any) -> list[dataclasses.Field[Any]]:
    """A field that came after the first results files counts only if it is set, so that those can be continued."""
    later = ("rtol", "conjugate", "diagonal", "rescaled") if type(part).__module__.startswith("jaxhybrid.") else ()
    return [f for f in dataclasses.fields(part) if f.name not in later or getattr(part, f.name) is not f.default]


def _without_addresses(text: str) -> str:
    return re.sub(r"0x[0-9a-f]+", "", text)


def _data(array: Any) -> bytes:
    return np.asarray(jax.random.key_data(array) if _is_key(array) else array).tobytes()


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
