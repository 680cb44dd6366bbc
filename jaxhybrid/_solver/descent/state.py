"""The state of a run: arrays in named tuples, so that any checkpointing tool can store it."""

import enum
from math import inf
from typing import Any, NamedTuple

from jax import Array

from jaxhybrid._arrays import Number, any_of, norm, xp
from jaxhybrid._formats.records import stored
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.descent.bounds import Bounds, with_kink
from jaxhybrid._solver.descent.scratch import Check
from jaxhybrid._solver.moves import first_sizes
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid._solver.terms import Terms
from jaxhybrid.curvature._preconditioned import Product
from jaxhybrid.linesearch import Search

# An unknown keeps this share of its start as its size, until a survey has measured that.
_SHARE_OF_START = 0.01


class Phase(enum.IntEnum):
    """What the next evaluation is for. docs/appendix/architecture.md has the table of transitions."""

    SEARCH = 0  # a trial of the line search
    SECOND_SEARCH = 1  # the same, after the direction rule's veto
    START = 2  # x0
    WARM_START = 3  # x0, with a given H
    NUDGE = 4  # a point that the stopping rule has chosen, which is taken unless it is higher
    SURVEY = 5  # a short move of every unknown, which shows their sizes and the noise of f
    DEPART = 6  # the start of a solve for a second opinion
    PROBE = 7  # a short move that gives one product with the Hessian
    SCOUT = 8  # a long move, to where the Hessian cannot see

    # These ask for no evaluation. They pass within one transition, except that a stalled lane may wait for others.
    STALLED = 9
    NEXT_PROBE = 10
    NEXT_RAY = 11
    VERDICT = 12  # the run ends with its last verdict, unless that needs a second opinion
    DESCEND = 13  # begin a search along −Hg, with an H that is scaled to this gradient
    RESTART = 14  # begin a search as the stopping rule advises
    NEXT_SIDE = 15  # of a second opinion


class Point(NamedTuple):
    """One evaluation of the objective."""

    x: Array
    fun: Array
    g: Array
    gnorm: Array  # NaN if anything here is not finite
    aux: Any
    bounds: Bounds | None
    Pg: Array | None = None  # with a preconditioner P, its product with g; during a probe, with the residual


@stored
class Progress(NamedTuple):
    """What later points are measured against."""

    x0: Array
    f0: Array  # no iterate is higher
    gnorm0: Array  # the ‖g‖ that the first H was scaled to; inf if H was given
    f: Array  # f, ‖g‖ and the counts when the run last made progress
    gnorm: Array
    nit: Array
    nfev: Array
    f_stall: Array  # the lowest f and ‖g‖ at any earlier stall
    gnorm_stall: Array
    stalls: Array
    strides: Array  # long steps in a row that have promised little
    quiet_until: Array  # before this many evaluations, the hope of being done is no reason for another check
    f_fall: Array  # f and the largest |x| where f last fell by a share of its whole drop
    extent_fall: Array

    @staticmethod
    def at_start(x: Array, f: Array, gnorm: Array) -> "Progress":
        never = xp.full_like(f, inf)
        count = xp.int32(0)
        return Progress(
            x0=x,
            f0=f,
            gnorm0=gnorm,
            f=f,
            gnorm=gnorm,
            nit=count,
            nfev=count,
            f_stall=never,
            gnorm_stall=never,
            stalls=count,
            strides=count,
            quiet_until=count,
            f_fall=f,
            extent_fall=xp.zeros_like(f),
        )

    @property
    def was_given_H(self) -> Array:
        return self.gnorm0 == inf


