"""Walking through a traced program, and making an edited copy of one."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxhybrid._util.unofficial import body_of, changed, is_program, with_constants

_TURNS = 20


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of inner programs too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def calls_host(equation: Any) -> bool:
    """Whether this operation runs Python code each time that the program runs."""
    return equation.primitive.name in ("pure_callback", "io_callback", "debug_callback", "debug_print")


def rewritten(value: Any, edit: Callable[[Any], Any]) -> Any:
    """A program with `edit` applied to each equation and each constant, at every depth.

    Whatever holds no edit stays the same object, so that JAX still finds what it has made of it.
    """
    if isinstance(value, tuple | list):
        items = [rewritten(item, edit) for item in value]
        return value if _same(items, value) else getattr(value, "_make", type(value))(items)
    if not is_program(value):
        return value
    before = body_of(value)
    steps = [edit(_with_inner_edits(equation, edit)) for equation in before.eqns]
    jaxpr = before if _same(steps, before.eqns) else changed(before, eqns=steps)
    if not hasattr(value, "consts"):
        return jaxpr
    constants = list(map(edit, value.consts))
    return value if jaxpr is before and _same(constants, value.consts) else with_constants(jaxpr, constants)


def _with_inner_edits(equation: Any, edit: Callable[[Any], Any]) -> Any:
    params = {name: rewritten(value, edit) for name, value in equation.params.items()}
    return equation if _same(params.values(), equation.params.values()) else changed(equation, params=params)


def _same(these: Any, those: Any) -> bool:
    return all(a is b for a, b in zip(these, those, strict=True))


def detached(jaxpr: Any) -> Any:
    """The program with its own copies of NumPy arrays. JAX keeps the caller's, which the caller may refill."""

    def own(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            return copy.deepcopy(item)
        if not any(map(is_array_literal, getattr(item, "invars", ()))):
            return item
        return changed(item, invars=[Literal(own(a.val), a.aval) if is_array_literal(a) else a for a in item.invars])

    return rewritten(jaxpr, own)


def is_array_literal(atom: Any) -> bool:
    return isinstance(atom, Literal) and isinstance(atom.val, np.ndarray)


def flops(jaxpr: Any) -> float:
    """About how much arithmetic a program does, in operations on single entries.

    A product of matrices does four in the time of one. A `while_loop` is taken to run `_TURNS` times.
    """
    count = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        shapes = [getattr(var.aval, "shape", ()) for var in (*equation.invars, *equation.outvars)]
        if inner := [flops(program) for program in jaxprs_in_params(params)]:
            count += max(inner) * (_TURNS if name == "while" else params.get("length", 1))
        elif name == "dot_general":
            count += (
                math.prod(shapes[-1]) * math.prod(shapes[0][axis] for axis in params["dimension_numbers"][0][0]) / 4
            )
        else:
            count += max(map(math.prod, shapes), default=0)
    return count
