"""The record of a run, iteration by iteration."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhybrid._arrays import norm, xp
from jaxhybrid._arrays.sharding import everywhere
from jaxhybrid._formats.records import stored
from jaxhybrid._solver.protocol import Position, RunState
from jaxhybrid._util.transfers import on_host

# The numbers in the loop's rows of an eager run: few enough to be copied in no time, and enough for long stretches.
_JOURNAL_ENTRIES = 2**14
_FEWEST_ROWS = 8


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


def record(history: History, state: RunState, now: Position, x_before: Array, moved: Array) -> History:
    path = None if history.x is None else now.x
    row = History(now.fun, now.gnorm, step=norm(now.x - x_before), nfev=state.nfev, x=path)

    # An eager run has fewer rows than iterations, and a `Journal` empties them in time.
    at = state.nit % len(history.fun)

    def write(column: Array, value: Array) -> Array:
        return xp.with_rows(column, at, xp.where(moved, value[None], xp.rows(column, at, 1)))

    return jax.tree.map(write, history, row)


class Journal:
    """The history of an eager run, which grows on the host. The loop writes into a few rows, over and over."""

    def __init__(self, n: int, with_x: bool, first: int, padding: float) -> None:
        """`first` is the iteration that the run begins at."""
        self.rows = max(_JOURNAL_ENTRIES // History.entries(1, n, with_x), _FEWEST_ROWS)
        self._first = first
        self._next = first
        self._padding = padding
        self._parts: list[History] = []

    @property
    def last_with_room(self) -> int:
        """The iteration up to which the loop may go before `take` must be called."""
        return self._next + self.rows - 1

    def take(self, history: History | None, nit: int) -> None:
        """The rows that are new, up to this iteration."""
        if nit >= self._next:
            rows = np.arange(self._next, nit + 1) % self.rows
            self._parts.append(jax.tree.map(lambda column: column[rows], on_host(everywhere(history))))
            self._next = nit + 1

    def whole(self) -> History:
        """In NumPy. The rows before a resumed run are padding."""

        def joined(*parts: np.ndarray) -> np.ndarray:
            like = parts[0]
            padding = 0 if like.dtype.kind == "i" else self._padding
            return np.concatenate([np.full((self._first, *like.shape[1:]), padding, like.dtype), *parts])

        return jax.tree.map(joined, *self._parts)
