"""One pass: a probe of the constraints, or a pass of the round's solver.

A round minimises f − λᵀc + Σ wᵢcᵢ² / 2 within the bounds, where an inequality drops out once λᵢ − wᵢcᵢ is negative.
Those numbers are then the next multipliers. Between two rounds, a few probes measure how the constraints respond to x.
"""

from math import inf
from typing import Any

from jax import Array

from jaxhybrid._arrays import all_finite, any_of, at_least, largest, smallest, total, xp
from jaxhybrid._formats.migrations import FORMAT
from jaxhybrid._solver.constrained.augmented.state import AugmentedState, Parts, Settings
from jaxhybrid._solver.constrained.rows import (
    clipped,
    least_sizes_after,
    off_bounds,
    positive_or,
    sizes_at_start,
)
from jaxhybrid._solver.protocol import Box, Start
from jaxhybrid._solver.status import PAUSED, Reason, Status
from jaxhybrid._util.checks import has_room

# There are this many probes, and each moves the unknowns by up to this share of their sizes. With three, some of a
# thousand constraints seem by chance to respond fifty times less than they do, and get far too stiff a penalty.
PROBES = 8
_PROBE_LENGTH = 0.01
_PRIME = 10_007
# The first stiffness. It grows by the next factor after a round that has not cut the error to the given share.
# With the usual 10 and 0.25, an isotonic regression of 1,000 points soon gets stiffer than float32 can solve.
_FIRST_STIFFNESS = 10.0
_STIFFER = 4
_ENOUGH_PROGRESS = 0.5
# Beyond ε to this power, more stiffness would drown f in rounding.
_POWER_OF_STIFFEST = -0.7
# A penalty is lost in f below this many of its roundings.
_ROUNDINGS = 10
# A round is cut short once its gradient is this share of the change that the next multipliers will make in it.
_ROUGH = 0.05
# It has run away if the error has grown to this many times what it was, and to as many times 1.
_RUNAWAY = 10
# A run that can get no nearer is infeasible if a violation is at least ε to this power of its response.
_POWER_IF_INFEASIBLE = 0.3
# No run succeeds while the slope of the Lagrangian is more than ε to this power of that of f.
_POWER_IF_STATIONARY = 0.25
# A unit from the start is corrected once it has proved wrong by this factor.
_MISJUDGED = 30
_MOST_ROUNDS = 100


def initial_state(settings: Settings, x: Array, aux: Any, limits: Box | None) -> AugmentedState:
    """The state that asks for its first evaluation, at x."""
    zeros = xp.zeros_like(x)
    c = xp.placed_like((), xp.zeros(settings.rows.count, x.dtype))
    unknown = xp.full((), inf, x.dtype)
    count = xp.int32(0)
    bounds = None if limits is None else (zeros + limits[0], zeros + limits[1])
    x = clipped(x, bounds)
    parts = Parts(x, unknown, zeros, aux, c + inf, c, zeros)
    return AugmentedState(
        x=x,
        fun=unknown,
        aux=aux,
        home=parts,
        origin=parts,
        inner=settings.descent.begin(Start(x, parts, bounds)),
        multipliers=c,
        stiffness=xp.full((), _FIRST_STIFFNESS, x.dtype),
        penalties=c,
        probes=xp.int32(-1),
        responses=c,
        start_responses=c,
        first_responses=c,
        start_slope=unknown,
        least_sizes=zeros,
        last_error=unknown,
        rounds=count,
        reason=xp.int32(Reason.UNKNOWN),
        nit=count,
        nfev=count,
        status=xp.code(bounds is not None and any_of(~has_room(*bounds)), Status.INVALID_BOUNDS, Status.RUNNING),
        format=xp.int32(FORMAT),
        bounds=bounds,
    )


def is_in_round(state: AugmentedState) -> Array:
    return state.probes >= PROBES


