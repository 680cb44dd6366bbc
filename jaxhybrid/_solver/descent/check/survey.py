"""The check's first step: a short move of all unknowns, which shows their sizes and the noise of f.

If the move s changes the gradient by y, then |yᵢ| times the length ℓᵢ of the move is unknown i's *bending*: roughly its
curvature times ℓᵢ². One move gives it only up to a chance factor.
"""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import any_of, at_least, at_most, dot, largest, total, xp
from jaxhybrid._solver.descent import bounds
from jaxhybrid._solver.descent.check.scales import PROBE
from jaxhybrid._solver.descent.scratch import Probes, Scouts
from jaxhybrid._solver.descent.state import Phase, Point, State, look_at
from jaxhybrid._solver.moves import first_sizes

# An error in f is noise up to this share of f, or of its drop plus 1 if that is less. A larger one is a jump.
MOST_NOISE = 1e-3
# A run that fails is in a spike if that error raises f by this share of its scale.
JUMP = 1e-4
# A move is short if its curvature changes f by no more than this share.
MOST_BENDING = 1e-3
# No unknown's bending counts as less than this share of the mean, since a small one may be chance.
LEAST_BENDING = 0.01
# Where f has all but vanished, this many times its value may still count as its scale.
SCALE_NEAR_ZERO = 100
# A move that f does not follow as a parabola is made again, this many times as long.
BACK_OFF = 0.01
# A move is at least this many roundings of x.
FEWEST_ROUNDINGS = 10
# It is made again if a length was wrong by this factor, up to this many times. With no repeat, unknowns that are far
# from the size of their start give false successes.
MISFIT = 10
MOST_REPEATS = 6
# An error of the trapezoid rule is suspect beyond this share of a probe's share of f, or of a tenth of its variation.
SUSPECT_ERROR = 1 / 30
SUSPECT_VARIATION = 0.1
# It comes from a wrong gradient if it doubles with the move, to within this share.
DOUBLING = 1 / 30
# The probes are lengthened until their bending is this many times the noise, but not beyond this share of a size.
ABOVE_NOISE = 100
LONGEST_PROBE = 0.01
# An unknown is mostly an offset if what matters of it is less than this share of it.
OFFSET = 0.01
# The step off a maximum is this many times as long as the move that showed it.
OFF_MAXIMUM = 30


class Response(NamedTuple):
    s: Array  # a short move
    y: Array  # the change of the gradient
    change: Array  # of f
    error: Array  # what the trapezoid rule leaves of that, if it is more than the rule's own error
    noise: Array  # that error, unless it is too large for noise
    preconditioned: Array | None = None  # what the preconditioner gave after this evaluation


def response(state: State, point: Point) -> Response:
    s = point.x - state.x
    g = point.g if point.bounds is None else bounds.on_free(state.bounds, point.bounds.g)
    y = xp.where(xp.isfinite(g), g - state.g, 0)
    change = point.fun - state.fun
    error = change - dot(state.g + y / 2, s)
    error = xp.where(abs(error) > total(abs(y * s)), error, 0)
    error = bounds.if_slopes_known(state.bounds, state.x, point.bounds, error)
    is_noise = abs(error) <= MOST_NOISE * xp.minimum(abs(state.fun), state.drop + 1)
    return Response(s, y, change, error, noise=xp.where(is_noise, abs(error), 0), preconditioned=point.Pg)


def begin(eps: float, state: State) -> State:
    """The move leads away from a bound within its reach."""
    lengths = PROBE.at(eps) * state.sizes
    survey = state.check.survey._replace(lengths=lengths, repeats=xp.int32(0))
    s = bounds.from_walls(state.bounds, state.x, _scattered(state.x) * lengths)
    return look_at(state.with_check(survey=survey), s, 1, Phase.SURVEY)


def _scattered(x: Array) -> Array:
    """A number for each unknown, between 1/2 and 1 in size. They have no pattern that a problem could share."""
    wave = xp.sin(xp.arange(1, x.size + 1, dtype=x.dtype) ** 2)
    return (wave + xp.sign(wave)) / 2


