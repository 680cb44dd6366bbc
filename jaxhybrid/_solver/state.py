"""The state of a run: arrays in named tuples, so that any checkpointing tool can store it."""

import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._formats.records import stored
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.bounds import Bounds, with_kink
from jaxhybrid._solver.status import Status
from jaxhybrid._util.algebra import Number, norm
from jaxhybrid.linesearch import Search


class Phase(enum.IntEnum):
    """What the next evaluation is for. docs/architecture.md has the table of transitions."""

    SEARCH = 0  # a trial of the line search
    SECOND_SEARCH = 1  # the same, after the direction rule's veto
    START = 2  # x0
    WARM_START = 3  # x0, with a given H
    NUDGE = 4  # a point a few units of rounding away, which is taken unless it is higher
    SURVEY = 5  # a short move of every unknown, which shows their scales and the noise of f
    MIRROR = 6  # the opposite move, which tells noise from a wrong gradient
    PROBE = 7  # a short move that gives one product with the Hessian
    SCOUT = 8  # a long move, to where the Hessian cannot see

    # These pass within one transition, and ask for no evaluation.
    STALLED = 9
    NEXT_PROBE = 10
    NEXT_RAY = 11
    VERDICT = 12
    DESCEND = 13  # begin a search along −Hg, with an H that is scaled to this gradient
    RESTART = 14  # begin a search along d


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
    quiet_until: Array  # before this many evaluations, the hope of being done is no reason for another check
    fallback: Array  # the status to end with if the run stalls again with nothing gained


@stored
class Check(NamedTuple):
    """What has been found out about the point where a run without a `gtol` has stalled."""

    # From the survey
    lengths: Array  # how far a probe may move each unknown
    units: Array  # the squares of these are a rough diagonal of the inverse Hessian
    idle: Array  # the unknowns that f hardly depends on here
    noise: Array  # of f
    unexplained: Array  # the change of f in the survey that the gradient does not explain
    misleading: Array  # the mirror image of the survey showed that to be a slope, which the gradient lacks
    variation: Array  # by how much the curvature would change f if every unknown moved by its size
    steepest: Array  # the largest Σ|gᵢ|·sizeᵢ at any point of this check
    # From the probes
    z: Array  # the Newton step so far
    r: Array  # the gradient of the quadratic model there
    turn: Array  # the last probe's change of the gradient, over its curvature
    gain: Array  # the decrease of the model at z
    least: Array  # the smallest bound so far on what r could add to it
    bends: Array  # how many probes found no minimum within reach
    # From the scouts
    ray: Array
    level_ahead: Array  # f stays level along the first ray of this pair
    level_at: Array  # the farthest trial on this ray where f was level, and the nearest where it was higher
    higher_at: Array
    f_doubted: Array  # the value at a trial that is being repeated; else inf
    lower: Array  # they have found lower ground, at z
    soft_is_level: Array  # f stays level a whole size along the softest direction
    dissolves: Array  # further along the run's way, f is nothing but rounding errors
    asymptote: Array
    looks: Array  # the evaluations in this phase, or on this ray

    @staticmethod
    def blank(zeros: Array) -> "Check":
        zero, count, no = jnp.zeros((), zeros.dtype), jnp.int32(0), jnp.bool_(False)
        survey, probes = (
            (zeros, zeros, zeros > 0, zero, zero, no, zero, zero),
            (zeros, zeros, zeros, zero, zero + jnp.inf, count),
        )
        return Check(*survey, *probes, count - 1, no, zero, zero, zero, no, no, no, no, count)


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
    def whole_g(self) -> Array:
        return self.g if self.bounds is None else self.bounds.g

    def is_in(self, *phases: Phase) -> Array:
        return functools.reduce(jnp.logical_or, [self.phase == int(phase) for phase in phases])


def where_code(condition: Array | bool, if_true: Array | int, if_false: Array | int) -> Array:
    """`jnp.where` for the integer codes of `Status` and `Phase`."""
    return jnp.where(condition, jnp.int32(if_true), jnp.int32(if_false))


def search_along(method: Method, state: State, d: Array, slope: Array, t: Number, phase: Phase | Array) -> State:
    """Begin a search from the current point, with the first trial t."""
    t_max = method.search.t_max
    if method.stopping.max_step is not None:
        t_max = jnp.minimum(t_max, method.stopping.max_step / norm(d))
    search, bounds = Search.begin(state.fun, slope, t, t_max), with_kink(state.bounds, state.x, d)
    return state._replace(d=d, search=search, phase=jnp.int32(phase), bounds=bounds)


def look_at(state: State, d: Array, t: Number, phase: Phase | Array, **found: Any) -> State:
    """Ask for an evaluation at x + td, with x staying put. `found` are fields of the check."""
    search = state.search._replace(t=jnp.asarray(t, state.fun.dtype))
    return state._replace(d=d, search=search, phase=jnp.int32(phase), check=state.check._replace(**found))