def _sizes(state: AugmentedState) -> Array:
    """Of the unknowns. Before the first round, a zero counts as one."""
    first = sizes_at_start(state.home.x, state.bounds)
    return xp.where(state.rounds == 0, first, xp.maximum(abs(state.home.x), state.least_sizes))


def _scatter(x: Array, seed: Array) -> Array:
    """Numbers between −1 and 1 that look random: cubes modulo a prime. No kernel has a proper generator."""
    places = (xp.placed_like(x, xp.arange(x.size, dtype=xp.int32)) + 1) % _PRIME * (101 * seed + 1009) % _PRIME
    cubes = (places * places % _PRIME * places + 577 * seed + 2000) % _PRIME
    return cubes.astype(x.dtype) * (2 / _PRIME) - 1


def next_point(settings: Settings, state: AugmentedState) -> Array:
    x = state.home.x
    move = xp.where(state.probes >= 0, _PROBE_LENGTH * _scatter(x, state.probes) * _sizes(state), 0)
    probe = clipped(xp.where(clipped(x + move, state.bounds) == x + move, x + move, x - move), state.bounds)
    return xp.where(is_in_round(state), settings.descent.ask(state.inner), probe)


def estimates_at(settings: Settings, state: AugmentedState, c: Array) -> Array:
    estimates = state.multipliers - state.weights * c
    return xp.where(settings.rows.is_equality | ~(estimates < 0), estimates, 0)


def _shifts(settings: Settings, state: AugmentedState, c: Array) -> Array:
    """What the penalties square: c, or for an inequality that has dropped out, the slack at which it did."""
    slack = state.multipliers / positive_or(state.weights, 1)
    return xp.where(settings.rows.is_equality | ~(slack < c), c, slack)


def error_of(settings: Settings, state: AugmentedState) -> Array:
    """The largest violation, or slack of a constraint that still has a multiplier, in the units of the start."""
    return largest(_shifts(settings, state, state.home.c) / state.start_responses)


def advance(settings: Settings, state: AugmentedState, new: Parts) -> AugmentedState:
    is_first = state.nfev == 0
    was_in_round = is_in_round(state)
    state = state._replace(nfev=state.nfev + 1)
    state = xp.when(~was_in_round, lambda state: _after_probe(settings, state, new), state)
    state = xp.when(was_in_round, lambda state: _after_pass(settings, state, new), state)

    status = xp.code(all_finite(new.slopes), state.status, Status.NONFINITE_GRADIENT)
    status = xp.code(xp.isfinite(new.fun) & all_finite(new.c), status, Status.NONFINITE_VALUE)
    status = xp.code(all_finite(new.x), status, Status.NONFINITE_X)
    return within_budget(settings, state._replace(status=xp.code(is_first, status, state.status)))


def _after_pass(settings: Settings, state: AugmentedState, new: Parts) -> AugmentedState:
    shifts = _shifts(settings, state, new.c)
    augmented = new.fun + total(shifts * (state.weights * shifts / 2 - state.multipliers))
    before = state.inner
    inner = settings.descent.tell(before, (new.x, augmented, new.slopes, new))
    has_moved = inner.nit > before.nit
    state = state.with_home(inner.at_home().aux)._replace(inner=inner, nit=state.nit + xp.code(has_moved, 1, 0))

    home = state.home
    shifts = _shifts(settings, state, home.c)
    residual = largest(off_bounds(home.slopes, home.x, state.bounds) * _sizes(state))
    next_change = largest(state.weights * shifts * state.responses)
    is_rough_enough = (residual <= _ROUGH * next_change) & ~_is_tight(settings, state)
    has_ended = ~inner.running | (has_moved & (is_rough_enough | _has_run_away(settings, state)))
    return state._replace(probes=xp.code(has_ended, 0, state.probes))


def _has_run_away(settings: Settings, state: AugmentedState) -> Array:
    at_origin = largest(_shifts(settings, state, state.origin.c) / state.start_responses)
    return error_of(settings, state) > _RUNAWAY * at_least(at_origin, 1)


