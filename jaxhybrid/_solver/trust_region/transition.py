"""One pass of the trust region: take in an evaluation, work out the next step, and see whether the run has ended."""

from math import inf
from typing import Any

from jax import Array

from jaxhybrid._arrays import all_finite, any_of, at_most, norm, outer, xp
from jaxhybrid._formats.migrations import FORMAT
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid._solver.trust_region import course, opinion, verdict
from jaxhybrid._solver.trust_region.factor import Factor, factor_of
from jaxhybrid._solver.trust_region.settings import Settings
from jaxhybrid._solver.trust_region.state import Linearised, Proposal, Purpose, SquaresState
from jaxhybrid._solver.trust_region.subproblem import Region, Solution, gain_of, step_in
from jaxhybrid._util.checks import has_room

# Towards a bound on which the residuals or their slopes are not finite, a step goes this share of the way.
_SHY_REACH = 0.999


def initial_state(x: Array, aux: Any, limits: tuple[Array, Array] | None) -> SquaresState:
    """The state that asks for its first evaluation, at x."""
    zeros = xp.zeros_like(x)
    zero = xp.zeros((), x.dtype)
    no = xp.bool_(False)
    unknown = xp.full((), inf, x.dtype)
    bounds = None if limits is None else (zeros + limits[0], zeros + limits[1])
    x = x if bounds is None else xp.minimum(xp.maximum(x, bounds[0]), bounds[1])
    point = Linearised(x, unknown, Factor(outer(zeros, zeros), zeros, zeros, zero))
    return SquaresState(
        x=x,
        fun=unknown,
        aux=aux,
        home=point,
        point=point,
        course=course.fresh(point),
        proposal=Proposal(x, xp.int32(Purpose.START), zero, zero, is_damped=no, uses_S=no, has_just_moved=no),
        sides=opinion.none(x),
        x0=x,
        size0=unknown,
        lowest=unknown,
        best_pivots=zeros,
        best_responses=zeros,
        reason=xp.int32(Reason.UNKNOWN),
        remaining=zero,
        asymptote=no,
        nit=xp.int32(0),
        nfev=xp.int32(0),
        status=xp.code(bounds is not None and any_of(~has_room(*bounds)), Status.INVALID_BOUNDS, Status.RUNNING),
        format=xp.int32(FORMAT),
        bounds=bounds,
        is_shy=zeros != 0,
    )


def advance(
    settings: Settings, state: SquaresState, x: Array, rows: Array, roots: Array | None, aux: Any
) -> SquaresState:
    """`rows` are the columns of J and then r. Under a robust loss they are weighted, and f is ‖roots‖² / 2."""
    factor = factor_of(rows)
    new = Linearised(x, factor.length if roots is None else norm(roots), factor)
    before = state
    state, has_moved = _with_evaluation(settings, state._replace(nfev=state.nfev + 1), new)
    state = _with_iterate(settings, state, has_moved, aux)
    state, newton, gain = _with_next_step(settings, state, has_moved)

    is_spent = state.is_away & (state.nfev >= state.sides.budget)
    may_end = state.running & (is_spent | verdict.may_end(settings, state, gain))
    state = xp.when(may_end, lambda state: _after_ending(settings, state, newton, gain, is_spent), state)
    if settings.stopping.gtol is not None:
        status = xp.code(projected_norm(state) <= settings.stopping.gtol, Status.CONVERGED, state.status)
        state = state._replace(status=status, reason=xp.int32(Reason.GTOL))
    return within_budget(settings, _with_start_checked(before, state, new))


def _is_start(state: SquaresState) -> Array:
    return state.proposal.purpose != int(Purpose.TRIAL)


def _with_evaluation(settings: Settings, state: SquaresState, new: Linearised) -> tuple[SquaresState, Array]:
    """The state at the new point if that is taken, and whether it is."""
    old = state.point
    trial = course.judged(settings, old, new, state.proposal)
    trial = trial._replace(is_accepted=trial.is_accepted & (state.is_away | (new.size <= state.size0)))
    is_start = _is_start(state)
    going_on = course.after_trial(settings, state.course, old, new, state.proposal, trial)
    fresh = course.fresh(new)
    is_taken = xp.where(is_start, new.factor.is_finite | (state.nfev == 1), trial.is_accepted)
    # A side whose start is not finite ends at once, and is not level.
    point = xp.select(is_taken, new, old._replace(size=xp.where(is_start, inf, old.size)))
    if state.bounds is not None:
        has_met_bound = ((new.x <= state.bounds[0]) | (new.x >= state.bounds[1])) & (new.x != old.x)
        state = state._replace(is_shy=state.is_shy | (has_met_bound & ~new.factor.is_finite))
    return state._replace(point=point, course=xp.select(is_start, fresh, going_on)), is_taken


def _with_iterate(settings: Settings, state: SquaresState, has_moved: Array, aux: Any) -> SquaresState:
    """Make the point the run's iterate, unless it is a side's. If that is lower, its whole way becomes one step."""
    stop = settings.stopping
    point = state.point
    assert stop.maxiter is not None, "`tailor` sets the budgets"
    is_followed = state.is_away & has_moved & opinion.is_lower(settings, state)
    is_late = is_followed & (state.nit >= stop.maxiter)
    is_followed &= ~is_late
    is_iterate = has_moved & (is_followed | ~state.is_away)
    is_step = is_iterate & (is_followed | ~_is_start(state))

    status = xp.code(is_late, Status.MAXITER, state.status)
    if stop.ftol is not None:
        status = xp.code(is_step & (abs(state.fun - point.fun) <= stop.ftol * point.fun), Status.SMALL_DECREASE, status)
    if stop.xtol is not None:
        status = xp.code(is_step & (norm(point.x - state.x) <= stop.xtol), Status.SMALL_STEP, status)
    home, aux = xp.select(is_iterate, (point, aux), (state.home, state.aux))
    return state._replace(
        x=home.x,
        fun=home.fun,
        aux=aux,
        home=home,
        sides=state.sides._replace(side=xp.code(is_followed, -1, state.sides.side)),
        size0=xp.where(state.nfev == 1, point.size, state.size0),
        best_responses=xp.maximum(state.best_responses, opinion.responses(state, home)),
        lowest=xp.where(is_followed, point.size, state.lowest),
        asymptote=state.asymptote & ~is_followed,
        nit=state.nit + xp.code(is_step, 1, 0),
        status=status,
    )


