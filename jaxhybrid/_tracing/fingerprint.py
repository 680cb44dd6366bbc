"""When two traced programs are the same program. In doubt they differ: that costs a compilation, never an answer.

So each kind of setting that can be compared is named here, and any other makes a key that matches nothing.
"""

import dataclasses
import enum
import hashlib
import inspect
import weakref
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Primitive

from jaxhybrid._tracing.jaxprs import calls_host, is_array_literal
from jaxhybrid._util import unofficial

# These cannot change, and their `==` compares all that they hold.
_VALUES = (
    *(type(None), int, str, bytes, enum.Enum, np.dtype, type, Primitive, jax.core.AbstractValue, jax.ShapeDtypeStruct),
    *(jax.tree_util.PyTreeDef, jax.sharding.Sharding, jax.sharding.Mesh, jax.sharding.AbstractMesh, jax.P, jax.Device),
)
# JAX reuses the programs of jitted functions, such as those of jax.numpy.
_INNER: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Any, variable: frozenset[tuple[int, int]] = frozenset()) -> Hashable:
    """The operations, their wiring and their types. Of the `variable` (equation, operand) only the type counts."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    number = {var: i for i, var in enumerate(inputs)}

    def operand(atom: Any, place: Any = None) -> Hashable:
        if not isinstance(atom, Literal):
            return number[atom]
        return atom.aval if place in variable else (atom.aval, _of_value(atom.val))

    steps = []
    for i, equation in enumerate(jaxpr.eqns):
        left_out = unofficial.IDLE_PARAMETERS.get(equation.primitive.name, ())
        settings = tuple((name, _of_setting(equation, name)) for name in equation.params if name not in left_out)
        operands = tuple(operand(atom, (i, j)) for j, atom in enumerate(equation.invars))
        rule = left_out and unofficial.rule_source(equation)  # what it does shows in the derivative's own program
        steps.append((equation.primitive, operands, settings, unofficial.context_of(equation), rule))
        number.update({var: (i, j) for j, var in enumerate(equation.outvars)})  # type: ignore[misc]
    return tuple(var.aval for var in inputs), tuple(steps), tuple(map(operand, jaxpr.outvars))


def of_closed(closed: Any) -> Hashable:
    """The fingerprint of a program together with the values of its constants."""
    known = _INNER.get(closed)
    if known is None:
        constants = tuple(map(_of_value, getattr(closed, "consts", ())))
        known = fingerprint(unofficial.body_of(closed)), constants
        if not _holds_buffer(closed):
            _INNER[closed] = known
    return known


def _holds_buffer(closed: Any) -> bool:
    """Whether the caller can change the program, by refilling a NumPy array. Its inner programs have been seen."""
    return any(isinstance(value, np.ndarray) for value in getattr(closed, "consts", ())) or any(
        any(map(is_array_literal, e.invars)) or any(inner not in _INNER for inner in _programs(e.params.values()))
        for e in closed.eqns
    )


def _programs(values: Any) -> list[Any]:
    nested = [program for value in values if isinstance(value, tuple | list) for program in _programs(value)]
    return nested + [value for value in values if unofficial.is_program(value)]


def _of_setting(equation: Any, name: str) -> Hashable:
    """A callback runs anew each time, and a policy of `jax.checkpoint` changes no value. Other code may be stale."""
    value = equation.params[name]
    if (equation.primitive.name, name) == ("linear_solve", "static"):  # Lineax passes these constants as operands
        return tuple(fingerprint(item) if isinstance(item, Jaxpr) else _of_value(item) for item in value)
    harmless = calls_host(equation) or (equation.primitive.name, name) == ("remat2", "policy")
    if not (harmless and callable(value)):
        return _of_value(value)
    function, structure = unofficial.host_call(value)
    return _Same(function), structure


@dataclasses.dataclass(frozen=True, eq=False)
class _Same:
    """Equal for the very same object, or for the same method of it."""

    value: Any

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Same):
            return False
        return self.value is other.value or (inspect.ismethod(self.value) and self.value == other.value)


def _of_value(value: Any) -> Any:
    kind: Any = type(value)
    if isinstance(value, _VALUES) or unofficial.is_record(value) or kind is object:  # a bare object is a marker
        return kind, value
    if isinstance(value, tuple | list):
        return kind, *map(_of_value, value)
    if unofficial.is_program(value):
        return of_closed(value)
    if isinstance(value, float | complex):
        return repr(value)  # NaN equals itself, and −0 differs from 0
    if isinstance(value, jax.Array) and not _is_readable(value):
        return _Same(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        data = array.tobytes()
        return array.dtype, array.shape, data if len(data) <= 32 else hashlib.sha256(data).digest()
    if isinstance(value, frozenset | set):
        return frozenset(map(_of_value, value))
    if isinstance(value, Mapping):
        return kind, *map(_of_value, value.items())
    if (contents := unofficial.contents_of(value)) is not None:
        return kind, _of_value(contents)
    if kind.__module__.startswith(("jax.", "jaxlib.")) and dataclasses.is_dataclass(value) and not callable(value):
        return kind, *(_of_value(getattr(value, field.name)) for field in dataclasses.fields(value))
    return object()


def _is_readable(array: jax.Array) -> bool:
    opaque = isinstance(array, jax.core.Tracer) or jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    return not opaque and array.is_fully_addressable
