"""One run, from its prepared call to its result: eagerly, or as part of the caller's program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxhybrid._api.call import flat_history, flat_result, refuse_long_history
from jaxhybrid._arrays import on_numpy
from jaxhybrid._drivers import eager
from jaxhybrid._drivers.clock import Clock, Timer
from jaxhybrid._drivers.history import Journal
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._drivers.passes import Carry
from jaxhybrid._drivers.watch import Watcher, watched
from jaxhybrid._sensitivity.implicit import with_derivatives
from jaxhybrid._solver.protocol import AnySolver, Outcome
from jaxhybrid._util.transfers import on_device_of
from jaxhybrid._util.trees import has_tracer
from jaxhybrid._util.unofficial import is_batched

Report = Callable[[Loop, Any, Outcome], Any]  # of the solver and its outcome; written in `xp`


def solve(
    loop: Loop,
    inputs: Inputs,
    jit: bool | None,
    watcher: Watcher | None = None,
    max_time: Any = None,
    report: Report = flat_result,
) -> Any:
    """What `report` makes of the run, with derivatives if the inputs are being differentiated."""
    values = eager.eager_values(loop.objective, inputs)
    if values is not None:
        return _eagerly(loop, inputs, values, jit, watcher, None if max_time is None else Timer(max_time), report)
    refuse_long_history(loop)
    if watcher is None and max_time is None:
        many_solves = any(map(is_batched, jax.tree.leaves(inputs)))
        return loop.objective.compiled(_solve, loop, report, many_solves)(inputs)
    is_paced = max_time is not None or (watcher is not None and watcher.callback is None)
    prepared = loop.prepare(inputs)
    carry, _ = watched(loop, prepared, watcher, Clock.of(Timer(max_time), 1) if is_paced else None)
    return _differentiable(loop, report, inputs, loop.end(prepared, carry), prepared.solver)


def _eagerly(
    loop: Loop,
    inputs: Inputs,
    values: Inputs,
    jit: bool | None,
    watcher: Watcher | None,
    timer: Timer | None,
    report: Report,
) -> Any:
    """`values` are those of the inputs, which an eager `grad` may be working on."""
    objective = loop.objective
    journal = None
    if loop.rows:
        first = 0 if values.state is None else int(values.state.nit)
        journal = Journal(objective.layout.size, loop.record_x, first, float(loop.padding))
        loop = dataclasses.replace(loop, rows=journal.rows)
    end = Loop.end if has_tracer(inputs) else _Reported(report)
    result = eager.solve(loop, values, end, jit, watcher=watcher, timer=timer, journal=journal)
    if has_tracer(inputs):
        result = objective.compiled(_differentiable, loop, report)(inputs, result)
    if journal is None:
        return result
    with on_numpy():
        history = flat_history(objective, journal.whole())
    with eager.unchecked():
        return dataclasses.replace(result, history=on_device_of(values, history))


@dataclasses.dataclass(frozen=True)
class _Reported:
    """The end of an eager run. Two with the same report are equal, and so compile once."""

    report: Report

    def __call__(self, loop: Loop, inputs: Inputs, carry: Carry) -> Any:
        return self.report(loop, inputs.solver, loop.end(inputs, carry))


def _solve(loop: Loop, report: Report, many_solves: bool, inputs: Inputs) -> Any:
    prepared = loop.prepare(inputs)
    outcome = loop.as_one_kernel(loop.solve, prepared, many_solves)(prepared)
    return _differentiable(loop, report, inputs, outcome, prepared.solver)


def _differentiable(
    loop: Loop, report: Report, inputs: Inputs, outcome: Outcome, prepared: AnySolver | None = None
) -> Any:
    solver = prepared or loop.solver_of(inputs)
    return report(
        loop, solver, with_derivatives(loop.objective, inputs.params, outcome, inputs.limits, loop.inexact_derivatives)
    )
