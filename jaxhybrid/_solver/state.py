"""The state of a run: arrays in named tuples, so that any checkpointing tool can store it."""

import enum
from math import inf
from typing import Any, NamedTuple

from jax import Array

from jaxhybrid._arrays import Number, at_most, norm, xp
from jaxhybrid._formats.records import stored
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.bounds import Bounds, with_kink
from jaxhybrid._solver.status import Status
from jaxhybrid.linesearch import Search

# An unknown keeps this share of its start as its size, until a survey has measured that.
_SHARE_OF_START = 0.01
# An exponential tail keeps about this share of what its slope promises over the distance that it has come.
_FADING = 0.03


class Phase(enum.IntEnum):
    """What the next evaluation is for. docs/architecture.md has the table of transitions."""

    SEARCH = 0  # a trial of the line search
    SECOND_SEARCH = 1  # the same, after the direction rule's veto
    START = 2  # x0
    WARM_START = 3  # x0, with a given H
    NUDGE = 4  # a point that the stopping rule has chosen, which is taken unless it is higher
    SURVEY = 5  # a short move of every unknown, which shows their sizes and the noise of f
    PROBE = 7  # a short move that gives one product with the Hessian
    SCOUT = 8  # a long move, to where the Hessian cannot see

    # These ask for no evaluation. They pass within one transition, except that a stalled lane may wait for others.
    STALLED = 9
    NEXT_PROBE = 10
    NEXT_RAY = 11
    VERDICT = 12
    DESCEND = 13  # begin a search along −Hg, with an H that is scaled to this gradient
    RESTART = 14  # begin a search as the stopping rule advises


class Ray(enum.IntEnum):
    """Where the scouts look, in this order. Each odd one is the opposite of the one before."""

    IDLE = 0  # the unknowns that f hardly depends on: downhill, or towards zero if they have no slope
    IDLE_BEHIND = 1
    SOFT = 2  # where H is largest, away from the start
    SOFT_BEHIND = 3

    @staticmethod
    def is_behind(ray: Array) -> Array:
        return (ray & 1) == 1


class Point(NamedTuple):
    """One evaluation of the objective."""

    x: Array
    fun: Array
    g: Array
    gnorm: Array  # NaN if anything here is not finite
    aux: Any
    bounds: Bounds | None


@stored
class Progress(NamedTuple):
    """What later points are measured against."""

    x0: Array
    f0: Array  # no accepted point is higher
    gnorm0: Array  # the ‖g‖ that the first H was scaled to; inf if H was given
    f: Array  # f and ‖g‖ when the run last made progress, and the counts then
    gnorm: Array
    nit: Array
    nfev: Array
    f_stall: Array  # the lowest f and ‖g‖ at any earlier stall
    gnorm_stall: Array
    stalls: Array
    strides: Array  # long steps in a row that have promised little
    quiet_until: Array  # before this many evaluations, the hope of being done is no reason for another check

    @staticmethod
    def at_start(x: Array, f: Array, gnorm: Array) -> "Progress":
        never, count = xp.full_like(f, inf), xp.int32(0)
        stalls = {"f_stall": never, "gnorm_stall": never, "stalls": count, "strides": count, "quiet_until": count}
        return Progress(x0=x, f0=f, gnorm0=gnorm, f=f, gnorm=gnorm, nit=count, nfev=count, **stalls)


def first_sizes(x0: Array) -> Array:
    """All that is known of the unknowns' sizes at the start. A zero counts as one."""
    return xp.where(x0 == 0, 1, abs(x0))


