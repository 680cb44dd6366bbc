"""The two ways to make the passes of an eager run. Both begin it, run a stretch of it, and make a result of its end."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhybrid._arrays import on_numpy
from jaxhybrid._drivers import costs
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._drivers.passes import Carry, Until, is_going
from jaxhybrid._solver.protocol import Position
from jaxhybrid._tracing import cache
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._util.transfers import on_device_of, on_host
from jaxhybrid._util.unofficial import hastily_jitted

End = Callable[[Loop, Inputs, Carry], Any]  # written in `xp`, so that either way can run it


class Counts(NamedTuple):
    """What the host needs to know after a stretch."""

    nit: Any
    nfev: Any
    running: Any
    is_at_iterate: Any


Stretch = tuple[Carry, Counts, Position]


def _reported(inputs: Inputs, carry: Carry) -> Stretch:
    state = carry.state
    counts = Counts(state.nit, state.nfev, state.running, inputs.solver.is_at_iterate(state))
    return carry, counts, inputs.solver.position(state)


class OnNumPy:
    """NumPy runs the solver, and only the objective is compiled."""

    def __init__(self, loop: Loop) -> None:
        self.loop = loop
        self._evaluate = for_numpy(Objective.packed, loop.objective)
        self._multiply = for_numpy(Objective.product, loop.objective) if loop.objective.has_operator else None

    def begin(self, inputs: Inputs) -> tuple[Inputs, Carry]:
        params = on_device_of(inputs, inputs.params)
        with on_numpy():
            prepared, carry = _begin(self.loop, on_host(inputs._replace(params=[])))
        return prepared._replace(params=params), carry

    def run(self, inputs: Inputs, carry: Carry, until: Until) -> Stretch:
        loop = self.loop
        solver = inputs.solver

        def next_point(carry: Carry) -> Any:
            return loop.objective.as_seen(solver.ask(carry.state)) if is_going(solver, carry.state, until) else None

        with on_numpy():
            x = next_point(carry)
        while x is not None:
            evaluation: Any = loop.objective.unpacked(x, self._evaluate(x, inputs.params))
            if self._multiply is not None:
                with on_numpy():
                    v = solver.to_multiply(carry.state, evaluation)
                evaluation = *evaluation, np.asarray(self._multiply(x, v, inputs.params))
            with on_numpy():
                carry = loop.answered(solver, inputs.rules, carry, until, evaluation)
                x = next_point(carry)
        with on_numpy():
            return _reported(inputs, carry)

    def end(self, end: End, inputs: Inputs, carry: Carry, status: int) -> Any:
        with on_numpy():
            return _end(self.loop, end, inputs, carry, np.int32(status))


def for_numpy(function: Callable[..., Any], objective: Objective, evaluations: int = 1) -> Callable[..., Any]:
    """`function(objective, ...)`, compiled for calls from Python. It is about as dear as this many evaluations."""
    is_hasty = costs.is_cheap(objective, evaluations) and jax.default_backend() == "cpu"

    def build() -> Callable[..., Any]:
        program = functools.partial(function, objective)
        return hastily_jitted(program) if is_hasty else jax.jit(program)

    return cache.ALONE.get((objective, function), build) if objective.kept else build()


class Compiled:
    """The `while_loop` makes the passes. Nothing is compiled until it is called."""

    def __init__(self, loop: Loop) -> None:
        self._begin = jax.jit(functools.partial(_begin, loop))
        self._stretch = jax.jit(functools.partial(_stretch, loop))
        self._end = jax.jit(functools.partial(_end, loop), static_argnums=0)

    def begin(self, inputs: Inputs) -> tuple[Inputs, Carry]:
        prepared, carry = self._begin(inputs)
        # NumPy arrays would be transferred again for each stretch.
        return prepared._replace(params=on_device_of(inputs, inputs.params)), carry

    def run(self, inputs: Inputs, carry: Carry, until: Until) -> Stretch:
        carry, counts, position = self._stretch(inputs, carry, until)
        return carry, on_host(counts), position

    def end(self, end: End, inputs: Inputs, carry: Carry, status: int) -> Any:
        return self._end(end, inputs._replace(params=[]), carry, np.int32(status))


def _begin(loop: Loop, inputs: Inputs) -> tuple[Inputs, Carry]:
    """What the passes need of the inputs, and the first state. So one compiled loop serves every kind of start."""
    prepared = loop.prepare(inputs)
    return Inputs(None, [], prepared.solver, rules=prepared.rules), loop.begin(prepared)


def _stretch(loop: Loop, inputs: Inputs, carry: Carry, until: Until) -> Stretch:
    return _reported(inputs, loop.as_one_kernel(loop.run, inputs)(inputs, carry, until))


def _end(loop: Loop, end: End, inputs: Inputs, carry: Carry, status: Any) -> Any:
    return end(loop, inputs, carry.ended(True, status))
