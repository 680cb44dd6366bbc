"""The check's third step: what lies a whole size away, where f is too flat for a Hessian to say?

There may be lower ground, if the run has ended on a plateau. Or f may stay level in the direction that the run was
going, and rise in the opposite one: then x is on an asymptote.
"""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import any_of, dots, largest, total, xp
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.descent import bounds
from jaxhybrid._solver.descent.check.scales import NEAR_ZERO, Scales, weak_change
from jaxhybrid._solver.descent.check.stall import has_strode
from jaxhybrid._solver.descent.scratch import Ray
from jaxhybrid._solver.descent.state import Phase, Point, State, look_at
from jaxhybrid._solver.moves import first_sizes

# A run that has not moved has still come this share of the way from zero.
LEAST_WAY = 0.01
# Each look along a level ray is this many times as far as the last. The soft ray begins that much nearer than a size.
STRETCH = 30
# The looks along one ray. With 2, plateaus pass for minima, and a third of the asymptotes are missed.
MOST_LOOKS = 8
# An asymptote may hold this many times the gain that the probes foresaw, and still count as level.
TAIL_PER_GAIN = 4
# Level ground may have a slope of this many times the change of f that is level, over the distance of the look.
LEVEL_SLOPE = 100
# A rise of no more than this many times the resolution of f is none.
NO_RISE = 4
# A ray leads to infinity if it moves an unknown by this share of its size, with no bound in its way.
OPEN_SHARE = 0.1
# A ray moves an unknown if it changes it by this share.
MOVED_SHARE = 0.1
# A sum of zero is no chance if its terms are this many times the resolution of f.
SIGNIFICANT_TERMS = 100


class Look(NamedTuple):
    """What a scout has seen at x + s. The slopes are along s, and times its length."""

    t: Array  # s is this multiple of the ray
    change: Array  # of f
    slope: Array
    slope_at_x: Array

    @property
    def is_near(self) -> Array:
        return self.t < 1

    @property
    def rises_as_parabola(self) -> Array:
        """A parabola with its vertex at x has slope = 2 · change."""
        return 2 * abs(self.slope - 2 * self.change) < self.change


class SoftDirection(NamedTuple):
    ray: Array  # it moves one unknown by its size, and none by more
    stretch: Array  # H times the run's way, over the length of that way, with the sizes as units


def soft_direction(method: Method, state: State, scales: Scales) -> SoftDirection:
    """The way that the run has come, as far as it lies where H is large. Near zero, every direction is soft."""
    way = bounds.on_free(state.bounds, state.x - state.marks.x0 + LEAST_WAY * state.x)
    sizes = xp.maximum(scales.sizes, first_sizes(state.marks.x0))
    if method.model.learns:
        stretched = bounds.on_free(state.bounds, method.model.apply(state.H, way / sizes / sizes))
        stretch = stretched / sizes / largest(way / sizes)
    else:  # Newton's step is the nearest thing to it
        stretched = bounds.on_free(state.bounds, state.check.probes.step)
        stretch = xp.zeros_like(way)
    ray = xp.where(scales.is_near_zero, way, stretched)
    ray = ray / largest(ray / sizes)
    return SoftDirection(xp.where(xp.isnan(ray), 0, ray), stretch)


def next_ray(state: State, scales: Scales, soft: Array) -> State:
    """Ask for the first look along the next ray. A ray is followed backwards only if it was level ahead."""
    scouts = state.check.scouts
    downhill = -xp.where(state.g == 0, state.x, xp.sign(state.g) * scales.sizes)
    idle = xp.where(state.check.survey.stakes <= scales.tolerance, downhill, 0)

    skips_the_way_back = xp.is_among(scouts.ray, (Ray.IDLE, Ray.SOFT)) & ~scouts.is_level_ahead
    ray = scouts.ray + xp.code(skips_the_way_back, 2, 1)
    ray = xp.code((ray == int(Ray.IDLE)) & ~any_of(idle != 0), Ray.SOFT, ray)
    d = xp.where(_is_behind(ray), -state.d, xp.where(ray == int(Ray.IDLE), idle, soft))

    zero = xp.zeros_like(state.fun)
    scouts = scouts._replace(ray=ray, level_at=zero, higher_at=xp.full_like(zero, inf), looks=xp.int32(0))
    t = xp.where(ray == int(Ray.SOFT), 1 / STRETCH, xp.full_like(zero, 1))
    return look_at(state.with_check(scouts=scouts), d, t, Phase.SCOUT)


def _is_behind(ray: Array) -> Array:
    return xp.is_among(ray, (Ray.IDLE_BEHIND, Ray.SOFT_BEHIND))


