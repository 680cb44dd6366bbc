"""When two traced programs are the same program. In doubt they differ: that costs a compilation, never an answer."""

import dataclasses
import dis
import functools
import hashlib
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxhybrid._tracing.rules import JAX_SOURCE, is_settled, rule_source

# A custom derivative rule is Python code that a program only points to, under these names.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_lin": ("bwd",),
}
# JAX reuses the programs of jitted functions, such as those of jax.numpy.
_INNER: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of inner programs too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def has_outside_rules(jaxpr: Any) -> bool:
    """Whether it has a custom derivative rule other than JAX's own, which read nothing but their arguments."""
    return any(e.primitive.name.startswith("custom_") and not is_settled(e) for e in equations(jaxpr))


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
        rules = _RULES.get(equation.primitive.name, ())
        settings = tuple((name, _of_value(value)) for name, value in equation.params.items() if name not in rules)
        operands = tuple(operand(atom, (i, j)) for j, atom in enumerate(equation.invars))
        steps.append((equation.primitive, operands, settings, rules and rule_source(equation)))
        number.update({var: (i, j) for j, var in enumerate(equation.outvars)})  # type: ignore[misc]
    return tuple(var.aval for var in inputs), tuple(steps), tuple(map(operand, jaxpr.outvars))


def of_closed(closed: Any) -> Hashable:
    """The fingerprint of a program together with the values of its constants."""
    known = _INNER.get(closed)
    if known is None:
        constants = tuple(map(_of_value, getattr(closed, "consts", ())))
        known = _INNER[closed] = fingerprint(getattr(closed, "jaxpr", closed)), constants
    return known


def _of_value(value: Any) -> Any:
    if value is None or isinstance(value, int | str):
        return type(value), value
    if isinstance(value, tuple | list):
        return type(value), *map(_of_value, value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return of_closed(value)
    if isinstance(value, float | complex):
        return repr(value)  # NaN equals itself, and −0 differs from 0
    if isinstance(value, jax.Array) and not _is_readable(value):
        return _Alike(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        data = array.tobytes()
        return array.dtype, array.shape, data if len(data) <= 32 else hashlib.sha256(data).digest()
    return _Alike(value) if callable(value) or type(value).__hash__ is None else value


def _is_readable(array: jax.Array) -> bool:
    opaque = isinstance(array, jax.core.Tracer) or jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    return not opaque and array.is_fully_addressable


class _Alike:
    """Compares host callbacks by what they would do now, since each trace makes new function objects of them."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, _Alike) and _alike(self.value, other.value)
        except (RecursionError, ValueError):  # a function that refers to itself, or to a variable that is not set
            return False


def _alike(a: Any, b: Any) -> bool:
    """The same object; or of one make, from parts that are alike and cannot change."""
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, int | float | str | bytes | np.generic):
        return repr(a) == repr(b)
    if isinstance(
        a, np.dtype | jax.ShapeDtypeStruct | jax.tree_util.PyTreeDef | types.MethodType | types.BuiltinMethodType
    ):
        return bool(a == b)
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(_alike, a, b))
    if isinstance(a, functools.partial):
        return _alike((a.func, a.args, *a.keywords.items()), (b.func, b.args, *b.keywords.items()))
    if isinstance(a, types.FunctionType):
        same_code = a.__code__ is b.__code__ and a.__globals__ is b.__globals__
        return same_code and not _assigns_outside(a.__code__) and _alike(_captured(a), _captured(b))
    frozen = dataclasses.is_dataclass(a) and a.__dataclass_params__.frozen  # type: ignore[union-attr]
    return frozen and all(_alike(getattr(a, f.name), getattr(b, f.name)) for f in dataclasses.fields(a))


def _captured(function: types.FunctionType) -> tuple[Any, ...]:
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    if function.__code__.co_filename.startswith(JAX_SOURCE):  # JAX's wrappers leave their dicts as they are
        values = [tuple(value.items()) if isinstance(value, dict) else value for value in values]
    return *values, function.__defaults__, *(function.__kwdefaults__ or {}).items()


def _assigns_outside(code: types.CodeType) -> bool:
    """Whether it has a `nonlocal` variable, which is then its own even if another holds the same value."""
    stores = any(i.opname == "STORE_DEREF" and i.argval in code.co_freevars for i in dis.get_instructions(code))
    return stores or any(_assigns_outside(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