def _after_probe(settings: Settings, state: AugmentedState, new: Parts) -> AugmentedState:
    state = state.with_home(xp.select(state.probes < 0, new, state.home))
    changes = xp.where(xp.isfinite(new.c), abs(new.c - state.home.c) / _PROBE_LENGTH, 0)
    responses = xp.maximum(xp.where(state.probes > 0, state.responses, 0), changes)
    state = state._replace(responses=responses, probes=state.probes + 1)
    return xp.when(is_in_round(state), lambda state: _between_rounds(settings, state), state)


def _between_rounds(settings: Settings, state: AugmentedState) -> AugmentedState:
    is_first = state.rounds == 0
    state = xp.select(is_first, _with_units(state), _with_responses_corrected(state))
    error = error_of(settings, state)
    has_run_away = ~is_first & _has_run_away(settings, state)
    is_slow = ~is_first & ~(error <= _ENOUGH_PROGRESS * state.last_error)
    status = xp.code(is_first, Status.RUNNING, _status_after_round(settings, state, is_slow, has_run_away))

    is_stiffened = has_run_away | (is_slow & ~_is_tight(settings, state) & ~_is_stiffest(settings, state))
    origin = xp.select(has_run_away, state.origin, state.home)
    warm = settings.descent.begin(Start(origin.x, origin, state.bounds, H=state.inner.H))
    cold = settings.descent.begin(Start(origin.x, origin, state.bounds))
    going_on = xp.select(is_first | has_run_away, state, _with_slope_corrected(state)).with_home(origin)
    going_on = going_on._replace(
        origin=origin,
        inner=xp.select(is_first | has_run_away, cold, warm),
        multipliers=xp.where(is_first | has_run_away, state.multipliers, state.home.estimates),
        stiffness=xp.where(is_stiffened, _STIFFER * state.stiffness, state.stiffness),
        least_sizes=least_sizes_after(state.least_sizes, origin.x),
        last_error=xp.where(is_first | has_run_away, state.last_error, error),
        rounds=state.rounds + 1,
    )
    stop = settings.stopping
    reason = xp.code(stop.gtol is None, Reason.KKT if stop.rtol is None else Reason.RTOL, Reason.GTOL)
    return xp.select(status == int(Status.RUNNING), going_on, state._replace(status=status, reason=reason))


def _with_units(state: AugmentedState) -> AugmentedState:
    """Penalties under which a move of x by its size costs about as much as f can gain by it."""
    home = state.home
    slope = positive_or(largest(home.g * _sizes(state)), positive_or(abs(home.fun), 1))
    responses = positive_or(xp.maximum(state.responses, abs(home.c)), 1)
    return state._replace(
        start_responses=responses,
        first_responses=state.responses,
        start_slope=slope,
        penalties=slope / responses / responses,
    )


def _with_responses_corrected(state: AugmentedState) -> AugmentedState:
    """If all constraints respond far less than they did, after a distant start or a size that was guessed too large."""
    responses = xp.maximum(state.responses, abs(state.home.c))
    ratio = smallest(state.start_responses / positive_or(responses, state.start_responses))
    ratio = xp.where(ratio > _MISJUDGED, ratio, 1)
    return state._replace(start_responses=state.start_responses / ratio, penalties=state.penalties * ratio)


def _with_slope_corrected(state: AugmentedState) -> AugmentedState:
    """For an f that has fallen by far more than its slope had promised, as it does if a size was guessed too small."""
    ratio = (state.origin.fun - state.fun) / state.start_slope / state.x.size
    ratio = xp.where(ratio > _MISJUDGED, ratio, 1)
    return state._replace(start_slope=state.start_slope * ratio, penalties=state.penalties * ratio)


def _is_tight(settings: Settings, state: AugmentedState) -> Array:
    """Whether the constraints hold so well that no further round is wanted."""
    errors = abs(_shifts(settings, state, state.home.c))
    test = settings.rows.are_exact if settings.stopping.rtol is None else settings.rows.are_met
    return test(errors, state.responses)


