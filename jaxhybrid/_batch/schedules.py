"""Ways to run a batch of lanes through the one loop. They differ in speed and memory, never in the algorithm.

Each takes the batch, its prepared inputs, the `first` lane and the `count` of lanes to solve, and a tally to fill in.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays.lockstep import in_lockstep
from jaxhybrid._batch.batch import Batch, Best, Tally
from jaxhybrid._batch.pool import pooled
from jaxhybrid._drivers.clock import Clock
from jaxhybrid._drivers.loop import Inputs
from jaxhybrid._solver.protocol import Outcome
from jaxhybrid._tracing import kernel

# (lanes, how many of them count, clock) → (an outcome for each, clock)
Group = Callable[[Array, Array, Clock | None], tuple[Outcome, Clock | None]]


def run(batch: Batch, inputs: Inputs, first: Any, count: Any, capacity: int, clock: Clock | None) -> Tally:
    """Solve `count` lanes from `first` on. The runs come back in `capacity` rows, of which the rest are padding."""
    first, count = jnp.int32(first), jnp.int32(count)
    runs, best = batch.blanks(inputs, capacity)
    if clock is not None:  # a schedule ends when the time is up, and leaves the remaining rows as they are
        lanes = jnp.minimum(first + jnp.arange(capacity, dtype=jnp.int32), len(inputs.start) - 1)
        runs = jax.vmap(lambda lane: batch.kept(batch.loop.unbegun(batch.lane(inputs, lane))))(lanes)
    return _schedule(batch, inputs, clock)(inputs, first, count, Tally(runs, best, clock))


def _schedule(batch: Batch, inputs: Inputs, clock: Clock | None) -> Callable[[Inputs, Array, Array, Tally], Tally]:
    if batch.plan.schedule in ("pool", "wide"):
        return functools.partial(pooled, batch)
    if batch.plan.schedule == "vmap":
        return functools.partial(_in_lockstep, batch)
    if batch.shares_time:
        return functools.partial(_hopping_in_turns, batch)
    if batch.callback is not None or batch.hopper is not None or clock is not None:
        return functools.partial(_sequential, batch)
    if kernel.HOLDS_A_BATCH:
        return batch.loop.as_one_kernel(functools.partial(_sequential, batch), inputs, many_solves=True)
    return functools.partial(_in_blocks, batch)


def _while_time_lasts(turns: Array, body: Callable[[Array, Tally], Tally], tally: Tally) -> Tally:
    """`lax.fori_loop` from 0 to `turns`."""
    return lax.while_loop(
        lambda now: (now[0] < turns) & now[1].has_time, lambda now: (now[0] + 1, body(*now)), (jnp.int32(0), tally)
    )[1]


def _sequential(batch: Batch, inputs: Inputs, first: Array, count: Array, blank: Tally, alone: bool = False) -> Tally:
    """One lane after another: none waits, and each takes only the branches that it needs."""

    def solve(row: Array, so_far: Tally) -> Tally:
        outcome, clock = batch.solve(batch.lane(inputs, first + row), so_far.clock, alone)
        write = functools.partial(lax.dynamic_update_index_in_dim, index=row, axis=0)
        runs = jax.tree.map(write, so_far.runs, batch.kept(outcome))
        return Tally(runs, so_far.best.or_better(Best(first + row, outcome)), clock)

    return _while_time_lasts(count, solve, blank)


def _in_blocks(batch: Batch, inputs: Inputs, first: Array, count: Array, blank: Tally) -> Tally:
    """The sequential schedule, with a kernel for each block of lanes; for each lane, if they are few or large."""
    own = inputs.start, list(itertools.compress(inputs.params, batch.per_lane))
    shapes = ([array.shape[1:] for array in jax.tree.leaves(arrays)] for arrays in (own, blank.runs))
    size = kernel.lanes_per_block(len(inputs.start), *shapes)
    if size in (1, len(inputs.start)) or not batch.loop.is_small(inputs.solver):
        return _sequential(batch, inputs, first, count, blank, alone=True)
    size = min(size, len(blank.runs.status))
    solve = kernel.single_kernel(functools.partial(_sequential, batch), many_solves=True)
    empty = blank._replace(runs=jax.tree.map(lambda a: a[:size], blank.runs))

    def block(i: Array, so_far: Tally) -> Tally:
        rows = i * size + jnp.arange(size, dtype=jnp.int32)
        lanes = first + jnp.minimum(rows, count - 1)
        share = batch.with_own(inputs, lambda array: array[lanes])
        part, best, _ = solve(share, jnp.int32(0), jnp.minimum(size, count - i * size), empty)
        runs = jax.tree.map(lambda all_, new: all_.at[rows].set(new, mode="drop"), so_far.runs, part)
        best = best._replace(lane=jnp.where(best.lane < 0, -1, lanes[0] + best.lane))
        return Tally(runs, so_far.best.or_better(best), None)

    return lax.fori_loop(jnp.int32(0), -(-count // size), block, blank)


def _in_lockstep(batch: Batch, inputs: Inputs, first: Array, count: Array, blank: Tally) -> Tally:
    """The lanes of a group at once, until the slowest is done."""

    def together(lanes: Array, _: Array, clock: Clock | None) -> tuple[Outcome, Clock | None]:
        solve = in_lockstep(lambda lane: batch.solve(batch.lane(inputs, lane), clock))
        return jax.vmap(solve, out_axes=(0, None))(lanes)

    return _group_by_group(batch, together, first, count, blank)


def _hopping_in_turns(batch: Batch, inputs: Inputs, first: Array, count: Array, blank: Tally) -> Tally:
    """The searches of a group one after another, for one hop each, and then again."""

    def in_turns(lanes: Array, size: Array, clock: Clock | None) -> tuple[Outcome, Clock | None]:
        assert batch.hopper is not None and clock is not None
        return batch.hopper.in_turns(lambda lane: batch.lane(inputs, lane), lanes, size, batch.solve, clock)

    return _group_by_group(batch, in_turns, first, count, blank)


def _group_by_group(batch: Batch, solve: Group, first: Array, count: Array, blank: Tally) -> Tally:
    """In groups of the plan's width. The last lane fills up the last group."""
    capacity = len(blank.runs.status)
    is_one_group = not isinstance(capacity, int) or capacity <= batch.plan.width
    width = capacity if is_one_group else batch.plan.width

    def solved(rows: Array, clock: Clock | None) -> Tally:
        lanes = first + jnp.minimum(rows, count - 1)
        outcomes, clock = solve(lanes, jnp.minimum(width, count - rows[0]), clock)
        counted = jnp.where(rows < count, lanes, -1)
        return Tally(batch.kept(outcomes), Best(counted, outcomes).lowest(), clock)

    def group(i: Array, so_far: Tally) -> Tally:
        rows = i * width + jnp.arange(width, dtype=jnp.int32)
        runs, best, clock = solved(rows, so_far.clock)
        return so_far.written(rows, runs, best)._replace(clock=clock)

    if is_one_group:
        return solved(jnp.arange(width, dtype=jnp.int32), blank.clock)
    spare = -capacity % width
    padded = jax.tree.map(lambda a: jnp.concatenate([a, a[:spare]]), blank.runs)
    tally = _while_time_lasts(-(-count // width), group, blank._replace(runs=padded))
    return tally._replace(runs=jax.tree.map(lambda a: a[:capacity], tally.runs))
