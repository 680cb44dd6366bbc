"""The parts of a method that the user wrote. They may read any variable, so only a trace shows what they do now."""

import dataclasses
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhybrid._methods.method import Method
from jaxhybrid._tracing.fingerprint import of_closed
from jaxhybrid._util.trees import has_tracer
from jaxhybrid.curvature import Curvature, Pair
from jaxhybrid.directions import Direction, Step
from jaxhybrid.linesearch import LineSearch, Sample, Search

Call = tuple[Callable[..., Any], tuple[Any, ...]]  # a function of a part and of these arguments


def is_built_in(part: Any) -> bool:
    """Whether this function, or the class of this object, is the package's own."""
    # Not a function's `__module__`, which `functools.wraps` overwrites.
    module = part.__globals__.get("__name__") if isinstance(part, types.FunctionType) else type(part).__module__
    return str(module).startswith("jaxhybrid.")


def own_code(part: Any) -> Iterator[Any]:
    """The functions and the instances of classes from outside the package, at every depth."""
    if isinstance(part, tuple | list) and not callable(part):
        for item in part:
            yield from own_code(item)
    elif callable(part) or dataclasses.is_dataclass(part):
        if not is_built_in(part):
            yield part
        elif dataclasses.is_dataclass(part):
            yield from own_code([getattr(part, field.name) for field in dataclasses.fields(part)])


def own_parts(*candidates: Any) -> Iterator[Any]:
    """The direction rules, searches and models that hold the user's code, among these parts and methods."""
    for part in candidates:
        if isinstance(part, Method):
            yield from own_parts(part.direction, part.search, part.curvature)
        elif list(own_code(part)):
            yield part


def own_key(n: int, dtype: Any, *candidates: Any) -> Hashable:
    """Equal for as long as the user's code in these parts and methods computes the same. Empty if there is none."""
    return tuple(
        _fingerprint(function, part, arguments, dtype)
        for part in own_parts(*candidates)
        for function, arguments in calls(part, n, dtype)
    )


def _fingerprint(function: Callable[..., Any], part: Any, arguments: tuple[Any, ...], dtype: Any) -> Hashable:
    # The part's numbers are arguments, as in a solve, so that a sweep over them still compiles once.
    blank = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), dtype), part)
    try:
        # A new lambda, since JAX would remember a function that it has seen.
        closed, outputs = jax.make_jaxpr(lambda *values: function(*values), return_shape=True)(blank, *arguments)
    except Exception as error:  # a solve either makes no such call, or raises this itself
        return type(error).__name__
    if has_tracer(closed.consts):  # it reads a value of the caller's transformation, which no later call shares
        return object()
    return of_closed(closed), jax.tree.structure(outputs)


def calls(part: Direction | LineSearch | Curvature, n: int, dtype: Any) -> Iterator[Call]:
    """Every call that a solve with n unknowns may make to this part."""
    v: Any = jax.ShapeDtypeStruct((n,), dtype)
    t: Any = jax.ShapeDtypeStruct((), dtype)
    if isinstance(part, Direction):
        yield lambda rule, *given: rule(*given), (Step(v, v, v, t), v)
        yield lambda rule, *given: rule.veto(*given), (v, v, v)
    elif isinstance(part, LineSearch):
        state = jax.eval_shape(Search.begin, t, t, t, t), Sample(t, t, t), t
        yield lambda search, *given: search.first_step(*given), (t, t, t)
        yield lambda search, *given: search.accepts(*given), state
        yield lambda search, *given: search.retry(*given), state
    else:
        yield lambda model: (model.is_dense, model.is_limited, model.learns), ()
        yield lambda model, x, pair: model.update(_any_H(model, x), pair), (v, Pair(s=v, y=v, g=v, g_prev=v, Hg_prev=v))
        yield lambda model, x, scale: model.reset(_any_H(model, x), scale), (v, t)
        yield lambda model, x, diagonal: model.reset_to(_any_H(model, x), diagonal), (v, v)
        yield lambda model, x, g: model.at(_any_H(model, x), g), (v, v)
        yield lambda model, x, u: model.apply(_any_H(model, x), u), (v, v)
        yield lambda model, matrix: model.from_matrix(matrix), (jax.ShapeDtypeStruct((n, n), dtype),)


def _any_H(model: Curvature, x: jax.Array) -> Any:
    """The first H with its values hidden: arithmetic on a known number may leave no trace."""
    return jax.lax.optimization_barrier(jax.tree.map(jnp.asarray, model.init(x)))
