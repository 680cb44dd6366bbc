"""The search along a step, and what an accepted step teaches."""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import all_finite, any_of, at_least, dot, matvec, outer, vecmat, xp
from jaxhybrid._solver.constrained.sqp.state import Scores, Settings, SqpMemory, SqpPoint, SqpState, SqpStep
from jaxhybrid._solver.constrained.sqp.units import slope_of_f
from jaxhybrid._solver.moves import scattered
from jaxhybrid._solver.status import Status

LEAST_PRICE = 100.0
# The first L favours some unknowns over others by up to this share. From 0.03 to 0.2, CUTEst takes as many evaluations.
_UNEVENNESS = 0.1
# A trial must realise this share of the predicted fall of the merit, from the larger of its present value and a
# running mean. The past has this weight in that mean.
_SUFFICIENT = 1e-4
_WEIGHT_OF_PAST = 0.7
# A rejected trial is shortened to the minimum of a parabola, but to a share between these; and at most this often.
_LEAST_SHORTENING = 0.1
_MOST_SHORTENING = 0.5
_MOST_TRIALS = 10
# A solve has stalled after this many steps that have not beaten its record by this many times the noise.
_PATIENCE = 15
_NOISE_MARGIN = 10
# Powell's damping keeps at least this share of the curvature along a step.
_LEAST_CURVATURE = 0.2
# One full step scales all of H up by at most the first factor. The first step may scale it by the second, or down.
_MOST_GROWTH = 3.0
_MOST_FIRST_GROWTH = 100.0


def scores_of(settings: Settings, point: SqpPoint) -> Scores:
    return Scores(point.fun, settings.rows.violations(point.c))


def _rise(weights: Array, old: Scores, new: Scores) -> Array:
    """Of the merit."""
    return (new.fun - old.fun) + dot(weights, new.violations - old.violations)


def afresh(settings: Settings, state: SqpState, price: Array, restarts: Array) -> SqpMemory:
    """With an H under which a free step is as long as x, whatever the units of f.

    It is uneven. Otherwise every step would keep a symmetry of the start, which often leads to a saddle.
    """
    scores = scores_of(settings, state.point)
    sizes = state.sizes
    diagonal = (1 + _UNEVENNESS * scattered(sizes)) * sizes / xp.sqrt(slope_of_f(state.point, sizes))
    root = xp.eye(len(sizes), dtype=sizes.dtype) * diagonal[None, :]
    return SqpMemory(root, xp.bool_(True), xp.zeros_like(state.point.c), scores, scores, xp.int32(0), price, restarts)


class Trial(NamedTuple):
    is_accepted: Array
    is_stuck: Array  # no step along this direction will help
    shorter: SqpStep


def judged(settings: Settings, state: SqpState, new: SqpPoint) -> Trial:
    step = state.step
    memory = state.memory
    now = scores_of(settings, state.point)
    then = scores_of(settings, new)
    rise = _rise(memory.weights, now, then)
    predicted = step.length * step.slope
    allowed = at_least(_rise(memory.weights, now, memory.usual), 0) + _SUFFICIENT * predicted + step.noise
    # From a start near the free minimum, the first H and weights are worthless. So halving the violation will do.
    has_halved = memory.is_fresh & (2 * dot(memory.weights, then.violations) < dot(memory.weights, now.violations))
    is_finite = new.is_finite
    is_accepted = is_finite & ((rise <= allowed) | has_halved)

    is_short = (step.length < 1) | ~any_of(abs(step.d) > settings.eps**0.5 * state.sizes)
    is_in_noise = is_accepted & is_short & (-step.slope <= step.noise) & (-rise <= step.noise)
    # A constraint on unknowns near zero may still be violated, by less than the merit can show.
    is_met = settings.rows.are_met(now.violations, matvec(abs(state.point.J), state.judged_sizes))
    is_in_noise &= is_met | (step.status != int(Status.NO_PROGRESS))
    is_stuck = ~(step.slope < step.noise) | ~any_of(new.x != state.point.x) | is_in_noise
    is_stuck |= (memory.idle >= _PATIENCE) | (~is_accepted & (step.trials + 1 >= _MOST_TRIALS))

    share = xp.minimum(at_least(predicted / (2 * (predicted - rise)), _LEAST_SHORTENING), _MOST_SHORTENING)
    shorter = step._replace(length=step.length * xp.where(is_finite, share, _LEAST_SHORTENING), trials=step.trials + 1)
    return Trial(is_accepted & ~is_stuck, is_stuck, shorter)


def after_step(settings: Settings, state: SqpState, new: SqpPoint) -> SqpMemory:
    memory = state.memory
    scores = scores_of(settings, new)
    is_record = _rise(memory.weights, memory.record, scores) < -_NOISE_MARGIN * state.step.noise
    return memory._replace(
        root=_updated_root(settings, state, new),
        is_fresh=xp.bool_(False),
        usual=Scores(
            *(old + (1 - _WEIGHT_OF_PAST) * (own - old) for old, own in zip(memory.usual, scores, strict=True))
        ),
        record=xp.select(is_record, scores, memory.record),
        idle=xp.code(is_record, 0, memory.idle + 1),
    )


def _updated_root(settings: Settings, state: SqpState, new: SqpPoint) -> Array:
    """BFGS's update of L, self-scaled and damped. In the coordinates of z, the old Hessian is the identity."""
    step = state.step
    old = state.point
    is_fresh = state.memory.is_fresh
    s = step.length * step.z
    y = vecmat(new.g - old.g - vecmat(step.multipliers, new.J - old.J), state.memory.root)

    one = xp.full_like(step.length, 1)
    least = xp.where(is_fresh, settings.eps, one)
    most = xp.where(is_fresh, _MOST_FIRST_GROWTH, xp.where(step.length == 1, _MOST_GROWTH, one))
    scale = xp.sqrt(xp.where(dot(s, y) > 0, xp.minimum(xp.maximum(dot(s, s) / dot(s, y), least), most), 1))
    root = state.memory.root * scale
    s = s / scale
    y = y * scale

    square = dot(s, s)
    curvature = dot(s, y) / square
    y = s + (y - s) * xp.where(curvature < _LEAST_CURVATURE, (1 - _LEAST_CURVATURE) / (1 - curvature), 1)
    sy = dot(s, y)
    root = root + outer(matvec(root, s), s / xp.sqrt(square) / xp.sqrt(sy) - y / sy)
    return xp.where(all_finite(xp.sum(root, axis=0)), root, state.memory.root)
