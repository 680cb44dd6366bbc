"""The record of a run, iteration by iteration."""

from typing import Any, NamedTuple

import jax
from jax import Array

from jaxhybrid._arrays import norm, xp
from jaxhybrid._formats.records import stored
from jaxhybrid._solver.state import State


@stored
class History(NamedTuple):
    """Row k describes the point after k iterations. Inside `jit` or a batch, the rows past `nit` are padding."""

    fun: Array  # padded with NaN, like gnorm, step and x
    gnorm: Array
    step: Array  # the distance from the point before
    nfev: Array  # evaluations so far; padded with 0
    x: Any  # None unless history="x"

    @staticmethod
    def entries(rows: int, n: int, with_x: bool) -> int:
        """How many numbers it holds for one run."""
        return rows * (len(History._fields) - 1 + (n if with_x else 0))


def record(history: History, state: State, x_before: Array, moved: Array) -> History:
    row = History(
        state.fun, state.gnorm, step=norm(state.x - x_before), nfev=state.nfev, x=None if history.x is None else state.x
    )

    def write(column: Array, value: Array) -> Array:
        return xp.with_rows(column, state.nit, xp.where(moved, value[None], xp.rows(column, state.nit, 1)))

    return jax.tree.map(write, history, row)
