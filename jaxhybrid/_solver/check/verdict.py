"""From what the check has found to a reason for ending."""

from jax import Array

from jaxhybrid._arrays import dot, xp
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.check import yardsticks as c
from jaxhybrid._solver.state import State
from jaxhybrid._solver.status import Reason


def verdict(stop: Stopping, state: State, by: c.Yardsticks) -> tuple[Array, Array, Array]:
    """The reason to end with if nothing more is gained; whether to end at once; whether scouts are worth sending."""
    check, f, gain, step = state.check, by.f, state.check.remaining, by.relative(state.check.z)
    short, to_zero, endless, vanished = step <= c.SHORT, c.CHANCE * gain >= by.size, check.asymptote, f <= by.zero
    gone, level_ahead, right = f <= by.nothing, xp.isfinite(check.rise), ~check.wrong | by.faint
    explained, negligible = c.LENIENT * by.size + by.visible, xp.minimum(by.visible, by.tolerance)
    if stop.eps > c.ZERO[0]:  # float32's zero is so large that the residual of a real fit in tiny units may be less
        # The rounding of x changes a sum of squares by this much. Near an exact fit, a survey is too coarse to see it.
        blur = stop.eps * xp.sqrt(f) * xp.sqrt(check.variation)
        blur = xp.where(by.faint & short & ~check.cancels & xp.isfinite(blur), blur, 0)
        singular = (step <= c.share(c.RESOLUTION, stop.eps)) & (f <= by.zero * (c.ZERO[0] / c.share(c.ZERO, stop.eps)))
        vanished &= (to_zero & (state.fun >= -by.visible)) | singular | gone | (f <= blur)
        explained, negligible = explained + blur, negligible + blur / c.CLEARLY  # more lets a valley pass
    # Behind a constant, or where the unknowns cancel, rounding can hide the whole floor of a valley.
    exposed = ~check.cancels & ((2 * by.size >= f) | by.noisy | level_ahead)
    slight = c.CLEARLY * (c.WELL * check.gain + gain) <= negligible  # a flat direction's noisy slope counts less
    believed, much = short | endless | exposed | slight, c.FAR * by.level
    settled, exact = believed & (gain + check.left / c.WELL <= by.tolerance), short & to_zero
    zero = vanished | (endless & by.faint) | (exact & (check.left <= f + by.zero))
    flat, found = check.flats > 0, short | (c.FAR * gain <= by.visible)
    level = flat | level_ahead  # else a long step may lead down a curved valley
    far_off = xp.where(endless, c.CHANCE * by.level, xp.where(level, c.CLEARLY * by.tolerance, by.tolerance))
    noise = believed & ((gain <= xp.where(short, explained, far_off)) | (step <= stop.eps))
    noise &= check.left <= c.CHANCE * c.LENIENT * by.size + c.WELL * negligible
    reason, near = xp.code(noise, Reason.NOISE, Reason.UNREALISED), zero | noise | by.faint | (gain <= much)
    reason = xp.code(settled, Reason.SETTLED, xp.code(zero, Reason.ZERO, reason))
    unseen = xp.where(endless, by.visible / c.CHANCE, by.visible)  # what seems an asymptote may hide a shallow minimum
    certain = settled & (gain <= unseen + by.tolerance / c.WELL) & (endless | (found & ~flat))
    certain |= (zero & (step <= c.share(c.EXACT, stop.eps))) | (endless & (vanished | (by.noisy & noise)))
    # At a smooth minimum the gradient is far smaller than it is nearby. At a kink it is not.
    smooth = by.noisy | (dot(abs(state.g), by.sizes) <= check.steepest / c.CLEARLY + much)
    if stop.rtol is not None:  # on the way to zero f is no measure, so x must have the digits instead
        asked = to_zero & (step <= stop.rtol) & (gain <= stop.rtol * state.drop)
        asked &= check.left <= stop.rtol**2 * state.drop + f + by.zero
        asked |= 2 * gain + check.left <= stop.rtol * by.size
        reason = xp.code(asked, Reason.RTOL, reason)
        certain, smooth, near = certain | asked, smooth | asked, near | asked
    reason = xp.code(smooth & right, xp.code(endless & by.buried, Reason.UNREALISED, reason), Reason.ROUGH)
    creeping = right & (f <= c.LENIENT * state.drop) & (state.nit > c.FAR)
    reason = xp.code(creeping & (reason >= int(Reason.ROUGH)), Reason.CREEPING, reason)
    reason = xp.code(creeping & (reason == int(Reason.ZERO)) & ~exact, Reason.CREPT, reason)
    certain |= creeping & gone  # else only underflow would end it
    return reason, certain & smooth, near & right
