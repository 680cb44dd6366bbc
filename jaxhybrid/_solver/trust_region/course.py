"""One solve's progress: judging a trial, and what follows for the radius, the scales and the secant term."""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import at_most, dot, matvec, norm, outer, vecmat, xp
from jaxhybrid._solver.trust_region.settings import Settings
from jaxhybrid._solver.trust_region.state import Course, Linearised, Proposal

# A trial is taken if f falls by this share of what the model promised. Below the second share the region shrinks, and
# above the third it grows. The last two were chosen on `python -m benchmarks least-squares`.
_ACCEPTED = 1e-4
_POOR = 0.25
_GOOD = 0.9
# It shrinks to the first of these shares of the step, and to the second if the trial before was rejected too. Shrinking
# at once to the minimum of a parabola, as is usual, takes a fifth more passes on `python -m benchmarks least-squares`.
_SHRINKING = 0.4
_FURTHER_SHRINKING = 0.2
_GROWTH = 2
# The first radius is ‖Dx₀‖. If that is under this share of ‖r‖, x₀ tells nothing of the distance, and ‖r‖ stands in.
_TINY_START = 1e-3
# A sum of squares is wrong by up to this many ε of itself, and this many roundings of x change each residual.
_ROUNDINGS_OF_F = 16
_ROUNDINGS_OF_X = 2
# Those roundings make a cosine of up to this over √m with the m residuals, by chance.
_CHANCE_ALIGNMENT = 2
# Progress is linear if a step lowers f by less than this share, and promises more than this share of the last one.
# Only then is the secant term learned.
_SLOW = 0.05
_LINEAR = 0.02
# It is used if it has foreseen f with less than this share of Gauss-Newton's error.
_BETTER = 0.5
# Within the noise of f, a promise that has halved is progress. So is a step that promises this many times the last.
_GATHERING = 1.5


def fresh(point: Linearised) -> Course:
    length = point.factor.length
    extent = norm(point.factor.norms * point.x)
    is_tiny = ~(extent > _TINY_START * length)
    # A tiny amplitude makes the columns of the other unknowns tiny too, which would allow them absurd steps.
    least_scales = xp.where(is_tiny & (point.x != 0), length / xp.maximum(abs(point.x), 1), 0)
    scales = xp.maximum(point.factor.norms, least_scales)
    radius = xp.where(is_tiny, length, extent)
    return Course(
        scales,
        radius,
        S=xp.zeros_like(point.factor.U),
        uses_S=xp.bool_(False),
        least_gain=xp.full_like(radius, inf),
        idle=xp.int32(0),
        rejections=xp.int32(0),
    )


def rounding_of_r(settings: Settings, point: Linearised) -> Array:
    """By how much the rounding of x changes the residuals, as a share of their length."""
    return _ROUNDINGS_OF_X * settings.eps * xp.sqrt(dot(point.effects, point.effects))


def noise_of_f(settings: Settings, point: Linearised) -> Array:
    """As a share of f."""
    alignment = min(1, _CHANCE_ALIGNMENT / settings.residuals**0.5)
    return _ROUNDINGS_OF_F * settings.eps + at_most(alignment * rounding_of_r(settings, point), 1)


class Trial(NamedTuple):
    """A step that has been evaluated. Changes of f are shares of its value before."""

    is_accepted: Array
    fall: Array
    ratio: Array  # of the fall to the promise
    is_telling: Array  # the promise is more than the noise of f


def judged(settings: Settings, old: Linearised, new: Linearised, proposal: Proposal) -> Trial:
    """Where noise hides the fall of f, the slopes at both ends of the step still show it."""
    shrinkage = new.size / old.size
    fall = (1 - shrinkage) * (1 + shrinkage)
    noise = noise_of_f(settings, old)
    is_telling = proposal.gain > noise
    by_slopes = -(_slope(old, old, new) + _slope(new, old, new)) / 2
    fall_seen = xp.where(is_telling | (abs(fall) > noise), fall, by_slopes)
    ratio = xp.where(new.factor.is_finite & (proposal.gain > 0), fall_seen / proposal.gain, -1)
    return Trial(ratio > _ACCEPTED, fall, ratio, is_telling)


