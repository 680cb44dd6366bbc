"""The array functions on NumPy, where its own are missing, slow, or differ from JAX's.

Most of the solver's values are scalars, on which NumPy's functions are many times slower than Python's branches. So a
value without axes is always a NumPy scalar here, and a branch runs only the side that is taken. As in JAX, a Python
number takes the dtype of the value beside it.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from jaxhybrid._util.trees import Tree

_PYTHON = (float, int, bool)
_FLAGS = (np.False_, np.True_)
# Up to this many terms go into one sum of BLAS, which adds them in a few long rows and would drift over more.
_BLOCK = 4096
# For more multiplications than this in a product of matrices, or than a block's in one with a vector, OpenBLAS starts
# threads. They then spin while the objective runs, and halve its speed. So the products here are taken in pieces.
_UNTHREADED = 2**18
# Sums of squares between these are free of overflow and underflow in float32 too.
_LEAST_SQUARE, _MOST_SQUARE = 1e-30, 1e38


def _like(chosen: Any, other: Any) -> Any:
    """`chosen`, with the dtype and shape that it would have in a formula with `other`."""
    if type(other) is ndarray:
        return np.where(True, chosen, other)
    return type(other)(chosen) if type(chosen) in _PYTHON and type(other) not in _PYTHON else chosen


def where(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is ndarray:
        return np.where(condition, a, b)
    if type(a) is type(b):
        return a if condition else b
    return _like(a, b) if condition else _like(b, a)


def maximum(a: Any, b: Any) -> Any:
    if type(a) is ndarray or type(b) is ndarray:
        return np.maximum(a, b)
    return where(a >= b or a != a, a, b)


def minimum(a: Any, b: Any) -> Any:
    if type(a) is ndarray or type(b) is ndarray:
        return np.minimum(a, b)
    return where(a <= b or a != a, a, b)


def clip(value: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(value, low), high)


def isfinite(value: Any) -> Any:
    return np.isfinite(value) if type(value) is ndarray else _FLAGS[math.isfinite(value)]


def isnan(value: Any) -> Any:
    return value != value


def asarray(value: Any, dtype: Any = None) -> Any:
    return np.asarray(value, dtype)[()]


def zeros(shape: Any, dtype: Any) -> Any:
    return np.zeros(shape, dtype)[()]


def ones(shape: Any, dtype: Any) -> Any:
    return np.ones(shape, dtype)[()]


def full(shape: Any, value: Any, dtype: Any) -> Any:
    return np.full(shape, value, dtype)[()]


def full_like(like: Any, value: Any) -> Any:
    return np.full_like(like, value) if type(like) is ndarray else type(like)(value)


def zeros_like(like: Any) -> Any:
    return np.zeros(like.shape, like.dtype) if type(like) is ndarray else type(like)(0)


def complex(real: Any, imaginary: Any) -> Any:
    result = np.empty(np.shape(real), np.result_type(real, 1j))
    result.real, result.imag = real, imaginary
    return result[()]


def quotient(count: Any, divisor: int) -> Any:
    return count // divisor


def shared(value: Any) -> Any:
    return value


def rounded(value: Any, dtype: Any) -> Any:
    return value.astype(dtype)


def code(condition: Any, if_true: Any, if_false: Any) -> Any:
    chosen = if_true if condition else if_false
    return chosen if type(chosen) is np.int32 else np.int32(chosen)


def is_among(value: Any, codes: tuple[int, ...]) -> Any:
    return _FLAGS[int(value) in codes]


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    return if_true if condition else if_false


def cond(condition: Any, if_true: Callable[[Tree], Tree], if_false: Callable[[Tree], Tree], tree: Tree) -> Tree:
    return if_true(tree) if condition else if_false(tree)


def when(condition: Any, function: Callable[[Tree], Tree], tree: Tree) -> Tree:
    return function(tree) if condition else tree


def repeated(going: Callable[[Any], Any], body: Callable[[Any], Any], tree: Any, most_turns: int) -> Any:
    for _ in range(most_turns):
        if not going(tree):
            break
        tree = body(tree)
    return tree


def fori_loop(first: int, end: int, body: Callable[[int, Tree], Tree], tree: Tree) -> Tree:
    for i in range(first, end):
        tree = body(i, tree)
    return tree


def constant(tree: Tree) -> Tree:
    return tree


def placed_like(like: Any, tree: Tree) -> Tree:
    return tree


def quorum(waiting: Any, busy: Any, age: Any) -> Any:
    return np.True_


if_any = seldom = when
most = gathered = constant


def each_column(function: Callable[[ndarray], ndarray], columns: ndarray) -> ndarray:
    results = np.empty_like(columns, order="F")
    for i, column in enumerate(columns.T):
        results[:, i] = function(column)
    return results


def rows(matrix: ndarray, first: Any, count: int) -> ndarray:
    return matrix[first : first + count]


def with_rows(matrix: ndarray, first: Any, new: ndarray) -> ndarray:
    """In place, since the old matrix is never read again. One that others hold is read-only, and is copied once."""
    matrix = matrix if matrix.flags.writeable else matrix.copy()
    matrix[first : first + len(new)] = new
    return matrix


def solve_triangular(matrix: ndarray, b: ndarray, lower: bool) -> ndarray:
    """As any other system, since importing SciPy's solver would take longer than a small fit."""
    return _or_nan(lambda matrix: np.linalg.solve(matrix, b), matrix, np.full_like(b, np.nan))