@stored
class Findings(NamedTuple):
    """What a run without a `gtol` keeps from one check to the next. The vectors have an entry for each unknown."""

    least_sizes: Array  # its size is this or |x|, whichever is larger
    units: Array  # their squares are a rough diagonal of the inverse Hessian
    travel: Array  # the sum of the squares of its steps, each as a share of its size
    responds: Array  # f would change more than weakly if it moved by its size
    move: Array  # how far a second opinion would move it; all zero if the verdict needs none
    is_unexplored: Array  # the run has never moved in some direction
    begins_short: Array  # that opinion would try short moves first
    noise: Array  # of f
    variation: Array  # by how much the curvature would change f, if every unknown moved by its size
    cancels: Array  # the effects of the unknowns' moves have all but cancelled
    asymptote: Array
    remaining: Array  # the decrease of f that is estimated to be left
    reason: Array  # the verdict

    @staticmethod
    def at_start(x: Array) -> "Findings":
        zeros = xp.zeros_like(x)
        zero = xp.zeros((), x.dtype)
        return Findings(
            least_sizes=_SHARE_OF_START * first_sizes(x),
            units=zeros,
            travel=zeros,
            responds=zeros == 0,
            move=zeros,
            is_unexplored=xp.bool_(False),
            begins_short=xp.bool_(False),
            noise=zero,
            variation=zero,
            cancels=xp.bool_(False),
            asymptote=xp.bool_(False),
            remaining=zero,
            reason=xp.int32(Reason.UNKNOWN),
        )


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
    findings: Findings
    marks: Progress
    phase: Array
    nit: Array
    nfev: Array
    status: Array
    format: Array
    bounds: Bounds | None = None  # with these, `g` and `gnorm` are those of the projected gradient
    check: Any = None  # a `Check` inside the loop of a run without a `gtol`. A caller's state has none
    terms: Terms | None = None  # only a caller's state has them
    first_units: Array | None = None  # of the unknowns, where a search knows them: they shape the first step
    Pg: Array | None = None  # with a preconditioner P, its product with g

    @property
    def done(self) -> Array:
        return self.status != int(Status.RUNNING)

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    @property
    def sizes(self) -> Array:
        """Of the unknowns."""
        return xp.maximum(abs(self.x), self.findings.least_sizes)

    @property
    def drop(self) -> Array:
        """How far f has fallen from the start."""
        return self.marks.f0 - self.fun

    @property
    def whole_g(self) -> Array:
        return self.g if self.bounds is None else self.bounds.g

    @property
    def point(self) -> Point:
        return Point(self.x, self.fun, self.g, self.gnorm, self.aux, self.bounds, self.Pg)

    @property
    def is_away(self) -> Array:
        """Whether its point is that of a second opinion's solve, which no caller may see."""
        return xp.bool_(False) if self.check is None else self.check.opinion.is_away

    def at_home(self) -> "State":
        """With the run's last iterate as its point."""
        if self.check is None:
            return self
        return self._replace(**xp.select(self.is_away, self.check.opinion.home, self.point)._asdict())

    def is_in(self, *phases: Phase) -> Array:
        return xp.is_among(self.phase, phases)

    def with_findings(self, **changes: Any) -> "State":
        return self._replace(findings=self.findings._replace(**changes))

    def with_marks(self, **changes: Any) -> "State":
        return self._replace(marks=self.marks._replace(**changes))

    def with_check(self, **parts: Any) -> "State":
        check: Check = self.check
        return self._replace(check=check._replace(**parts))


def search_along(method: Method, state: State, d: Array, slope: Array, t: Number, phase: Phase | Array) -> State:
    """Begin a search from the current point, with the first trial t."""
    t_max = method.search.t_max
    if method.stopping.max_step is not None:  # the whole way of a second opinion may become one step
        t_max = xp.minimum(t_max, (method.stopping.max_step - norm(state.x - state.at_home().x)) / norm(d))
    search = Search.begin(state.fun, slope, t, t_max)
    return state._replace(d=d, search=search, phase=xp.int32(phase), bounds=with_kink(state.bounds, state.x, d))


def with_product(at: State | Point, Pv: Array | None) -> dict[str, Any]:
    """The keyword by which a preconditioned model gets Pv. No other model takes it."""
    if Pv is None:
        return {}
    is_confined = xp.bool_(False) if at.bounds is None else any_of(at.bounds.held(at.x, at.bounds.g))
    return {"given": Product(Pv, is_confined)}


def look_at(state: State, d: Array, t: Number, phase: Phase | Array) -> State:
    """Ask for an evaluation at x + td, with x staying put."""
    search = state.search._replace(t=xp.asarray(t, state.fun.dtype))
    return state._replace(d=d, search=search, phase=xp.int32(phase))
