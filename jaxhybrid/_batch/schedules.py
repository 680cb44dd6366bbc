"""Ways to run a batch of lanes through the one loop. They differ in speed and memory, never in the algorithm."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import floats_of, xp
from jaxhybrid._arrays.lockstep import in_lockstep, while_any
from jaxhybrid._batch.hopping import Hopper
from jaxhybrid._drivers.clock import Clock
from jaxhybrid._drivers.loop import Inputs, Loop, Outcome
from jaxhybrid._drivers.passes import Carry
from jaxhybrid._drivers.watch import Callback, Watcher, watched
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing import kernel

Schedule = Literal["sequential", "pool", "vmap"]

_PASSES_PER_REFILL = 8
# Entries of H in one pool: what stays in a CPU's cache, and what keeps an accelerator busy.
_CPU_POOL_ENTRIES, _CPU_POOL_LANES = 2**16, 128
_ACCELERATOR_POOL_ENTRIES = 2**26


class Best(NamedTuple):
    """The lowest run so far: the only one that keeps its H."""

    lane: Any
    outcome: Outcome

    @property
    def rank(self) -> Array:
        status = self.outcome.status
        never_began = (status >= int(Status.NONFINITE_X)) & (status <= int(Status.NONFINITE_GRADIENT))
        never_began |= status == int(Status.INVALID_BOUNDS)
        value = xp.where(never_began, floats_of(self.outcome.fun.dtype).max, self.outcome.fun)
        return xp.where(self.lane < 0, math.inf, value)

    def or_better(self, other: "Best") -> "Best":
        return xp.select(other.rank < self.rank, other, self)

    def lowest(self) -> "Best":
        """Of a batch of candidates."""
        winner = jnp.argmin(self.rank)
        return jax.tree.map(lambda leaf: leaf[winner], self)


class Tally(NamedTuple):
    """What a batch has found so far, and the time that it has left."""

    runs: Outcome
    best: Best
    clock: Clock | None


@dataclasses.dataclass(frozen=True)
class Batch:
    """The static half of a batch. Its starts have a leading axis, and so have the parameters marked in `per_lane`."""

    loop: Loop
    per_lane: tuple[bool, ...]
    schedule: Schedule
    width: int  # of the pool
    keep_H: bool = False
    callback: Callback | None = None
    hopper: Hopper | None = None  # with one, each lane is a whole search

    def lane(self, inputs: Inputs, i: Array) -> Inputs:
        """Lane i's share of prepared inputs."""
        params = [
            _row(param, i) if per_lane else param for param, per_lane in zip(inputs.params, self.per_lane, strict=True)
        ]
        hops = inputs.hops and inputs.hops._replace(lane=inputs.hops.lane + i)
        return inputs._replace(start=_row(inputs.start, i), params=params, hops=hops)

    def run(self, inputs: Inputs, first: Any, count: Any, capacity: int, clock: Clock | None) -> Tally:
        """Solve `count` lanes from `first` on. The runs come back in `capacity` rows, of which the rest are padding."""
        schedule = {"sequential": self._sequential, "pool": self._pool, "vmap": self._vmap}[self.schedule]
        if self.schedule == "sequential" and self.callback is None and self.hopper is None and clock is None:
            schedule = self.loop.as_one_kernel(schedule, inputs) if kernel.HOLDS_A_BATCH else self._in_blocks
        return schedule(inputs, jnp.int32(first), jnp.int32(count), Tally(*self.blanks(inputs, capacity), clock))

    def blanks(self, inputs: Inputs, capacity: int) -> tuple[Outcome, Best]:
        """What `run` returns before any lane has run."""
        one = jax.eval_shape(lambda: self.loop.end(self.loop.begin(self.lane(inputs, jnp.int32(0)))))
        runs = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), self.kept(one))
        return runs, Best(jnp.int32(-1), jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), one))

    def kept(self, outcome: Outcome) -> Outcome:
        """What `runs` holds of it."""
        return outcome if self.keep_H else outcome._replace(H=None)

    def _solve(self, inputs: Inputs, clock: Clock | None, alone: bool = False) -> tuple[Outcome, Clock | None]:
        """One lane; `alone`, as a kernel of its own."""
        if self.hopper is not None and inputs.hops is not None:
            return self.hopper.in_program(inputs, self._solve, clock)
        if self.callback is None and clock is None:
            # No kernel can draw random numbers, so in a search each solve is one by itself.
            alone = alone or (self.hopper is not None and self.schedule == "sequential")
            return (self.loop.as_one_kernel(self.loop.solve, inputs) if alone else self.loop.solve)(inputs), None
        carry, clock = watched(self.loop, inputs, self.callback and Watcher(self.loop, self.callback, False), clock)
        return self.loop.end(carry), clock

    def _sequential(self, inputs: Inputs, first: Array, count: Array, blank: Tally, alone: bool = False) -> Tally:
        """One lane after another: none waits, and each takes only the branches that it needs."""

        def solve(row: Array, so_far: Tally) -> Tally:
            outcome, clock = self._solve(self.lane(inputs, first + row), so_far.clock, alone)
            write = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
            runs = jax.tree.map(write, so_far.runs, self.kept(outcome))
            return Tally(runs, so_far.best.or_better(Best(first + row, outcome)), clock)

        return lax.fori_loop(jnp.int32(0), count, solve, blank)

    def _in_blocks(self, inputs: Inputs, first: Array, count: Array, blank: Tally) -> Tally:
        """The sequential schedule, with a kernel for each block of lanes; for each lane, if they are few or large."""
        arrays = jax.tree.leaves((inputs.start, list(itertools.compress(inputs.params, self.per_lane)), blank.runs))
        size = kernel.lanes_per_block(len(inputs.start), [array.shape[1:] for array in arrays])
        if size in (1, len(inputs.start)) or not self.loop.is_small(inputs.method):
            return self._sequential(inputs, first, count, blank, alone=True)
        size, solve = min(size, len(blank.runs.status)), kernel.single_kernel(self._sequential)
        empty = blank._replace(runs=jax.tree.map(lambda a: a[:size], blank.runs))

        def block(i: Array, so_far: Tally) -> Tally:
            rows = i * size + jnp.arange(size, dtype=jnp.int32)
            lanes = first + jnp.minimum(rows, count - 1)
            params = [p[lanes] if per_lane else p for p, per_lane in zip(inputs.params, self.per_lane, strict=True)]
            share = inputs._replace(start=inputs.start[lanes], params=params)
            part, best, _ = solve(share, jnp.int32(0), jnp.minimum(size, count - i * size), empty)
            runs = jax.tree.map(lambda all_, new: all_.at[rows].set(new, mode="drop"), so_far.runs, part)
            best = best._replace(lane=jnp.where(best.lane < 0, -1, lanes[0] + best.lane))
            return Tally(runs, so_far.best.or_better(best), None)

        return lax.fori_loop(jnp.int32(0), -(-count // size), block, blank)

    def _vmap(self, inputs: Inputs, first: Array, count: Array, blank: Tally) -> Tally:
        """All lanes at once, until the slowest is done."""
        lanes = first + jnp.minimum(jnp.arange(len(blank.runs.status), dtype=jnp.int32), count - 1)
        solve = in_lockstep(lambda i: self._solve(self.lane(inputs, i), blank.clock))
        outcomes, clock = jax.vmap(solve, out_axes=(0, None))(lanes)
        return Tally(self.kept(outcomes), Best(lanes, outcomes).lowest(), clock)

    def _pool(self, inputs: Inputs, first: Array, count: Array, blank: Tally) -> Tally:
        """A fixed number of lanes at once; one that finishes hands its slot to the next in the queue."""
        loop, capacity = self.loop, len(blank.runs.status)

        def each(function: Callable[..., Any], rows: Array, *carries: Carry) -> Any:
            lanes = first + jnp.minimum(rows, count - 1)
            return jax.vmap(lambda lane, *c: function(self.lane(inputs, lane), *c))(lanes, *carries)

        def some_passes(rows: Array, carries: Carry, clock: Clock | None) -> tuple[Carry, Clock | None]:
            passes = _PASSES_PER_REFILL if clock is None else jnp.minimum(clock.left, _PASSES_PER_REFILL)

            def run(mine: Inputs, carry: Carry) -> Carry:
                return lax.fori_loop(0, passes, lambda _, carry: loop.one_pass(mine, carry), carry)

            before, carries = carries.state.nfev, each(in_lockstep(run, pool=True), rows, carries)
            if clock is None:
                return carries, None
            # This is `passes` again. But unless it depends on their result, XLA may look at the clock before them.
            clock = clock.after(jnp.maximum(passes, jnp.max(carries.state.nfev - before)))
            return carries.ended(clock.left == 0, Status.MAXTIME), clock

        def round_(pool: Any) -> Any:
            rows, queued, carries, (runs, best, clock) = pool
            carries, clock = some_passes(rows, carries, clock)
            finished = carries.state.done & (rows < count)
            outcomes = jax.vmap(loop.end)(carries)
            target = jnp.where(finished, rows, capacity)
            runs = jax.tree.map(lambda all_, new: all_.at[target].set(new), runs, self.kept(outcomes))
            best = best.or_better(Best(jnp.where(finished, first + rows, -1), outcomes).lowest())

            rows = jnp.where(finished, queued + jnp.cumsum(finished, dtype=jnp.int32) - 1, rows)
            carries = jax.vmap(xp.select)(finished & (rows < count), each(loop.begin, rows), carries)
            return rows, queued + jnp.sum(finished, dtype=jnp.int32), carries, Tally(runs, best, clock)

        rows = jnp.arange(min(self.width, capacity), dtype=jnp.int32)
        runs = jax.tree.map(lambda a: jnp.concatenate([a, a[:1]]), blank.runs)  # unfinished lanes write to a spare row
        pool = (rows, jnp.int32(len(rows)), each(loop.begin, rows), blank._replace(runs=runs))
        tally = while_any(lambda pool: jnp.any(pool[0] < count), round_, pool)[3]
        return tally._replace(runs=jax.tree.map(lambda a: a[:capacity], tally.runs))


def choose_schedule(loop: Loop, method: Method, lanes: int, on_cpu: bool) -> tuple[Schedule, int]:
    """The fastest schedule for this device, problem and batch; and the width of a pool."""
    entries, objective = max(loop.stored_entries(method), 1), loop.objective
    if objective.has_refs:  # each evaluation may read what the last one wrote
        return "sequential", 1
    if not on_cpu:
        width = max(_ACCELERATOR_POOL_ENTRIES // entries, 1)
        return "vmap" if lanes <= width else "pool", width
    width = max(min(_CPU_POOL_ENTRIES // entries, _CPU_POOL_LANES), 1)
    # LAPACK works on one matrix after another in any case.
    return "sequential" if loop.is_small(method) or objective.calls_lapack or min(width, lanes) < 8 else "pool", width


def _row(array: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(array, i, keepdims=False)
