"""Products and norms of flat vectors, as every part of the solver takes them."""

import contextvars
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhybrid._util.trees import Tree

Number = float | Array

# On a CPU each reduction in a program adds 0.3 µs to every call of it: together, a third of a tiny solve. So inside
# a single kernel a reduction of up to three entries is written out. Elsewhere that would slow the program down.
IN_KERNEL = contextvars.ContextVar("in_kernel", default=False)
_TINY = 3
# XLA splits a longer sum into three kernels, each to be compiled and run; but not one that has several results.
_SHORT = 32
# In a batch that advances in lockstep, even short vectors make long arrays.
IN_LOCKSTEP = contextvars.ContextVar("in_lockstep", default=False)
# Up to this many terms are added one after another, with a typical relative error of √4096 ε. More go in blocks.
_SERIAL, _BLOCK = 4096, 256


def _reduced(whole: Callable[..., Array], pair: Callable[..., Array], array: Array, axis: int = 0) -> Array:
    """`whole(array, axis)`, or the same as one `pair` after another."""
    if IN_KERNEL.get() and 0 < array.shape[axis] <= _TINY:
        return functools.reduce(pair, jnp.unstack(array, axis=axis))
    return whole(array, axis)


def _unsharded(array: Array) -> bool:
    return jax.typeof(array).sharding.mesh.empty


def _is_long(v: Array) -> bool:
    """Whether several sums over it are better taken in one pass."""
    return (v.size > _SHORT or IN_LOCKSTEP.get()) and _unsharded(v)


def total(v: Array) -> Array:
    return _reduced(jnp.sum, lax.add, v)


def largest(v: Array) -> Array:
    """‖v‖∞; zero for an empty vector."""
    return _reduced(functools.partial(jnp.max, initial=0), lax.max, jnp.abs(jnp.ravel(v)))


def smallest(v: Array) -> Array:
    """The least entry; inf for an empty vector."""
    return _reduced(functools.partial(jnp.min, initial=jnp.inf), lax.min, v)


def any_of(v: Array) -> Array:
    return _reduced(jnp.any, lax.bitwise_or, v)


def all_finite(v: Array) -> Array:
    return _reduced(jnp.all, lax.bitwise_and, jnp.isfinite(v))


def dot(u: Array, v: Array) -> Array:
    """uᵀv, in full precision on every device."""
    return total(u * v)


def dots(*pairs: tuple[Array, Array]) -> list[Array]:
    """uᵀv for each pair, in one pass over long vectors."""
    terms = [u * v for u, v in pairs]
    if not all(map(_is_long, terms)):
        return [total(term) for term in terms]
    while terms[0].size > _SERIAL:
        terms = _row_sums([jnp.pad(term, (0, -term.size % _BLOCK)).reshape(-1, _BLOCK) for term in terms])
    return _row_sums(terms)


def _row_sums(arrays: list[Array]) -> list[Array]:
    zeros = [np.zeros((), array.dtype) for array in arrays]
    return lax.reduce(arrays, zeros, lambda a, b: list(map(lax.add, a, b)), (arrays[0].ndim - 1,))


def norm(v: Array) -> Array:
    """‖v‖₂, also where the squares would overflow or underflow."""
    return norm_and_dots(v)[0]


def norm_and_dots(v: Array, *others: Array) -> list[Array]:
    """`norm(v)`, then the product of v with each of `others`."""
    info, pairs = jnp.finfo(v.dtype), [(v, other) for other in others]
    unit = 2.0 ** (3 * info.maxexp // 4)

    def in_range(square: Array) -> Array:
        return (square > float(info.tiny / info.eps)) & (square < jnp.inf)

    if _is_long(v):
        # As in Blue (1978), one pass sums the squares in three units.
        square, up, down, *products = dots((v, v), (v * unit, v * unit), (v / unit, v / unit), *pairs)
        rescaled = jnp.where(square < 1, jnp.sqrt(up) / unit, jnp.sqrt(down) * unit)
        return [jnp.where(in_range(square), jnp.sqrt(square), rescaled), *products]

    def again() -> Array:
        factor = jnp.where(square < 1, jnp.asarray(unit, v.dtype), 1 / unit)
        return jnp.sqrt(dot(v * factor, v * factor)) / factor

    square, *products = dots((v, v), *pairs)
    return [lax.cond(in_range(square), lambda: jnp.sqrt(square), again), *products]


def matvec(matrix: Array, v: Array) -> Array:
    """Av, in full precision on every device."""
    if max(matrix.shape) <= _SHORT:
        return _reduced(jnp.sum, lax.add, matrix * v[None, :], axis=1)
    # A sum over an explicitly sharded axis must say where its result lives.
    rows = jax.typeof(matrix).sharding
    out = None if rows.spec[1] is None else rows.update(spec=jax.P(rows.spec[0]))
    return jnp.matmul(matrix, v, precision=lax.Precision.HIGHEST, out_sharding=out)


def vecmat(v: Array, matrix: Array) -> Array:
    """Aᵀv, in full precision on every device."""
    if max(matrix.shape) <= _SHORT:
        return jnp.sum(v[:, None] * matrix, axis=0)
    return jnp.matmul(v, matrix, precision=lax.Precision.HIGHEST)


def outer(u: Array, v: Array) -> Array:
    return u[:, None] * v[None, :]


def computed_once(value: Tree) -> Tree:
    """`value`, computed in one place. XLA would compile a copy of its formula for each result that uses it."""
    return lax.optimization_barrier(value)


def never_copied(value: Array) -> Array:
    """`computed_once` for a costly number or flag. JAX 0.10 copies formulas across a barrier, but never a division."""
    number = value.astype(jnp.float32) if value.dtype == bool else value
    number = computed_once(number / computed_once(jnp.ones_like(number)))
    return number > 0 if value.dtype == bool else number