def _slope(at: Linearised, old: Linearised, new: Linearised) -> Array:
    """Of f along the step from `old` to `new`, as a share of f at `old`."""
    factor = at.factor
    return 2 * (factor.length / old.size) * dot(factor.cosines, factor.norms / old.size * (new.x - old.x))


def after_trial(
    settings: Settings, course: Course, old: Linearised, new: Linearised, proposal: Proposal, trial: Trial
) -> Course:
    length = norm(course.scales * (new.x - old.x))
    share = xp.where(course.rejections > 0, _FURTHER_SHRINKING, xp.full_like(length, _SHRINKING))
    # A step that the region has cut down to the noise of f says only that the region is too small.
    is_too_short = proposal.is_damped & ~trial.is_telling & (abs(trial.fall) <= noise_of_f(settings, old))
    may_grow = (trial.ratio > _GOOD) | ~proposal.is_damped | is_too_short
    radius = xp.where(may_grow, xp.maximum(course.radius, _GROWTH * length), course.radius)
    radius = xp.where((trial.ratio > _POOR) | is_too_short, radius, share * at_most(length, course.radius))

    has_fallen = trial.is_accepted & (trial.fall > noise_of_f(settings, old))
    is_gathering = (trial.ratio > _GOOD) & (proposal.gain > _GATHERING * proposal.last_gain)
    is_idle = ~(has_fallen | is_gathering | (trial.is_telling & ~trial.is_accepted))
    course = course._replace(
        radius=radius,
        least_gain=xp.where(has_fallen, inf, course.least_gain),
        idle=xp.code(has_fallen, 0, course.idle + xp.code(is_idle, 1, 0)),
        rejections=xp.code(trial.is_accepted, 0, course.rejections + 1),
    )
    scales = xp.where(trial.is_accepted, xp.maximum(course.scales, new.factor.norms), course.scales)
    kept = xp.where(scales > 0, course.scales / scales, 1)
    course = course._replace(scales=scales, S=outer(kept, kept) * course.S, uses_S=course.uses_S & ~trial.is_telling)
    is_linear = (trial.fall < _SLOW) & (proposal.gain > _LINEAR * proposal.last_gain)
    return xp.when(
        trial.is_accepted & (is_linear | proposal.uses_S),
        lambda course: _with_secant_term(course, old, new, trial),
        course,
    )


def _with_secant_term(course: Course, old: Linearised, new: Linearised, trial: Trial) -> Course:
    """The update of Dennis, Gay and Welsch (1981), from gradients alone. Vectors are in the units of the scales."""
    units = xp.where(course.scales > 0, course.scales, 1)
    S = course.S
    s = (new.x - old.x) * (units / old.size)

    def gradient_and_product(point: Linearised) -> tuple[Array, Array]:
        """Jᵀr, and JᵀJs."""
        factor = point.factor
        shares = factor.norms / units
        return factor.cosines * shares * (factor.length / old.size), shares * vecmat(
            matvec(factor.U, shares * s), factor.U
        )

    old_g, old_product = gradient_and_product(old)
    new_g, new_product = gradient_and_product(new)
    y = new_g - old_g
    lacking = y - (old_product + new_product) / 2
    Ss = matvec(S, s)
    sy, sSs, s_lacking = dot(s, y), dot(s, Ss), dot(s, lacking)
    was_better = abs(s_lacking - sSs) < _BETTER * abs(s_lacking)

    sizing = at_most(abs(s_lacking / sSs), 1)
    miss = lacking - sizing * Ss
    along = y / sy
    change = outer(miss, along) + outer(along, miss) - dot(miss, s) * outer(along, along)
    is_usable = (sy > 0) & xp.isfinite(dot(miss, miss) * dot(along, along))
    S = xp.where(is_usable, sizing * S + change, S)
    return course._replace(S=S, uses_S=was_better & (trial.fall < _SLOW))
