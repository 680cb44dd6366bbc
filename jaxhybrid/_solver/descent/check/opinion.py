"""A second opinion: move away from x, solve again, and do the same on the opposite side.

The solver itself follows curved valleys, which no model of x can. If either solve gets materially lower, x was no
minimum, and the run goes on from there. If both come back to the same f, then f is settled. If they end higher, there
is no news, and the verdict stands. Unless it goes on, the run ends at the x where it asked: its *home*.

Where the only doubt is that the run has left some direction unexplored, a first round makes short moves. They do not
leave the basin of a well-determined minimum. The long moves follow only if a solve stays away from home at no cost.
"""

from jax import Array

from jaxhybrid._arrays import any_of, at_most, largest, norm, xp
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.descent.check.doubt import valley_is_narrow
from jaxhybrid._solver.descent.check.scales import Scales, weak_change
from jaxhybrid._solver.descent.precision import NO_STEP, is_float64
from jaxhybrid._solver.descent.scratch import Round
from jaxhybrid._solver.descent.state import Phase, Point, State, look_at
from jaxhybrid._solver.status import Reason, Status

SIDES = 2
# The moves of a short round are this share of the long ones; less for an unknown that f responds to so sharply that
# its least size is a smaller share of it.
SHORT_MOVE = 0.1
# A move to where f is not finite is made again, this many times as long, until it is less than this share.
BACK_OFF = 0.25
LEAST_SHARE = 0.01
# In float32 the tolerance is wide, so a solve is followed once it is lower by this share of that.
FALL_IN_FLOAT32 = 0.1
# Noise may grow on the way, and a search finds its lowest values. So in noise, a fall must be this many resolutions.
# With one, fits of a negative binomial follow their rounding errors; with 200, a valley in float32 passes.
FALL_IN_NOISE = 30
# A solve makes progress when f falls by this share of its height above home, and by this share of the least fall.
PROGRESS_OF_HEIGHT = 0.02
PROGRESS_OF_FALL = 0.03
# It ends after this many evaluations without progress, or in noise this many, and one more for every so many so far.
PATIENCE = 4
PATIENCE_IN_NOISE = 10
EVALUATIONS_PER_PATIENCE = 4
# It ends in any case after this many evaluations for each that the run had made, and this many more.
BUDGET_PER_EVALUATION = 2
LEAST_BUDGET = 50
# It is back home once no unknown has more than this share of its move left. With 0.05, a move that lies almost along
# the ridge of a saddle comes back.
BACK_HOME = 0.01
# One that has ended with more than this share left has stayed away.
STAYED_AWAY = 0.05
# In noise, it ends once an unknown is this many moves away, and its f is not believed: that may be all noise there.
ASTRAY = 2
# An unknown tends outwards if it keeps more than this share of a move outwards, and less than this of one inwards.
KEPT_OUTWARDS = 0.5
KEPT_INWARDS = 0.75


def begin(stop: Stopping, state: State, scales: Scales) -> State:
    """Make the present point the home, and settle what the solves are to be judged by."""
    if stop.rtol is not None:
        tolerance = xp.maximum(scales.tolerance, stop.rtol * scales.scale)
        material_fall = tolerance
    else:
        tolerance = scales.tolerance
        material_fall = tolerance if is_float64(stop.eps) else FALL_IN_FLOAT32 * tolerance
    real_fall = xp.where(scales.is_noisy, FALL_IN_NOISE * scales.resolution, scales.resolution)
    is_at_zero = xp.is_among(state.findings.reason, (Reason.ZERO, Reason.CREPT, Reason.RTOL))
    opinion = state.check.opinion._replace(
        home=state.point,
        margin=xp.maximum(tolerance, scales.resolution),
        least_fall=xp.maximum(material_fall, real_fall) + xp.where(is_at_zero, scales.zero, scales.no_fall),
        is_noisy=scales.is_noisy,
        is_narrow=valley_is_narrow(state, scales),
        budget=BUDGET_PER_EVALUATION * state.nfev + LEAST_BUDGET,
        round=Round.fresh(state.x, is_short=state.findings.begins_short),
    )
    return state.with_check(opinion=opinion)._replace(phase=xp.int32(Phase.NEXT_SIDE))