class linalg:
    """As in JAX, a factorisation that fails gives NaN."""

    norm = staticmethod(np.linalg.norm)

    @staticmethod
    def cholesky(matrix: ndarray) -> ndarray:
        return _or_nan(np.linalg.cholesky, (matrix + matrix.T) / 2, np.full_like(matrix, np.nan))

    @staticmethod
    def eigh(matrix: ndarray) -> tuple[ndarray, ndarray]:
        unknown = np.full_like(matrix, np.nan)
        return _or_nan(np.linalg.eigh, (matrix + matrix.T) / 2, (unknown[0], unknown))

    @staticmethod
    def inv(matrix: ndarray) -> ndarray:
        return _or_nan(np.linalg.inv, matrix, np.full_like(matrix, np.nan))


def _or_nan(factorise: Callable[[ndarray], Any], matrix: ndarray, unknown: Any) -> Any:
    try:
        return factorise(matrix) if np.isfinite(matrix).all() else unknown
    except np.linalg.LinAlgError:
        return unknown


total, any_of = np.add.reduce, np.logical_or.reduce


def largest(v: ndarray) -> Any:
    return np.maximum.reduce(abs(v), None, initial=0)


def smallest(v: ndarray) -> Any:
    return np.minimum.reduce(v, initial=np.inf)


def all_finite(v: ndarray) -> Any:
    return np.logical_and.reduce(np.isfinite(v))


def dot(u: ndarray, v: ndarray) -> Any:
    if len(u) <= _BLOCK:
        return u.dot(v)
    rest = len(u) % _BLOCK
    return u[:rest].dot(v[:rest]) + total(np.vecdot(u[rest:].reshape(-1, _BLOCK), v[rest:].reshape(-1, _BLOCK)))


def dots(*pairs: tuple[ndarray, ndarray]) -> list[Any]:
    return [dot(u, v) for u, v in pairs]


def norm_and_dots(v: ndarray, *others: ndarray) -> list[Any]:
    square, products = dot(v, v), [dot(v, other) for other in others]
    if _LEAST_SQUARE < square < _MOST_SQUARE:
        return [np.sqrt(square), *products]
    unit = largest(v)
    return [unit * np.sqrt(dot(v / unit, v / unit)) if 0 < unit < np.inf else unit, *products]


def matvec(matrix: ndarray, v: ndarray) -> ndarray:
    return matrix.dot(v) if matrix.size <= _BLOCK else np.vecdot(matrix, v)


def vecmat(v: ndarray, matrix: ndarray) -> ndarray:
    return v.dot(matrix) if matrix.size <= _BLOCK else np.einsum("i,ij->j", v, matrix)


def matmul(a: ndarray, b: ndarray) -> ndarray:
    height = _UNTHREADED // max(b.size, 1)
    if min(a.ndim, b.ndim) < 2 or not 1 < height < len(a):
        return a @ b
    product = np.empty((len(a), b.shape[1]), np.result_type(a, b))
    for first in range(0, len(a), height):
        np.matmul(a[first : first + height], b, out=product[first : first + height])
    return product


def row_products(rows: ndarray, v: ndarray) -> ndarray:
    return rows.dot(v) if len(v) <= _BLOCK else np.array([dot(row, v) for row in rows])


def gram(rows: ndarray) -> ndarray:
    pieces = [rows[:, first : first + _BLOCK] for first in range(0, rows.shape[1], _BLOCK)]
    return np.sum([piece @ piece.T for piece in pieces], axis=0, dtype=float).astype(rows.dtype)
