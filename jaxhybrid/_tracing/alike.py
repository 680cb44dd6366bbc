"""When two Python functions would do the same."""

import dataclasses
import dis
import functools
import types
from typing import Any

import jax
import numpy as np

from jaxhybrid._tracing.rules import JAX_SOURCE


class Alike:
    """Compares host callbacks by what they would do now, since each trace makes new function objects of them."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        try:
            return isinstance(other, Alike) and _alike(self.value, other.value)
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
    if isinstance(a, frozenset):
        return a == b and all(isinstance(item, str) for item in a)
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(_alike, a, b))
    if isinstance(a, functools.partial):
        return _alike((a.func, a.args, *a.keywords.items()), (b.func, b.args, *b.keywords.items()))
    if isinstance(a, types.FunctionType):
        same_code = a.__code__ is b.__code__ and a.__globals__ is b.__globals__
        return same_code and not _assigns_outside(a.__code__) and _alike(_captured(a), _captured(b))
    frozen = dataclasses.is_dataclass(a) and a.__dataclass_params__.frozen  # type: ignore[union-attr]
    return frozen and _alike(_attributes(a), _attributes(b))


def _attributes(record: Any) -> tuple[Any, ...]:
    """Its fields, and what it has set beside them. JAX's own records set only caches."""
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    others = {} if type(record).__module__.startswith("jax.") else getattr(record, "__dict__", {})
    return tuple((fields | others).items())


def _captured(function: types.FunctionType) -> tuple[Any, ...]:
    values = [cell.cell_contents for cell in function.__closure__ or ()]
    if function.__code__.co_filename.startswith(JAX_SOURCE):  # JAX's wrappers leave their dicts and sets as they are
        values = [frozenset(value) if isinstance(value, set) else value for value in values]
        values = [tuple(value.items()) if isinstance(value, dict) else value for value in values]
    return *values, function.__defaults__, *(function.__kwdefaults__ or {}).items()


def _assigns_outside(code: types.CodeType) -> bool:
    """Whether it has a `nonlocal` variable, which is then its own even if another holds the same value."""
    stores = any(i.opname == "STORE_DEREF" and i.argval in code.co_freevars for i in dis.get_instructions(code))
    return stores or any(_assigns_outside(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