def ask_or_end(stop: Stopping, state: State) -> State:
    """Ask for the next side's start, or end the run with the verdict that the solves have left."""
    opinion = state.check.opinion
    last = opinion.round
    needs_long_round = last.is_short & (last.sides_done == SIDES) & (last.sides_adrift > 0)
    this_round = xp.select(needs_long_round, Round.fresh(state.x, is_short=xp.bool_(False)), last)
    state = state.with_check(opinion=opinion._replace(round=this_round))

    findings = state.findings
    asks = any_of(findings.move != 0) & (this_round.sides_done < SIDES)
    may_be_cleared = xp.is_among(findings.reason, (Reason.UNREALISED, Reason.CREEPING))
    may_be_cleared &= ~(findings.cancels & opinion.is_noisy)  # there, a valley may fall by less than the noise
    is_confirmed = may_be_cleared & (this_round.sides_level == SIDES)
    reason = xp.code(is_confirmed, Reason.CONFIRMED, findings.reason)
    has_failed = Reason.is_failure(reason)
    may_still_fall = _tail_may_still_fall(state) & ~has_failed
    reason = xp.code(may_still_fall, Reason.UNREALISED, reason)
    is_in_spike = state.check.survey.f_jumps & ~state.check.survey.gradient_is_wrong
    reason = xp.code(~asks & has_failed & is_in_spike, Reason.SPIKE, reason)
    remaining = xp.where(is_confirmed, at_most(findings.remaining, opinion.margin), findings.remaining)
    state = state.with_findings(reason=reason, remaining=remaining)
    ending = xp.code(has_failed | may_still_fall, Status.NO_PROGRESS, Status.CONVERGED)
    state = state._replace(status=xp.code(asks, Status.RUNNING, ending))

    move = _move(state)
    if stop.max_step is not None:  # which leaves the solve as much again
        move = move * at_most(stop.max_step / 2 / norm(move), 1)
    return look_at(state, move, 1, Phase.DEPART)


def _tail_may_still_fall(state: State) -> Array:
    """An asymptote may fall as slowly as 1/x. In a narrow valley, noise can hide that from two solves so near to x."""
    opinion = state.check.opinion
    return state.findings.asymptote & opinion.is_noisy & opinion.is_narrow


def _move(state: State) -> Array:
    """Of the present side."""
    opinion = state.check.opinion
    least_sizes = state.findings.least_sizes
    short_share = at_most(least_sizes / abs(opinion.home.x), SHORT_MOVE)
    move = xp.where(opinion.round.is_short, short_share, 1) * state.findings.move
    return xp.where(opinion.round.sides_done == 0, move, -move)


def after_departure(stop: Stopping, state: State, point: Point) -> State:
    """Begin the solve. Or move again: less far if f is not finite, or without the unknowns that f does not use."""
    opinion = state.check.opinion
    is_finite = ~xp.isnan(point.gnorm)
    whole_g = point.g if point.bounds is None else point.bounds.g
    is_unused = is_finite & (state.whole_g == 0) & (whole_g == 0) & (state.d != 0)

    move = xp.where(is_unused, 0, state.d)
    t = state.search.t
    gives_up = xp.where(is_finite, ~any_of(move != 0), t < LEAST_SHARE)
    sides_done = opinion.round.sides_done + xp.code(gives_up, 1, 0)
    again = state.with_check(opinion=opinion._replace(round=opinion.round._replace(sides_done=sides_done)))
    again = look_at(again, move, xp.where(is_finite, t, BACK_OFF * t), xp.code(gives_up, Phase.NEXT_SIDE, Phase.DEPART))

    solving = opinion._replace(is_away=xp.bool_(True), began=state.nfev, marked_f=point.fun, marked_nfev=state.nfev)
    begun = state._replace(**point._asdict(), phase=xp.code(point.gnorm == 0, Phase.STALLED, Phase.DESCEND))
    begun = _followed_if_lower(stop, begun.with_check(opinion=solving), is_credible=True)
    return xp.select(is_finite & ~any_of(is_unused), begun, again)


def after_step(stop: Stopping, state: State, scales: Scales) -> tuple[State, Array]:
    """After a step of a side's solve: the state, and whether that solve has ended."""
    opinion = state.check.opinion
    height = state.fun - opinion.home.fun
    progress = xp.maximum(PROGRESS_OF_HEIGHT * height, PROGRESS_OF_FALL * opinion.least_fall)
    has_progressed = opinion.marked_f - state.fun > progress
    opinion = opinion._replace(
        marked_f=xp.where(has_progressed, state.fun, opinion.marked_f),
        marked_nfev=xp.code(has_progressed, state.nfev, opinion.marked_nfev),
    )

    spent = state.nfev - opinion.began
    patience = xp.code(opinion.is_noisy, PATIENCE_IN_NOISE, PATIENCE) + xp.quotient(spent, EVALUATIONS_PER_PATIENCE)
    is_stuck = (state.nfev - opinion.marked_nfev >= patience) | ~(scales.relative(state.d) > NO_STEP.at(stop.eps))
    # To clear a failure, a solve must come level. Beside a success, it need only come near.
    near = xp.where(Reason.is_failure(state.findings.reason), 0, opinion.least_fall)
    distance = _distance_in_moves(state)
    is_back = (distance <= BACK_HOME) & (height <= xp.maximum(opinion.margin, near))
    is_astray = opinion.is_noisy & (distance > ASTRAY)
    has_ended = is_stuck | is_back | is_astray | (spent >= opinion.budget)

    state = _followed_if_lower(stop, state.with_check(opinion=opinion), is_credible=~is_astray)
    return state, has_ended & state.is_away


