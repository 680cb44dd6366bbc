"""The usual pass of the line-search solver, as a pure transition. It knows no method by name."""

import functools
from collections.abc import Callable
from math import inf, nan
from typing import Any

from jax import Array

from jaxhybrid._arrays import dot, norm, norm_and_dots, xp
from jaxhybrid._formats.migrations import FORMAT
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.descent import bounds
from jaxhybrid._solver.descent.preconditioning import with_preconditioner_checked
from jaxhybrid._solver.descent.restart import between_searches, rule_of
from jaxhybrid._solver.descent.state import Findings, Phase, Point, Progress, State, search_along, with_product
from jaxhybrid._solver.descent.unbounded import with_fall_marked
from jaxhybrid._solver.status import Status
from jaxhybrid.curvature._model import Pair
from jaxhybrid.curvature._preconditioned import Preconditioned
from jaxhybrid.directions import Step
from jaxhybrid.linesearch._search import Sample, Search

# A gradient that grows by this factor within this many iterations shows that the run began beside a saddle.
_SURGE, _EARLY = 10, 5

Accept = Callable[[State, Point], State]
Retry = Callable[[State], State]
Choose = Callable[[State, Point, Array, Accept, Retry], State]


def initial_state(
    method: Method, x: Array, aux: Any = None, H: Any = None, limits: tuple[Array, Array] | None = None
) -> State:
    """The state that asks for its first evaluation, at x. `aux` gives the types of the auxiliary output."""
    box = None if limits is None else bounds.Bounds.around(x, *limits)
    x = bounds.clipped(box, x)
    zero, unknown, zeros, count = xp.zeros((), x.dtype), xp.full((), inf, x.dtype), xp.zeros_like(x), xp.int32(0)
    Pg = zeros if isinstance(method.model, Preconditioned) else None
    state = State(
        **Point(x, fun=unknown, g=zeros, gnorm=unknown, aux=aux, bounds=box, Pg=Pg)._asdict(),
        H=method.model.init(x) if H is None else H,
        Hg=zeros,
        d=zeros,
        d_prev=zeros,
        g_prev=zeros,
        alpha=zero,
        search=Search.begin(zero, zero, zero, zero),
        findings=Findings.at_start(x),
        marks=Progress.at_start(x, zero, zero),
        phase=xp.int32(Phase.START if H is None else Phase.WARM_START),
        nit=count,
        nfev=count,
        status=xp.code(box is not None and box.is_empty, Status.INVALID_BOUNDS, Status.RUNNING),
        format=xp.int32(FORMAT),
    )
    return state._replace(check=rule_of(method.stopping).scratch(state))


def next_point(state: State) -> Array:
    """Where the objective is to be evaluated next."""
    return bounds.clipped(state.bounds, state.x + state.search.t * state.d)


def advance(
    method: Method,
    state: State,
    x: Array,
    fun: Array,
    g: Array,
    aux: Any = None,
    Pg: Array | None = None,
    choose: Choose | None = None,
) -> State:
    """The state after one evaluation. x is `next_point(state)`, rounded as the objective saw it.

    `choose` counts the evaluation, and accepts or retries. Lanes in lockstep have their own way to do that.
    """
    point, trial = _evaluated(method, state, x, fun, g, aux)
    point = point._replace(Pg=Pg)
    searching, nudging = state.is_in(Phase.SEARCH, Phase.SECOND_SEARCH), state.is_in(Phase.NUDGE)
    noise = method.stopping.noise * abs(state.fun)

    def retry(state: State) -> State:
        search, failed = method.search.retry(state.search, trial, noise)
        if Pg is None:  # a preconditioned step crosses thousands of kinks, and one to the first would teach H nothing
            search = bounds.kink_first(state.bounds, search)
        phase = xp.code((searching & failed) | nudging, Phase.STALLED, state.phase)
        inside = rule_of(method.stopping).LOOKS_INSIDE_BOUNDS
        box = bounds.clear_of_nan(state.bounds, state.x, x, fun, g) if inside else state.bounds
        return state._replace(search=xp.select(searching, search, state.search), phase=phase, bounds=box)

    accepted = searching & _acceptable(method, state, trial, point.gnorm, noise)
    accepted = accepted | (nudging & (trial.f < state.fun + noise))
    accepted &= (trial.f <= state.marks.f0) | state.is_away
    state = (choose or _chosen)(state, point, accepted, functools.partial(_accept, method), retry)

    stalled = state.is_in(Phase.STALLED)
    running = state.running
    usual = state.is_in(Phase.SEARCH, Phase.SECOND_SEARCH)
    ready = xp.quorum(stalled & running, usual & running, state.nfev)  # a batch checks its lanes together
    rare = running & ~(usual | (stalled & ~ready))
    state = xp.seldom(rare, lambda state: between_searches(method, state, point, ready), state)
    return within_budget(method, with_preconditioner_checked(state))


def _evaluated(method: Method, state: State, x: Array, fun: Array, g: Array, aux: Any) -> tuple[Point, Sample]:
    """An evaluation as a point to move to, and as a sample along the search."""
    # The slope also tells whether x is finite, which spares a pass over it.
    d, box = xp.where(xp.isfinite(x), state.d, nan), state.bounds
    if box is None:
        gnorm, slope = norm_and_dots(g, d)
    else:
        # No check looks inside a bound during a second opinion's solve, so there each slope is believed.
        box = box._replace(g=g, inset=box.inset & ~state.is_away)
        # A slope that is NaN on a bound holds its unknown there, if that is fixed or a check will look inside.
        held = box.held(x, g)
        if not rule_of(method.stopping).LOOKS_INSIDE_BOUNDS:
            held &= ~xp.isnan(g) | box.fixed
        slope = dot(bounds.along_path(box, x, xp.where(held & xp.isnan(g), 0, g), state.d, state.search.t), d)
        g = xp.where(held, 0, g)
        gnorm = norm(g)
    finite = xp.isfinite(fun) & xp.isfinite(gnorm) & ~xp.isnan(slope)
    point = Point(x, fun, g, gnorm=xp.where(finite, gnorm, nan), aux=aux, bounds=box)
    return point, Sample(state.search.t, xp.where(finite, fun, nan), slope)


