"""The array functions in the forms that XLA compiles quickly and runs fast. `algebra` says what they compute.

A form that helps only on a CPU stands behind `lax.platform_dependent`, so that no other platform's program has it.
Each such function is jitted, and so traced once for each shape.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhybrid._util.trees import Tree

# On a CPU, XLA allocates three buffers for each reduction in a program at every call of it: together, two thirds of
# a small solve. So inside a single kernel a reduction of up to three entries is written out. Elsewhere that would slow
# the program down.
IN_KERNEL = contextvars.ContextVar("in_kernel", default=False)
_TINY = 3
# A kernel that is called for each solve takes up to this many entries by halves too. More would be slow to compile. A
# kernel for many solves does not, since its passes would take up to a tenth longer in float32.
FOR_MANY_SOLVES = contextvars.ContextVar("for_many_solves", default=False)
_BY_HALVES = 16
# XLA splits a longer sum into three kernels, each to be compiled and run; but not one that has several results.
_SHORT = 32
# In a batch that advances in lockstep, even short vectors make long arrays.
IN_LOCKSTEP = contextvars.ContextVar("in_lockstep", default=False)
# In lockstep on a GPU, XLA fuses a reduction that is written out into its neighbours: a quarter fewer kernels a pass
# with five unknowns. Up to this many entries are.
_WRITTEN_OUT = 8
# Up to this many terms are added one after another, with a typical relative error of √4096 ε. More go in blocks.
_SERIAL, _BLOCK = 4096, 256
# A kernel adds along the last axis one term at a time. This many partial sums side by side take a third as long.
_SIDE_BY_SIDE = 8
# What each reduction starts from. The largest entry is sought among magnitudes only.
_NEUTRAL: dict[Any, Any] = {lax.add: 0, lax.max: 0, lax.min: np.inf, lax.bitwise_or: False, lax.bitwise_and: True}
# The default keeps float64 whole, and JAX 0.10 cannot compile a thin product that asks for it by name.
_ARITHMETIC: dict[str, lax.Precision | lax.DotAlgorithmPreset] = {
    "float32": lax.DotAlgorithmPreset.F32_F32_F32,
    "float64": lax.Precision.DEFAULT,
}


def _reduced(whole: Callable[..., Array], pair: Callable[..., Array], array: Array, axis: int = 0) -> Array:
    """`whole(array, axis)`, or the same as one `pair` after another."""
    if IN_KERNEL.get() and 0 < array.shape[axis] <= _TINY:
        return _written_out(pair, array, axis)
    if IN_KERNEL.get() and not FOR_MANY_SOLVES.get() and array.ndim == 1 and 0 < array.size <= _BY_HALVES:
        return _short_vector_reduced(array, pair)
    if IN_LOCKSTEP.get() and array.shape[axis] <= _SHORT and _unsharded(array):
        return _short_rows_reduced(array, pair, axis)
    return whole(array, axis)


def _written_out(pair: Callable[..., Array], array: Array, axis: int = 0) -> Array:
    return functools.reduce(pair, jnp.unstack(array, axis=axis))


@functools.partial(jax.jit, static_argnums=1)
def _short_vector_reduced(v: Array, pair: Callable[..., Array]) -> Array:
    def by_halves(v: Array) -> Array:
        half, odd = divmod(v.size, 2)
        if not half:
            return v[0]
        most = by_halves(pair(v[:half], v[half : 2 * half]))
        return pair(most, v[-1]) if odd else most

    def on_cpu(v: Array) -> Array:
        """Without the barrier, XLA would repeat the whole formula for each result that uses it."""
        return lax.optimization_barrier(by_halves(v))

    def off_cpu(v: Array) -> Array:
        return lax.reduce(v, np.asarray(_NEUTRAL[pair], v.dtype), pair, (0,))

    return lax.platform_dependent(v, cpu=on_cpu, default=off_cpu)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _short_rows_reduced(array: Array, pair: Callable[..., Array], axis: int) -> Array:
    first = np.asarray(_NEUTRAL[pair], array.dtype)

    def off_cpu(array: Array) -> Array:
        if 0 < array.shape[axis] <= _WRITTEN_OUT:
            return _written_out(pair, array, axis)
        return lax.reduce(array, first, pair, (axis,))

    def with_second_result(array: Array) -> Array:
        """For one result XLA would call a library, which is slow on short rows."""
        both = [array, jnp.full_like(array, first)]
        return pair(*lax.reduce(both, [first, first], lambda a, b: list(map(pair, a, b)), (axis,)))

    return lax.platform_dependent(array, cpu=with_second_result, default=off_cpu)


def _unsharded(array: Array) -> bool:
    return jax.typeof(array).sharding.mesh.empty


def _is_long(v: Array) -> bool:
    """Whether several sums over it are better taken in one pass."""
    return (v.size > _SHORT or IN_LOCKSTEP.get()) and _unsharded(v)


def total(v: Array) -> Array:
    return _reduced(jnp.sum, lax.add, v)


def largest(v: Array) -> Array:
    return _reduced(functools.partial(jnp.max, initial=0), lax.max, jnp.abs(jnp.ravel(v)))


def smallest(v: Array) -> Array:
    return _reduced(functools.partial(jnp.min, initial=jnp.inf), lax.min, v)


def any_of(v: Array) -> Array:
    return _reduced(jnp.any, lax.bitwise_or, v)


def all_finite(v: Array) -> Array:
    return _reduced(jnp.all, lax.bitwise_and, jnp.isfinite(v))


def dot(u: Array, v: Array) -> Array:
    return total(u * v)


def dots(*pairs: tuple[Array, Array]) -> list[Array]:
    """In one pass over long vectors."""
    terms = [u * v for u, v in pairs]
    if (len(terms) == 1 and terms[0].size <= _SHORT) or not all(map(_is_long, terms)):
        return [total(term) for term in terms]
    if IN_LOCKSTEP.get() and 0 < terms[0].size <= _WRITTEN_OUT:
        return _short_sums(terms)
    while terms[0].size > _SERIAL:
        terms = _row_sums([jnp.pad(term, (0, -term.size % _BLOCK)).reshape(-1, _BLOCK) for term in terms])
    return _row_sums(terms)


@jax.jit
def _short_sums(terms: list[Array]) -> list[Array]:
    return lax.platform_dependent(terms, cpu=_row_sums, default=lambda terms: [_written_out(lax.add, t) for t in terms])


def _row_sums(arrays: list[Array]) -> list[Array]:
    zeros = [np.zeros((), array.dtype) for array in arrays]
    return lax.reduce(arrays, zeros, lambda a, b: list(map(lax.add, a, b)), (arrays[0].ndim - 1,))


def norm_and_dots(v: Array, *others: Array) -> list[Array]:
    info, pairs = jnp.finfo(v.dtype), [(v, other) for other in others]
    unit = 2.0 ** (3 * info.maxexp // 4)

    def in_range(square: Array) -> Array:
        return (square > float(info.tiny / info.eps)) & (square < jnp.inf)

    if _is_long(v):
        # As in Blue (1978), one pass sums the squares in three units.
        large, small = v * unit, v / unit
        square, up, down, *products = dots((v, v), (large, large), (small, small), *pairs)
        rescaled = jnp.where(square < 1, jnp.sqrt(up) / unit, jnp.sqrt(down) * unit)
        return [jnp.where(in_range(square), jnp.sqrt(square), rescaled), *products]

    def again() -> Array:
        factor = jnp.where(square < 1, jnp.asarray(unit, v.dtype), 1 / unit)
        return jnp.sqrt(dot(v * factor, v * factor)) / factor

    square, *products = dots((v, v), *pairs)
    return [lax.cond(in_range(square), lambda: jnp.sqrt(square), again), *products]


@functools.partial(jax.jit, static_argnames="out_sharding")
def _unrounded_product(a: Array, b: Array, out_sharding: Any = None) -> Array:
    """A product that keeps all digits of its factors, which an accelerator otherwise rounds.

    On a CPU, JAX 0.12.2 takes "highest" to mean one term after another: five to twelve times as slow, and less accurate
    over a long row. `_ARITHMETIC` avoids that, but not every accelerator knows it.
    """
    highest = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST, out_sharding=out_sharding)
    on_cpu = _ARITHMETIC.get(jnp.result_type(a, b).name, lax.Precision.HIGHEST)
    return lax.platform_dependent(a, b, cpu=functools.partial(highest, precision=on_cpu), default=highest)


def matvec(matrix: Array, v: Array) -> Array:
    if max(matrix.shape) <= _SHORT:
        return _reduced(jnp.sum, lax.add, matrix * v[None, :], axis=1)
    # A sum over an explicitly sharded axis must say where its result lives.
    rows = jax.typeof(matrix).sharding
    out = None if rows.spec[1] is None else rows.update(spec=jax.P(rows.spec[0]))
    return _unrounded_product(matrix, v, out_sharding=out)


def vecmat(v: Array, matrix: Array) -> Array:
    if max(matrix.shape) <= _SHORT:
        return jnp.sum(v[:, None] * matrix, axis=0)
    return _unrounded_product(v, matrix)


def matmul(a: Array, b: Array) -> Array:
    if IN_KERNEL.get():  # which cannot call the library that multiplies matrices
        return lax.map(lambda row: vecmat(row, b), a)
    return _unrounded_product(a, b)


def diagonal(matrix: Array) -> Array:
    """Without a gather, which no kernel has."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def row_products(rows: Array, v: Array) -> Array:
    """`matvec` for few rows, which may be long and sharded."""
    return jnp.sum(rows * v[None, :], axis=1)


