"""Callbacks and progress bars: the loop runs in stretches, and the host looks at the state between them."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from jaxhybrid._drivers.bar import Bar, next_stretch
from jaxhybrid._drivers.loop import Carry, Inputs, Loop
from jaxhybrid._formats.records import stored
from jaxhybrid._solver.state import where_code
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.layout import conjugate
from jaxhybrid._util.trees import is_traced


@stored
class Iterate(NamedTuple):
    """What a callback gets after each accepted step."""

    x: Any
    fun: Any
    jac: Any
    nit: Any


Callback = Callable[[Iterate], Any]


def check_callback(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of one `Iterate`, not {callback!r}.")


class _Watcher:
    """The host's side: it reports, and answers whether to stop and how many iterations to run next."""

    def __init__(self, loop: Loop, callback: Callback | None, progress: bool) -> None:
        self.layout, self.callback = loop.objective.layout, callback
        self.bar = Bar("it") if progress else None
        self.looked = time.perf_counter()

    def __call__(self, view: Any) -> tuple[np.bool_, np.int32]:
        steps, nit, fun, gnorm, done, x, jac = jax.tree.map(np.asarray, view)
        stop, stretch = False, 1
        if self.callback is None:
            stretch = next_stretch(int(steps), time.perf_counter() - self.looked)
            self.looked = time.perf_counter()
        elif steps:
            stop = bool(
                self.callback(Iterate(self.layout.tree(x), fun[()], self.layout.tree(jac, carry=False), int(nit)))
            )
        if self.bar is not None:
            self.bar.show(nit, fun, gnorm, last=stop or bool(done))
        return np.bool_(stop), np.int32(stretch)


def watched(loop: Loop, inputs: Inputs, carry: Carry, callback: Callback | None, progress: bool) -> Carry:
    """Run to the end under the host's eye: from Python if possible, else by host callbacks in the program."""
    watcher = _Watcher(loop, callback, progress)
    stretch = loop.objective.compiled(_stretch, loop, callback is not None)

    if not is_traced((inputs, carry)):
        stop: Any = False
        steps = np.int32(1)
        try:
            while not (stop or np.asarray(carry.state.status) != Status.RUNNING):
                carry, view = stretch(inputs, carry, steps)
                stop, steps = watcher(view)
        finally:
            if watcher.bar is not None:
                watcher.bar.close()
        return _stopped(carry, stop)

    def look(inputs: Inputs, both: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, view = stretch(inputs, *both)
        answer = jax.ShapeDtypeStruct((), jnp.bool_), jax.ShapeDtypeStruct((), jnp.int32)
        stop, steps = io_callback(watcher, answer, view)
        return _stopped(carry, stop), steps

    # Under `vmap` the lanes take turns: a host callback cannot run in a loop whose lanes end at different times.
    @jax.custom_batching.sequential_vmap
    def run(inputs: Inputs, carry: Carry) -> Carry:
        return lax.while_loop(lambda both: ~both[0].state.done, lambda both: look(inputs, both), (carry, jnp.int32(1)))[
            0
        ]

    return run(inputs, carry)


def _stretch(loop: Loop, with_vectors: bool, inputs: Inputs, carry: Carry, steps: Array) -> tuple[Carry, Any]:
    nit = carry.state.nit
    carry = loop.as_one_kernel(loop.run, inputs)(inputs, carry, nit + steps)
    state, layout = carry.state, loop.objective.layout
    vectors = (layout.unravel(state.x), conjugate(layout.unravel(state.whole_g))) if with_vectors else (None, None)
    fun = state.fun.astype(loop.objective.outputs[0].dtype)
    return carry, (state.nit - nit, state.nit, fun, state.gnorm, state.done, *vectors)


def _stopped(carry: Carry, stop: Any) -> Carry:
    state = carry.state
    return carry._replace(state=state._replace(status=where_code(stop & ~state.done, Status.STOPPED, state.status)))
