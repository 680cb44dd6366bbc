"""One pass: a probe of the constraints, or a pass of the round's solver.

Between two rounds, a few probes measure how the constraints respond to x.
"""

from math import inf
from typing import Any

from jax import Array

from jaxhybrid._arrays import all_finite, any_of, at_least, largest, xp
from jaxhybrid._formats.migrations import FORMAT
from jaxhybrid._solver.constrained.augmented import goals, probes, verdict
from jaxhybrid._solver.constrained.augmented.state import AugmentedState, Ending, Parts, Restoration, Settings
from jaxhybrid._solver.constrained.rows import clipped, least_sizes_after, off_bounds, positive_or
from jaxhybrid._solver.protocol import Box, Start
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid._util.checks import has_room

# The first stiffness. It grows by the next factor after a round that has not cut the error to the given share.
# With the usual 10 and 0.25, an isotonic regression of 1,000 points soon gets stiffer than float32 can solve.
_FIRST_STIFFNESS = 10.0
_STIFFER = 4
_ENOUGH_PROGRESS = 0.5
# A round is cut short once its gradient is this share of the change that the next multipliers will make in it.
# If it is about to raise the stiffness, it must get to the second share. Otherwise its own roughness would often be
# the cause, and linear programmes and control problems would get too stiff to solve.
_ROUGH = 0.05
_ROUGH_IF_SLOW = 0.005
# It has run away if the error has grown to this many times what it was, and to as many times 1.
_RUNAWAY = 10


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
        start_slope=unknown,
        least_sizes=zeros,
        wanted_error=unknown,
        ending=Ending(xp.int32(Status.RUNNING), unknown, unknown, xp.bool_(False)),
        is_restoring=xp.bool_(False),
        restoration=Restoration(tolerances=c + 1, is_held=c != 0, is_pinned=zeros != 0),
        rounds=count,
        reason=xp.int32(Reason.UNKNOWN),
        nit=count,
        nfev=count,
        status=xp.code(bounds is not None and any_of(~has_room(*bounds)), Status.INVALID_BOUNDS, Status.RUNNING),
        format=xp.int32(FORMAT),
        bounds=bounds,
    )


def next_point(settings: Settings, state: AugmentedState) -> Array:
    return xp.where(probes.are_done(state), settings.descent.ask(state.inner), probes.next_point(state))


def advance(settings: Settings, state: AugmentedState, new: Parts, product: Array) -> AugmentedState:
    """`product` is that of the Jacobian's transpose with `goals.to_multiply`."""
    is_first = state.nfev == 0
    was_in_round = probes.are_done(state)
    state = state._replace(nfev=state.nfev + 1)
    state = xp.when(~was_in_round, lambda state: _after_probe(settings, state, new), state)
    state = xp.when(was_in_round, lambda state: _after_pass(settings, state, new, product), state)

    status = xp.code(all_finite(new.slopes), state.status, Status.NONFINITE_GRADIENT)
    status = xp.code(xp.isfinite(new.fun) & all_finite(new.c), status, Status.NONFINITE_VALUE)
    status = xp.code(all_finite(new.x), status, Status.NONFINITE_X)
    return within_budget(settings, state._replace(status=xp.code(is_first, status, state.status)))


def _after_pass(settings: Settings, state: AugmentedState, new: Parts, product: Array) -> AugmentedState:
    value, slopes = goals.value_and_slopes(settings, state, new, product)
    origin = state.origin
    new = xp.select(state.is_restoring, new._replace(estimates=origin.estimates, slopes=origin.slopes), new)
    before = state.inner
    inner = settings.descent.tell(before, (new.x, value, slopes, new))
    has_moved = inner.nit > before.nit
    state = state.with_home(inner.at_home().aux)._replace(inner=inner, nit=state.nit + xp.code(has_moved, 1, 0))

    is_cut_short = has_moved & (_is_good_enough(settings, state) | _has_run_away(settings, state))
    is_restored = largest(goals.excesses(state, state.home.c)) <= 1
    has_ended = ~inner.running | xp.where(state.is_restoring, is_restored, is_cut_short)
    return state._replace(probes=xp.code(has_ended, probes.first(state), state.probes))


def _is_on_course(settings: Settings, state: AugmentedState) -> Array:
    return goals.error_at(settings, state, state.home) <= state.wanted_error


def _is_good_enough(settings: Settings, state: AugmentedState) -> Array:
    """For the next multipliers. A round that may be the last is never cut short."""
    next_change = largest(state.weights * goals.shifts(settings, state, state.home.c) * state.responses)
    limit = xp.where(_is_on_course(settings, state), _ROUGH * next_change, _ROUGH_IF_SLOW * next_change)
    may_be_last = verdict.is_tight(settings, state) | verdict.is_stiffest(settings, state)
    return (verdict.residual(state) <= limit) & ~may_be_last


