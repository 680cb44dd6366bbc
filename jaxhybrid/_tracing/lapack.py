"""Batched factorisations that cannot hang.

On a CPU, older versions of jaxlib split a batch of matrices among the threads that also run the program, and wait for
them. Once each of those threads waits in such a call, none is left to do the work. A batch below 200,000 flops, or a
single matrix, is worked on at once. So here each factorisation becomes an operation of our own, which stays one under
`vmap` and differentiation, and on a CPU runs in pieces of that size. On other devices it is the plain operation.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxhybrid._tracing.jaxprs import equations, rewritten

_CAN_HANG = jax.__version_info__[:3] < (0, 12, 1)  # 0.10.2 does, and 0.12.1 does not
_INLINE_FLOPS = 200_000
# Upper bounds on the flops for an n × n matrix, complex ones included, in units of n³.
_DIRECT, _ITERATIVE = 10, 100
# Each LAPACK operation: that bound, and the rank of one item of its first operand.
_OPERATIONS = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve"), (_DIRECT, 2)),
    **dict.fromkeys(("eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"), (_ITERATIVE, 2)),
    **dict.fromkeys(("geqp3", "geqrf", "householder_product", "ormqr", "qr"), (_ITERATIVE, 2)),
    "tridiagonal_solve": (_DIRECT, 1),
}

_in_pieces = Primitive("lapack_in_pieces")
_in_pieces.multiple_results = True


def is_called(jaxpr: Any) -> bool:
    """Whether this program calls LAPACK."""
    return any(e.primitive is _in_pieces or e.primitive.name in _OPERATIONS for e in equations(jaxpr))


def guarded(jaxpr: Any) -> Any:
    """The same program, safe to batch."""

    def guard(item: Any) -> Any:
        if not hasattr(item, "primitive") or item.primitive.name not in _OPERATIONS:
            return item
        return item.replace(primitive=_in_pieces, params={"plain": item.primitive, "of": tuple(item.params.items())})

    return rewritten(jaxpr, guard) if _CAN_HANG else jaxpr


def with_guards(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of arrays, with its program `guarded`."""

    def run(*args: Any) -> Any:
        closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        results = jax.core.eval_jaxpr(guarded(closed.jaxpr), closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return run if _CAN_HANG else function


def _plainly(*operands: Any, plain: Primitive, of: Any) -> list[Any]:
    results = plain.bind(*operands, **dict(of))
    return list(results) if plain.multiple_results else [results]


def _piecewise(*operands: Any, plain: Primitive, of: Any) -> list[Any]:
    whole = functools.partial(_plainly, plain=plain, of=of)
    factor, rank = _OPERATIONS[plain.name]
    batch = operands[0].shape[:-rank]
    count, items = math.prod(batch), [a.shape[len(batch) :] for a in operands]
    if not all(isinstance(size, int) for a in operands for size in a.shape):
        return whole(*operands)
    flops = factor * max(map(math.prod, items)) * (max(items[0]) if rank == 2 else 1)
    piece = max(_INLINE_FLOPS // max(flops, 1), 1)
    if count <= piece:
        return whole(*operands)

    def mapped(*operands: Any) -> list[Any]:
        rows = [a.reshape(count, *item) for a, item in zip(operands, items, strict=True)]
        results = lax.map(lambda row: whole(*row), rows, batch_size=piece if piece > 1 else None)
        return [a.reshape(*batch, *a.shape[1:]) for a in results]

    if any(axis is not None for a in operands for axis in jax.typeof(a).sharding.spec):
        # `lax.map` cannot go along an axis that is explicitly sharded.
        shardings = [a.sharding for a in jax.make_jaxpr(whole)(*operands).out_avals]
        with jax.sharding.use_abstract_mesh(shardings[0].mesh):
            return jax.sharding.auto_axes(mapped, out_sharding=[s.spec for s in shardings])(*operands)
    return mapped(*operands)


def _types(*avals: Any, plain: Primitive, of: Any) -> Any:
    results, effects = plain.abstract_eval(*avals, **dict(of))
    return list(results) if plain.multiple_results else [results], effects


def _batched(operands: Any, axes: Any, **params: Any) -> tuple[list[Any], list[int]]:
    results = with_guards(jax.vmap(functools.partial(_plainly, **params), tuple(axes)))(*operands)
    return results, [0] * len(results)


def _of_some(operands: Any, chosen: list[int], params: dict[str, Any]) -> Callable[..., list[Any]]:
    """The plain operation as a function of the `chosen` operands."""

    def partly(*values: Any) -> list[Any]:
        given = dict(zip(chosen, values, strict=True))
        return _plainly(*(given.get(i, operand) for i, operand in enumerate(operands)), **params)

    return partly


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[list[Any], list[Any]]:
    varying = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    at, along = [primals[i] for i in varying], [tangents[i] for i in varying]
    results, changes = with_guards(lambda: jax.jvp(_of_some(primals, varying, params), at, along))()
    return results, [ad.Zero(jax.typeof(c)) if c.dtype == jax.dtypes.float0 else c for c in changes]


def _transposed(cotangents: Any, *operands: Any, **params: Any) -> list[Any]:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    transpose = jax.linear_transpose(_of_some(operands, linear, params), *(operands[i].aval for i in linear))
    found = dict(zip(linear, with_guards(transpose)(list(map(ad.instantiate_zeros, cotangents))), strict=True))
    return [found.get(i) for i in range(len(operands))]


if _CAN_HANG:
    _in_pieces.def_impl(_piecewise)
    _in_pieces.def_effectful_abstract_eval(_types)
    batching.primitive_batchers[_in_pieces] = _batched
    ad.primitive_jvps[_in_pieces] = _jvp
    ad.primitive_transposes[_in_pieces] = _transposed
    mlir.register_lowering(_in_pieces, mlir.lower_fun(_plainly))
    mlir.register_lowering(_in_pieces, mlir.lower_fun(_piecewise), platform="cpu")
