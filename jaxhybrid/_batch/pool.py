"""A pool: a fixed number of lanes in lockstep, where one that finishes hands its slot to the next in the queue.

A *round* is a few passes and a refill. A wide pool, which is for an accelerator, adds two things. It makes its rounds
in loops of known length, which need not wait for the host. And once the queue is empty and few lanes are left, those
move to a narrow pool, so that a straggler keeps few slots waiting.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import lockstep, xp
from jaxhybrid._batch.batch import Batch, Best, Tally
from jaxhybrid._drivers.loop import Inputs
from jaxhybrid._drivers.passes import Carry
from jaxhybrid._solver.status import Status


class _Slots(NamedTuple):
    rows: Array  # where each slot's run belongs in the tally; one from `count` on is padding
    carries: Carry
    queued: Array  # the first row that has had no slot yet
    tally: Tally


def pooled(batch: Batch, inputs: Inputs, first: Array, count: Array, blank: Tally) -> Tally:
    """Solve `count` lanes from `first` on."""
    pool = _Pool(batch, inputs, first, count)
    capacity = len(blank.runs.status)
    width = min(batch.plan.width, capacity)
    narrow = batch.plan.narrow if batch.plan.narrow < width else 0

    slots = pool.stage(pool.filled(width, blank), refills=width < capacity, leaves=narrow)
    if narrow:
        slots = pool.stage(_narrowed(slots, narrow), refills=False, leaves=0)
    return slots.tally


def _narrowed(slots: _Slots, width: int) -> _Slots:
    """The slots that are still running, and finished ones to make up the width."""
    kept = jnp.argsort(~slots.carries.state.running)[:width]
    rows, carries = jax.tree.map(lambda leaf: leaf[kept], (slots.rows, slots.carries))
    return slots._replace(rows=rows, carries=carries)


@dataclasses.dataclass(frozen=True)
class _Pool:
    """What stays the same while the lanes come and go."""

    batch: Batch
    inputs: Inputs
    first: Array
    count: Array

    def filled(self, width: int, blank: Tally) -> _Slots:
        rows = jnp.arange(width, dtype=jnp.int32)
        carries = self._in_each_slot(self.batch.loop.begin, rows).ended(rows >= self.count, Status.STOPPED)
        return _Slots(rows, carries, queued=jnp.int32(width), tally=blank)

    def stage(self, slots: _Slots, refills: bool, leaves: int) -> _Slots:
        """Run until the queue is empty and no more than `leaves` lanes are running, or the time is up."""

        def is_going(slots: _Slots) -> Array:
            running = jnp.sum(slots.carries.state.running)
            return ((slots.queued < self.count) | (running > leaves)) & slots.tally.has_time

        def one_round(slots: _Slots) -> tuple[_Slots, Array]:
            slots, passes = self._after_passes(slots)
            return self._refilled(self._recorded(slots)) if refills else slots, passes

        slots = lockstep.while_any(is_going, lambda slots: self._until_next_wait(slots, is_going, one_round), slots)
        if (clock := slots.tally.clock) is not None:
            slots = slots._replace(carries=slots.carries.ended(clock.left == 0, Status.MAXTIME))
        return self._recorded(slots)

    def _until_next_wait(
        self, slots: _Slots, is_going: Callable[[_Slots], Array], one_round: Callable[[_Slots], tuple[_Slots, Array]]
    ) -> _Slots:
        """A fixed number of rounds, less those that are not needed; and then a look at the clock, if one is due."""
        clock = slots.tally.clock

        def counted_round(so_far: tuple[_Slots, Array]) -> tuple[_Slots, Array]:
            slots, passes = one_round(so_far[0])
            return slots, so_far[1] + passes

        def round_if_needed(_: Array, so_far: tuple[_Slots, Array]) -> tuple[_Slots, Array]:
            is_granted = clock is None or so_far[1] < clock.left
            is_needed = lockstep.over_lanes(is_going(so_far[0]) & is_granted)
            return xp.cond(is_needed, counted_round, lambda so_far: so_far, so_far)

        rounds = self.batch.plan.rounds_per_wait
        if rounds == 1:
            slots, passes = one_round(slots)
        else:
            slots, passes = lax.fori_loop(0, rounds, round_if_needed, (slots, jnp.int32(0)))
        return slots if clock is None else slots._replace(tally=slots.tally._replace(clock=clock.after(passes)))

    def _after_passes(self, slots: _Slots) -> tuple[_Slots, Array]:
        """The passes of one round, and their number."""
        loop, plan, clock = self.batch.loop, self.batch.plan, slots.tally.clock
        is_wide = plan.schedule == "wide"
        passes: Any = plan.passes_per_round
        if clock is not None and not is_wide:
            passes = jnp.minimum(clock.left, passes)

        def run(mine: Inputs, carry: Carry) -> Carry:
            return lax.fori_loop(0, passes, lambda _, carry: loop.one_pass(mine, carry), carry)

        is_due = lockstep.at_once if is_wide else lockstep.once_many_wait
        carries = self._in_each_slot(lockstep.in_lockstep(run, is_due, plan.branch_free), slots.rows, slots.carries)
        # This is `passes` again. But unless it depends on their result, XLA may look at the clock before them.
        made = jnp.maximum(passes, jnp.max(carries.state.nfev - slots.carries.state.nfev))
        return slots._replace(carries=carries), lockstep.over_lanes(made)

    def _recorded(self, slots: _Slots) -> _Slots:
        """With every slot's run in the tally. One that has not finished will be written again."""
        outcomes = jax.vmap(functools.partial(self.batch.loop.end, self.inputs))(slots.carries)
        finished = ~slots.carries.state.running & (slots.rows < self.count)
        best = Best(jnp.where(finished, self.first + slots.rows, -1), outcomes).lowest()
        return slots._replace(tally=slots.tally.written(slots.rows, self.batch.kept(outcomes), best))

    def _refilled(self, slots: _Slots) -> _Slots:
        free = ~slots.carries.state.running
        next_rows = slots.queued + jnp.cumsum(free, dtype=jnp.int32) - 1
        taken = free & (next_rows < self.count)
        rows = jnp.where(taken, next_rows, slots.rows)
        carries = jax.vmap(xp.select)(taken, self._in_each_slot(self.batch.loop.begin, rows), slots.carries)
        return _Slots(rows, carries, slots.queued + jnp.sum(taken, dtype=jnp.int32), slots.tally)

    def _in_each_slot(self, function: Callable[..., Carry], rows: Array, *carries: Carry) -> Carry:
        """`function` of a lane's inputs, and of its carry if those are given."""
        lanes = self.first + jnp.minimum(rows, self.count - 1)
        return jax.vmap(lambda lane, *carry: function(self.batch.lane(self.inputs, lane), *carry))(lanes, *carries)