@stored
class Check(NamedTuple):
    """What has been found out about the point where a run without a `gtol` last stalled."""

    # From the survey
    least_sizes: Array  # an unknown's size is this or |x|, whichever is larger
    lengths: Array  # how far a probe may move each unknown
    units: Array  # the squares of these are a rough diagonal of the inverse Hessian
    freedom: Array  # how far each might yet have to go; zero if the probes leave it alone
    stakes: Array  # by how much each would change f over its size
    cancels: Array  # the effects of their moves have all but cancelled
    noise: Array  # of f
    variation: Array  # by how much the curvature would change f, if every unknown moved by its size
    error: Array  # of the trapezoid rule, in a survey that is being repeated
    wrong: Array  # f has a slope that the gradient lacks
    steepest: Array  # the most that the gradient at any point of this check could change f, over one size
    # From the probes
    z: Array  # Newton's step so far
    r: Array  # the gradient of the quadratic model there
    turn: Array  # the last probe's change of the gradient, over its curvature
    gain: Array  # the decrease of the model at z
    flat_gain: Array  # the most that the slope promises along a flat direction
    left: Array  # the smallest bound so far on what r could add to it
    flats: Array  # how many probes found no minimum within one size
    # From the scouts
    ray: Array
    level_at: Array  # the farthest look along this ray where f was level, and the nearest where it was not
    higher_at: Array
    rise: Array  # of f a whole size ahead, if that counts as level; else inf
    asymptote: Array
    looks: Array  # the evaluations in this phase, or on this ray; below zero while probes across a symmetry are owed
    reason: Array  # the verdict

    @property
    def remaining(self) -> Array:
        """The decrease of f that is estimated to be left."""
        flat = xp.minimum(self.flat_gain, self.left)
        return self.gain + xp.where(self.asymptote, _FADING * flat, flat)

    @staticmethod
    def at_start(x: Array) -> "Check":
        zeros, zero, no, count = xp.zeros_like(x), xp.zeros((), x.dtype), xp.bool_(False), xp.int32(0)
        fields = dict.fromkeys(Check._fields, zero) | dict.fromkeys(("lengths", "units", "freedom", "stakes"), zeros)
        fields |= dict.fromkeys(("cancels", "wrong", "asymptote"), no) | {"looks": count, "reason": count}
        return Check(**fields | {"least_sizes": _SHARE_OF_START * first_sizes(x), "r": zeros}).before_probes()

    def before_probes(self) -> "Check":
        zeros, zero, unknown = xp.zeros_like(self.r), xp.zeros_like(self.gain), xp.full_like(self.gain, inf)
        check = self._replace(z=zeros, turn=zeros, gain=zero, flat_gain=zero, left=unknown, flats=xp.int32(0))
        return check._replace(steepest=zero, ray=xp.int32(-1), rise=unknown)


class Advice(NamedTuple):
    """How to go on after a stall: a search along d, with a first trial of 1."""

    d: Array
    slope: Array
    phase: Array
    diagonal: Array  # of a fresh H
    keeps_H: Array


@stored
class State(NamedTuple):
    """Everything that a run carries from one evaluation to the next.

    `x`, `fun`, `aux`, `nit`, `nfev`, `status` and `done` are for callers; `init` and `step` give `x` as the
    caller's pytree. The other vectors are flat.
    """

    x: Any
    fun: Array
    g: Array
    gnorm: Array
    aux: Any
    H: Any
    Hg: Array
    d: Array  # the next evaluation is at x + search.t · d
    d_prev: Array
    g_prev: Array
    alpha: Array  # the last step was alpha · d_prev
    search: Search
    check: Check
    marks: Progress
    phase: Array
    nit: Array
    nfev: Array
    status: Array
    format: Array
    bounds: Bounds | None = None  # with these, `g` and `gnorm` are those of the projected gradient

    @property
    def done(self) -> Array:
        return self.status != int(Status.RUNNING)

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    @property
    def sizes(self) -> Array:
        """Of the unknowns."""
        return xp.maximum(abs(self.x), self.check.least_sizes)

    @property
    def drop(self) -> Array:
        """How far f has fallen from the start."""
        return self.marks.f0 - self.fun

    @property
    def whole_g(self) -> Array:
        return self.g if self.bounds is None else self.bounds.g

    def is_in(self, *phases: Phase) -> Array:
        return xp.is_among(self.phase, phases)


def search_along(method: Method, state: State, d: Array, slope: Array, t: Number, phase: Phase | Array) -> State:
    """Begin a search from the current point, with the first trial t."""
    t_max = method.search.t_max
    if method.stopping.max_step is not None:
        t_max = xp.minimum(t_max, method.stopping.max_step / norm(d))
    search, bounds = Search.begin(state.fun, slope, t, t_max), with_kink(state.bounds, state.x, d)
    return state._replace(d=d, search=search, phase=xp.int32(phase), bounds=bounds)


def within_reach(stop: Stopping, state: State) -> State:
    """A scout goes no further than `max_step`, since the run may follow it."""
    if stop.max_step is None:
        return state
    t = xp.where(state.is_in(Phase.SCOUT), at_most(stop.max_step / norm(state.d), state.search.t), state.search.t)
    return state._replace(search=state.search._replace(t=t))


def look_at(state: State, d: Array, t: Number, phase: Phase | Array, **found: Any) -> State:
    """Ask for an evaluation at x + td, with x staying put. `found` are fields of the check."""
    search = state.search._replace(t=xp.asarray(t, state.fun.dtype))
    return state._replace(d=d, search=search, phase=xp.int32(phase), check=state.check._replace(**found))