def after_survey(eps: float, state: State, seen: Response) -> State:
    """Take the unknowns' sizes from the move. It is made again if it did not fit them, or if its error is suspect."""
    survey = state.check.survey
    lengths = survey.lengths
    sizes = state.sizes
    bending = abs(seen.y) * lengths
    variation = dot(bending, (sizes / lengths) ** 2)
    scale = _first_scale(state)
    units = _units(eps, state, bending, scale)
    overshot = _has_overshot(state, seen, bending, scale)
    least_sizes = xp.where(overshot, state.findings.least_sizes, _least_sizes(state, bending, units, scale))
    fitting = _fitting_lengths(eps, state, seen, bending, overshot, least_sizes, scale)

    is_misfit = largest(fitting / lengths + lengths / fitting) > MISFIT
    is_refitted = is_misfit & (survey.repeats < MOST_REPEATS) & ~survey.is_doubled
    is_doubled = _error_is_suspect(eps, state, seen, variation) & ~is_refitted & ~survey.is_doubled
    is_repeated = is_refitted | is_doubled
    lengthening = xp.where(is_refitted, 1, _lengthening_in_noise(eps, seen, bending))
    next_lengths = xp.where(is_doubled, 2 * lengths, fitting * lengthening)

    effects = _separate_effects(state, bending)
    cancels = _effects_cancel(eps, state, effects)
    freedom = _freedom(eps, state, seen, bending, next_lengths, least_sizes, xp.where(cancels, effects, 0))
    survey = survey._replace(
        lengths=next_lengths,
        freedom=freedom,
        stakes=(abs(state.g) + abs(seen.y) * sizes / lengths) * sizes,
        repeats=survey.repeats + 1,
        f_jumps=(seen.error > JUMP * scale) & xp.isfinite(seen.error),
        is_doubled=is_doubled,
        last_error=seen.error,
        gradient_is_wrong=survey.is_doubled & _error_has_doubled(survey.last_error, seen.error),
        steepest=xp.zeros_like(survey.steepest),
    )
    on_maximum = _is_on_maximum(eps, state, seen)
    probes = Probes.of_gradient(xp.where(freedom > 0, state.g, 0), state.Pg)._replace(
        step=xp.where(on_maximum, OFF_MAXIMUM * seen.s, 0), flats=xp.code(any_of(on_maximum), 1, 0)
    )
    noise = xp.where(any_of(on_maximum), state.findings.noise, seen.noise)  # a fall off it would pass for noise
    state = state.with_check(survey=survey, probes=probes, scouts=Scouts.blank(state.x))
    state = state.with_findings(least_sizes=least_sizes, units=units, noise=noise, variation=variation, cancels=cancels)
    s = bounds.from_walls(state.bounds, state.x, state.d * (next_lengths / lengths))
    return look_at(state, s, 1, xp.code(is_repeated, Phase.SURVEY, Phase.NEXT_PROBE))


def _first_scale(state: State) -> Array:
    """Of f, before its variation is known: |f|, or near zero its drop, up to 1. It is 1 if both are zero."""
    scale = xp.maximum(abs(state.fun), xp.minimum(state.drop, 1))
    return xp.where(scale > 0, scale, 1)


def _units(eps: float, state: State, bending: Array, scale: Array) -> Array:
    """1 / √curvature of each unknown. Without any curvature, as if a move by its size changed f by its scale."""
    whole = total(bending)
    floored = bending + LEAST_BENDING * whole / max(bending.size, 1)
    return state.check.survey.lengths / xp.sqrt(xp.where(whole > 0, floored, scale * PROBE.at(eps) ** 2))


def _has_overshot(state: State, seen: Response, bending: Array, scale: Array) -> Array:
    """Whether f has changed by more than its slope and its curvature explain."""
    explained = MOST_BENDING * scale + total(bending) + abs(dot(state.g, seen.s))
    return ~(abs(seen.change) <= explained)


def _least_sizes(state: State, bending: Array, units: Array, scale: Array) -> Array:
    """An unknown is as large as the move that would change f by its own scale, unless even its start was smaller.

    Where f has all but vanished, its drop may tell only of a far start. Its scale is then what x adds to it.
    """
    added_by_x = dot(bending, (state.x / state.check.survey.lengths) ** 2)
    own_scale = xp.minimum(scale, added_by_x + MOST_BENDING * scale + SCALE_NEAR_ZERO * abs(state.fun))
    return at_most(xp.sqrt(own_scale) * units, first_sizes(state.marks.x0))


