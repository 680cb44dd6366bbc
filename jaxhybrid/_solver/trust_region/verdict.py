"""When a solve has ended, and what its end means. With J at hand, the test is the share of r that lies in its span."""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import any_of, at_least, floats_of, largest, matvec, norm, xp
from jaxhybrid._solver.status import Reason
from jaxhybrid._solver.trust_region.course import noise_of_f, rounding_of_r
from jaxhybrid._solver.trust_region.settings import Settings
from jaxhybrid._solver.trust_region.state import SquaresState
from jaxhybrid._solver.trust_region.subproblem import Solution

# With m residuals, a gain of the share q of f is a step of √(qm) standard errors. A fit has settled if that is less
# than this, and q is less than ε; in float64, less than this share of ε, since digits of x are cheap there.
_SETTLED_ERRORS = 3e-3
_SHARE_OF_EPS_IN_FLOAT64 = 0.01
# A run that noise has halted succeeds if it is within this many standard errors, and this share of f.
_HALTED_ERRORS = 0.05
_HALTED_SHARE = 1e-3
# Or if Gauss-Newton's step would change each unknown by less than this share of it.
_SHORT_STEP = 1e-4
# A fit is no success if rounding makes up this share of its residuals and could, at worst, change an unknown by this.
_MOSTLY_ROUNDING = 0.1
_MOST_BLUR = 2e-3
# A step is lost in x if it changes each unknown by no more than this many ε of it.
_LOST_ROUNDINGS = 2
# An unknown near zero is as large as the move that would have this share of the whole effect of x.
_LEAST_EFFECT = 1e-2
# The effects of the unknowns cancel if their sum is this many times smaller than they are, and they are this many
# times the residuals.
_CANCELLING = 10
_LARGE_EFFECT = 1000
# A solve has stalled after this many idle passes, or this many rejections in a row, which shrink a step by 1e-30.
_PATIENCE = 5
_MOST_REJECTIONS = 100
# On the way to a zero at infinity, a step still moves some unknown outwards by this share.
_STRIDE = 1e-3


class Ending(NamedTuple):
    has_ended: Array
    reason: Array
    is_exact: Array  # f is zero, or would be after a step that is lost in x. So no other point can be lower
    strides_out: Array


def small_gain(settings: Settings) -> Array | float:
    """The share of f that is not worth going on for."""
    eps = settings.eps
    share = eps * _SHARE_OF_EPS_IN_FLOAT64 if eps <= floats_of("float64").eps else eps
    share = min(share, _SETTLED_ERRORS**2 / settings.residuals)
    rtol = settings.stopping.rtol
    return share if rtol is None else xp.maximum(share, rtol / 2)


def may_hide_valley(state: SquaresState, newton: Solution) -> Array:
    """Where the effects of the unknowns all but cancel, a column that seems redundant may only be unresolved."""
    factor = state.point.factor
    x = state.point.effects
    seems_redundant = ~newton.is_kept & (factor.norms > 0) & ~state.is_held(state.point)
    return any_of(seems_redundant) & (norm(x) > at_least(_CANCELLING * norm(matvec(factor.U, x)), _LARGE_EFFECT))


def has_stalled(state: SquaresState) -> Array:
    is_stuck = ~any_of(state.proposal.x != state.point.x) | ~(state.point.size < inf)
    return is_stuck | _is_out_of_patience(state)


def _is_out_of_patience(state: SquaresState) -> Array:
    return (state.course.idle >= _PATIENCE) | (state.course.rejections >= _MOST_REJECTIONS)


def _is_zero(settings: Settings, state: SquaresState) -> Array:
    return state.point.size <= settings.eps**2 * xp.minimum(state.size0, 1)


def negligible_gain(settings: Settings, state: SquaresState) -> Array:
    """Above this, only a stall can end a solve. A step that is lost in x gains less than n roundings."""
    negligible = xp.maximum(state.x.size * rounding_of_r(settings, state.point) ** 2, small_gain(settings))
    return xp.where(_is_out_of_patience(state), inf, negligible)


def may_end(settings: Settings, state: SquaresState, gain: Array) -> Array:
    """A quick test, without which `ending` would find none."""
    return ~(gain > negligible_gain(settings, state)) | _is_zero(settings, state) | has_stalled(state)


def ending(settings: Settings, state: SquaresState, newton: Solution, gain: Array) -> Ending:
    """`newton` is the undamped step from the present point, and `gain` the share of f that it promises."""
    eps = settings.eps
    point = state.point
    factor = point.factor
    x = point.effects
    sizes = xp.maximum(abs(x), _LEAST_EFFECT * norm(matvec(factor.U, x)))
    step = largest(xp.where(newton.z == 0, 0, newton.z / sizes))

    is_zero = _is_zero(settings, state)
    is_settled = gain <= small_gain(settings)
    is_lost = ~any_of(~(abs(newton.z) <= _LOST_ROUNDINGS * eps * abs(x)))
    is_rounding = gain <= rounding_of_r(settings, point) ** 2
    is_close = gain <= min(_HALTED_SHARE, _HALTED_ERRORS**2 / settings.residuals)
    is_accurate = is_close | ((step <= _SHORT_STEP) & (is_rounding | (gain <= noise_of_f(settings, point))))
    is_stalled = has_stalled(state)
    is_noisy_zero = (step <= _SHORT_STEP) & (point.size <= eps**0.5 * state.size0)
    is_at_floor = is_lost | (is_rounding & is_accurate) | (is_stalled & (is_accurate | is_noisy_zero))
    is_exact = is_zero | (is_at_floor & (rounding_of_r(settings, point) >= 1))

    reason = xp.code(is_at_floor, Reason.NOISE, Reason.UNREALISED)
    reason = xp.code(is_settled, Reason.SETTLED if settings.stopping.rtol is None else Reason.RTOL, reason)
    reason = xp.code(may_hide_valley(state, newton), Reason.UNREALISED, reason)
    reason = xp.code(is_exact, Reason.ZERO, reason)
    if settings.residuals > len(x):  # a fit, whose unknowns are what is wanted
        spread = xp.sqrt(xp.sum(xp.where(newton.is_kept[:, None], newton.directions, 0) ** 2, axis=0))
        is_mostly_rounding = rounding_of_r(settings, point) > _MOSTLY_ROUNDING
        is_blurred = any_of(rounding_of_r(settings, point) * spread > _MOST_BLUR * sizes)
        is_as_near_as_can_be = (is_rounding | ~Reason.is_failure(reason)) & ~may_hide_valley(state, newton)
        reason = xp.code(is_as_near_as_can_be & is_mostly_rounding & is_blurred & ~is_zero, Reason.BLURRED, reason)
    strides_out = is_zero & (point.size > 0) & any_of((newton.z * x > 0) & (abs(newton.z) > _STRIDE * abs(x)))
    if settings.stopping.gtol is not None:  # which alone ends a run well
        return Ending(is_stalled, reason, is_exact, strides_out)
    return Ending(is_zero | is_settled | is_at_floor | is_stalled, reason, is_exact, strides_out)
