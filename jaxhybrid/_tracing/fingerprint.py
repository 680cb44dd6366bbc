"""When two traced programs are the same program. In doubt they differ: that costs a compilation, never an answer.

So each kind of setting that can be compared is named here, and any other makes a key that matches nothing.
"""

import dataclasses
import enum
import functools
import hashlib
import weakref
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from jaxhybrid._tracing.alike import Alike
from jaxhybrid._tracing.jaxprs import calls_host, is_array_literal
from jaxhybrid._tracing.rules import rule_source

# Settings that are no part of the key. A custom derivative rule is Python code that a program only points to: the
# derivative's own program shows what it does. Equinox's `flatten` is a scratch pad, filled from the other settings.
_LEFT_OUT = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_lin": ("bwd",),
    "linear_solve": ("flatten",),
}
# These cannot change, and their `==` compares all that they hold.
_VALUES = (
    *(type(None), int, str, bytes, enum.Enum, np.dtype, type, Primitive, jax.core.AbstractValue, jax.ShapeDtypeStruct),
    *(jax.tree_util.PyTreeDef, jax.sharding.Sharding, jax.sharding.Mesh, jax.sharding.AbstractMesh, jax.P, jax.Device),
)
# JAX's records of the same kind that have no public name.
_RECORDS = {"UnspecifiedValue", "Layout", "ManualAxisType", "FlatTree", "Effect", "PRNGImpl"}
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
        left_out = _LEFT_OUT.get(equation.primitive.name, ())
        settings = tuple((name, _of_setting(equation, name)) for name in equation.params if name not in left_out)
        operands = tuple(operand(atom, (i, j)) for j, atom in enumerate(equation.invars))
        steps.append((equation.primitive, operands, settings, equation.ctx, left_out and rule_source(equation)))
        number.update({var: (i, j) for j, var in enumerate(equation.outvars)})  # type: ignore[misc]
    return tuple(var.aval for var in inputs), tuple(steps), tuple(map(operand, jaxpr.outvars))


def of_closed(closed: Any) -> Hashable:
    """The fingerprint of a program together with the values of its constants."""
    known = _INNER.get(closed)
    if known is None:
        constants = tuple(map(_of_value, getattr(closed, "consts", ())))
        known = fingerprint(getattr(closed, "jaxpr", closed)), constants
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
    return nested + [value for value in values if isinstance(value, Jaxpr | ClosedJaxpr)]


def _of_setting(equation: Any, name: str) -> Hashable:
    """A callback runs anew each time, and a policy of `jax.checkpoint` changes no value. Other code may be stale."""
    value = equation.params[name]
    if (equation.primitive.name, name) == ("linear_solve", "static"):  # Lineax passes these constants as operands
        return tuple(fingerprint(item) if isinstance(item, Jaxpr) else _of_value(item) for item in value)
    harmless = calls_host(equation) or (equation.primitive.name, name) == ("remat2", "policy")
    return Alike(value) if harmless and callable(value) else _of_value(value)


def _of_value(value: Any) -> Any:
    kind: Any = type(value)
    family = _family_in_jax(kind)
    if isinstance(value, _VALUES) or family & _RECORDS or kind is object:  # a bare object is a marker
        return kind, value
    if isinstance(value, tuple | list):
        return kind, *map(_of_value, value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return of_closed(value)
    if isinstance(value, float | complex):
        return repr(value)  # NaN equals itself, and −0 differs from 0
    if isinstance(value, jax.Array) and not _is_readable(value):
        return Alike(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        data = array.tobytes()
        return array.dtype, array.shape, data if len(data) <= 32 else hashlib.sha256(data).digest()
    if isinstance(value, frozenset | set):
        return frozenset(map(_of_value, value))
    if isinstance(value, Mapping):
        return kind, *map(_of_value, value.items())
    if "HiPrim" in family:  # an operation that JAX expands later
        return kind, _of_value((jax.tree.flatten(value.in_avals), value.params | _traced_functions(value)))
    if "Tolerance" in family:
        return kind, _of_value(vars(value))
    if family and dataclasses.is_dataclass(value) and not callable(value):
        return kind, *(_of_value(getattr(value, field.name)) for field in dataclasses.fields(value))
    return object()


def _traced_functions(operation: Any) -> dict[str, Any]:
    """The programs of the functions that `custom_root` and its derivative hold, which are new objects at each trace."""
    match type(operation).__name__, operation.in_avals:
        case "CustomRoot", (solve_constants, root, f_constants, tangent_constants):
            arguments = {
                "f": (f_constants, root),
                "solve": (solve_constants, root),
                "tangent_solve": (tangent_constants, root, root),
            }
        case "_RootLinearMap", (f_constants, root, _):
            arguments = {"f": (f_constants, root)}
        case _:
            arguments = {}
    return {name: jax.make_jaxpr(operation.params[name])(*given) for name, given in arguments.items()}


@functools.lru_cache(maxsize=256)
def _family_in_jax(kind: type) -> frozenset[str]:
    """The names of one of JAX's classes and of its bases. Empty for any other class."""
    return frozenset(base.__name__ for base in kind.__mro__ if kind.__module__.startswith(("jax.", "jaxlib.")))


def _is_readable(array: jax.Array) -> bool:
    opaque = isinstance(array, jax.core.Tracer) or jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    return not opaque and array.is_fully_addressable
