"""Batched factorisations that cannot hang.

On a CPU, older versions of jaxlib split a batch of matrices among the threads that also run the program, and wait for
them. Once each of those threads waits in such a call, none is left to do the work. A batch below 200,000 flops, or a
single matrix, is worked on at once. So `guards` has each factorisation run in pieces of that size.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive

from jaxhybrid._tracing.jaxprs import equations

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


def is_called(jaxpr: Any) -> bool:
    """Whether this program calls LAPACK."""
    return any(equation.primitive.name in _OPERATIONS for equation in equations(jaxpr))


def can_hang(operation: Primitive) -> bool:
    return _CAN_HANG and operation.name in _OPERATIONS


def in_pieces(whole: Callable[..., list[Any]], operation: Primitive, operands: Sequence[Any]) -> list[Any]:
    """`whole(*operands)`, which is that operation, a few matrices at a time."""
    factor, rank = _OPERATIONS[operation.name]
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
