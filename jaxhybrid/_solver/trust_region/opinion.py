"""A second opinion, as the other solver has: move away to either side, solve again, and compare.

Gauss-Newton's model knows nothing of a direction that J lacks, or in which the run has never moved. So those endings
are doubtful, and so is every failure.
"""

from jax import Array

from jaxhybrid._arrays import any_of, at_most, differences, largest, norm, xp
from jaxhybrid._solver.moves import MOVE, first_sizes, scattered
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid._solver.trust_region.course import noise_of_f
from jaxhybrid._solver.trust_region.settings import Settings
from jaxhybrid._solver.trust_region.state import Linearised, Purpose, SideSolves, SquaresState
from jaxhybrid._solver.trust_region.subproblem import Solution
from jaxhybrid._solver.trust_region.verdict import Ending, may_hide_valley

# No move changes the residuals by more than this many times their length. So a peak far from zero stays on its data.
_BOLDEST = 3
# An unknown has not moved if its way has changed the residuals by less than this share of their length. Two that began
# equal are still alike if they differ by as little.
_UNMOVED = 1e-5
# f no longer feels an unknown if a move by its size would change the residuals by less than this share.
_UNFELT = 1e-3
# Two values of f are level within its noise, this many times over, and this share of it in float64 and in float32.
_NOISE_MARGIN = 4
_LEVEL_IN_FLOAT64 = 1e-9
_LEVEL_IN_FLOAT32 = 1e-5
# Noise that is a larger share of f than this could hide the floor of a valley, and then no side confirms anything.
_MOST_NOISE = 1e-3
# A side's solve gets this many evaluations for each that the run had made, and this many more.
_BUDGET_PER_EVALUATION = 2
_LEAST_BUDGET = 50
# An unknown has run away if it has grown by this factor, while some column of J has lost all but this share of its
# independence.
_GROWN = 30
_FADED = 1e-2
# One that was taken back to its start has gone out again if it has made this share of the way.
_OUT_AGAIN = 0.1
# One that f has never felt is tried at this share of its start.
_FROM_PLATEAU = 0.1
# One that f does not feel is on a plateau if its column still makes at least this cosine with the residuals.
_SLOPE_OF_PLATEAU = 1e-2


def none(x: Array) -> SideSolves:
    zeros = xp.zeros_like(x)
    count = xp.int32(0)
    return SideSolves(
        side=xp.int32(-1),
        move=zeros,
        is_lost=zeros != 0,
        may_confirm=xp.bool_(False),
        level=count,
        budget=count,
        began=count,
    )


def is_doubtful(settings: Settings, state: SquaresState, newton: Solution, end: Ending) -> Array:
    point = state.point
    is_free = ~state.is_held(point)
    units = point.factor.norms / point.factor.length
    is_unmoved = abs(units * (point.x - state.x0)) <= _UNMOVED
    are_alike = (differences(state.x0) == 0) & (abs(units[:, None] * differences(point.x)) <= _UNMOVED)
    has_twin = xp.sum(are_alike & is_free[None, :], axis=1) > 1
    is_unseen = any_of(is_free & (~newton.is_kept | is_unmoved | has_twin))
    has_halted_early = (end.reason == int(Reason.NOISE)) & (state.remaining > level_share(settings, point))
    return ~end.is_exact & (is_unseen | has_halted_early | Reason.is_failure(end.reason))


def level_share(settings: Settings, point: Linearised) -> Array:
    eps = settings.eps
    share = _NOISE_MARGIN * noise_of_f(settings, point) + (
        _LEVEL_IN_FLOAT32 if eps > _LEVEL_IN_FLOAT64 else _LEVEL_IN_FLOAT64
    )
    return share if settings.stopping.rtol is None else share + settings.stopping.rtol


def responses(state: SquaresState, point: Linearised) -> Array:
    """By what share of their length the residuals would change, if each unknown moved by its size."""
    return point.factor.norms / point.factor.length * xp.maximum(abs(point.x), first_sizes(state.x0))


def is_unfelt(state: SquaresState, point: Linearised) -> Array:
    return (responses(state, point) < _UNFELT) & ~state.is_held(point)


def _was_never_felt(state: SquaresState) -> Array:
    return is_unfelt(state, state.home) & (state.best_responses < _UNFELT)


def faded_pivots(state: SquaresState) -> Array:
    """Below these, a column of J has lost most of the independence that it once had."""
    return _FADED * state.best_pivots


