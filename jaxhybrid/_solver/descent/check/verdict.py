"""From what the check has found to a reason for ending. Each test is a statement about the `Evidence`."""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import at_least, dot, total, xp
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.descent.check.probes import leads_to_zero, remaining
from jaxhybrid._solver.descent.check.scales import NOISE_MARGIN, ZERO, Scales
from jaxhybrid._solver.descent.precision import NO_STEP, Share, is_float64
from jaxhybrid._solver.descent.state import State
from jaxhybrid._solver.status import Reason

# Newton's step is short if it moves no unknown by more than this share of its size. With ten times as much, a weak
# minimum passes for an asymptote.
SHORT_STEP = 3e-3
# At an exact fit, a step of this share is not worth trying. With half of it, one run in a hundred is checked twice.
EXACT_STEP = Share(2e-11, 2e-6)
# The bound on what the probes have left unexplored is far too high as a rule, so it counts with this weight.
UNEXPLORED_WEIGHT = 1 / 30
# After a short step, this share of the scale of f may seem to remain without any search finding it. With ten times
# as much, a false success appears.
UNREALISABLE = 1e-3
# After a long one, this many times what is level may remain on an asymptote, and this many tolerances on flat ground.
LEVELS_ON_ASYMPTOTE = 4
TOLERANCES_ON_FLAT = 10
# Then the unexplored part may be this share of the scale, and this many negligible changes of f.
UNEXPLORED_SHARE = 4e-3
UNEXPLORED_NEGLIGIBLES = 30
# This share of what the rounding of x does to f is negligible. With more, a valley passes.
NEGLIGIBLE_ROUNDING = 0.1
# A long step is not worth trying if its gain is less than this share of the resolution of f.
UNSEEN_SHARE = 0.01
# Nor is any step whose gain is within that resolution, plus this share of the tolerance.
UNTRIED_SHARE = 1 / 30
# With more to gain than this many times what is level, the run is not near its end, and scouts would be wasted.
LEVELS_TO_GO = 100
# At a smooth minimum the gradient is at most this share of the steepest nearby, or changes f by few levels.
SMOOTH_SHARE = 0.1
LEVELS_OF_SLOPE = 100
# A run has crept if it has taken more than this many iterations to bring f down to this share of its drop.
CREEPING_ITERATIONS = 100
CREEPING_SHARE = 1e-3
# f is coarse if one rounding of it is more than this: it then has about one decimal.
ONE_DECIMAL = 1 / 30
# It is all but a constant if it is this many times any change that the unknowns have made or could make.
CONSTANT_FACTOR = 4


class Verdict(NamedTuple):
    reason: Array  # to end with, if Newton's step gains nothing
    is_final: Array  # that step is not worth trying
    is_worth_scouting: Array
    gain: Array  # the decrease of f that is estimated to be left


class Evidence(NamedTuple):
    stop: Stopping
    state: State
    scales: Scales
    gain: Array  # the decrease of f that is estimated to be left
    unexplored: Array  # a bound on what further probes could add to that
    step: Array  # the most that Newton's step moves an unknown, as a share of its size

    @property
    def step_is_short(self) -> Array:
        return self.step <= SHORT_STEP

    @property
    def is_on_asymptote(self) -> Array:
        return self.state.findings.asymptote

    @property
    def has_flat_direction(self) -> Array:
        return self.state.check.probes.flats > 0

    @property
    def is_level_ahead(self) -> Array:
        return self.state.check.scouts.is_level_ahead

    @property
    def step_leads_to_zero(self) -> Array:
        return leads_to_zero(self.gain, self.scales)


