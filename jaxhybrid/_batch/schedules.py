"""Ways to run a batch of lanes through the one loop. They differ in speed and memory, never in the algorithm."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._drivers.loop import Carry, Inputs, Loop, Outcome
from jaxhybrid._drivers.watch import Callback, watched
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.lockstep import in_lockstep
from jaxhybrid._util.trees import select

Schedule = Literal["sequential", "pool", "vmap"]

_PASSES_PER_REFILL = 8
# Entries of H in one pool: what stays in a CPU's cache, and what keeps an accelerator busy.
_CPU_POOL_ENTRIES, _CPU_POOL_LANES = 2**16, 128
_ACCELERATOR_POOL_ENTRIES = 2**26


class Best(NamedTuple):
    """The lowest run so far: the only one that keeps its H."""

    lane: Array
    outcome: Outcome

    @property
    def rank(self) -> Array:
        status = self.outcome.status
        never_began = (status >= int(Status.NONFINITE_X)) & (status <= int(Status.NONFINITE_GRADIENT))
        never_began |= status == int(Status.INVALID_BOUNDS)
        return jnp.where(
            self.lane < 0, jnp.inf, jnp.where(never_began, jnp.finfo(self.outcome.fun.dtype).max, self.outcome.fun)
        )

    def or_better(self, other: "Best") -> "Best":
        return select(other.rank < self.rank, other, self)

    def lowest(self) -> "Best":
        """Of a batch of candidates."""
        winner = jnp.argmin(self.rank)
        return jax.tree.map(lambda leaf: leaf[winner], self)


@dataclasses.dataclass(frozen=True)
class Batch:
    """The static half of a batch. Its starts have a leading axis, and so have the parameters marked in `per_lane`."""

    loop: Loop
    per_lane: tuple[bool, ...]
    schedule: Schedule
    width: int  # of the pool
    keep_H: bool = False
    callback: Callback | None = None

    def lane(self, inputs: Inputs, i: Array) -> Inputs:
        """Lane i's share of prepared inputs."""
        params = [
            _row(param, i) if per_lane else param for param, per_lane in zip(inputs.params, self.per_lane, strict=True)
        ]
        return inputs._replace(start=_row(inputs.start, i), params=params)

    def run(self, inputs: Inputs, first: Array | int, count: Array | int, capacity: int) -> tuple[Outcome, Best]:
        """Solve `count` lanes from `first` on. The runs come back in `capacity` rows, of which the rest are padding."""
        schedule = {"sequential": self._sequential, "pool": self._pool, "vmap": self._vmap}[self.schedule]
        if self.schedule == "sequential" and self.callback is None:
            schedule = self.loop.as_one_kernel(schedule, inputs)
        return schedule(inputs, jnp.int32(first), jnp.int32(count), *self.blanks(inputs, capacity))

    def blanks(self, inputs: Inputs, capacity: int) -> tuple[Outcome, Best]:
        """What `run` returns before any lane has run."""
        one = jax.eval_shape(lambda: self.loop.end(self.loop.begin(self.lane(inputs, jnp.int32(0)))))
        runs = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), self._kept(one))
        return runs, Best(jnp.int32(-1), jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), one))

    def _kept(self, outcome: Outcome) -> Outcome:
        return outcome if self.keep_H else outcome._replace(H=None)

    def _sequential(
        self, inputs: Inputs, first: Array, count: Array, runs: Outcome, best: Best
    ) -> tuple[Outcome, Best]:
        """One lane after another: none waits, and each takes only the branches that it needs."""

        def solve(row: Array, so_far: tuple[Outcome, Best]) -> tuple[Outcome, Best]:
            mine = self.lane(inputs, first + row)
            if self.callback is None:
                outcome = self.loop.solve(mine)
            else:
                outcome = self.loop.end(watched(self.loop, mine, self.loop.begin(mine), self.callback, False))
            write = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
            return jax.tree.map(write, so_far[0], self._kept(outcome)), so_far[1].or_better(Best(first + row, outcome))

        return lax.fori_loop(jnp.int32(0), count, solve, (runs, best))

    def _vmap(self, inputs: Inputs, first: Array, count: Array, runs: Outcome, best: Best) -> tuple[Outcome, Best]:
        """All lanes at once, until the slowest is done."""
        lanes = first + jnp.minimum(jnp.arange(len(runs.status), dtype=jnp.int32), count - 1)
        outcomes = jax.vmap(in_lockstep(lambda i: self.loop.solve(self.lane(inputs, i))))(lanes)
        return self._kept(outcomes), Best(lanes, outcomes).lowest()

    def _pool(self, inputs: Inputs, first: Array, count: Array, runs: Outcome, best: Best) -> tuple[Outcome, Best]:
        """A fixed number of lanes at once; one that finishes hands its slot to the next in the queue."""
        loop, capacity = self.loop, len(runs.status)

        def each(function: Callable[..., Any], rows: Array, *carries: Carry) -> Any:
            return jax.vmap(lambda row, *c: function(self.lane(inputs, first + row), *c))(rows, *carries)

        @in_lockstep
        def some_passes(mine: Inputs, carry: Carry) -> Carry:
            return lax.fori_loop(0, _PASSES_PER_REFILL, lambda _, carry: loop.one_pass(mine, carry), carry)

        def round_(pool: Any) -> Any:
            rows, queued, carries, runs, best = pool
            carries = each(some_passes, jnp.minimum(rows, count - 1), carries)
            finished = carries.state.done & (rows < count)
            outcomes = jax.vmap(loop.end)(carries)
            target = jnp.where(finished, rows, capacity)
            runs = jax.tree.map(lambda all_, new: all_.at[target].set(new, mode="drop"), runs, self._kept(outcomes))
            best = best.or_better(Best(jnp.where(finished, first + rows, -1), outcomes).lowest())

            rows = jnp.where(finished, queued + jnp.cumsum(finished, dtype=jnp.int32) - 1, rows)
            carries = jax.vmap(select)(
                finished & (rows < count), each(loop.begin, jnp.minimum(rows, count - 1)), carries
            )
            return rows, queued + jnp.sum(finished, dtype=jnp.int32), carries, runs, best

        rows = jnp.arange(min(self.width, capacity), dtype=jnp.int32)
        pool = (rows, jnp.int32(len(rows)), each(loop.begin, jnp.minimum(rows, count - 1)), runs, best)
        return lax.while_loop(lambda pool: jnp.any(pool[0] < count), round_, pool)[3:]


def choose_schedule(loop: Loop, method: Method, lanes: int, on_cpu: bool) -> tuple[Schedule, int]:
    """The fastest schedule for this device, problem and batch; and the width of a pool."""
    entries = max(loop.stored_entries(method), 1)
    if not on_cpu:
        width = max(_ACCELERATOR_POOL_ENTRIES // entries, 1)
        return "vmap" if lanes <= width else "pool", width
    width = max(min(_CPU_POOL_ENTRIES // entries, _CPU_POOL_LANES), 1)
    return "sequential" if loop.is_small(method) or min(width, lanes) < 8 else "pool", width


def _row(array: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(array, i, keepdims=False)
