"""The rare half of the transition: the first evaluation, and all that follows a stall.

A run has stalled when a search fails, when it has long made no progress, or when its next step is not worth making. It
then restarts, and a second stall with nothing gained ends it. Without a `gtol` a check comes first, which may end it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver import bounds, newton, progress, scales, scout, survey, verdict
from jaxhybrid._solver.state import Phase, Point, State, search_along, where_code
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.lockstep import when
from jaxhybrid._tracing.sharding import zeros_like
from jaxhybrid._util.algebra import all_finite, any_of, dot, largest, norm, norm_and_dots, total
from jaxhybrid._util.trees import select

# A fresh H is this much larger than its first trial step needs: the update mends too large an H more quickly.
_OPTIMISM = 10.0
# H is kept after a check if it predicted the check's gain to within this factor.
_AGREEMENT = 10.0
# A first trial promises no more than this many times what is at stake: f, or its change if x went to zero.
_BOLDEST = 100.0


def between_searches(method: Method, state: State, point: Point) -> State:
    """Take the state through each phase that it comes to, until it asks for an evaluation or has ended."""
    stop = method.stopping

    def during(phase: Phase, function: Callable[..., State], state: State, *args: Point) -> State:
        return when(state.is_in(phase) & ~state.done, lambda state: function(method, state, *args), state)

    first, running = state.is_in(Phase.START, Phase.WARM_START), ~state.done
    state = when(first & running, lambda state: _after_start(state, point), state)
    if stop.gtol is None:
        # Each evaluation serves one phase, so a phase comes before any that can ask for it.
        state = during(Phase.SCOUT, scout.after_scout, state, point)
        state = during(Phase.PROBE, newton.after_probe, state, point)
        state = during(Phase.MIRROR, survey.after_mirror, state, point)
        state = during(Phase.SURVEY, survey.after_survey, state, point)
        state = during(Phase.STALLED, _check_or_end, state)
        state = during(Phase.NEXT_PROBE, newton.next_probe, state)
        state = during(Phase.NEXT_RAY, scout.next_ray, state)
        state = during(Phase.VERDICT, _judge, state)
    else:
        state = during(Phase.STALLED, _retry_or_end, state)
    restarting = state.is_in(Phase.DESCEND, Phase.RESTART) & ~state.done
    state = when(restarting, lambda state: _restart(method, state), state)
    return when(state.done & running & ~first, lambda state: _at_end(stop, state), state)


def _at_end(stop: Stopping, state: State) -> State:
    return state._replace(status=where_code(verdict.is_unbounded(stop, state), Status.UNBOUNDED, state.status))


def _after_start(state: State, point: Point) -> State:
    status = where_code(jnp.isfinite(point.gnorm), Status.RUNNING, Status.NONFINITE_GRADIENT)
    # A gradient of zero may be an overflow's, so it is checked; unless f is zero too, or has no unknowns.
    stationary = point.gnorm == 0
    status = where_code(stationary & ((point.fun == 0) | (point.x.size == 0)), Status.CONVERGED, status)
    status = where_code(jnp.isfinite(point.fun), status, Status.NONFINITE_VALUE)
    gnorm0 = jnp.where(state.is_in(Phase.WARM_START), jnp.inf, point.gnorm)
    return state._replace(
        **point._asdict(),
        marks=progress.at_start(point.x, point.fun, point.gnorm)._replace(gnorm0=gnorm0),
        status=where_code(all_finite(point.x), status, Status.NONFINITE_X),
        phase=where_code(stationary, Phase.STALLED, Phase.DESCEND),
    )


def _check_or_end(method: Method, state: State) -> State:
    """Without a `gtol`. The last check's verdict stands if nothing has been gained since."""
    status = where_code(progress.is_stuck(method.stopping, state), state.marks.fallback, Status.RUNNING)
    if state.bounds is not None:
        free = ~state.bounds.held(state.x, state.bounds.g)
        state = state._replace(bounds=state.bounds._replace(free=free))
        status = where_code(any_of(free), status, Status.CONVERGED)  # a corner leaves nothing to check
    return survey.begin(method, state)._replace(status=status)


def _judge(method: Method, state: State) -> State:
    """End the run, or have it try Newton's step."""
    stop, found = method.stopping, verdict.evidence(method.stopping, state)
    fallback = where_code(verdict.is_plausible(stop, found), Status.CONVERGED, Status.NO_PROGRESS)
    slope = _slope_after_check(state, dot(state.g, state.check.z))
    status = where_code((jnp.abs(slope) > 0) & method.safeguarded, Status.RUNNING, fallback)
    return state._replace(
        d=-jnp.sign(slope) * state.check.z,
        marks=progress.after_stall(state, fallback),
        status=where_code(verdict.is_certain(stop, found), Status.CONVERGED, status),
        phase=jnp.int32(Phase.RESTART),
    )