def _with_next_step(settings: Settings, state: SquaresState, has_moved: Array) -> tuple[SquaresState, Solution, Array]:
    """Also Gauss-Newton's own step, and the share of f that it promises."""
    point = state.point
    factor = point.factor
    known = state.course
    is_used = factor.norms > 0
    units = xp.where(is_used, factor.length / factor.norms, 0)  # the move that is a step of 1
    weights = xp.where(is_used, known.scales / factor.norms, 0)
    S = outer(weights, weights) * known.S
    box = None
    if state.bounds is not None:
        reach = xp.where(state.is_shy, _SHY_REACH, xp.zeros_like(units) + 1) / xp.where(is_used, units, 1)
        lower, upper = ((bound - point.x) * reach for bound in state.bounds)
        box = lower, upper
    region = Region(weights, known.radius / factor.length, box, is_free=is_used & ~state.is_held(point))
    step = step_in(factor, region, S, known.uses_S, settings.least_pivot, verdict.negligible_gain(settings, state))

    z = step.z
    x = point.x + units * z
    if state.bounds is not None:
        lands = (step.on_bound != 0) & ~state.is_shy
        x = xp.where(lands, xp.where(step.on_bound < 0, *state.bounds), state.clipped(x))
    if settings.stopping.max_step is not None:
        share = at_most((settings.stopping.max_step - norm(point.x - state.x)) / norm(x - point.x), 1)
        z = share * z
        x = xp.where(share < 1, state.clipped(point.x + units * z), x)

    used_S = xp.where(step.uses_S, S, 0)
    share_of_f = (factor.length / point.size) ** 2
    newton_gain = share_of_f * step.newton.gain
    proposal = Proposal(
        x,
        purpose=xp.int32(Purpose.TRIAL),
        gain=share_of_f * gain_of(factor, used_S, z),
        last_gain=xp.where(_is_start(state), inf, state.proposal.gain),
        is_damped=step.is_damped,
        uses_S=step.uses_S,
        has_just_moved=has_moved,
    )
    has_halved = 2 * newton_gain < known.least_gain
    known = known._replace(
        least_gain=xp.where(has_halved, newton_gain, known.least_gain), idle=xp.code(has_halved, 0, known.idle)
    )
    best_pivots = xp.where(step.newton.is_kept & ~step.uses_S, step.newton.pivots, 0)
    state = state._replace(
        course=known,
        proposal=proposal,
        best_pivots=xp.maximum(state.best_pivots, best_pivots),
        remaining=xp.where(state.is_away, state.remaining, newton_gain),
    )
    return state, step.newton, newton_gain


def _after_ending(
    settings: Settings, state: SquaresState, newton: Solution, gain: Array, is_spent: Array
) -> SquaresState:
    """If the solve has ended, so does the run, unless it needs a second opinion. After a side, go on to the next."""
    end = verdict.ending(settings, state, newton, gain)
    if settings.stopping.gtol is not None:
        failure = xp.code(Reason.is_failure(end.reason), Status.NO_PROGRESS, Status.PRECISION)
        return state._replace(status=xp.code(end.has_ended, failure, state.status))

    judged = state._replace(reason=end.reason, asymptote=end.strides_out)
    status = xp.code(end.reason == int(Reason.BLURRED), Status.PRECISION, Status.CONVERGED)
    asks = (end.has_ended | is_spent) & (state.is_away | opinion.is_doubtful(settings, state, newton, end))

    def asking(_: SquaresState) -> SquaresState:
        begun = opinion.begun(settings, judged, newton)
        return opinion.next_side(settings, xp.select(state.is_away, opinion.after_side(settings, state), begun))

    return xp.when(asks, asking, xp.select(end.has_ended, judged._replace(status=status), state))


def projected_norm(state: SquaresState) -> Array:
    """Of the gradient at the last iterate."""
    return norm(xp.where(state.is_held(state.home), 0, state.home.factor.gradient))


def _with_start_checked(before: SquaresState, state: SquaresState, new: Linearised) -> SquaresState:
    status = xp.code(new.factor.is_finite, state.status, Status.NONFINITE_GRADIENT)
    status = xp.code(xp.isfinite(new.size), status, Status.NONFINITE_VALUE)
    status = xp.code(all_finite(new.x), status, Status.NONFINITE_X)
    return state._replace(status=xp.code(before.nfev == 0, status, state.status))


def within_budget(settings: Settings, state: SquaresState) -> SquaresState:
    """A second opinion may still confirm the last iteration that the budget allows."""
    stop = settings.stopping
    assert stop.maxiter is not None and stop.maxfev is not None, "`tailor` sets the budgets"
    running = state.running
    status = xp.code(running & (state.nfev >= stop.maxfev), Status.MAXFEV, state.status)
    is_last = (state.nit >= stop.maxiter) & ~state.is_away & ~_is_start(state)
    return state._replace(status=xp.code(running & is_last, Status.MAXITER, status))
