"""A batch of lanes, and what it has found so far."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import at_most, floats_of, xp
from jaxhybrid._batch.hopping import Hopper
from jaxhybrid._batch.plan import Plan
from jaxhybrid._drivers.clock import Clock
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._drivers.watch import Callback, Watcher, watched
from jaxhybrid._solver.protocol import Outcome
from jaxhybrid._solver.status import Status


class Best(NamedTuple):
    """The lowest run so far, and feasible if any is: the only one that keeps its H."""

    lane: Any
    outcome: Outcome

    @property
    def rank(self) -> Array:
        status = self.outcome.status
        never_began = (status >= int(Status.NONFINITE_X)) & (status <= int(Status.NONFINITE_GRADIENT))
        never_began |= status == int(Status.INVALID_BOUNDS)
        value = self.outcome.fun
        most = floats_of(value.dtype).max
        if (standing := self.outcome.standing) is not None:
            # Infeasible runs come after all others, in the order of their violations.
            place = xp.log(xp.clip(standing.violation, floats_of(value.dtype).tiny, most)) / math.log(most)
            value = xp.where(standing.is_feasible, value, most / 4 * (2 + at_most(place, 1)))
        value = xp.where(never_began, most, value)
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

    def written(self, rows: Array, runs: Outcome, best: Best) -> "Tally":
        """With these runs in these rows, of which no two are the same; and with that best, if it is better."""
        every = jax.tree.map(lambda old, new: old.at[rows].set(new, unique_indices=True), self.runs, runs)
        return Tally(every, self.best.or_better(best), self.clock)

    @property
    def has_time(self) -> Array | bool:
        return self.clock is None or self.clock.left > 0


@dataclasses.dataclass(frozen=True)
class Batch:
    """The static half of a batch. Its starts have a leading axis, and so have the parameters marked in `per_lane`."""

    loop: Loop
    per_lane: tuple[bool, ...]
    plan: Plan
    keep_H: bool = False
    callback: Callback | None = None
    hopper: Hopper | None = None  # with one, each lane is a whole search
    own_limits: bool = False  # the limits have a leading axis too

    def lane(self, inputs: Inputs, i: Array) -> Inputs:
        """Lane i's share of prepared inputs."""
        hops = inputs.hops and inputs.hops._replace(lane=inputs.hops.lane + i)
        return self.with_own(inputs, lambda array: _row(array, i))._replace(hops=hops)

    def with_own(self, inputs: Inputs, function: Callable[[Any], Any]) -> Inputs:
        """With `function` applied to each array that has a row for each lane."""
        params = [function(p) if per_lane else p for p, per_lane in zip(inputs.params, self.per_lane, strict=True)]
        limits = jax.tree.map(function, inputs.limits) if self.own_limits else inputs.limits
        return inputs._replace(start=jax.tree.map(function, inputs.start), params=params, limits=limits)

    def blanks(self, inputs: Inputs, capacity: int) -> tuple[Outcome, Best]:
        """Zeros in the place of that many runs, and of their best."""
        one = jax.eval_shape(lambda: self.loop.unbegun(self.lane(inputs, jnp.int32(0))))
        runs = jax.tree.map(lambda a: jnp.zeros((capacity, *a.shape), a.dtype), self.kept(one))
        return runs, Best(jnp.int32(-1), jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), one))

    def kept(self, outcome: Outcome) -> Outcome:
        """What `runs` holds of it."""
        return outcome if self.keep_H else outcome._replace(H=None)

    def solve(self, inputs: Inputs, clock: Clock | None, alone: bool = False) -> tuple[Outcome, Clock | None]:
        """One lane; `alone`, as a kernel of its own."""
        if self.hopper is not None and inputs.hops is not None:
            return self.hopper.in_program(inputs, self.solve, clock)
        if self.callback is None and clock is None:
            # No kernel can draw random numbers, so in a search each solve is one by itself.
            alone = alone or (self.hopper is not None and self.plan.schedule == "sequential")
            solve = self.loop.as_one_kernel(self.loop.solve, inputs, many_solves=True) if alone else self.loop.solve
            return solve(inputs), None
        carry, clock = watched(self.loop, inputs, self.callback and Watcher(self.loop, self.callback, False), clock)
        return self.loop.end(inputs, carry), clock

    @property
    def shares_time(self) -> bool:
        """Whether its lanes are searches that hop in turns, so that a time limit leaves none out."""
        return self.plan.schedule == "sequential" and self.plan.width > 1


def _row(array: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(array, i, keepdims=False)