def after_scout(state: State, scales: Scales, point: Point) -> State:
    """Go to a lower point; or look further along a level ray; or narrow down where it begins to rise; or leave it."""
    scouts = state.check.scouts
    s = point.x - state.x
    slope_at_x, slope = dots((state.g, s), (point.g, s))
    look = Look(state.search.t, point.fun - state.fun, slope, slope_at_x)
    room = _level_change(state, scales)
    is_lower = ~xp.isnan(point.gnorm) & ((-look.change > room) | _falls_ever_faster(look, scales))
    is_level = (abs(look.change) <= room) & (abs(look.slope) <= LEVEL_SLOPE * room)

    level_at = xp.where(is_level, look.t, scouts.level_at)
    higher_at = xp.where(is_level, scouts.higher_at, look.t)
    is_bracketed = higher_at < inf
    # The ground is still level here, but has begun to rise towards the higher look. So nothing lower lies between.
    is_foot_of_rise = is_level & is_bracketed & (xp.maximum(look.slope, look.change) > 0)
    is_settled = _is_soft(state) | is_foot_of_rise | (look.rises_as_parabola & (scouts.looks == 0))
    goes_on = xp.where(is_bracketed, ~is_settled, _leads_further(state, scales, look)) & (scouts.looks < MOST_LOOKS)

    is_level_ahead, rise = _ground_ahead(state, scales, look, is_level)
    is_level_ahead &= ~(_is_behind(scouts.ray) & ~is_level & _is_scale_invariant(scales, point, s))
    is_asymptote = is_level_ahead & is_foot_of_rise & _is_behind(scouts.ray) & (rise <= NO_RISE * scales.resolution)
    scouts = scouts._replace(
        ray=xp.code(is_asymptote, Ray.NO_MORE, scouts.ray),
        level_at=level_at,
        higher_at=higher_at,
        is_level_ahead=is_level_ahead,
        rise=rise,
        met_plateau=scouts.met_plateau | (is_foot_of_rise & look.is_near & ~_is_behind(scouts.ray)),
        met_weak_curvature=scouts.met_weak_curvature | _shows_weak_curvature(state, scales, look),
        looks=scouts.looks + 1,
    )
    state = state.with_check(scouts=scouts)
    state = state.with_findings(asymptote=state.findings.asymptote | is_asymptote)
    t = xp.where(is_bracketed, (level_at + higher_at) / 2, STRETCH * look.t)
    phase = xp.code(is_lower, Phase.NUDGE, xp.code(goes_on, Phase.SCOUT, Phase.NEXT_RAY))
    return look_at(state, state.d, xp.where(is_lower, look.t, t), phase)


def _falls_ever_faster(look: Look, scales: Scales) -> Array:
    """At the edge of a plateau, f does: then a fall counts as soon as it is real. Along an asymptote it eases off."""
    return (-look.change > scales.resolution) & (look.slope < 2 * look.change) & ~scales.is_noisy


def _is_scale_invariant(scales: Scales, point: Point, s: Array) -> Array:
    """Whether f would stay as it is if the unknowns that the ray moves were all multiplied by one factor: Σ gᵢxᵢ = 0.

    Then f is flat along rays from zero, and rises behind only because any error of the ray grows on the way to zero.
    """
    terms = xp.where(abs(s) > MOVED_SHARE * abs(point.x), point.g * point.x, 0)
    return (abs(total(terms)) <= scales.resolution) & (total(abs(terms)) > SIGNIFICANT_TERMS * scales.resolution)


def _is_soft(state: State) -> Array:
    return state.check.scouts.ray == int(Ray.SOFT)


def _shows_weak_curvature(state: State, scales: Scales, look: Look) -> Array:
    return _is_soft(state) & look.is_near & (look.change < weak_change(scales.f, state.x.size) * look.t**2)


def _is_blurred(state: State, scales: Scales) -> Array:
    """Where terms cancel, f may be all noise a whole size ahead."""
    return _is_soft(state) & scales.is_noisy


def _level_change(state: State, scales: Scales) -> Array:
    """The largest change of f that counts as level on this ray."""
    is_soft_either_way = state.check.scouts.ray >= int(Ray.SOFT)
    rounding = xp.where(scales.is_near_zero & is_soft_either_way, NEAR_ZERO * scales.zero, 0)
    tail = xp.where(_is_soft(state), TAIL_PER_GAIN * xp.minimum(state.check.probes.gain, scales.level), 0)
    return scales.level + rounding + tail


def _leads_further(state: State, scales: Scales, look: Look) -> Array:
    """Of a ray that has been level so far. A slope that is faint but steady means that its unknown is larger still."""
    is_steady = 2 * look.slope < xp.minimum(look.slope_at_x, 0)
    return (look.is_near | is_steady) & ~_is_behind(state.check.scouts.ray) & ~_is_blurred(state, scales)


def _ground_ahead(state: State, scales: Scales, look: Look, is_level: Array) -> tuple[Array, Array]:
    """Whether f may stay level for ever in the ray's own direction, and by how much it rises there."""
    scouts = state.check.scouts
    is_blurred = _is_blurred(state, scales)
    rise = xp.maximum(xp.where(look.is_near, 0, look.change), xp.minimum(look.slope / 2, abs(state.fun + look.change)))
    rise = xp.where(is_blurred, 0, rise)

    # A ray is known only roughly, so f may rise as a parabola and yet be level along the true one.
    is_gentle = (look.rises_as_parabola | (rise <= NO_RISE * scales.resolution)) & ~_is_dip(state, scales, look, rise)
    # In noise, only the slope and the run's own long steps can tell.
    is_level_in_noise = (look.slope < scales.resolution) & has_strode(state)
    is_level_ahead = is_level & xp.where(is_blurred, is_level_in_noise, look.is_near | is_gentle)
    if state.bounds is not None:
        is_level_ahead &= bounds.is_open(state.bounds, state.x, state.d, OPEN_SHARE * scales.sizes)

    is_behind = _is_behind(scouts.ray)
    is_news = ~is_behind & (look.t <= 1) & (scouts.higher_at == inf)
    is_level_ahead = xp.where(is_news, is_level_ahead, scouts.is_level_ahead)
    rise = xp.where(is_news, rise, scouts.rise)
    # Such a parabola is nothing beside a far steeper rise behind.
    is_far_steeper = is_behind & look.is_near & (look.change > STRETCH * look.t**2 * rise)
    return is_level_ahead, xp.where(is_far_steeper, 0, rise)


def _is_dip(state: State, scales: Scales, look: Look, rise: Array) -> Array:
    """Whether f has not fallen, yet has risen by under half of the parabola through the near look, and so eases off."""
    no_rise = NO_RISE * scales.resolution
    by_parabola = STRETCH**2 * state.check.scouts.rise
    return _is_soft(state) & (-look.change < no_rise) & (by_parabola / 2 > xp.maximum(rise, no_rise))