def _is_stationary(settings: Settings, state: AugmentedState) -> Array:
    """A loose test, for a round that has ended only because the rounding of the penalties hides the slope of f."""
    if settings.stopping.gtol is not None:
        return xp.bool_(True)
    home = state.home
    sizes = _sizes(state)
    residual = largest(off_bounds(home.slopes, home.x, state.bounds) * sizes)
    share = settings.rows.eps**_POWER_IF_STATIONARY
    return residual <= share * (
        largest(home.g * sizes) + xp.minimum(abs(home.fun), state.start_slope) + share * state.start_slope
    )


def _is_stiffest(settings: Settings, state: AugmentedState) -> Array:
    """By the units of the start, and by those of the present point too."""
    most = settings.rows.eps**_POWER_OF_STIFFEST
    extents = xp.maximum(state.responses, abs(state.home.c))
    outweighs_f = largest(state.weights * extents * extents) >= most * largest(state.home.g * _sizes(state))
    return (state.stiffness >= most) & outweighs_f


def _is_as_near_as_can_be(settings: Settings, state: AugmentedState) -> Array:
    """A constraint on unknowns near zero responds little. It is met too if its penalty is lost in the rounding of f."""
    rows = settings.rows
    errors = abs(_shifts(settings, state, state.home.c))
    is_lost = state.weights * errors * errors <= _ROUNDINGS * rows.eps * abs(state.fun)
    return rows.are_met(errors, xp.maximum(state.responses, xp.where(is_lost, state.first_responses, 0)))


def _status_after_round(settings: Settings, state: AugmentedState, is_slow: Array, has_run_away: Array) -> Array:
    """A round that has run to its end has had the whole verdict of its solver, second opinion included."""
    rows = settings.rows
    is_near_enough = _is_tight(settings, state) | (is_slow & _is_as_near_as_can_be(settings, state))
    is_hopeless = (is_slow & _is_stiffest(settings, state)) | (state.rounds >= _MOST_ROUNDS)
    is_far = any_of(rows.violations(state.home.c) > rows.eps**_POWER_IF_INFEASIBLE * state.responses) & ~has_run_away
    if_hopeless = xp.code(is_far, Status.INFEASIBLE, Status.NO_PROGRESS)
    is_judged = ~state.inner.running & ~xp.is_among(state.inner.status, PAUSED) & is_near_enough
    verdict = state.inner.status
    has_succeeded = xp.is_among(verdict, (Status.CONVERGED, Status.PRECISION)) & _is_stationary(settings, state)
    has_plunged = -state.fun > state.start_slope / rows.eps**0.5
    is_unbounded = (verdict == int(Status.UNBOUNDED)) | (~has_succeeded & has_plunged)
    verdict = xp.code(has_succeeded, verdict, xp.code(is_unbounded, Status.UNBOUNDED, Status.NO_PROGRESS))
    # A round that has failed gets another chance for as long as the error falls.
    is_final = is_judged & (has_succeeded | is_unbounded | is_slow | (error_of(settings, state) == 0))
    status = xp.code(is_hopeless & ~is_near_enough, if_hopeless, Status.RUNNING)
    status = xp.code(state.rounds >= _MOST_ROUNDS, if_hopeless, status)
    return xp.code(is_final, verdict, status)


def within_budget(settings: Settings, state: AugmentedState) -> AugmentedState:
    """The probes may still confirm the last iteration that the budget allows."""
    stop = settings.stopping
    assert stop.maxiter is not None and stop.maxfev is not None, "`tailor` sets the budgets"
    running = state.running
    status = xp.code(running & (state.nfev >= stop.maxfev), Status.MAXFEV, state.status)
    is_last = (state.nit >= stop.maxiter) & is_in_round(state)
    return state._replace(status=xp.code(running & is_last, Status.MAXITER, status))
