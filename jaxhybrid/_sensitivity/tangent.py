"""The directions that the active constraints allow: each of those ties one unknown to the others."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import outer

# A constraint depends on the earlier ones if less than ε to this power of its row is left.
_POWER_IF_DEPENDENT = 0.6


class Tangent(NamedTuple):
    moves: Array  # row i: how all unknowns move with unknown i. It is zero for one that is tied or not free
    is_tied: Array


def tangent_of(jacobian: Array, is_active: Array, is_free: Array, eps: float) -> Tangent:
    """By Gauss-Jordan elimination with complete pivoting, in units in which no row or column is small."""
    m, n = jacobian.shape
    rows = jnp.where(is_active[:, None] & is_free[None, :], jacobian, 0)
    rows = rows / _largest(rows, axis=1)[:, None]
    units = _largest(rows, axis=0)
    rows = rows / units[None, :]

    def eliminate(_: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, pivots = so_far
        candidates = jnp.where(jnp.any(pivots, axis=1)[:, None], 0, abs(lax.stop_gradient(rows)))
        i, j = jnp.unravel_index(jnp.argmax(candidates), (m, n))
        is_independent = candidates[i, j] > eps**_POWER_IF_DEPENDENT
        row = rows[i] / jnp.where(is_independent, rows[i, j], 1)
        eliminated = (rows - outer(rows[:, j], row)).at[i].set(row)
        return jnp.where(is_independent, eliminated, rows), pivots.at[i, j].set(pivots[i, j] | is_independent)

    rows, pivots = lax.fori_loop(0, min(m, n), eliminate, (rows, jnp.zeros((m, n), bool)))
    is_tied = jnp.any(pivots, axis=0)
    moves = jnp.eye(n, dtype=rows.dtype) - rows.T @ pivots.astype(rows.dtype) * units[:, None] / units[None, :]
    return Tangent(jnp.where((is_free & ~is_tied)[:, None], moves, 0), is_tied)


def _largest(matrix: Array, axis: int) -> Array:
    largest = lax.stop_gradient(jnp.max(abs(matrix), axis=axis))
    return jnp.where(largest > 0, largest, 1)
