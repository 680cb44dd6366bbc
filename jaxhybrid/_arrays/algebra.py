"""Products and norms of flat vectors, as every part of the solver takes them. All are in full precision."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._arrays.namespace import xp

Number = float | Array


class Floats(NamedTuple):
    """The limits of a dtype, as Python numbers."""

    eps: float
    tiny: float
    max: float
    maxexp: int


@functools.cache
def floats_of(dtype: Any) -> Floats:
    info = jnp.finfo(dtype)
    return Floats(float(info.eps), float(info.tiny), float(info.max), info.maxexp)


def at_most(value: Array, limit: Number) -> Array:
    """The lesser of the two; the limit where the value is NaN."""
    return xp.where(value < limit, value, limit)


def at_least(value: Array, limit: Number) -> Array:
    """The greater of the two; the limit where the value is NaN."""
    return xp.where(value > limit, value, limit)


def total(v: Array) -> Array:
    return xp.total(v)


def largest(v: Array) -> Array:
    """‖v‖∞; zero for an empty vector."""
    return xp.largest(v)


def smallest(v: Array) -> Array:
    """The least entry; inf for an empty vector."""
    return xp.smallest(v)


def any_of(v: Array) -> Array:
    return xp.any_of(v)


def all_finite(v: Array) -> Array:
    return xp.all_finite(v)


def dot(u: Array, v: Array) -> Array:
    """uᵀv."""
    return xp.dot(u, v)


def dots(*pairs: tuple[Array, Array]) -> list[Array]:
    """uᵀv for each pair."""
    return xp.dots(*pairs)


def norm(v: Array) -> Array:
    """‖v‖₂, also where the squares would overflow or underflow."""
    return xp.norm_and_dots(v)[0]


def norm_and_dots(v: Array, *others: Array) -> list[Array]:
    """`norm(v)`, then the product of v with each of `others`."""
    return xp.norm_and_dots(v, *others)


def matvec(matrix: Array, v: Array) -> Array:
    """Av."""
    return xp.matvec(matrix, v)


def vecmat(v: Array, matrix: Array) -> Array:
    """Aᵀv."""
    return xp.vecmat(v, matrix)


def outer(u: Array, v: Array) -> Array:
    return u[:, None] * v[None, :]


def differences(v: Array) -> Array:
    """The matrix of vᵢ − vⱼ."""
    return v[:, None] - xp.gathered(v)[None, :]