def verdict(stop: Stopping, state: State, scales: Scales) -> Verdict:
    probes = state.check.probes
    found = Evidence(stop, state, scales, remaining(state), probes.unexplored, step=scales.relative(probes.step))
    is_settled = gain_is_immaterial(found)
    is_zero = f_is_zero(found)
    is_noise = noise_explains_gain(found)
    is_within_rtol = rtol_is_met(found)
    is_smooth = gradient_has_vanished(found) | is_within_rtol
    is_right = gradient_matches_f(found)
    has_crept = is_right & run_has_crept(found)

    # Of the statements that hold, the last gives the reason.
    reason = xp.code(constant_makes_f_coarse(found), Reason.HIDDEN, Reason.UNREALISED)
    reason = xp.code(is_noise, Reason.NOISE, reason)
    reason = xp.code(is_zero, xp.code(has_crept & ~fit_is_exact(found), Reason.CREPT, Reason.ZERO), reason)
    reason = xp.code(is_settled, Reason.SETTLED, reason)
    reason = xp.code(is_within_rtol, Reason.RTOL, reason)
    reason = xp.code(constant_hides_plateau(found), Reason.HIDDEN, reason)
    reason = xp.code(f_responds_to_nothing(found), Reason.FLAT, reason)
    reason = xp.code(is_smooth & is_right, reason, Reason.ROUGH)
    reason = xp.code(has_crept & Reason.is_failure(reason), Reason.CREEPING, reason)

    is_final = is_within_rtol | (is_settled & step_could_show_nothing(found))
    is_final |= is_zero & (found.step <= EXACT_STEP.at(stop.eps))
    is_final |= found.is_on_asymptote & (f_has_vanished(found) | (scales.is_noisy & is_noise))
    is_final |= has_crept & (scales.f <= scales.no_fall)  # else only underflow would end it
    is_near_the_end = is_zero | is_noise | is_within_rtol | scales.is_near_zero
    is_near_the_end |= found.gain <= LEVELS_TO_GO * scales.level
    return Verdict(reason, is_final=is_final & is_smooth, is_worth_scouting=is_near_the_end & is_right, gain=found.gain)


def gain_is_immaterial(found: Evidence) -> Array:
    """gain + unexplored / 30 ≤ tolerance."""
    return gain_is_credible(found) & (found.gain + UNEXPLORED_WEIGHT * found.unexplored <= found.scales.tolerance)


def gain_is_credible(found: Evidence) -> Array:
    """That of a long step is not, where rounding could hide the whole floor of a valley.

    It could where the unknowns' effects cancel; or behind a constant, unless the scouts have seen level ground.
    """
    scales = found.scales
    floor_would_show = ~constant_is_most_of_f(found) | scales.is_noisy | found.is_level_ahead
    return found.step_is_short | found.is_on_asymptote | (floor_would_show & ~found.state.findings.cancels)


def noise_explains_gain(found: Evidence) -> Array:
    """Whether the gain is so small that it is no fault if no search finds it."""
    scales = found.scales
    rounding = effect_of_rounding_x(found)
    after_short_step = UNREALISABLE * scales.scale + scales.resolution + rounding
    is_flat = found.has_flat_direction | found.is_level_ahead
    after_long_step = xp.where(is_flat, TOLERANCES_ON_FLAT * scales.tolerance, scales.tolerance)
    after_long_step = xp.where(found.is_on_asymptote, LEVELS_ON_ASYMPTOTE * scales.level, after_long_step)
    is_small = found.gain <= xp.where(found.step_is_short, after_short_step, after_long_step)
    is_lost_in_x = found.step <= found.stop.eps

    negligible = xp.minimum(scales.resolution, scales.tolerance) + NEGLIGIBLE_ROUNDING * rounding
    is_explored = found.unexplored <= UNEXPLORED_SHARE * scales.scale + UNEXPLORED_NEGLIGIBLES * negligible
    return gain_is_credible(found) & (is_small | is_lost_in_x) & is_explored


def effect_of_rounding_x(found: Evidence) -> Array | float:
    """On a sum of squares it is ε √(f · variation). Near an exact fit in float32, a survey is too coarse to see it."""
    if is_float64(found.stop.eps):
        return 0.0
    findings = found.state.findings
    effect = found.stop.eps * xp.sqrt(found.scales.f) * xp.sqrt(findings.variation)
    applies = found.scales.is_near_zero & found.step_is_short & ~findings.cancels & xp.isfinite(effect)
    return xp.where(applies, effect, 0)


def f_is_zero(found: Evidence) -> Array:
    """It is that small; or it tends to zero along an asymptote; or a short step would take it there."""
    scales = found.scales
    is_all_explored = found.unexplored <= scales.f + scales.zero
    tends_to_zero = found.is_on_asymptote & scales.is_near_zero
    return f_has_vanished(found) | tends_to_zero | (fit_is_exact(found) & is_all_explored)


def fit_is_exact(found: Evidence) -> Array:
    return found.step_is_short & found.step_leads_to_zero


