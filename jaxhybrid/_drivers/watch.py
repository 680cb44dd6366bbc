"""Callbacks, progress bars and time limits: the loop runs in stretches, and the host looks in between."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jaxhybrid._arrays import lockstep, on_numpy
from jaxhybrid._drivers.bar import Bar
from jaxhybrid._drivers.clock import Clock
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._drivers.passes import Carry, Until, is_going
from jaxhybrid._formats.records import stored
from jaxhybrid._solver.protocol import Position
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.layout import conjugate
from jaxhybrid._util.checks import require_cpu_backend
from jaxhybrid._util.trees import has_tracer, is_local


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


class Watcher:
    """The host's side: it reports, and answers whether to stop."""

    def __init__(self, loop: Loop, callback: Callback | None, progress: bool, carried: Sequence[Any] = ()) -> None:
        # What is traced has no value on the host.
        self.layout = loop.objective.layout.holding(None if has_tracer(array) else array for array in carried)
        self.dtype = loop.objective.outputs[0].dtype
        self.callback, self.bar = callback, Bar("it") if progress else None

    def view(self, nit: Any, position: Position) -> tuple[Any, ...]:
        """What it needs to be sent."""
        vectors = (None, None) if self.callback is None else (position.x, position.g)
        return nit, position.fun, position.gnorm, *vectors

    def __call__(self, view: tuple[Any, ...], stepped: Any, last: Any) -> np.bool_:
        nit, fun, gnorm, x, g = view
        stop = False
        if self.callback is not None and stepped:
            value, jac = np.asarray(fun).astype(self.dtype)[()], conjugate(self._leaves(g))
            iterate = Iterate(self.layout.tree(self._leaves(x)), value, self.layout.tree(jac, carry=False), int(nit))
            stop = bool(self.callback(iterate))
        if self.bar is not None:
            self.bar.show(nit, fun, gnorm, last=stop or bool(last))
        return np.bool_(stop)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()

    def _leaves(self, flat: Any) -> list[Any]:
        if not is_local(flat):
            return self.layout.unravel(flat)
        with on_numpy():
            return self.layout.unravel(np.array(flat))


def watched(loop: Loop, inputs: Inputs, watcher: Watcher | None, clock: Clock | None) -> tuple[Carry, Clock | None]:
    """A whole run inside a program, which calls the host after each iteration, or as the clock says."""
    each_step = watcher is not None and watcher.callback is not None

    def stretch(inputs: Inputs, carry: Carry, clock: Clock | None, nit: Array) -> tuple[Carry, Clock | None, Array]:
        """`nit` is the last iteration that the callback has seen."""
        nfev, iteration = carry.state.nfev, Until(nit + 1 if each_step else None)
        until = iteration if clock is None else iteration._replace(nfev=nfev + clock.left)
        carry = (loop.run if lockstep.is_active() else loop.as_one_kernel(loop.run, inputs))(inputs, carry, until)
        if clock is not None:
            clock = clock.after(lockstep.over_lanes(carry.state.nfev - nfev))
            carry = carry.ended(clock.left == 0, Status.MAXTIME)
        if watcher is None:
            return carry, clock, nit
        require_cpu_backend()
        state = carry.state
        stepped = (state.nit > nit) & ~is_going(inputs.solver, state, iteration)
        view = watcher.view(state.nit, inputs.solver.position(state))
        stop = io_callback(watcher, jax.ShapeDtypeStruct((), jnp.bool_), view, stepped, ~state.running)
        return carry.ended(stop, Status.STOPPED), clock, jnp.where(stepped, state.nit, nit)

    def run(inputs: Inputs, clock: Clock | None) -> tuple[Carry, Clock | None]:
        carry = loop.begin(inputs)
        start = (carry if clock is None else carry.ended(clock.left == 0, Status.MAXTIME)), clock, carry.state.nit
        return lockstep.while_any(lambda now: now[0].state.running, lambda now: stretch(inputs, *now), start)[:2]

    # Under `vmap` the lanes take turns, so that each reports its run in one piece; unless that would hide the caller.
    in_turn = watcher is not None and not loop.objective.needs_caller
    return (jax.custom_batching.sequential_vmap(run) if in_turn else run)(inputs, clock)
