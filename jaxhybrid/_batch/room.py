"""How many lanes fit into memory at once, going by the solver's arrays, the objective's, and the device."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import Any

import jax

from jaxhybrid._drivers.loop import Loop
from jaxhybrid._solver.protocol import AnySolver
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._util.checks import device_memory

# The lanes in flight get this share of the device, which also holds the data, the results and the caller's own arrays.
_SHARE_OF_DEVICE = 1 / 4
# They get no more than this on any device. Moving it takes an H100 a millisecond, several times a pass's fixed cost.
_MOST_BYTES = 2**31
# Beside H and the history, a solver's state holds about this many vectors and scalars.
_VECTORS_IN_A_STATE = 24
_SCALARS_IN_A_STATE = 60
# A pass reads one state and writes another, and a refill makes a third.
_STATES_IN_FLIGHT = 3


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lanes_that_fit(bytes_each: int) -> int:
    """At least one."""
    budget = min(_SHARE_OF_DEVICE * device_memory(), _MOST_BYTES)
    return max(int(budget / max(bytes_each, 1)), 1)


def sizes_are_known(objective: Objective, params: Sequence[Any], lanes: Any) -> bool:
    """They are not if one is symbolic, as it may be in `jax.export`."""
    shapes = [(lanes,), *objective.layout.shapes, *(jax.typeof(param).shape for param in params)]
    return all(isinstance(size, int) for shape in shapes for size in shape)


def evaluation_bytes(objective: Objective, params: Sequence[Any], per_lane: Sequence[bool]) -> int:
    """What one lane's evaluation takes, with its own data. A parameter that is `per_lane` has a leading axis."""
    own = [param for param, is_own in zip(params, per_lane, strict=True) if is_own]
    own_shapes = {param.shape[1:] for param in own} | set(objective.layout.shapes)
    shapes = {jax.typeof(param).shape for param, is_own in zip(params, per_lane, strict=True) if not is_own}
    data = sum(param.size // len(param) * param.dtype.itemsize for param in own)
    return data + objective.bytes_per_lane(frozenset(shapes - own_shapes))


@dataclasses.dataclass(frozen=True)
class Room:
    """The memory of one batch's lanes. Nothing is worked out until it is needed."""

    loop: Loop
    solver: AnySolver
    params: Sequence[Any]
    per_lane: Sequence[bool]
    lanes: Any

    @functools.cached_property
    def is_known(self) -> bool:
        return sizes_are_known(self.loop.objective, self.params, self.lanes)

    @functools.cached_property
    def solve_bytes(self) -> int:
        """What a lane takes while it is being solved."""
        return _STATES_IN_FLIGHT * self._state_bytes + evaluation_bytes(self.loop.objective, self.params, self.per_lane)

    @property
    def solves(self) -> int:
        return lanes_that_fit(self.solve_bytes)

    @property
    def solves_on_a_core(self) -> int:
        return lanes_that_fit(cores() * self.solve_bytes)

    @property
    def paused_searches_on_a_core(self) -> int:
        """Each holds the outcome of its best solve, which is smaller than a state."""
        return lanes_that_fit(cores() * self._state_bytes)

    @property
    def _state_bytes(self) -> int:
        loop, n = self.loop, self.loop.objective.layout.size
        entries = loop.stored_entries(self.solver) + _VECTORS_IN_A_STATE * n + _SCALARS_IN_A_STATE
        return (entries + loop.history_entries) * loop.objective.dtype.itemsize