def _followed_if_lower(stop: Stopping, state: State, is_credible: Array | bool) -> State:
    """If the side is materially lower than home, the whole way there becomes one iteration of the run."""
    opinion = state.check.opinion
    followed = state._replace(nit=state.nit + 1).with_check(opinion=opinion._replace(is_away=xp.bool_(False)))
    followed = followed.with_marks(f=state.fun, nfev=state.nfev, strides=xp.int32(0))
    followed = followed.with_findings(reason=xp.int32(Reason.UNKNOWN), is_unexplored=xp.bool_(False))
    # Steps may climb within the noise of f. So a run could come back from a dip in that noise, and follow it for ever.
    lowest = xp.minimum(opinion.home.fun, state.marks.f)
    is_lower = is_credible & (state.fun < lowest - opinion.least_fall)
    assert stop.maxiter is not None, "`tailor` sets the budgets"
    may_iterate = state.nit < stop.maxiter
    state = state._replace(status=xp.code(is_lower & ~may_iterate, Status.MAXITER, state.status))
    return xp.select(is_lower & may_iterate, followed, state)


def _displacement(state: State) -> Array:
    """From home. In a short round, an unknown that f hardly responds to is not expected back."""
    opinion = state.check.opinion
    return xp.where(state.findings.responds | ~opinion.round.is_short, state.x - opinion.home.x, 0)


def _distance_in_moves(state: State) -> Array:
    move = _move(state)
    return largest(xp.where(move == 0, 0, _displacement(state) / move))


def come_home(state: State) -> State:
    """Note where a side's solve has ended, and leave it."""
    opinion = state.check.opinion
    last = opinion.round
    is_level = abs(state.fun - opinion.home.fun) <= opinion.margin  # in noise, a lower solve may not have been followed
    this_round = last._replace(
        sides_done=last.sides_done + 1,
        sides_level=last.sides_level + xp.code(is_level, 1, 0),
        sides_adrift=last.sides_adrift + xp.code(_is_adrift(state), 1, 0),
        tends_outwards=last.tends_outwards & _tends_outwards(state),
    )
    # Where the terms of f cancel along an asymptote, the scouts see only noise. The solves still show the way out.
    is_asymptote = opinion.is_noisy & ~state.findings.cancels & (this_round.sides_done == SIDES)
    is_asymptote &= any_of(this_round.tends_outwards)
    state = state.with_findings(asymptote=state.findings.asymptote | is_asymptote)
    state = state.with_check(opinion=opinion._replace(is_away=xp.bool_(False), round=this_round))
    return state._replace(**opinion.home._asdict(), phase=xp.int32(Phase.NEXT_SIDE))


def _is_adrift(state: State) -> Array:
    """Whether the solve has stayed away from home, with f no higher than a weak curvature would make it."""
    opinion = state.check.opinion
    home = opinion.home
    distance = largest(_displacement(state) / xp.maximum(abs(home.x), state.findings.least_sizes))
    weak_rise = xp.maximum(opinion.least_fall, weak_change(abs(home.fun), state.x.size) * distance**2)
    return (_distance_in_moves(state) > STAYED_AWAY) & (state.fun - home.fun <= weak_rise)


def _tends_outwards(state: State) -> Array:
    """Which unknowns have stayed out if they were moved away from the start, or gone out again if towards it.

    A solve that has ended far above home has lost its way, and shows nothing.
    """
    opinion = state.check.opinion
    home = opinion.home
    is_as_low = state.fun - home.fun <= opinion.least_fall
    move = _move(state)
    kept = (state.x - home.x) / move
    was_outwards = move * (home.x - state.marks.x0) > 0
    return is_as_low & (move != 0) & xp.where(was_outwards, kept >= KEPT_OUTWARDS, kept < KEPT_INWARDS)