def gram(rows: Array) -> Array:
    """The inner products of all pairs of rows."""
    if IN_KERNEL.get():
        padded = jnp.pad(rows, ((0, 0), (0, -rows.shape[1] % _SIDE_BY_SIDE)))
        folded = lax.optimization_barrier(padded.reshape(len(rows), -1, _SIDE_BY_SIDE))
        return jnp.sum(lax.map(lambda row: jnp.sum(folded * row[None], axis=1), folded), axis=2)
    sharding = jax.typeof(rows).sharding
    out = None if sharding.spec[1] is None else sharding.update(spec=jax.P(None, None))
    return _unrounded_product(rows, rows.T, out_sharding=out)


def each_column(function: Callable[[Array], Array], columns: Array) -> Array:
    return jax.vmap(function, 1, 1)(columns)


def rows(matrix: Array, first: Array, count: int) -> Array:
    return lax.dynamic_slice_in_dim(matrix, first, count)


def with_rows(matrix: Array, first: Array, new: Array) -> Array:
    """`matrix` with the rows `new` from `first` on. The old matrix must not be read again."""
    return lax.dynamic_update_slice_in_dim(matrix, new, first, 0)


def where(condition: Any, a: Any, b: Any) -> Array:
    """A Python number gets the other's dtype here, which spares the program a conversion."""
    if isinstance(a, int | float) and isinstance(b, Array):
        a = np.asarray(a, b.dtype)
    elif isinstance(b, int | float) and isinstance(a, Array):
        b = np.asarray(b, a.dtype)
    elif isinstance(a, Array) and isinstance(b, Array) and np.ndim(condition) == 0 and jax.typeof(a) == jax.typeof(b):
        return lax.select(condition, a, b)  # which need not broadcast the condition
    return jnp.where(condition, a, b)


