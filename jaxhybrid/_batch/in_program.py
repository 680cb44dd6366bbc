"""A whole batch inside one compiled program, as under a caller's `jit`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import norm
from jaxhybrid._batch import schedules
from jaxhybrid._batch.batch import Batch, Best
from jaxhybrid._drivers.bar import Bar
from jaxhybrid._drivers.clock import Clock
from jaxhybrid._drivers.loop import Inputs
from jaxhybrid._solver.protocol import Outcome
from jaxhybrid._util.checks import require_cpu_backend

_UPDATES_OF_A_BAR = 20


def in_program(batch: Batch, progress: bool, inputs: Inputs, clock: Clock | None) -> tuple[Outcome, Best]:
    """Inside one compiled program; in parts, if a bar is to be updated between them."""
    lanes = len(inputs.start)
    if not progress:
        return schedules.run(batch, inputs, 0, lanes, lanes, clock)[:2]
    require_cpu_backend()
    capacity = -(-lanes // _UPDATES_OF_A_BAR)
    if batch.hopper is not None and clock is not None:  # a later part would get none of the time
        capacity = lanes
    bar = Bar("run", lanes)

    def part(so_far: tuple[Best, Clock | None], first: Array) -> tuple[Any, Outcome]:
        best, clock = so_far
        count = jnp.minimum(capacity, lanes - first)
        runs, found, clock = schedules.run(batch, inputs, first, count, capacity, clock)
        best = best.or_better(found)
        show = lambda done, fun, gnorm: bar.show(done, fun, gnorm, last=done == lanes)  # noqa: E731
        jax.debug.callback(show, first + count, best.outcome.fun, norm(best.outcome.g))
        return (best, clock), runs

    (best, _), runs = lax.scan(
        part, (batch.blanks(inputs, 0)[1], clock), jnp.arange(0, lanes, capacity, dtype=jnp.int32)
    )
    return jax.tree.map(lambda a: a.reshape(len(a) * capacity, *a.shape[2:])[:lanes], runs), best