def _chosen(state: State, point: Point, accepted: Array, accept: Accept, retry: Retry) -> State:
    return xp.cond(accepted, lambda state: accept(state, point), retry, state._replace(nfev=state.nfev + 1))


def within_budget(method: Method, state: State) -> State:
    """End a run that has met `gtol` or used up a budget."""
    stop, status, running = method.stopping, state.status, state.running
    assert stop.maxiter is not None and stop.maxfev is not None, "`tailor` sets the budgets"
    status = xp.code(running & (state.nfev >= stop.maxfev), Status.MAXFEV, status)
    # The check may still confirm the last iteration that the budget allows.
    last = (state.nit >= stop.maxiter) & state.is_in(Phase.SEARCH, Phase.SECOND_SEARCH, Phase.NUDGE) & ~state.is_away
    status = xp.code(running & last, Status.MAXITER, status)
    return rule_of(stop).after_pass(method, state._replace(status=status))


def _acceptable(method: Method, state: State, trial: Sample, gnorm: Array, noise: Array) -> Array:
    search = state.search
    accepted = method.search.accepts(*bounds.as_seen_on_path(state.bounds, search, trial), noise) & (
        search.start.slope < 0
    )
    if not method.safeguarded:
        return accepted | (search.settling & (trial.f < state.fun))
    # A search that gives up must gain some share of its promise or of f, or a run could creep along a wall for ever.
    least = method.stopping.eps**0.5 * xp.minimum(-search.start.slope, abs(state.fun))
    accepted |= search.settling & (trial.f < state.fun - least)
    return accepted | rule_of(method.stopping).takes(method, state, trial, gnorm)


def _accept(method: Method, state: State, point: Point) -> State:
    """Move to the point that the search found, unless the direction rule wants a second search."""
    veto = method.direction.veto(state.g, _confined_Hg(state), point.g)
    if veto is None:
        return _move(method, state, point)
    refused, d = veto[0], bounds.confined(state.bounds, state.x, veto[1])
    slope = dot(state.g, d)
    t = method.search.first_step(slope, state.fun - point.fun, state.search.t)
    second = search_along(method, state, d, slope, t, Phase.SECOND_SEARCH)
    refused &= state.is_in(Phase.SEARCH) & (slope < 0) & (state.nit > 0)
    return xp.cond(refused, lambda _: second, lambda state: _move(method, state, point), state)


def _move(method: Method, state: State, point: Point) -> State:
    """One iteration's end: update H, turn to the next direction, and look for signs of a stall."""
    stop = method.stopping
    g = point.g
    x_before = state.x
    s = point.x - state.x
    decrease = state.fun - point.fun
    alpha = state.search.t
    H, Hg = method.model.update(
        state.H, Pair(s, y=g - state.g, g=g, g_prev=state.g, Hg_prev=state.Hg), **with_product(point, point.Pg)
    )
    is_iteration = ~state.is_away  # a step of a second opinion is none
    nit = state.nit + xp.code(is_iteration, 1, 0)
    state = state._replace(**point._asdict(), H=H, Hg=Hg, d_prev=state.d, g_prev=state.g, alpha=alpha, nit=nit)

    d = method.direction(Step(g, state.g_prev, state.d_prev, alpha), _confined_Hg(state))
    d = bounds.confined(state.bounds, state.x, d)
    slope = dot(g, d)
    # A decrease that is lost in the rounding of f says nothing about the next step.
    telling = decrease > stop.noise * abs(state.fun)
    t = method.search.first_step(slope, xp.where(telling, decrease, 0), alpha)
    state, stalled = rule_of(stop).after_step(method, search_along(method, state, d, slope, t, Phase.SEARCH))

    uphill = ~((slope < 0) & (slope > -inf))
    status = state.status
    if method.safeguarded:
        stalled |= uphill
    else:
        status = xp.code(uphill & (state.gnorm > 0), Status.UPHILL, status)
    if stop.ftol is not None:
        status = xp.code(is_iteration & (abs(decrease) <= stop.ftol * abs(state.fun)), Status.SMALL_DECREASE, status)
    if stop.xtol is not None:
        status = xp.code(is_iteration & (norm(s) <= stop.xtol), Status.SMALL_STEP, status)
    state = with_fall_marked(
        stop, state._replace(phase=xp.code(stalled, Phase.STALLED, state.phase), status=status), x_before
    )
    return _rescaled_after_surge(state) if method.safeguarded and method.model.is_dense else state


def _confined_Hg(state: State) -> Array:
    """The held entries of Hĝ can be 1e10 times the others, and would swamp a term that is bounded by its norm."""
    return state.Hg if state.bounds is None else -bounds.confined(state.bounds, state.x, -state.Hg)


def _rescaled_after_surge(state: State) -> State:
    """Beside a saddle the first gradient is no measure of the others, and has made a dense H far too large."""
    surged = (state.nit <= _EARLY) & (state.gnorm > _SURGE * state.marks.gnorm0) & ~state.is_away
    marks = state.marks._replace(gnorm0=xp.where(surged, state.gnorm, state.marks.gnorm0))
    return state._replace(marks=marks, phase=xp.code(surged, Phase.DESCEND, state.phase))