def _fitting_lengths(
    eps: float, state: State, seen: Response, bending: Array, overshot: Array, least_sizes: Array, scale: Array
) -> Array:
    """A probe's share of each size; less if that would not be a short move, and more if it would be lost in x."""
    probe = PROBE.at(eps)
    most_bending = MOST_BENDING * scale
    if state.bounds is not None:
        # f may be singular on a bound, so near one a move must skip nothing that matters. If f bends down, it has not.
        careful = xp.where(seen.y * seen.s < 0, bending, probe**2 * (abs(state.fun) + eps * scale))
        most_bending = xp.where(state.bounds.gap(state.x) <= probe * state.sizes, careful, most_bending)
    longest = state.check.survey.lengths * xp.where(overshot, BACK_OFF, xp.sqrt(most_bending / bending))
    usual = probe * xp.maximum(abs(state.x), least_sizes)
    return xp.maximum(at_most(longest, usual), FEWEST_ROUNDINGS * eps * abs(state.x))


def _error_is_suspect(eps: float, state: State, seen: Response, variation: Array) -> Array:
    """Whether it is as large as a slope that matters would make it."""
    return abs(seen.error) > SUSPECT_ERROR * PROBE.at(eps) * xp.maximum(abs(state.fun), SUSPECT_VARIATION * variation)


def _error_has_doubled(before: Array, after: Array) -> Array:
    """As it does if f has a slope that the gradient lacks. Noise does not grow with the move."""
    return abs(after - 2 * before) < DOUBLING * abs(before)


def _lengthening_in_noise(eps: float, seen: Response, bending: Array) -> Array:
    wanted = xp.sqrt(ABOVE_NOISE * seen.noise / total(bending))
    return at_least(xp.minimum(wanted, LONGEST_PROBE / PROBE.at(eps)), 1)


def _is_on_maximum(eps: float, state: State, seen: Response) -> Array:
    """Which unknowns bend down and have no slope, or lie nearer to zero than the move. One on a singular bound does."""
    is_exact_fit = abs(state.fun) < eps * state.drop
    has_no_slope = (state.g == 0) & ~is_exact_fit
    return (seen.y * seen.s < 0) & (has_no_slope | (abs(state.x) < state.check.survey.lengths))


def _way(state: State) -> Array:
    """How far each unknown has come from its start, or from zero if that is nearer."""
    return xp.minimum(abs(state.x - state.marks.x0), abs(state.x))


def _separate_effects(state: State, bending: Array) -> Array:
    """By how much the unknowns' ways would have changed f, if each had acted alone."""
    return dot(bending, (_way(state) / state.check.survey.lengths) ** 2)


def _effects_cancel(eps: float, state: State, effects: Array) -> Array:
    """Whether even a probe's share of those effects exceeds f and its drop."""
    return PROBE.at(eps) * effects > state.drop + abs(state.fun)


def _freedom(
    eps: float, state: State, seen: Response, bending: Array, fitting: Array, least_sizes: Array, cancelled: Array
) -> Array:
    """How far each unknown may yet have to go: a whole size, unless most of that is an offset.

    `cancelled` is the size of the separate effects if they cancel, and else zero.
    """
    x = abs(state.x)
    g = abs(state.g)
    y = abs(seen.y)
    is_offset = fitting < OFFSET * PROBE.at(eps) * state.sizes
    freedom = xp.maximum(xp.where(is_offset, _way(state), state.sizes), least_sizes)

    # Where the effects cancel, an unknown that acts like the others may need as large an effect as they have.
    to_match_the_others = xp.sqrt(cancelled * total(bending)) / y
    freedom = xp.where(y > g, at_least(to_match_the_others, freedom), freedom)

    is_right_to_its_last_digit = g * state.check.survey.lengths <= 2 * eps * x * y
    stays = (freedom < OFFSET * x) & is_right_to_its_last_digit
    if state.bounds is not None:
        stays |= bounds.is_pressed(state.bounds, state.x, seen.s, eps * state.fun)
    return xp.where(stays, 0, freedom)