def _has_run_away(settings: Settings, state: AugmentedState) -> Array:
    at_origin = goals.error_at(settings, state, state.origin)
    return goals.error_at(settings, state, state.home) > _RUNAWAY * at_least(at_origin, 1)


def _after_probe(settings: Settings, state: AugmentedState, new: Parts) -> AugmentedState:
    state = probes.after_probe(state, new)
    return xp.when(probes.are_done(state), lambda state: _between_rounds(settings, state), state)


def _between_rounds(settings: Settings, state: AugmentedState) -> AugmentedState:
    """End the run, or begin its next round. After a restoration that decides nothing, go on from where that began."""
    is_first = state.rounds == 0
    was_restoring = state.is_restoring
    if_restored = verdict.after_restoration(settings, state)
    judged = state._replace(ending=xp.select(was_restoring, state.ending, verdict.ending(settings, state)))

    state = judged.with_home(xp.select(was_restoring, state.origin, state.home))
    state = xp.select(is_first, probes.with_first_penalties(state), probes.with_responses_corrected(state))
    has_run_away = ~is_first & _has_run_away(settings, state)
    is_slow = ~is_first & ~_is_on_course(settings, state)
    status, wants_restoration = verdict.after_round(settings, state, is_slow)
    status = xp.code(is_first, Status.RUNNING, xp.code(was_restoring, if_restored, status))

    usual = _with_next_multipliers(settings, state, has_run_away, is_slow)
    is_restoring = wants_restoration & ~was_restoring & ~is_first
    state = xp.select(is_restoring, _with_restoration_planned(settings, state), usual)
    is_warm = ~(is_first | has_run_away | was_restoring | is_restoring)
    going_on = _with_round_begun(settings, state._replace(is_restoring=is_restoring), is_warm)

    stop = settings.stopping
    reason = xp.code(stop.gtol is None, Reason.KKT if stop.rtol is None else Reason.RTOL, Reason.GTOL)
    return xp.select(status == int(Status.RUNNING), going_on, judged._replace(status=status, reason=reason))


def _with_next_multipliers(
    settings: Settings, state: AugmentedState, has_run_away: Array, is_slow: Array
) -> AugmentedState:
    """And the next penalties. A round that has run away is made again with stiffer ones."""
    may_stiffen = ~verdict.is_tight(settings, state) & ~verdict.is_stiffest(settings, state)
    stiffness = xp.where(has_run_away | (is_slow & may_stiffen), _STIFFER * state.stiffness, state.stiffness)
    wanted_error = _ENOUGH_PROGRESS * goals.error_at(settings, state, state.home)
    taught = probes.with_slope_corrected(state)._replace(multipliers=state.home.estimates, wanted_error=wanted_error)
    has_taught_nothing = (state.rounds == 0) | has_run_away
    state = xp.select(has_taught_nothing, state, taught)._replace(stiffness=stiffness)
    return state.with_home(xp.select(has_run_away, state.origin, state.home))


def _with_restoration_planned(settings: Settings, state: AugmentedState) -> AugmentedState:
    """The last one is to find any feasible point. Others keep x near, and on the bounds that press it.

    Every second one also holds the active inequalities. That keeps x nearer still, but too many may be active.
    """
    rows = settings.rows
    home = state.home
    stays_near = ~verdict.is_last_chance(settings, state)
    has_held = any_of(state.restoration.is_held & ~rows.is_equality)
    restoration = Restoration(
        tolerances=rows.share_if_exact * positive_or(probes.extents(state), state.start_responses),
        is_held=rows.is_equality | (stays_near & ~has_held & (home.estimates > 0)),
        is_pinned=stays_near & (off_bounds(home.slopes, home.x, state.bounds) != home.slopes),
    )
    return state._replace(restoration=restoration)


def _with_round_begun(settings: Settings, state: AugmentedState, is_warm: Array) -> AugmentedState:
    home = state.home
    is_pinned = state.is_restoring & state.restoration.is_pinned
    bounds = state.bounds and (
        xp.where(is_pinned, home.x, state.bounds[0]),
        xp.where(is_pinned, home.x, state.bounds[1]),
    )
    warm = settings.descent.begin(Start(home.x, home, bounds, H=state.inner.H))
    cold = settings.descent.begin(Start(home.x, home, bounds))
    return state._replace(
        origin=home,
        inner=xp.select(is_warm, warm, cold),
        least_sizes=least_sizes_after(state.least_sizes, home.x),
        rounds=state.rounds + 1,
    )


def within_budget(settings: Settings, state: AugmentedState) -> AugmentedState:
    """The probes may still confirm the last iteration that the budget allows."""
    stop = settings.stopping
    assert stop.maxiter is not None and stop.maxfev is not None, "`tailor` sets the budgets"
    running = state.running
    status = xp.code(running & (state.nfev >= stop.maxfev), Status.MAXFEV, state.status)
    is_last = (state.nit >= stop.maxiter) & probes.are_done(state)
    return state._replace(status=xp.code(running & is_last, Status.MAXITER, status))
