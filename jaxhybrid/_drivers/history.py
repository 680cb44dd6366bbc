"""The record of a run, iteration by iteration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._formats.records import stored
from jaxhybrid._solver.state import State
from jaxhybrid._util.algebra import norm


@stored
class History(NamedTuple):
    """Row k describes the point after k iterations. Inside `jit` or a batch, the rows past `nit` are padding."""

    fun: Array  # padded with NaN, like gnorm, step and x
    gnorm: Array
    step: Array  # the distance from the point before
    nfev: Array  # evaluations so far; padded with 0
    x: Any  # None unless history="x"


def record(history: History, state: State, x_before: Array, moved: Array) -> History:
    row = History(state.fun, state.gnorm, norm(state.x - x_before), state.nfev, None if history.x is None else state.x)

    def write(column: Array, value: Array) -> Array:
        old = lax.dynamic_index_in_dim(column, state.nit, keepdims=False)
        return lax.dynamic_update_index_in_dim(column, jnp.where(moved, value, old), state.nit, 0)

    return jax.tree.map(write, history, row)
