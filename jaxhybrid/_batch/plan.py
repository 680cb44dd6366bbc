"""Choosing how the lanes of a batch take turns, and how many are in flight."""

import math
from typing import Literal, NamedTuple

from jaxhybrid._batch.room import Room
from jaxhybrid._drivers.loop import Loop
from jaxhybrid._solver.protocol import AnySolver

Schedule = Literal["sequential", "pool", "wide", "vmap"]

# A CPU's pool stays in its cache with this many entries of H, and gains nothing from more lanes than this.
_CPU_POOL_ENTRIES = 2**16
_CPU_POOL_LANES = 128
# With fewer lanes than this, a CPU is quicker on one at a time.
_FEWEST_IN_A_CPU_POOL = 8

# The numbers of the wide pool are reckoned from programs compiled for an H100, and not timed on one.
# Starting a kernel takes as long as moving about 7 MB, and a kernel moves about 100 bytes of a small lane. So up to
# this many lanes a wider pool is nearly free.
_WIDEST = 2**16
# When the queue is empty a pool drains, with more and more idle slots. This many lanes to a slot make up for that.
_LANES_PER_SLOT = 8
# But a pool of fewer bytes than this would leave the device idle, however long the queue is.
_LEAST_BYTES = 2**24
# The stragglers move to a pool this many times as narrow. Of 8, 16 and 32, that idles least on dim Gaussian spots.
_NARROWING = 16
# A pool of fewer bytes than this is no slower than a narrow one, which would be another loop to compile.
_WORTH_NARROWING = 2**22
_PASSES_PER_WAIT = 32
# With more entries of H than this, a dense H has an opening, and the rare phases cost more than skipping them does.
_BRANCH_FREE_ENTRIES = 29**2

# A lane that has finished idles until the end of its round. Refilling costs about one pass of the solver, so rounds
# are this long, unless their evaluations would take more operations than this.
_PASSES_PER_ROUND = 8
_FLOPS_PER_ROUND = 2**28


class Plan(NamedTuple):
    """A schedule and its numbers."""

    schedule: Schedule
    width: int = 1  # the most lanes that have begun and not ended
    narrow: int = 0  # the width of a wide pool's second stage, if it has one
    passes_per_round: int = 1  # between two refills of a pool
    rounds_per_wait: int = 1  # between two waits for the host
    branch_free: bool = False  # whether every pass computes the rare phases too

    @property
    def takes_all_lanes(self) -> bool:
        """Whether one program is to get the whole batch, and not a thread's share of it."""
        return self.schedule in ("wide", "vmap")


def for_solves(loop: Loop, solver: AnySolver, room: Room, lanes: int, asked: Schedule | None, on_cpu: bool) -> Plan:
    """The schedule that was `asked` for; or else the fastest for this device, problem and batch."""
    if asked == "sequential" or (asked is None and _suits_one_at_a_time(loop, solver, on_cpu)):
        return Plan("sequential")
    if asked == "vmap" or not room.is_known:
        return Plan("vmap", lanes)
    if asked == "wide" or not on_cpu:
        return _wide_pool(loop, solver, room, lanes)
    in_cache = _CPU_POOL_ENTRIES // max(loop.stored_entries(solver), 1)
    width = max(min(in_cache, _CPU_POOL_LANES, room.solves_on_a_core), 1)
    if asked is None and min(width, lanes) < _FEWEST_IN_A_CPU_POOL:
        return Plan("sequential")
    return Plan("pool", width, passes_per_round=_passes_per_round(loop, width))


def for_searches(solves: Plan, room: Room, lanes: int, asked: Schedule | None, shares_time: bool) -> Plan:
    """For lanes that each make many solves, which no pool can hold. `solves` is the plan for lanes that make one."""
    if solves.takes_all_lanes:
        return Plan("vmap", lanes if asked == "vmap" or not room.is_known else min(lanes, room.solves))
    return Plan("sequential", min(lanes, room.paused_searches_on_a_core) if shares_time else 1)


def _suits_one_at_a_time(loop: Loop, solver: AnySolver, on_cpu: bool) -> bool:
    if loop.objective.has_refs:  # each evaluation may read what the last one wrote
        return True
    # LAPACK works on one matrix after another in any case.
    return on_cpu and (loop.is_small(solver) or loop.objective.calls_lapack)


def _wide_pool(loop: Loop, solver: AnySolver, room: Room, lanes: int) -> Plan:
    wanted = max(lanes // _LANES_PER_SLOT, _LEAST_BYTES // room.solve_bytes, _NARROWING)
    width = min(wanted, lanes, _WIDEST, room.solves)
    narrow = width // _NARROWING if width * room.solve_bytes >= _WORTH_NARROWING else 0
    passes = _passes_per_round(loop, width)
    return Plan(
        "wide",
        width,
        narrow,
        passes_per_round=passes,
        rounds_per_wait=math.ceil(_PASSES_PER_WAIT / passes),
        branch_free=loop.stored_entries(solver) <= _BRANCH_FREE_ENTRIES,
    )


def _passes_per_round(loop: Loop, width: int) -> int:
    if loop.objective.calls_host:  # whose cost no program shows
        return 1
    affordable = int(_FLOPS_PER_ROUND / max(width * loop.objective.flops, 1))
    return max(min(affordable, _PASSES_PER_ROUND), 1)
