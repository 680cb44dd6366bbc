"""At a new point: the next step, the price of violations, and whether the solve has ended."""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import any_of, at_least, at_most, dot, largest, matvec, norm, total, vecmat, xp
from jaxhybrid._solver.constrained.rows import off_bounds, positive_or
from jaxhybrid._solver.constrained.sqp import quadratic, units
from jaxhybrid._solver.constrained.sqp.search import LEAST_PRICE
from jaxhybrid._solver.constrained.sqp.state import Settings, SqpMemory, SqpState, SqpStep, Visit
from jaxhybrid._solver.status import Status

# A step moves no unknown by more than this many times its size.
_REACH = 2.0
# A violation's weight in the merit is at least this many times its multiplier.
_WEIGHT_PER_MULTIPLIER = 1.5
# The price grows by the first factor while a step would leave this share of the violation. It falls by the second
# while it is this many times as high as every multiplier needs.
_DEARER = 10
_CHEAPER = 3
_AMPLE = 30
_TOO_MUCH_LEFT = 0.5
# If this share would be left at the highest price, the constraints cannot be met from here.
_NEARLY_ALL_LEFT = 0.99
# The Lagrangian is stationary if its slope is ε to this power of the terms that make it up. f has settled if the step
# would change it by ε to the next power. Both are shares of f, unless a constant makes that larger than its slope was.
_POWER_IF_STATIONARY = 0.4
_POWER_IF_SETTLED = 0.7
# In float32 that would leave x only three digits.
_MOST_IF_STATIONARY = 1e-4
# Where no step can be made, this power will do for stationarity. With a third, DALLASS can end 0.2% high in float32.
_POWER_IF_STUCK = 0.4
# f is nearing zero if it is less than this share of what its slope would change over the sizes.
_VANISHING = 0.01
# A run has left for infinity when an unknown is this many times its first size.
_FAR = 1e15


class Plan(NamedTuple):
    step: SqpStep
    memory: SqpMemory
    visit: Visit
    status: Array  # `RUNNING`, unless the solve ends here


class _Direction(NamedTuple):
    z: Array
    d: Array
    multipliers: Array
    of_bounds: Array  # their multipliers
    has_given_up: Array  # on some constraint


def _direction(settings: Settings, state: SqpState, prices: Array, noise: Array) -> _Direction:
    """With d = Lz, the quadratic model is a sphere. Each bound is one more row, of infinite price."""
    point = state.point
    root = state.memory.root
    most = xp.where(settings.rows.is_equality, -point.c, inf)
    programme = quadratic.Programme(vecmat(point.g, root), xp.matmul(point.J, root), -point.c, most, prices, noise)
    if state.bounds is None:
        answer = quadratic.solved(programme)
        d = matvec(root, answer.z)
        return _Direction(answer.z, d, answer.multipliers, xp.zeros_like(d), any_of(answer.is_given_up))

    below = state.bounds[0] - point.x
    above = state.bounds[1] - point.x
    bounds = root, below, above, xp.full_like(below, inf), settings.eps * abs(point.x)
    joined = (xp.concatenate(pair) for pair in zip(programme[1:], bounds, strict=True))
    answer = quadratic.solved(quadratic.Programme(programme.g, *joined))
    m = settings.rows.count
    of_bounds = answer.multipliers[m:]
    d = xp.where(of_bounds > 0, below, xp.where(of_bounds < 0, above, matvec(root, answer.z)))
    return _Direction(answer.z, d, answer.multipliers[:m], of_bounds, any_of(answer.is_given_up[:m]))


