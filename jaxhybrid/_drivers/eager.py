"""A run outside `jit`: it begins on NumPy, and moves into the compiled loop once that pays.

Either way it goes in stretches. Between them Python can call back, look at the clock and answer Ctrl-C.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxhybrid._arrays.sharding import is_on_cpu, is_on_one_device, spans_processes
from jaxhybrid._drivers import costs
from jaxhybrid._drivers.clock import Timer
from jaxhybrid._drivers.engines import Compiled, Counts, End, OnNumPy
from jaxhybrid._drivers.history import Journal
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._drivers.passes import Until
from jaxhybrid._drivers.watch import Watcher
from jaxhybrid._solver.protocol import Position
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._util.checks import MOST_COUNTED
from jaxhybrid._util.transfers import on_device_of, values_of
from jaxhybrid._util.trees import Tree, setting
from jaxhybrid._util.unofficial import is_staging

_NEVER = MOST_COUNTED
# The length of a stretch where several processes must keep in step, and so cannot ask their own clocks.
_PASSES_IN_STEP = 20


def check_jit(jit: Any) -> None:
    if jit is not None and not isinstance(jit, bool | np.bool_):
        raise TypeError(f"`jit` must be None, True or False, not {jit!r}.")


def eager_values(objective: Objective, arrays: Tree) -> Tree | None:
    """The values of these arrays, if Python can drive the work on them. None if it must be part of a program."""
    return None if is_staging() or objective.has_named_axes else values_of(arrays)


def choice(objective: Objective, arrays: Any, jit: bool | None, own_code: Any = ()) -> bool | None:
    """`jit` for an eager call, once all that settles it beforehand is taken into account."""
    spread = not (is_on_one_device(arrays) and jax.sharding.get_abstract_mesh().empty)
    if own_code or spread or objective.has_opaque_aux:  # NumPy cannot run these
        return True
    if setting("jax_disable_jit"):
        return False
    return bool(jit) if jit is not None else None if is_on_cpu(arrays) else True


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """What passes between two stretches is no result of the caller's: a NaN there is no fault, nor is a transfer."""
    with contextlib.ExitStack() as contexts:
        if not setting("jax_disable_jit"):
            for name, context in (("jax_debug_nans", jax.debug_nans), ("jax_debug_infs", jax.debug_infs)):
                contexts.enter_context(context(False) if setting(name) else contextlib.nullcontext())
        contexts.enter_context(jax.transfer_guard("allow"))
        yield


class Driver:
    """All that is kept for the eager runs of one loop."""

    def __init__(self, loop: Loop, inputs: Inputs) -> None:
        self.on_numpy, self.compiled = OnNumPy(loop), Compiled(loop)
        self.account, self.pass_cost = costs.Account(costs.of_compiling(loop, inputs)), costs.of_pass(loop, inputs)
        self.has_compiled = False
        self.pace = 1  # the passes that filled the last compiled stretch

    @staticmethod
    def of(loop: Loop, inputs: Inputs) -> "Driver":
        key = Driver, loop, jax.tree.structure(inputs.solver), inputs.limits is None
        return loop.objective.remembered(key, lambda: Driver(loop, inputs))


def solve(loop: Loop, inputs: Inputs, end: End, jit: bool | None, **watching: Any) -> Any:
    """`end` of the finished run, in JAX arrays. `inputs` are not traced, and `watching` is as for `Run.finish`."""
    with unchecked():
        run = Run(loop, inputs, choice(loop.objective, inputs, jit, loop.own_code))
        found = run.finish(end, **watching)
        return found if run.is_compiled else on_device_of(inputs, found)


class Run:
    """One run, and the way that it is being made."""

    def __init__(self, loop: Loop, inputs: Inputs, jit: bool | None) -> None:
        self.driver = driver = Driver.of(loop, inputs)
        self.may_move = jit is None
        self.is_compiled = jit or (self.may_move and driver.has_compiled and not driver.account.affords(1))
        self.in_step = bool(jit) and spans_processes(inputs)
        self.inputs, self.carry = self.engine.begin(inputs)
        self.nit = 0 if inputs.state is None else int(inputs.state.nit)
        self.nfev = 0 if inputs.state is None else int(inputs.state.nfev)
        self._charge(costs.RUN)

    @property
    def engine(self) -> OnNumPy | Compiled:
        return self.driver.compiled if self.is_compiled else self.driver.on_numpy

    def finish(
        self,
        end: End,
        watcher: Watcher | None = None,
        timer: Timer | None = None,
        iterations: int | None = None,
        journal: Journal | None = None,
    ) -> Any:
        """Run to the end, or for that many iterations."""
        each_step = watcher is not None and watcher.callback is not None
        last = _NEVER if iterations is None else min(self.nit + iterations, _NEVER)
        # Without a deadline, a stretch that turns out too long does little harm, and one stretch is quicker than many.
        passes = 1 if timer or watcher else self.driver.pace if self.is_compiled else _NEVER
        timer, status, seen = timer or Timer(None), Status.RUNNING, self.nit
        try:
            while status == Status.RUNNING:
                pause_at = seen + 1 if each_step else last
                room = _NEVER if journal is None else journal.last_with_room
                made, counts, position = self._stretch(min(pause_at, room), passes, timer)
                if journal is not None:
                    journal.take(self.carry.history, self.nit)
                done = not counts.running
                paused = done or (self.nit >= pause_at and bool(counts.is_at_iterate))
                passes = self._next_stretch(made, passes, timer)
                if not (passes or done):
                    status = Status.MAXTIME
                stepped = self.nit > seen and (paused or not passes)
                seen = self.nit if stepped else seen
                if watcher is not None and watcher(watcher.view(self.nit, position), stepped, done or not passes):
                    status = Status.STOPPED
                if done or (paused and not each_step):
                    break
        finally:
            if watcher is not None:
                watcher.close()
        carry = self.carry if journal is None else self.carry._replace(history=None)
        return self.engine.end(end, self.inputs, carry, status)

    def _stretch(self, nit: int, passes: int, timer: Timer) -> tuple[int, Counts, Position]:
        """The passes that it has made, and where they have led."""
        driver, account = self.driver, self.driver.account
        if self.may_move and not self.is_compiled:
            if affordable := account.affords(driver.pass_cost):
                passes = min(passes, affordable)
            elif driver.has_compiled or account.fits_into(timer.left):
                self.carry, self.is_compiled, passes = on_device_of(self.inputs, self.carry), True, 1
                self.inputs = on_device_of(self.inputs, self.inputs)
        until = Until(np.int32(nit), np.int32(min(self.nfev + passes, _NEVER)))
        self.carry, counts, position = self.engine.run(self.inputs, self.carry, until)
        driver.has_compiled |= self.is_compiled
        made = int(counts.nfev) - self.nfev
        self.nit = int(counts.nit)
        self.nfev = int(counts.nfev)
        self._charge(made * driver.pass_cost)
        return made, counts, position

    def _next_stretch(self, made: int, passes: int, timer: Timer) -> int:
        fitting = timer.look(max(made, 1))
        if self.in_step:
            # The first process's clock decides for all.
            agreed = int(multihost_utils.broadcast_one_to_all(np.int32(fitting))) if timer.limit < math.inf else None
            return _PASSES_IN_STEP if agreed is None else agreed
        if self.is_compiled and made == passes:
            self.driver.pace = max(fitting, 1)
        return fitting

    def _charge(self, cost: float) -> None:
        if self.may_move and not self.is_compiled:
            self.driver.account.spent += cost
