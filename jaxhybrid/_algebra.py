"""Products and norms of flat vectors, as every part of the solver takes them."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Number = float | Array
Tree = TypeVar("Tree")

# Up to this many entries a product is a fused loop, which XLA can inline in a single CPU kernel.
_FUSED_ENTRIES = 64 * 64


def dot(u: Array, v: Array) -> Array:
    """uᵀv, in full precision on every device."""
    return jnp.sum(u * v)


def matvec(matrix: Array, v: Array) -> Array:
    """Av, in full precision on every device."""
    if matrix.size <= _FUSED_ENTRIES:
        return jnp.sum(matrix * v[None, :], axis=1)
    # A sum over an explicitly sharded axis must say where its result lives.
    rows = jax.typeof(matrix).sharding
    out = None if rows.spec[1] is None else rows.update(spec=jax.P(rows.spec[0]))
    return jnp.matmul(matrix, v, precision=lax.Precision.HIGHEST, out_sharding=out)


def vecmat(v: Array, matrix: Array) -> Array:
    """Aᵀv, in full precision on every device."""
    if matrix.size <= _FUSED_ENTRIES:
        return jnp.sum(v[:, None] * matrix, axis=0)
    return jnp.matmul(v, matrix, precision=lax.Precision.HIGHEST)


def outer(u: Array, v: Array) -> Array:
    return u[:, None] * v[None, :]


def largest(v: Array) -> Array:
    """‖v‖∞; zero for an empty vector."""
    return jnp.max(jnp.abs(v), initial=0)


def norm(v: Array) -> Array:
    """‖v‖₂, also where the squares would overflow or underflow."""
    info = jnp.finfo(v.dtype)
    square = dot(v, v)

    def rescaled() -> Array:
        unit = jnp.asarray(2.0 ** (3 * info.maxexp // 4), v.dtype)
        unit = jnp.where(square < 1, unit, 1 / unit)
        return jnp.sqrt(dot(v * unit, v * unit)) / unit

    safe = (square > float(info.tiny / info.eps)) & (square < jnp.inf)
    return lax.cond(safe, lambda: jnp.sqrt(square), rescaled)


def once(value: Array) -> Array:
    """`value`, computed in one place. XLA would compile a copy of its formula for each result that uses it."""
    return lax.optimization_barrier(value)


def is_traced(tree: Any) -> bool:
    """Whether work on these arrays would be recorded by a transformation instead of done."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((tree, jnp.negative(0))))


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
