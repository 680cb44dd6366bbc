"""Operations whose plain form is wrong on one platform, which is known only when a program is lowered.

On a CPU a batch of factorisations can hang (`lapack`), and elsewhere a product rounds its factors (`precision`). Each
such operation is wrapped in one of our own. That stays wrapped under `vmap` and differentiation, and takes the form
that its platform needs when it is lowered.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive

from jaxhybrid._arrays.sharding import is_on_cpu
from jaxhybrid._tracing import lapack, precision
from jaxhybrid._tracing.jaxprs import rewritten
from jaxhybrid._util import unofficial


class _Items(tuple[tuple[str, Any], ...]):
    """Names and values. JAX hashes them, though on 0.11 a value may hold a list."""

    def __hash__(self) -> int:
        return hash(tuple(name for name, _ in self))


def guarded(jaxpr: Any) -> Any:
    """The same program, safe on every platform."""

    def guard(item: Any) -> Any:
        is_equation = hasattr(item, "primitive")
        if not (is_equation and (lapack.can_hang(item.primitive) or precision.may_round(item))):
            return item
        params = {"plain": item.primitive, "of": _Items(item.params.items())}
        return unofficial.changed(item, primitive=_guard, params=params)

    # The highest precision is right on every platform, though slow on a CPU.
    return rewritten(jaxpr, precision.at_highest if _guard is None else guard)


def unguarded(item: Any) -> Any:
    """An equation as it was before it was guarded. Any other item of a program stays as it is."""
    if _guard is None or getattr(item, "primitive", None) is not _guard:
        return item
    return unofficial.changed(item, primitive=item.params["plain"], params=dict(item.params["of"]))


def with_guards(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, with its program `guarded`."""

    def run(*args: Any) -> Any:
        closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        results = unofficial.run_program(guarded(unofficial.body_of(closed)), closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return run


def _plainly(*operands: Any, plain: Primitive, of: Any) -> list[Any]:
    results = plain.bind(*operands, **dict(of))
    return list(results) if plain.multiple_results else [results]


def _on_cpu(*operands: Any, plain: Primitive, of: Any) -> list[Any]:
    operation = functools.partial(_plainly, plain=plain, of=of)
    return lapack.in_pieces(operation, plain, operands) if lapack.can_hang(plain) else operation(*operands)


def _elsewhere(*operands: Any, plain: Primitive, of: Any) -> list[Any]:
    return precision.unrounded(functools.partial(_plainly, plain=plain, of=of), operands)


def _at_once(*operands: Any, **params: Any) -> list[Any]:
    return (_on_cpu if is_on_cpu(operands) else _elsewhere)(*operands, **params)


def _types(*avals: Any, plain: Primitive, of: Any) -> Any:
    results, effects = plain.abstract_eval(*avals, **dict(of))
    return list(results) if plain.multiple_results else [results], effects


def _batched(operands: Any, axes: Any, **params: Any) -> list[Any]:
    return with_guards(jax.vmap(functools.partial(_plainly, **params), tuple(axes)))(*operands)


def _of_some(operands: Any, chosen: list[int], params: dict[str, Any]) -> Callable[..., list[Any]]:
    """The plain operation as a function of the `chosen` operands."""

    def partly(*values: Any) -> list[Any]:
        given = dict(zip(chosen, values, strict=True))
        return _plainly(*(given.get(i, operand) for i, operand in enumerate(operands)), **params)

    return partly


def _jvp(operands: Any, tangents: dict[int, Any], **params: Any) -> tuple[list[Any], list[Any]]:
    function = _of_some(operands, list(tangents), params)
    return with_guards(lambda: jax.jvp(function, [operands[i] for i in tangents], list(tangents.values())))()


def _transposed(cotangents: list[Any], operands: Any, linear: dict[int, Any], **params: Any) -> dict[int, Any]:
    transpose = jax.linear_transpose(_of_some(operands, list(linear), params), *linear.values())
    return dict(zip(linear, with_guards(transpose)(cotangents), strict=True))


# Its parameters are the `plain` operation, and the parameters `of` that.
_guard = unofficial.new_operation(
    "guarded", _at_once, _types, {None: _elsewhere, "cpu": _on_cpu}, batched=_batched, jvp=_jvp, transposed=_transposed
)
