"""A second opinion: move away to either side, solve again, and compare.

First derivatives cannot tell a minimum from a saddle, nor a lack of solutions from a point where the constraints are
flat. A run that approaches from no special direction does not end on either, and the uneven first H sees to that. Two
kinds of place can still hold a run although they are unstable: an unknown's start, and the edge of what is allowed.
So a run is doubtful if it has stayed at the one, if it lies on the other without being pressed against it, or if it is
about to fail.
"""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import any_of, dot, matvec, total, vecmat, xp
from jaxhybrid._solver.constrained.rows import clipped, off_bounds, positive_or
from jaxhybrid._solver.constrained.sqp import units
from jaxhybrid._solver.constrained.sqp.state import Settings, SqpOpinion, SqpState, Visit
from jaxhybrid._solver.moves import scattered
from jaxhybrid._solver.status import Status

# A side begins up to this share of each size from home. Twice as far costs 1% more evaluations on CUTEst.
_MOVE = 0.15
# An unknown has not moved while it is within ε to this power of its size. A tenth of a longer move, which is what the
# first H makes uneven, is still more than the verdict would overlook.
_POWER_IF_UNMOVED = 0.25
# A force or a distance is mere rounding below ε to this power of its scale.
_POWER_IF_NEGLIGIBLE = 0.5
# A side is back once it is within this share of its move from home.
_BACK = 0.1
# A side's solve gets this many evaluations for each that the run had made, and this many more.
_BUDGET_PER_EVALUATION = 2
_LEAST_BUDGET = 50
# A side is lower if it gains this many times the errors of both, and ε to this power of f.
_MARGIN = 10
_POWER_IF_LOWER = 0.6
# It is less infeasible if it has no more than this share of the violation.
_LESS_INFEASIBLE = 0.9
# A run that is still in doubt after following this many sides fails.
_MOST_FOLLOWED = 5


def none(x: Array) -> SqpOpinion:
    zero = xp.int32(0)
    return SqpOpinion(xp.int32(-1), xp.zeros_like(x), zero, zero, xp.int32(Status.RUNNING), followed=zero)


def with_moves_noted(settings: Settings, state: SqpState) -> SqpState:
    x = state.home.x
    tolerance = settings.eps**_POWER_IF_UNMOVED * xp.maximum(abs(x), state.units.sizes)
    return state._replace(is_unmoved=state.is_unmoved & (abs(x - state.x0) <= tolerance) & (state.units.sizes > 0))


def is_doubtful(settings: Settings, state: SqpState, status: Array) -> Array:
    is_suspect = _may_be_saddle(settings, state) | any_of(units.is_guessed_too_small(state))
    is_failing = xp.is_among(status, (Status.NO_PROGRESS, Status.INFEASIBLE))
    return is_failing | ((status == int(Status.CONVERGED)) & is_suspect)


class _Holds(NamedTuple):
    """What the bounds and constraints do to the last point of a solve that has converged."""

    has_freedom: Array  # fewer constraints press than unknowns are free; at a vertex, curvature does not matter
    is_free: Array  # no bound presses this unknown
    inwards: Array  # for each unknown, the sign that leads away from the edges that do not press, or zero


def _holds(settings: Settings, state: SqpState) -> _Holds:
    home = state.home
    point = state.point
    sizes = state.sizes
    negligible = settings.eps**_POWER_IF_NEGLIGIBLE
    least_force = negligible * xp.maximum(dot(abs(home.g), sizes), state.units.steepest)

    slopes = home.standing.slopes
    is_pressed = (off_bounds(slopes, home.x, state.bounds) != slopes) & (abs(slopes) * sizes > least_force)
    is_free = (sizes > 0) & ~is_pressed
    responses = matvec(abs(point.J), sizes)
    presses = abs(home.standing.multipliers) * responses > least_force
    has_freedom = total(is_free.astype(sizes.dtype)) > total(presses.astype(sizes.dtype))

    only_touches = ~settings.rows.is_equality & ~presses & (point.c <= negligible * responses)
    inwards = xp.sign(vecmat(xp.where(only_touches, 1 / positive_or(responses, 1), 0), point.J))
    if state.bounds is not None:
        lower, upper = state.bounds
        inwards = xp.where(home.x - lower <= negligible * sizes, 1, inwards)
        inwards = xp.where(upper - home.x <= negligible * sizes, -1, inwards)
    return _Holds(has_freedom, is_free, xp.where(is_free, inwards, 0))


