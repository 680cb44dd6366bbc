"""The solver as a pure transition. It never calls the objective and knows no method by name.

A driver repeats two lines:

    x = next_point(state)
    state = advance(method, state, x, f(x), ∇f(x))
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxhybrid._formats.migrations import FORMAT
from jaxhybrid._methods.method import Method
from jaxhybrid._solver import bounds, progress, scales
from jaxhybrid._solver.restart import between_searches, with_care
from jaxhybrid._solver.state import Check, Phase, Point, State, search_along, where_code
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing import lockstep
from jaxhybrid._tracing.sharding import cond, zeros_like
from jaxhybrid._util.algebra import any_of, computed_once, dot, never_copied, norm, norm_and_dots
from jaxhybrid._util.trees import select
from jaxhybrid.curvature._model import Pair
from jaxhybrid.directions import Step
from jaxhybrid.linesearch._search import Sample, Search

# A gradient that grows by this factor within this many iterations shows that the run began beside a saddle.
_SURGE, _EARLY = 10, 5
# Where f is noisy, a search extends a step only up to this share of x.
_CAREFUL = 0.15


def initial_state(
    method: Method, x: Array, aux: Any = None, H: Any = None, limits: tuple[Array, Array] | None = None
) -> State:
    """The state that asks for its first evaluation, at x. `aux` gives the types of the auxiliary output."""
    box = None if limits is None else bounds.Bounds.around(x, *limits)
    x = bounds.clipped(box, x)
    zero, zeros, count = jnp.zeros((), x.dtype), zeros_like(x), jnp.int32(0)
    return State(
        **Point(x, zero + jnp.inf, zeros, zero + jnp.inf, aux, box)._asdict(),
        H=method.model.init(x) if H is None else H,
        Hg=zeros,
        d=zeros,
        d_prev=zeros,
        g_prev=zeros,
        alpha=zero,
        search=Search.begin(zero, zero, zero, zero),
        check=Check.blank(zeros),
        marks=progress.at_start(x, zero, zero),
        phase=jnp.int32(Phase.START if H is None else Phase.WARM_START),
        nit=count,
        nfev=count,
        status=where_code(box is not None and box.is_empty, Status.INVALID_BOUNDS, Status.RUNNING),
        format=jnp.int32(FORMAT),
    )


def resume(method: Method, state: State, limits: tuple[Array, Array] | None = None) -> State:
    """Reopen a run that a budget or a callback ended, under the budgets of `method`."""
    paused = jnp.isin(state.status, jnp.int32([Status.MAXITER, Status.MAXFEV, Status.STOPPED]))
    reopened = within_budget(method, state._replace(status=where_code(paused, Status.RUNNING, state.status)))
    state = select(state.nfev > 0, reopened, state)
    if limits is None or state.bounds is None:
        return state
    other = any_of((limits[0] != state.bounds.lower) | (limits[1] != state.bounds.upper))
    return state._replace(status=where_code(other, Status.INVALID_BOUNDS, state.status))


def next_point(state: State) -> Array:
    """Where the objective is to be evaluated next."""
    return bounds.clipped(state.bounds, state.x + state.search.t * state.d)


def advance(method: Method, state: State, x: Array, fun: Array, g: Array, aux: Any = None) -> State:
    """The state after one evaluation. x is `next_point(state)`, rounded as the objective saw it."""
    point, trial = _evaluated(state, x, fun, g, aux)
    stop, searching, nudging = method.stopping, state.is_in(Phase.SEARCH, Phase.SECOND_SEARCH), state.is_in(Phase.NUDGE)
    noise, in_noise = stop.noise * jnp.abs(state.fun), jnp.bool_(False)
    watchful = stop.gtol is None and method.safeguarded
    if watchful:
        noise = jnp.maximum(noise, scales.visible(stop, state))
        noise, in_noise = computed_once((noise, progress.has_met_noise(stop, state, trial, noise)))

    def retry(state: State) -> State:
        search, failed = method.search.retry(state.search, trial, noise)
        search = bounds.kink_first(state.bounds, search)
        if watchful:
            failed |= in_noise | progress.is_futile(stop, state, search)
        phase = where_code((searching & failed) | nudging, Phase.STALLED, state.phase)
        return state._replace(search=select(searching, search, state.search), phase=phase)

    accepted = searching & ~in_noise & _acceptable(method, state, trial, point.gnorm, noise)
    accepted = (accepted | (nudging & (trial.f < state.fun + noise))) & (trial.f <= state.marks.f0)
    if lockstep.is_active():
        state = _in_lockstep(method, state, point, accepted, retry)
    else:
        state = cond(accepted, lambda state: _accept(method, state, point), retry, state._replace(nfev=state.nfev + 1))
    rare = ~state.is_in(Phase.SEARCH, Phase.SECOND_SEARCH) & ~state.done
    return within_budget(method, lockstep.if_any(rare, lambda state: between_searches(method, state, point), state))


def _evaluated(state: State, x: Array, fun: Array, g: Array, aux: Any) -> tuple[Point, Sample]:
    """An evaluation as a point to move to, and as a sample along the search."""
    # Two copies of the formula of f could round differently, and a tie would then pass for a decrease.
    fun = never_copied(fun)
    # The slope also tells whether x is finite, which spares a pass over it.
    d, box = jnp.where(jnp.isfinite(x), state.d, jnp.nan), state.bounds
    if box is None:
        gnorm, slope = norm_and_dots(g, d)
    else:
        checking = state.is_in(Phase.SURVEY, Phase.MIRROR, Phase.PROBE, Phase.SCOUT)
        slope = dot(bounds.along_path(box, x, g, state.d, state.search.t), d)
        box, g = box._replace(g=g), jnp.where(jnp.where(checking, box.free, ~box.held(x, g)), g, 0)
        gnorm = norm(g)
    finite = jnp.isfinite(fun) & jnp.isfinite(gnorm) & ~jnp.isnan(slope)
    point = Point(x, fun, g, jnp.where(finite, gnorm, jnp.nan), aux, box)
    return point, Sample(state.search.t, jnp.where(finite, fun, jnp.nan), slope)


def _in_lockstep(method: Method, state: State, point: Point, accepted: Array, retry: Callable[[State], State]) -> State:
    """Both outcomes of a trial, in every lane. One that stays makes a step of zero, so that H needs no select."""
    running, here = ~state.done, Point(*(getattr(state, name) for name in Point._fields))
    state = state._replace(nfev=state.nfev + running.astype(jnp.int32))
    stayed = select(running, retry(state), state)
    point = select(accepted & running, point, here)
    moved = _accept(method, state, point)
    return select(accepted & running, moved, stayed._replace(H=moved.H))


def within_budget(method: Method, state: State) -> State:
    """End a run that has met `gtol` or used up a budget."""
    stop, status = method.stopping, state.status
    assert stop.maxiter is not None and stop.maxfev is not None, "`fit` sets the budgets"
    status = where_code(~state.done & (state.nfev >= stop.maxfev), Status.MAXFEV, status)
    # The check may still confirm the last iteration that the budget allows.
    last = (state.nit >= stop.maxiter) & state.is_in(Phase.SEARCH, Phase.SECOND_SEARCH, Phase.NUDGE)
    status = where_code(~state.done & last, Status.MAXITER, status)
    if stop.gtol is not None:
        status = where_code(state.gnorm <= stop.gtol, Status.CONVERGED, status)
    return state._replace(status=status)


def _acceptable(method: Method, state: State, trial: Sample, gnorm: Array, noise: Array) -> Array:
    search, gtol = state.search, method.stopping.gtol
    accepted = method.search.accepts(*bounds.as_seen_on_path(state.bounds, search, trial), noise) & (
        search.start.slope < 0
    )
    accepted |= search.settling & (trial.f < state.fun)
    if method.safeguarded:
        # Within the rounding of f one point is as low as another, so take any that meets the tolerance.
        as_low = (trial.f <= state.fun + noise) & (-trial.t * search.start.slope <= noise)
        accepted |= as_low & (gnorm <= (0 if gtol is None else gtol))
    return accepted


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
    return cond(refused, lambda _: second, lambda state: _move(method, state, point), state)


def _move(method: Method, state: State, point: Point) -> State:
    """One iteration's end: update H, turn to the next direction, and look for signs of a stall."""
    stop, g = method.stopping, point.g
    s, decrease, alpha = point.x - state.x, state.fun - point.fun, state.search.t
    H, Hg = method.model.update(state.H, Pair(s, g - state.g, g, state.g, state.Hg))
    state = state._replace(
        **point._asdict(), H=H, Hg=Hg, d_prev=state.d, g_prev=state.g, alpha=alpha, nit=state.nit + 1
    )
    state = state._replace(marks=progress.after_step(stop, state))

    d = method.direction(Step(g, state.g_prev, state.d_prev, alpha), _confined_Hg(state))
    d = bounds.confined(state.bounds, state.x, d)
    slope = dot(g, d)
    # A decrease that is lost in the rounding of f says nothing about the next step.
    telling = decrease > stop.noise * jnp.abs(state.fun)
    t = method.search.first_step(slope, jnp.where(telling, decrease, 0), alpha)
    unit_step = scales.relative(state, d) if stop.gtol is None else None
    if unit_step is not None and method.safeguarded:  # and a fresh H may be far too large
        t = jnp.where(telling, t, jnp.fmin(t, 1 / unit_step))
    state = search_along(method, state, d, slope, t, Phase.SEARCH)

    uphill = ~((slope < 0) & (slope > -jnp.inf))
    stalled = (uphill | progress.is_out_of_patience(stop, state)) if method.safeguarded else False
    status = state.status if method.safeguarded else where_code(uphill & (state.gnorm > 0), Status.UPHILL, state.status)
    if unit_step is not None:
        state = with_care(method, state, jnp.maximum(state.search.t, _CAREFUL / unit_step))
        stalled |= progress.seems_done(stop, state, state.search.t * unit_step)
    if stop.ftol is not None:
        status = where_code(jnp.abs(decrease) <= stop.ftol * jnp.abs(state.fun), Status.SMALL_DECREASE, status)
    if stop.xtol is not None:
        status = where_code(norm(s) <= stop.xtol, Status.SMALL_STEP, status)
    state = state._replace(phase=where_code(stalled, Phase.STALLED, state.phase), status=status)
    return _rescaled_after_surge(state) if method.safeguarded and method.model.is_dense else state


def _confined_Hg(state: State) -> Array:
    """The held entries of Hĝ can be 1e10 times the others, and would swamp a term that is bounded by its norm."""
    return state.Hg if state.bounds is None else -bounds.confined(state.bounds, state.x, -state.Hg)


def _rescaled_after_surge(state: State) -> State:
    """Beside a saddle the first gradient is no measure of the others, and has made a dense H far too large."""
    surged = (state.nit <= _EARLY) & (state.gnorm > _SURGE * state.marks.gnorm0)
    marks = state.marks._replace(gnorm0=jnp.where(surged, state.gnorm, state.marks.gnorm0))
    return state._replace(marks=marks, phase=where_code(surged, Phase.DESCEND, state.phase))