def f_has_vanished(found: Evidence) -> Array:
    """|f| ≤ zero. In float32 a real fit in tiny units may be less than that, so there more must agree."""
    scales = found.scales
    eps = found.stop.eps
    if is_float64(eps):
        return scales.f <= scales.zero
    newton_agrees = found.step_leads_to_zero & (found.state.fun >= -scales.resolution)
    is_singular_zero = (found.step <= NO_STEP.at(eps)) & (scales.f <= scales.zero * (ZERO.float64 / ZERO.at(eps)))
    is_all_rounding = scales.f <= xp.maximum(scales.no_fall, effect_of_rounding_x(found))
    return (scales.f <= scales.zero) & (newton_agrees | is_singular_zero | is_all_rounding)


def rtol_is_met(found: Evidence) -> Array:
    """2 · gain + unexplored ≤ rtol · scale. On the way to zero f is no measure, so x must have the digits instead."""
    rtol = found.stop.rtol
    if rtol is None:
        return xp.bool_(False)
    scales = found.scales
    drop = found.state.drop
    x_has_its_digits = found.step_leads_to_zero & (found.step <= rtol) & (found.gain <= rtol * drop)
    x_has_its_digits &= found.unexplored <= rtol**2 * drop + scales.f + scales.zero
    return x_has_its_digits | (2 * found.gain + found.unexplored <= rtol * scales.scale)


def step_could_show_nothing(found: Evidence) -> Array:
    """Whether its gain is below what f resolves. An asymptote may hide a shallow minimum, so there less will do."""
    scales = found.scales
    unseen = xp.where(found.is_on_asymptote, scales.resolution / NOISE_MARGIN, scales.resolution)
    has_arrived = (found.step_is_short | (found.gain <= UNSEEN_SHARE * scales.resolution)) & ~found.has_flat_direction
    return (found.gain <= unseen + UNTRIED_SHARE * scales.tolerance) & (has_arrived | found.is_on_asymptote)


def gradient_has_vanished(found: Evidence) -> Array:
    """At a smooth minimum it is far smaller than it is nearby. At a kink it is not. In noise there is no telling."""
    scales = found.scales
    slope = dot(abs(found.state.g), scales.sizes)
    return scales.is_noisy | (
        slope <= SMOOTH_SHARE * found.state.check.survey.steepest + LEVELS_OF_SLOPE * scales.level
    )


def gradient_matches_f(found: Evidence) -> Array:
    """Near zero, f may be all rounding, which no gradient matches."""
    return ~found.state.check.survey.gradient_is_wrong | found.scales.is_near_zero


def run_has_crept(found: Evidence) -> Array:
    state = found.state
    return (found.scales.f <= CREEPING_SHARE * state.drop) & (state.nit > CREEPING_ITERATIONS)


def f_responds_to_nothing(found: Evidence) -> Array:
    """f has not fallen, no unknown could change it, and the gradient shows no minimum either. Zero is an exact fit."""
    state = found.state
    scales = found.scales
    is_unchanging = (state.drop <= scales.resolution) & (total(state.check.survey.stakes) <= scales.resolution)
    gradient_shows_minimum = found.step_is_short & (state.check.probes.gain > 0) & ~found.has_flat_direction
    return is_unchanging & ~gradient_shows_minimum & (scales.f > 0)


def constant_is_most_of_f(found: Evidence) -> Array:
    return 2 * found.scales.scale < found.scales.f


def constant_makes_f_coarse(found: Evidence) -> Array:
    """Then two solves that end at one value of f do not show that it has stopped falling."""
    return constant_is_most_of_f(found) & (found.stop.eps * found.scales.f > ONE_DECIMAL)


def constant_hides_plateau(found: Evidence) -> Array:
    """Behind a constant that leaves f one decimal, a plateau that leads down looks like one that does not."""
    state = found.state
    change_over_one = total(1 / state.findings.units**2)
    largest_change = xp.maximum(xp.maximum(state.findings.variation, change_over_one), state.drop)
    is_all_but_constant = found.scales.f > at_least(CONSTANT_FACTOR * largest_change, ONE_DECIMAL / found.stop.eps)
    return is_all_but_constant & (found.is_on_asymptote | state.check.scouts.met_plateau)