def planned(settings: Settings, state: SqpState) -> Plan:
    eps = settings.eps
    rows = settings.rows
    point = state.point
    memory = state.memory
    sizes = state.sizes
    violations = rows.violations(point.c)

    slope_of_f = xp.maximum(norm(point.g * sizes), state.units.slope)
    prices = memory.price * slope_of_f / units.responses(point, sizes)
    noise_of_c = eps * (matvec(abs(point.J), abs(point.x)) + abs(point.c))
    way = _direction(settings, state, prices, noise_of_c)

    left = rows.violations(point.c + matvec(point.J, way.d))
    least_weights = _WEIGHT_PER_MULTIPLIER * abs(way.multipliers)
    weights = xp.minimum(prices, xp.maximum(least_weights, (memory.weights + least_weights) / 2))
    slope = dot(point.g, way.d) + dot(weights, left - violations)
    noise = eps * (abs(point.fun) + dot(abs(point.g), abs(point.x))) + dot(weights, noise_of_c)

    responses = matvec(abs(point.J), state.judged_sizes)
    standing = rows.standing(point.c, way.multipliers, point.g - vecmat(way.multipliers, point.J), responses)
    remaining = abs(dot(point.g, way.d)) + dot(abs(way.multipliers), abs(point.c))
    infeasibility = total(violations / state.units.responses)
    visit = Visit(
        point.x,
        point.fun,
        point.g,
        point.aux,
        standing,
        infeasibility,
        remaining,
        dot(least_weights, violations),
        noise,
    )
    has_arrived, is_acceptable = _verdict(settings, state, visit, way, rows.are_exact(violations, responses))

    is_blocked = way.has_given_up & ~standing.is_feasible
    share_left = xp.where(is_blocked & (slope < noise), dot(prices, left) / dot(prices, violations), 0)
    is_dearest = memory.price >= LEAST_PRICE / eps**0.5
    is_raised = (share_left > _TOO_MUCH_LEFT) & ~is_dearest
    cheaper = xp.where(
        any_of(_AMPLE * abs(way.multipliers) >= prices), memory.price, at_least(memory.price / _CHEAPER, LEAST_PRICE)
    )
    memory = memory._replace(
        weights=weights,
        price=xp.where(is_raised, _DEARER * memory.price, cheaper),
        idle=xp.code(is_raised, 0, memory.idle),
    )

    if_stuck = xp.code(is_acceptable, Status.CONVERGED, xp.code(is_blocked, Status.INFEASIBLE, Status.NO_PROGRESS))
    length = at_most(_REACH / largest(way.d / positive_or(sizes, 1)), 1)
    step = SqpStep(
        way.z, way.d, way.multipliers, length, slope, noise, xp.int32(0), xp.code(is_raised, Status.RUNNING, if_stuck)
    )
    status = xp.code((share_left > _NEARLY_ALL_LEFT) & is_dearest, Status.INFEASIBLE, Status.RUNNING)
    is_far = any_of((abs(point.x) > _FAR * state.units.sizes) & (state.units.sizes > 0))
    status = xp.code(
        is_far,
        xp.code(standing.is_feasible & (-point.fun > state.units.slope), Status.UNBOUNDED, Status.NO_PROGRESS),
        status,
    )
    return Plan(step, memory, visit, xp.code(has_arrived, Status.CONVERGED, status))


def _verdict(settings: Settings, state: SqpState, at: Visit, way: _Direction, is_exact: Array) -> tuple[Array, Array]:
    """Whether the solve ends here with success; and whether it does if no step can be made."""
    eps = settings.eps
    stop = settings.stopping
    slack = dot(abs(way.multipliers), abs(state.point.c))
    if stop.gtol is not None:
        is_complementary = slack <= at.noise + stop.gtol * norm(state.sizes)
        is_within = norm(off_bounds(at.standing.slopes, at.x, state.bounds)) <= stop.gtol
        return is_exact & is_within & is_complementary, at.standing.is_feasible & is_within & is_complementary

    sizes = xp.where(state.units.sizes > 0, state.judged_sizes, 0)
    size_of_f = xp.minimum(abs(at.fun), state.units.steepest)
    terms = dot(abs(at.g), sizes) + size_of_f
    residual = dot(abs(at.standing.slopes - way.of_bounds), xp.maximum(sizes, abs(way.d)))
    is_still = ~any_of(abs(way.d) > eps**0.5 * sizes)
    # Where f and its slope both tend to zero, only the slope that it once had is a measure.
    is_flat = residual <= eps**0.5 * state.units.steepest
    has_vanished = is_still & is_flat & (abs(at.fun) <= _VANISHING * residual)

    is_stationary = has_vanished | (residual <= min(eps**_POWER_IF_STATIONARY, _MOST_IF_STATIONARY) * terms)
    is_settled = is_still | (at.remaining <= eps**_POWER_IF_SETTLED * size_of_f + at.noise)
    has_arrived = is_exact & is_stationary & is_settled
    if stop.rtol is not None:
        is_within = (at.remaining <= stop.rtol * size_of_f) & (residual <= xp.sqrt(stop.rtol) * terms)
        has_arrived |= at.standing.is_feasible & is_within & ~state.memory.is_fresh
    is_near = has_vanished | (is_flat & state.memory.is_fresh) | (residual + slack <= eps**_POWER_IF_STUCK * terms)
    return has_arrived, at.standing.is_feasible & is_near
