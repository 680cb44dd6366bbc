"""The check's first step: a short move of all unknowns, which shows their sizes and the noise of f."""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import any_of, at_least, at_most, differences, dot, largest, total, xp
from jaxhybrid._solver import bounds
from jaxhybrid._solver.check.yardsticks import (
    ACROSS,
    CLEARLY,
    FAR,
    LENIENT,
    MATERIAL,
    PAIRWISE,
    PROBE,
    STRIDE,
    SURVEYS,
    WELL,
    share,
    size_of_f,
)
from jaxhybrid._solver.state import Phase, Point, State, first_sizes, look_at


class Response(NamedTuple):
    s: Array  # a short move
    y: Array  # the change of the gradient
    change: Array  # of f
    error: Array  # what the trapezoid rule leaves of that, if it is more than the rule's own error
    noise: Array  # that error, unless it is too large for noise


def response(state: State, point: Point) -> Response:
    s, g = point.x - state.x, point.g if point.bounds is None else bounds.on_free(state.bounds, point.bounds.g)
    y, change = xp.where(xp.isfinite(g), g - state.g, 0), point.fun - state.fun
    error, most = change - dot(state.g + y / 2, s), LENIENT * xp.minimum(abs(state.fun), state.drop + 1)
    error = xp.where(abs(error) > total(abs(y * s)), error, 0)
    return Response(s, y, change, error=error, noise=xp.where((size := abs(error)) <= most, size, 0))


def begin(eps: float, state: State) -> State:
    """The move has no pattern that a problem could share, and leads away from a bound within its reach."""
    lengths, wave = share(PROBE, eps) * state.sizes, xp.sin(xp.arange(1, state.x.size + 1, dtype=state.x.dtype) ** 2)
    s = bounds.from_walls(state.bounds, state.x, (wave + xp.sign(wave)) / 2 * lengths)
    return look_at(state, s, 1, Phase.SURVEY, lengths=lengths, looks=xp.int32(0))


def after_survey(eps: float, state: State, seen: Response) -> State:
    """Take the unknowns' sizes from the move. It is made again if it does not fit them."""
    check, probe, f, x, lengths = state.check, share(PROBE, eps), abs(state.fun), abs(state.x), state.check.lengths
    bending, scale = abs(seen.y) * lengths, xp.maximum(f, xp.minimum(state.drop, 1))
    bent, variation, limit = total(bending), dot(bending, (state.sizes / lengths) ** 2), LENIENT * scale
    # One move gives each curvature only up to a chance factor, so none counts as far below the mean.
    units = lengths / xp.sqrt(xp.where(bent > 0, bending + bent / (FAR * max(x.size, 1)), scale * probe**2))
    lost = ~(abs(seen.change) <= limit + bent + abs(dot(state.g, seen.s)))  # f has left the range of its curvature
    # An unknown is as large as the move that would change f by its own size, unless even its start was smaller.
    least = xp.where(lost, check.least_sizes, at_most(xp.sqrt(scale) * units, first_sizes(state.marks.x0)))
    if state.bounds is not None:  # off a bound whose slope is not known, the move must skip nothing that matters
        limit = xp.where(state.bounds.is_blind(state.x), share(MATERIAL, eps) * (f + eps * scale), limit)
    fitting = lengths * xp.where(lost, 1 / FAR, xp.sqrt(limit / bending))
    fitting, first = xp.maximum(at_most(fitting, probe * xp.maximum(x, least)), CLEARLY * eps * x), check.error == 0
    again = first & (check.looks < SURVEYS) & (largest(fitting / lengths + lengths / fitting) > CLEARLY)
    # A large error is noise, unless it doubles with the move. Then f has a slope that the gradient lacks.
    doubted = first & ~again & (WELL * abs(seen.error) > probe * xp.maximum(f, variation / CLEARLY))
    wrong, error = WELL * abs(seen.error - 2 * check.error) < abs(check.error), xp.where(doubted, seen.error, 0)
    above_noise = at_least(xp.minimum(xp.sqrt(FAR * seen.noise / bent), STRIDE / probe), 1)
    fitting, again = xp.where(doubted, 2 * lengths, fitting * xp.where(again, 1, above_noise)), again | doubted

    state = state._replace(check=check._replace(units=units, variation=variation, wrong=wrong, error=error))
    state = _for_probes(eps, state, seen, bending, fitting, least)
    phase, looks = xp.code(again, Phase.SURVEY, Phase.NEXT_PROBE), xp.code(again, check.looks + 1, state.check.looks)
    return look_at(state, state.d * (fitting / lengths), 1, phase, looks=looks, lengths=fitting, least_sizes=least)


def _for_probes(eps: float, state: State, seen: Response, bending: Array, fitting: Array, least: Array) -> State:
    """How far each unknown may yet have to go: a whole size, unless most of that is an offset."""
    x, g, y, f, drop, sizes = abs(state.x), abs(state.g), abs(seen.y), abs(state.fun), state.drop, state.sizes
    lengths, way, probe = state.check.lengths, xp.minimum(abs(state.x - state.marks.x0), x), share(PROBE, eps)
    freedom = xp.maximum(xp.where(FAR * fitting < probe * sizes, way, sizes), least)
    # Where the unknowns' effects have all but cancelled, any that acts like the others may need as large an effect.
    effect = dot(bending, (way / lengths) ** 2)
    cancels = probe * effect > drop + f
    freedom = xp.where(cancels & (y > g), xp.maximum(freedom, xp.sqrt(effect * total(bending)) / y), freedom)
    has_last_digit = (FAR * freedom < x) & (g * lengths <= 2 * eps * x * y)
    freedom = xp.where(has_last_digit | bounds.is_pressed(state.bounds, state.x, seen.s, eps * state.fun), 0, freedom)
    # An unknown that has no slope and bends down may be on a maximum, so that way is tried; but not from an exact fit.
    concave = (seen.y * seen.s < 0) & (((g == 0) & (inexact := f >= eps * drop)) | (x < lengths))
    z, flats = xp.where(concave, WELL * seen.s, 0), any_of(concave)
    noise = xp.where(flats, state.check.noise, seen.noise)  # its fall would pass for noise
    check = state.check.before_probes()._replace(z=z, flats=flats.astype(xp.int32), noise=noise)
    check = check._replace(freedom=freedom, cancels=cancels, stakes=(g + y * sizes / lengths) * sizes)
    steep, size = abs(across := _across_symmetry(probe, state, seen.y)), size_of_f(f, drop, check.variation)
    faint = at_most(share(MATERIAL, eps) * size / dot(steep, freedom), 1)  # too faint to sway the verdict
    owed = xp.code(inexact, at_most(total(xp.sign(steep)), ACROSS), 0)  # the way down may be the last to show
    return state._replace(check=check._replace(r=xp.where(freedom > 0, state.g + faint * across, 0), looks=-owed))


def _across_symmetry(probe: float, state: State, y: Array) -> Array:
    """A run keeps any symmetry of its start, which may hold it on a saddle. This slope leads the probes across it.

    It lies on unknowns that began equal and still are, and on those that are at zero without a slope.
    """
    x, x0, across = state.x, state.marks.x0, 0
    if x.size <= PAIRWISE:
        alike = (abs(differences(x)) <= probe / FAR * abs(x)[:, None]) & (differences(x0) == 0)
        across = xp.sum(xp.where(alike, differences(y), 0), axis=1)
    return xp.where((x == 0) & (state.g == 0), y, across)
