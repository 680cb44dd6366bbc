"""How many passes may run before the host looks again: for a time limit, a progress bar, and Ctrl-C."""

import itertools
import math
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhybrid._util.checks import require, require_cpu_backend

_SECONDS_PER_STRETCH = 0.1
# A program can hold only numbers, so each timer has one, by which it can be told to give up.
_NUMBERS = itertools.count()
_ABANDONED: set[float] = set()


def check_max_time(max_time: Any) -> None:
    if isinstance(max_time, jax.core.Tracer):
        raise TypeError("`max_time` must be a Python number, not a traced value.")
    require("max_time", max_time, lambda v: v >= 0, "a number of seconds that is not negative")


def next_stretch(work: int, seconds: float, left: float = math.inf) -> int:
    """How much work fills the time to the next look, given how long the last stretch took and the seconds `left`."""
    fitting = work * min(_SECONDS_PER_STRETCH, left) / max(seconds, 1e-9)
    return int(max(min(fitting, 10 * work, 2**30), 1))


class Timer:
    """The host's side of a time limit. It starts at the first look, so compiling does not count."""

    def __init__(self, limit: Any, deadline: float = math.nan, looked: float = math.nan, number: Any = None) -> None:
        self.limit, self.deadline, self.looked = math.inf if limit is None else float(limit), deadline, looked
        self.number = next(_NUMBERS) if number is None else number

    @property
    def left(self) -> float:
        """In seconds."""
        if self.number in _ABANDONED:
            return 0.0
        return self.limit if math.isnan(self.deadline) else self.deadline - time.perf_counter()

    def abandon(self) -> None:
        """Nobody waits for the result, so a program that is still running ends at its next look."""
        _ABANDONED.add(self.number)

    def start(self) -> None:
        if math.isnan(self.deadline):
            self.deadline = time.perf_counter() + self.limit

    def look(self, passes: int) -> int:
        """After this many passes: how many to run next. Zero once the time is up."""
        self.start()
        before, self.looked, left = self.looked, time.perf_counter(), self.left
        return 0 if left <= 0 else 1 if math.isnan(before) else next_stretch(passes, self.looked - before, left)


class Clock(NamedTuple):
    """A `Timer` inside a compiled program, which calls the host when the passes that it was granted are used up."""

    timer: Any  # the bits of its four numbers, which float32 could not hold
    granted: Any
    left: Any  # of those passes; zero once the time is up

    @staticmethod
    def of(timer: Timer, passes: int) -> "Clock":
        bits = np.array([timer.limit, timer.deadline, timer.looked, timer.number]).view(np.uint32)
        return Clock(bits, np.int32(passes), np.int32(passes))

    def after(self, passes: Array | int) -> "Clock":
        require_cpu_backend()
        clock = self._replace(left=jnp.maximum(self.left - passes, 0))
        due = (clock.left == 0) & (self.left > 0)
        # `vmap` refuses an `io_callback` in a branch. Each look gets the result of the last, so none can be merged.
        return lax.cond(due, lambda clock: jax.pure_callback(_look, clock, clock), lambda clock: clock, clock)


def _look(clock: Clock) -> Clock:
    timer = Timer(*np.array(clock.timer).view(np.float64))
    return Clock.of(timer, timer.look(int(clock.granted)))