def quotient(count: Array, divisor: int) -> Array:
    """`count // divisor` for a count that is not negative, in one operation instead of nine."""
    return lax.div(count, np.asarray(divisor, count.dtype))


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else where(condition, a, b), if_true, if_false)


def code(condition: Array | bool, if_true: Array | int, if_false: Array | int) -> Array:
    """`where` for integer codes, such as those of `Status` and `Phase`."""
    return jnp.where(condition, jnp.int32(if_true), jnp.int32(if_false))


def is_among(value: Array, codes: tuple[int, ...]) -> Array:
    """A row of consecutive codes takes two comparisons, however long it is."""
    rows = np.split(np.sort(codes), np.flatnonzero(np.diff(np.sort(codes)) > 1) + 1)
    ends = [(int(row[0]), int(row[-1])) for row in rows]
    tests = [value == first if first == last else (value >= first) & (value <= last) for first, last in ends]
    return functools.reduce(jnp.logical_or, tests)


def exp(v: Array) -> Array:
    return lax.optimization_barrier(jnp.exp(v))


def log(v: Array) -> Array:
    return lax.optimization_barrier(jnp.log(v))


def rounded(value: Array, dtype: Any) -> Array:
    """`value` in a coarser dtype, a step that XLA might otherwise skip."""
    return lax.optimization_barrier(value.astype(dtype))


@jax.jit
def computed_once(value: Array) -> Array:
    """A number, computed in one place. XLA would compile a copy of its formula for each result that uses it."""
    return lax.platform_dependent(value, cpu=_behind_a_division, default=lax.optimization_barrier)


def shared(value: Array) -> Array:
    """`value`, which many results depend on. Copies of its formula slow a CPU's pass in one kernel, or in lockstep."""
    return _shared_on_cpu(jnp.asarray(value)) if IN_KERNEL.get() or IN_LOCKSTEP.get() else value


@jax.jit
def _shared_on_cpu(value: Array) -> Array:
    return lax.platform_dependent(value, cpu=_behind_a_division, default=lambda value: value)


def _behind_a_division(value: Array) -> Array:
    """A number or flag, unchanged. On a CPU, JAX 0.10 copies formulas across a barrier, but never a division."""
    number = value.astype(jnp.float32) if value.dtype == bool else value
    number = lax.optimization_barrier(number / lax.optimization_barrier(jnp.ones_like(number)))
    return number > 0 if value.dtype == bool else number
