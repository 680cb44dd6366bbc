"""A whole batch inside one compiled program, as under a caller's `jit`."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._batch.schedules import Batch, Best
from jaxhybrid._drivers.bar import Bar
from jaxhybrid._drivers.loop import Inputs, Outcome
from jaxhybrid._util.algebra import norm

_UPDATES_OF_A_BAR = 20


def in_program(batch: Batch, inputs: Inputs, progress: bool) -> tuple[Outcome, Best]:
    """Inside one compiled program; in parts, if a bar is to be updated between them."""
    lanes = len(inputs.start)
    if not progress:
        return batch.run(inputs, 0, lanes, lanes)
    capacity, bar = -(-lanes // _UPDATES_OF_A_BAR), Bar("run", lanes)

    def part(best: Best, first: Array) -> tuple[Best, Outcome]:
        count = jnp.minimum(capacity, lanes - first)
        runs, found = batch.run(inputs, first, count, capacity)
        best = best.or_better(found)
        show = lambda done, fun, gnorm: bar.show(done, fun, gnorm, last=done == lanes)  # noqa: E731
        jax.debug.callback(show, first + count, best.outcome.fun, norm(best.outcome.g))
        return best, runs

    best, runs = lax.scan(part, batch.blanks(inputs, 0)[1], jnp.arange(0, lanes, capacity, dtype=jnp.int32))
    return jax.tree.map(lambda a: a.reshape(len(a) * capacity, *a.shape[2:])[:lanes], runs), best
