"""The solver as a pure transition. It never calls the objective and knows no method by name.

A driver repeats two lines:

    x = next_point(state)
    state = advance(method, state, x, f(x), ∇f(x))
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxhybrid._formats.migrations import FORMAT
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.check import Check
from jaxhybrid._solver.progress import Progress
from jaxhybrid._solver.restart import restart
from jaxhybrid._solver.state import Phase, Point, State, search_along, where_code
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.sharding import cond, zeros_like
from jaxhybrid._util.algebra import Number, dot, norm, norm_and_dots
from jaxhybrid._util.trees import select
from jaxhybrid.curvature._model import Pair
from jaxhybrid.directions import Step
from jaxhybrid.linesearch._search import Sample, Search


def initial_state(method: Method, x: Array, aux: Any = None, H: Any = None) -> State:
    """The state that asks for its first evaluation, at x. `aux` gives the types of the auxiliary output."""
    zero, zeros, count = jnp.zeros((), x.dtype), zeros_like(x), jnp.int32(0)
    return State(
        *Point(x, zero + jnp.inf, zeros, zero + jnp.inf, aux),
        H=method.model.init(x) if H is None else H,
        Hg=zeros,
        d=zeros,
        d_prev=zeros,
        g_prev=zeros,
        alpha=zero,
        search=Search.begin(zero, zero, zero, zero),
        check=Check(zeros, zeros, zeros, zeros > 0, zero, zero, zero, count),
        progress=Progress(zero, zero, zero, zero, count, zero, zero, count),
        phase=jnp.int32(Phase.START if H is None else Phase.WARM_START),
        nit=count,
        nfev=count,
        status=jnp.int32(Status.RUNNING),
        format=jnp.int32(FORMAT),
    )


def resume(method: Method, state: State) -> State:
    """Reopen a run that a budget or a callback ended, under the budgets of `method`."""
    paused = jnp.isin(state.status, jnp.int32([Status.MAXITER, Status.MAXFEV, Status.STOPPED]))
    return within_budget(method, state._replace(status=where_code(paused, Status.RUNNING, state.status)))


def next_point(state: State) -> Array:
    """Where the objective is to be evaluated next."""
    return state.x + state.search.t * state.d


def advance(method: Method, state: State, x: Array, fun: Array, g: Array, aux: Any = None) -> State:
    """The state after one evaluation. x is `next_point(state)`, rounded as the objective saw it."""
    # The slope also tells whether x is finite, which spares a pass over it.
    gnorm, slope = norm_and_dots(g, jnp.where(jnp.isfinite(x), state.d, jnp.nan))
    finite = jnp.isfinite(fun) & jnp.isfinite(gnorm) & ~jnp.isnan(slope)
    point = Point(x, fun, g, jnp.where(finite, gnorm, jnp.nan), aux)
    trial = Sample(state.search.t, jnp.where(finite, fun, jnp.nan), slope)
    noise = method.stopping.noise * jnp.abs(state.fun)
    searching = state.phase <= int(Phase.SECOND_SEARCH)

    def retry(state: State) -> State:
        search, failed = method.search.retry(state.search, trial, noise)
        state = state._replace(search=search, phase=where_code(searching & failed, Phase.STALLED, state.phase))
        return select(state.starting, state._replace(**point._asdict()), state)

    accepted = searching & _acceptable(method, state, trial, point.gnorm, noise)
    state = cond(accepted, lambda state: _accept(method, state, point), retry, state)
    unusual = (state.phase > int(Phase.SECOND_SEARCH)) & ~state.done
    state = cond(unusual, lambda state: restart(method, state, point), lambda state: state, state)
    return within_budget(method, state._replace(nfev=state.nfev + 1))


def within_budget(method: Method, state: State) -> State:
    """End a run that has met `gtol` or used up a budget."""
    stop, status = method.stopping, state.status
    assert stop.maxiter is not None and stop.maxfev is not None, "`fit` sets the budgets"
    status = where_code(~state.done & (state.nfev >= stop.maxfev), Status.MAXFEV, status)
    # The check may still confirm the last iteration that the budget allows.
    last = (state.nit >= stop.maxiter) & (state.phase <= int(Phase.SECOND_SEARCH))
    status = where_code(~state.done & last, Status.MAXITER, status)
    met = state.gnorm <= _gtol(method)
    if stop.gtol is None:
        met &= status != int(Status.UNBOUNDED)
    return state._replace(status=where_code(met, Status.CONVERGED, status))


def _gtol(method: Method) -> Number:
    return 0.0 if method.stopping.gtol is None else method.stopping.gtol


def _acceptable(method: Method, state: State, trial: Sample, gnorm: Array, noise: Array) -> Array:
    search = state.search
    # A search that is settling from its very first trial is a nudge, which need not lower f.
    settled = search.settling & (trial.f < state.fun + jnp.where(search.trials == 0, noise, 0))
    # One that begins level, on a plateau, can only settle for a lower f.
    accepted = (method.search.accepts(search, trial, noise) & (search.start.slope < 0)) | settled
    if method.safeguarded:
        # Within the rounding of f one point is as low as another, so take any that meets the tolerance.
        as_low = (trial.f <= state.fun + noise) & (-trial.t * search.start.slope <= noise)
        accepted |= as_low & (gnorm <= _gtol(method))
    return accepted & (trial.f <= state.progress.f0)


def _accept(method: Method, state: State, point: Point) -> State:
    """Move to the point that the search found, unless the direction rule wants a second search."""
    veto = method.direction.veto(state.g, state.Hg, point.g)
    if veto is None:
        return _move(method, state, point)
    refused, d = veto
    slope = dot(state.g, d)
    t = method.search.first_step(slope, state.fun - point.fun, state.search.t)
    second = search_along(method, state, d, slope, t, Phase.SECOND_SEARCH)
    refused &= (state.phase == int(Phase.SEARCH)) & (slope < 0) & (state.nit > 0)
    return cond(refused, lambda _: second, lambda state: _move(method, state, point), state)


def _move(method: Method, state: State, point: Point) -> State:
    """One iteration's end: update H, turn to the next direction, and look for signs of a stall."""
    stop, g = method.stopping, point.g
    s, decrease, alpha = point.x - state.x, state.fun - point.fun, state.search.t
    H, Hg = method.model.update(state.H, Pair(s, g - state.g, g, state.g, state.Hg))
    progress = state.progress.after_step(stop, point.fun, point.gnorm)
    state = state._replace(
        **point._asdict(), H=H, Hg=Hg, d_prev=state.d, g_prev=state.g, alpha=alpha, progress=progress, nit=state.nit + 1
    )

    d = method.direction(Step(g, state.g_prev, state.d_prev, alpha), Hg)
    slope = dot(g, d)
    # A decrease that is lost in the rounding of f says nothing about the next step.
    t = method.search.first_step(slope, jnp.where(decrease > stop.noise * jnp.abs(state.fun), decrease, 0), alpha)
    state = search_along(method, state, d, slope, t, Phase.SEARCH)

    uphill = ~((slope < 0) & (slope > -jnp.inf))
    stalled = (uphill | progress.out_of_patience(stop, state.nit)) if method.safeguarded else False
    status = state.status if method.safeguarded else where_code(uphill, Status.UPHILL, state.status)
    if stop.gtol is None:
        stalled |= jnp.all(jnp.abs(t * d) <= stop.resolution * progress.scales(stop, state.x))
    if stop.ftol is not None:
        status = where_code(jnp.abs(decrease) <= stop.ftol * jnp.abs(state.fun), Status.SMALL_DECREASE, status)
    if stop.xtol is not None:
        status = where_code(norm(s) <= stop.xtol, Status.SMALL_STEP, status)
    return state._replace(phase=where_code(stalled, Phase.STALLED, state.phase), status=status)