def _slope_after_check(state: State, slope: Array) -> Array:
    """On the way to a scout's find the slope is too faint to guide a search, so the secant stands in for it."""
    return jnp.where(state.check.lower, -state.check.gain, slope)


def _retry_or_end(method: Method, state: State) -> State:
    """With a `gtol`, a stall is never a success.

    A run that stalls just short of `gtol` is nudged by a few units of rounding and converges again, several times over:
    what is left of its gradient is chance.
    """
    stop, sizes = method.stopping, scales.sizes(state)
    failure = where_code(is_at_floor(stop, state), Status.PRECISION, Status.NO_PROGRESS)
    stuck, marks = progress.is_stuck(stop, state) | (not method.safeguarded), progress.after_stall(state, failure)
    nudging = progress.is_near_gtol(stop, marks) & method.safeguarded
    # Each nudge is longer than the last, so that none repeats another.
    share = jnp.where(nudging, 8 * stop.eps * marks.stalls.astype(sizes.dtype), stop.eps**0.5)
    downhill = -state.g * sizes
    return state._replace(
        d=share * (downhill / largest(downhill)) * sizes,
        marks=marks,
        status=where_code(stuck & ~nudging, failure, Status.RUNNING),
        phase=jnp.int32(Phase.RESTART),
    )


def is_at_floor(stop: Stopping, state: State) -> Array:
    """Whether rounding explains the gradient that is left: it is small beside f, or f is zero."""
    small = scales.steepness(state, state.g) <= min(stop.lenient, stop.eps ** (1 / 3)) * jnp.abs(state.fun)
    return small | (newton.is_zero(stop, state) & (state.nit > 0))


def _restart(method: Method, state: State) -> State:
    """Begin a search with a fresh H: along −Hg to descend, and after a stall along the step that it has left in d."""
    stop, model, check = method.stopping, method.model, state.check
    descend = state.is_in(Phase.DESCEND)
    given = descend & (state.marks.gnorm0 == jnp.inf)
    length = jnp.where(descend, _first_length(method, state), norm(state.d))
    diagonal, keep, phase = zeros_like(state.x) + _OPTIMISM * length / state.gnorm, given, jnp.int32(Phase.SEARCH)
    if stop.gtol is None:
        by_survey, by_H = dot(check.units * state.g, check.units * state.g) / 2, dot(state.g, state.Hg) / 2
        diagonal = jnp.where(descend, diagonal, _OPTIMISM * jnp.maximum(1, check.gain / by_survey) * check.units**2)
        keep |= ~descend & (check.lower | ((check.gain < _AGREEMENT * by_H) & (by_H < _AGREEMENT * check.gain)))
    elif method.safeguarded:
        phase = where_code(progress.is_near_gtol(stop, state.marks), Phase.NUDGE, phase)
    diagonal = jnp.maximum(jnp.where(diagonal < jnp.inf, diagonal, 1), jnp.finfo(diagonal.dtype).tiny)
    fresh = model.reset_to(state.H, diagonal if method.safeguarded else zeros_like(state.x) + 1)
    H, Hg = model.at(select(keep, state.H, fresh), state.g)

    d = bounds.confined(state.bounds, state.x, jnp.where(descend, -Hg, state.d))
    d_norm, slope = norm_and_dots(d, state.g)
    slope = jnp.where(descend, slope, _slope_after_check(state, slope))
    t = length / d_norm if method.safeguarded else method.search.first_step(slope, 0 * length, length)
    if state.bounds is not None:
        t = jnp.where(state.nit == 0, jnp.maximum(t, bounds.end_of_path(state.bounds, state.x, d)), t)
    state = search_along(method, state._replace(H=H, Hg=Hg), d, slope, jnp.where(descend & ~given, t, 1), phase)
    return with_care(method, state, state.search.t)


def _first_length(method: Method, state: State) -> Array:
    """One; more if that would not change a very large x, and less if a tiny unknown makes the gradient huge."""
    at_stake = jnp.maximum(jnp.abs(state.fun), total(jnp.abs(state.g * state.x)))
    short = _BOLDEST * at_stake / state.gnorm
    return jnp.where((short > 0) & (short < 1), short, jnp.maximum(1, norm(method.stopping.eps**0.5 * state.x)))


def with_care(method: Method, state: State, longest: Array) -> State:
    """Where f is noisy it may be far noisier further on, so the search that begins goes no further than `longest`."""
    if method.stopping.gtol is not None:
        return state
    t_max = state.search.t_max
    t_max = jnp.where(scales.is_noisy(method.stopping, state), jnp.minimum(t_max, longest), t_max)
    return state._replace(search=state.search._replace(t_max=t_max))