def _may_be_saddle(settings: Settings, state: SqpState) -> Array:
    holds = _holds(settings, state)
    return holds.has_freedom & any_of((holds.is_free & state.is_unmoved) | (holds.inwards != 0))


def begun(settings: Settings, state: SqpState, status: Array) -> SqpOpinion:
    x = state.home.x
    sizes = xp.where(state.units.sizes > 0, xp.maximum(abs(x), state.units.sizes), 0)
    move = _MOVE * scattered(x) * sizes
    inwards = _holds(settings, state).inwards
    move = xp.where((status == int(Status.CONVERGED)) & (inwards != 0), inwards * abs(move), move)
    return state.opinion._replace(side=xp.int32(-1), move=move, began=state.nfev, status=status)


def is_confirming(state: SqpState) -> Array:
    """Whether this is the first side of a home that has converged. It keeps that solve's H, and is soon back."""
    return (state.opinion.side == 0) & (state.opinion.status == int(Status.CONVERGED))


def has_found_nothing(settings: Settings, state: SqpState) -> Array:
    """Whether a side is about to return to a home that needs only confirming, or to end no lower elsewhere."""
    converged = xp.int32(Status.CONVERGED)
    aim = state.point.x + xp.where(state.memory.is_fresh, 0, state.step.d)
    is_back = ~any_of(~(abs(aim - state.home.x) <= _BACK * abs(state.opinion.move)))
    is_ending = state.step.status == converged
    is_lower = is_better(settings, state, state.best, converged)
    return (state.opinion.status == converged) & (is_back | is_ending) & ~is_lower


def is_better(settings: Settings, state: SqpState, found: Visit, status: Array) -> Array:
    """Whether a side that has ended with this status is to be followed."""
    home = state.home
    errors = _MARGIN * (home.noise + found.noise) + settings.eps**_POWER_IF_LOWER * abs(home.fun)
    has_converged = state.opinion.status == int(Status.CONVERGED)
    margin = errors + xp.where(has_converged, _MARGIN * home.remaining, 0) + found.owed
    is_lower = found.fun < home.fun - margin
    is_confirmed = ~has_converged & (status == int(Status.CONVERGED)) & (found.fun <= home.fun + margin + home.owed)
    if_feasible = ~home.standing.is_feasible | is_lower | is_confirmed
    if_not = ~home.standing.is_feasible & (found.infeasibility < _LESS_INFEASIBLE * home.infeasibility)
    return xp.where(found.standing.is_feasible, if_feasible, if_not)


def next_side(state: SqpState) -> SqpState:
    """Ask for the start of the next side's solve. The second also doubts the sizes. After it, end the run at home."""
    opinion = state.opinion
    side = opinion.side + 1
    may_be_inflection = any_of(state.is_unmoved & (off_bounds(xp.sign(opinion.move), state.home.x, state.bounds) != 0))
    needs_both = (
        (opinion.status != int(Status.CONVERGED)) | may_be_inflection | any_of(units.is_guessed_too_small(state))
    )
    is_exhausted = opinion.followed >= _MOST_FOLLOWED
    is_over = is_exhausted | (side > xp.code(needs_both, 1, 0))
    status = xp.code(is_exhausted & (opinion.status == int(Status.CONVERGED)), Status.NO_PROGRESS, opinion.status)
    budget = state.nfev + _BUDGET_PER_EVALUATION * opinion.began + _LEAST_BUDGET
    return state._replace(
        next_x=clipped(state.home.x + xp.where(side == 0, opinion.move, -opinion.move), state.bounds),
        is_starting=xp.bool_(True),
        units=xp.select(((side == 1) | (opinion.followed > 0)) & ~is_over, units.reconsidered(state), state.units),
        opinion=opinion._replace(side=xp.code(is_over, -1, side), budget=budget),
        status=xp.code(is_over, status, state.status),
    )
