"""The check's first step: a short move of all unknowns, which shows their sizes and the noise of f."""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import any_of, at_least, at_most, differences, dot, largest, total, xp
from jaxhybrid._solver import bounds
from jaxhybrid._solver.check import yardsticks as c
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
    error, own = change - dot(state.g + y / 2, s), total(abs(y * s))
    error = bounds.if_slopes_known(state.bounds, state.x, point.bounds, xp.where(abs(error) > own, error, 0))
    size, most = abs(error), c.LENIENT * xp.minimum(abs(state.fun), state.drop + 1)
    return Response(s, y, change, error=error, noise=xp.where(size <= most, size, 0))


def begin(eps: float, state: State, sizes: Array) -> State:
    """The move has no pattern that a problem could share, and leads away from a bound within its reach."""
    lengths, wave = c.share(c.PROBE, eps) * sizes, xp.sin(xp.arange(1, state.x.size + 1, dtype=state.x.dtype) ** 2)
    s = bounds.from_walls(state.bounds, state.x, (wave + xp.sign(wave)) / 2 * lengths)
    return look_at(state, s, 1, Phase.SURVEY, lengths=lengths, looks=xp.int32(0))


def after_survey(eps: float, state: State, seen: Response) -> State:
    """Take the unknowns' sizes from the move. It is made again if it does not fit them."""
    check, probe, f, x, lengths = state.check, c.share(c.PROBE, eps), abs(state.fun), abs(state.x), state.check.lengths
    bending, scale = abs(seen.y) * lengths, xp.maximum(f, xp.minimum(state.drop, 1))
    bent, sizes, limit = total(bending), state.sizes, c.LENIENT * scale
    variation = dot(bending, (sizes / lengths) ** 2)
    # One move gives each curvature only up to a chance factor, so none counts as far below the mean.
    units = lengths / xp.sqrt(xp.where(bent > 0, bending + bent / (c.FAR * max(x.size, 1)), scale * probe**2))
    lost = ~(abs(seen.change) <= limit + bent + abs(dot(state.g, seen.s)))  # f has left the range of its curvature
    # Where f has all but vanished, its fall may tell only of a far start. Its own size is then what x adds to it.
    own = xp.minimum(scale, dot(bending, (x / lengths) ** 2) + limit + c.FAR * f)
    # An unknown is as large as the move that would change f by its own size, unless even its start was smaller.
    least = xp.where(lost, check.least_sizes, at_most(xp.sqrt(own) * units, first_sizes(state.marks.x0)))
    if state.bounds is not None:  # f may be singular on a bound, so near one a move must skip nothing that matters
        careful = xp.where(seen.y * seen.s < 0, bending, probe**2 * (f + eps * scale))  # downhill it has skipped none
        limit = xp.where(state.bounds.gap(state.x) <= probe * sizes, careful, limit)
    fitting = lengths * xp.where(lost, 1 / c.FAR, xp.sqrt(limit / bending))
    fitting = xp.maximum(at_most(fitting, probe * xp.maximum(x, least)), c.CLEARLY * eps * x)
    first = check.error == 0
    again = first & (check.looks < c.SURVEYS) & (largest(fitting / lengths + lengths / fitting) > c.CLEARLY)
    # A large error is noise, unless it doubles with the move. Then f has a slope that the gradient lacks.
    doubted = first & ~again & (abs(seen.error) > probe / c.WELL * xp.maximum(f, variation / c.CLEARLY))
    wrong, error = c.WELL * abs(seen.error - 2 * check.error) < abs(check.error), xp.where(doubted, seen.error, 0)
    above_noise = at_least(xp.minimum(xp.sqrt(c.FAR * seen.noise / bent), c.STRIDE / probe), 1)
    fitting, again = xp.where(doubted, 2 * lengths, fitting * xp.where(again, 1, above_noise)), again | doubted

    check = check._replace(units=units, variation=variation, wrong=wrong, error=error, least_sizes=least)
    state = _for_probes(eps, state._replace(check=check), seen, sizes, bending, fitting)
    phase, looks = xp.code(again, Phase.SURVEY, Phase.NEXT_PROBE), xp.code(again, check.looks + 1, state.check.looks)
    s = bounds.from_walls(state.bounds, state.x, state.d * (fitting / lengths))
    return look_at(state, s, 1, phase, looks=looks, lengths=fitting)


def _for_probes(eps: float, state: State, seen: Response, sizes: Array, bending: Array, fitting: Array) -> State:
    """How far each unknown may yet have to go: a whole size, unless most of that is an offset."""
    x, g, y, f, drop = abs(state.x), abs(state.g), abs(seen.y), abs(state.fun), state.drop
    lengths, way, probe = state.check.lengths, xp.minimum(abs(state.x - state.marks.x0), x), c.share(c.PROBE, eps)
    freedom = xp.maximum(xp.where(fitting < probe / c.FAR * sizes, way, sizes), state.check.least_sizes)
    # Where the unknowns' effects have all but cancelled, any that acts like the others may need as large an effect.
    effect = dot(bending, (way / lengths) ** 2)
    cancels = probe * effect > drop + f
    freedom = xp.where(cancels & (y > g), xp.maximum(freedom, xp.sqrt(effect * total(bending)) / y), freedom)
    stays = (c.FAR * freedom < x) & (g * lengths <= 2 * eps * x * y)  # it is right to its last digit
    if state.bounds is not None:
        stays |= bounds.is_pressed(state.bounds, state.x, seen.s, eps * state.fun)
    freedom = xp.where(stays, 0, freedom)
    # An unknown that has no slope and bends down may be on a maximum, so that way is tried; but not from an exact fit.
    inexact = f >= eps * drop
    concave = (seen.y * seen.s < 0) & (((g == 0) & inexact) | (x < lengths))
    z, flats = xp.where(concave, c.WELL * seen.s, 0), any_of(concave)
    noise = xp.where(flats, state.check.noise, seen.noise)  # its fall would pass for noise
    check = state.check.before_probes()._replace(z=z, flats=flats.astype(xp.int32), noise=noise)
    check = check._replace(freedom=freedom, cancels=cancels, stakes=(g + y * sizes / lengths) * sizes)
    across = _across_symmetry(probe, state, seen.y)
    steep, size = abs(across), c.size_of_f(f, drop, check.variation)
    faint = at_most(c.share(c.MATERIAL, eps) * size / dot(steep, freedom), 1)  # too faint to sway the verdict
    owed = xp.code(inexact, at_most(total(xp.sign(steep)), c.ACROSS), 0)  # the way down may be the last to show
    return state._replace(check=check._replace(r=xp.where(freedom > 0, state.g + faint * across, 0), looks=-owed))


def _across_symmetry(probe: float, state: State, y: Array) -> Array:
    """A run keeps any symmetry of its start, which may hold it on a saddle. This slope leads the probes across it."""
    x, x0, across = state.x, state.marks.x0, 0
    if x.size <= c.PAIRWISE:  # it lies on the unknowns that began equal and still are
        alike = (abs(differences(x)) <= probe / c.FAR * abs(x)[:, None]) & (differences(x0) == 0)
        across = xp.sum(xp.where(alike, differences(y), 0), axis=1)
    return xp.where((x == 0) & (state.g == 0), y, across)  # and on those at zero without a slope
