"""A second opinion: move away to either side, solve again, and compare.

First derivatives cannot tell a minimum from a saddle, nor a lack of solutions from a point where the constraints are
flat. A run that approaches from no special direction does not end on either. So a run is doubtful if it has kept a
symmetry of its start, or if it is about to fail.
"""

from jax import Array

from jaxhybrid._arrays import any_of, differences, dot, total, xp
from jaxhybrid._solver.constrained.rows import clipped, off_bounds
from jaxhybrid._solver.constrained.sqp import units
from jaxhybrid._solver.constrained.sqp.state import Settings, SqpOpinion, SqpState, Visit
from jaxhybrid._solver.moves import scattered
from jaxhybrid._solver.status import Status

# A side begins up to this share of each size from home. Twice as far costs 1% more evaluations on CUTEst.
_MOVE = 0.15
# An unknown has not moved, and two are still alike, within ε to this power of their size.
_POWER_IF_ALIKE = 0.5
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


def with_symmetries(settings: Settings, state: SqpState) -> SqpState:
    """Without those that the last iterate has broken."""
    x = state.home.x
    gaps = xp.where(xp.eye(len(x), dtype=bool), (x - state.x0)[:, None], differences(abs(x)))
    tolerance = settings.eps**_POWER_IF_ALIKE * xp.maximum(abs(x), state.units.sizes)
    return state._replace(symmetries=state.symmetries & (abs(gaps) <= tolerance[:, None]))


def is_doubtful(settings: Settings, state: SqpState, status: Array) -> Array:
    home = state.home
    sizes = state.units.sizes
    is_free = (sizes > 0) & ~_is_pressed(settings, state)
    is_special = xp.sum(state.symmetries & is_free[None, :], axis=1) > 0
    # Where as many constraints press as there are free unknowns, x is a vertex, and curvature does not matter.
    has_freedom = total(is_free.astype(sizes.dtype)) > total((home.standing.multipliers != 0).astype(sizes.dtype))
    is_symmetric = has_freedom & any_of(is_free & is_special)
    is_suspect = is_symmetric | any_of(units.is_guessed_too_small(state))
    is_failing = xp.is_among(status, (Status.NO_PROGRESS, Status.INFEASIBLE))
    return is_failing | ((status == int(Status.CONVERGED)) & is_suspect)


def _is_pressed(settings: Settings, state: SqpState) -> Array:
    """Which unknowns a slope that is more than rounding holds on a bound."""
    home = state.home
    slopes = home.standing.slopes
    is_held = off_bounds(slopes, home.x, state.bounds) != slopes
    return is_held & (abs(slopes) * state.sizes > settings.eps**_POWER_IF_ALIKE * dot(abs(home.g), state.sizes))


def _is_unmoved(state: SqpState) -> Array:
    return (xp.sum(state.symmetries & xp.eye(len(state.x0), dtype=bool), axis=1) > 0) & (state.units.sizes > 0)


def begun(state: SqpState, status: Array) -> SqpOpinion:
    x = state.home.x
    move = _MOVE * scattered(x) * xp.where(state.units.sizes > 0, xp.maximum(abs(x), state.units.sizes), 0)
    return state.opinion._replace(side=xp.int32(-1), move=move, began=state.nfev, status=status)


def is_back(state: SqpState) -> Array:
    """Whether a side's solve is about to return to a home that needs only confirming."""
    aim = state.point.x + xp.where(state.memory.is_fresh, 0, state.step.d)
    is_near = ~any_of(~(abs(aim - state.home.x) <= _BACK * abs(state.opinion.move)))
    return is_near & (state.opinion.status == int(Status.CONVERGED)) & ~state.is_starting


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
    # Between two unknowns that are alike, both sides are the same.
    may_be_inflection = any_of(_is_unmoved(state))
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