def begun(settings: Settings, state: SquaresState, newton: Solution) -> SquaresState:
    """With the moves of an opinion on the present point."""
    point = state.point
    x = point.x
    reach = point.factor.length / point.factor.norms  # the move that would change the residuals by their length
    sizes = xp.maximum(abs(x), at_most(reach, first_sizes(state.x0)))
    move = scattered(x) * at_most(_BOLDEST * reach, MOVE * sizes)
    has_left = abs(x - state.x0) > MOVE * abs(state.x0)
    is_lost = is_unfelt(state, point) & has_left & ~_was_never_felt(state)
    move = xp.where(is_lost, state.x0 - x + MOVE * scattered(x) * at_most(abs(x), first_sizes(state.x0)), move)
    # On a plateau, as for a peak far outside its data, the best guess is that the start was too large.
    move = xp.where(is_unfelt(state, point) & ~is_lost & (state.x0 != 0), _FROM_PLATEAU * state.x0 - x, move)
    is_free = ~state.is_held(point)
    runs_away = any_of(is_free & (newton.pivots < faded_pivots(state))) & any_of(
        abs(x) > _GROWN * first_sizes(state.x0)
    )
    may_confirm = (noise_of_f(settings, point) < _MOST_NOISE) & ~may_hide_valley(state, newton)
    sides = none(x)._replace(
        move=xp.where(is_free | (point.factor.cosines == 0), move, 0),
        is_lost=is_lost,
        may_confirm=may_confirm,
        began=state.nfev,
    )
    return state._replace(sides=sides, asymptote=runs_away, lowest=xp.minimum(state.lowest, point.size))


def is_lower(settings: Settings, state: SquaresState) -> Array:
    """Whether a side's solve has come materially below anything that the run had reached."""
    return 1 - (state.point.size / state.lowest) ** 2 > level_share(settings, state.home)


def after_side(settings: Settings, state: SquaresState) -> SquaresState:
    """Note where a side's solve has ended."""
    sides = state.sides
    home = state.home
    point = state.point
    is_level = (point.size / home.size) ** 2 - 1 <= level_share(settings, home)
    is_out_again = (point.x - state.x0) / (home.x - state.x0) > _OUT_AGAIN
    is_outwards = abs(point.x) > abs(home.x + sides.move)
    tends_out = any_of(sides.is_lost & is_out_again & is_outwards & is_unfelt(state, point))
    asymptote = state.asymptote | ((sides.side == 0) & is_level & tends_out)
    return state._replace(sides=sides._replace(level=sides.level + xp.code(is_level, 1, 0)), asymptote=asymptote)


def next_side(settings: Settings, state: SquaresState) -> SquaresState:
    """Ask for the start of the next side's solve. After the second, end the run at home."""
    sides = state.sides
    home = state.home
    side = sides.side + 1
    outwards = MOVE * xp.sign(home.x) * xp.maximum(abs(home.x), abs(state.x0))
    move = xp.where(side == 0, sides.move, xp.where(sides.is_lost, outwards, -sides.move))
    if settings.stopping.max_step is not None:
        move = move * at_most(settings.stopping.max_step / 2 / norm(move), 1)
    budget = state.nfev + _BUDGET_PER_EVALUATION * sides.began + _LEAST_BUDGET
    proposal = state.proposal._replace(x=state.clipped(home.x + move), purpose=xp.int32(Purpose.START))

    is_over = side > 1
    reason = xp.code(is_over, _final_reason(state), state.reason)
    status = xp.code(Reason.is_failure(reason), Status.NO_PROGRESS, Status.CONVERGED)
    return state._replace(
        point=home,
        proposal=proposal,
        sides=sides._replace(side=xp.code(is_over, -1, side), budget=budget),
        reason=reason,
        status=xp.code(is_over, status, state.status),
    )


def _final_reason(state: SquaresState) -> Array:
    home = state.home
    is_confirmed = (state.sides.level == 2) & state.sides.may_confirm
    reason = xp.code(Reason.is_failure(state.reason) & is_confirmed, Reason.CONFIRMED, state.reason)
    unfelt = is_unfelt(state, home)
    has_slope = abs(home.factor.cosines) > _SLOPE_OF_PLATEAU
    is_in_doubt = has_slope & Reason.is_failure(state.reason)
    is_on_plateau = any_of(unfelt & is_in_doubt & ~state.sides.is_lost) & ~state.asymptote
    has_vanished = any_of(_was_never_felt(state) & (state.best_responses > 0) & (home.factor.norms == 0))
    responds_to_nothing = (largest(home.factor.norms) == 0) & (state.nit == 0) & any_of(unfelt)
    return xp.code(is_on_plateau | has_vanished | responds_to_nothing, Reason.FLAT, reason)
