"""The check's third step: what lies a whole size away, in the directions where f is too flat for a Hessian to say?

There may be lower ground, if the run has ended on a plateau. Or f may stay level ahead and rise behind, as on an
asymptote. The scouts look along three pairs of opposite rays, each only if it exists.
"""

import enum

import jax.numpy as jnp
from jax import Array

from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver import bounds, scales, survey
from jaxhybrid._solver.state import Phase, Point, State, look_at, where_code
from jaxhybrid._util.algebra import computed_once, dot, largest, norm


class Ray(enum.IntEnum):
    """Each odd one leads behind: it is the opposite of the one before."""

    SOFT = 0  # where H is largest, away from the start
    SOFT_BEHIND = 1
    DOWNHILL = 2  # the idle unknowns that have a slope
    UPHILL = 3
    OUTWARDS = 4  # the idle unknowns whose slope is exactly zero, away from zero
    INWARDS = 5


# Bisection then comes within 0.4% of the end of a plateau. That of an exponential in float64 lies up to 700 away.
_MOST_TRIALS = 9
# A second look lies this share further out: enough to change every rounding, and too little to show a curvature.
_SHIFT = 1e-4
# A rise counts as a wall, and a far value as more than noise, if it is this many times larger than the other.
_CLEARLY = 100
# In a box, a ray leads to infinity if it moves an unknown with no bound ahead by this share of its size.
_OPEN = 0.1


def next_ray(method: Method, state: State, worthwhile: Array) -> State:
    """Ask for the first trial on the next ray, or go on to the verdict."""
    stop, check = method.stopping, state.check
    downhill = jnp.where(check.idle, -jnp.sign(state.g) * scales.sizes(state), 0)
    outwards = jnp.where(check.idle & (state.g == 0), state.x, 0)
    sloped, flat = largest(downhill) > 0, largest(outwards) > 0

    ray = jnp.int32(len(Ray))
    exists = True, check.level_ahead & ~check.asymptote, sloped, sloped, flat, flat
    for candidate in reversed(Ray):
        ray = where_code(worthwhile & (int(candidate) > check.ray) & exists[candidate], candidate, ray)
    behind = ray % 2 == 1
    d = jnp.where(ray == int(Ray.DOWNHILL), downhill, outwards)
    d = jnp.where(behind, -state.d, jnp.where(ray == int(Ray.SOFT), _softest(method, state), d))
    zero = jnp.zeros_like(state.fun)
    return look_at(
        state,
        d,
        1 if stop.max_step is None else jnp.minimum(1, stop.max_step / norm(d)),
        where_code(ray < len(Ray), Phase.SCOUT, Phase.VERDICT),
        ray=ray,
        level_ahead=check.level_ahead & behind,
        level_at=zero,
        higher_at=zero + jnp.inf,
        f_doubted=zero + jnp.inf,
        looks=jnp.int32(0),
    )


def _softest(method: Method, state: State) -> Array:
    """The way that the run has come, as far as it lies where H is large: one step of the power method."""
    reach, z = scales.reach(state), state.check.z
    # A run that has not moved has come from zero.
    way = bounds.on_free(state.bounds, state.x - state.marks.x0 + state.x / 100)
    if method.model.learns:
        soft = method.model.apply(state.H, way / reach / reach)
    else:
        soft = z * jnp.sign(dot(z / reach, way / reach))
    d = jnp.where(scales.is_faint(method.stopping, state), way, soft)  # every direction is soft there
    d = bounds.on_free(state.bounds, d)
    d = d / largest(d / reach)
    return jnp.where(jnp.isfinite(d), d, 0)


def after_scout(method: Method, state: State, point: Point) -> State:
    """Report a lower point, or narrow down where this ray begins to rise, or leave it."""
    stop, check, t = method.stopping, state.check, state.search.t
    finite, behind, soft = ~jnp.isnan(point.gnorm), check.ray % 2 == 1, check.ray == int(Ray.SOFT)
    d, open_ahead = state.d, jnp.bool_(True)
    if state.bounds is not None:  # a ray that ends on a bound is no asymptote
        d = jnp.where(state.bounds.blocked(point.x, d), 0, d)
        open_ahead = scales.relative(state, jnp.where(state.bounds.kinks(state.x, state.d) < jnp.inf, 0, d)) > _OPEN
    change, slope = point.fun - state.fun, t * dot(point.g, d)
    parabola = jnp.abs(slope - 2 * change) < change / 2
    level, room = _is_level(stop, state, point, slope, parabola)

    # If f is noisy here, it may be nothing but noise out there. A second look close by tells.
    second_look = check.f_doubted < jnp.inf
    doubt = finite & ~level & ~behind & ~second_look & scales.is_noisy(stop, state)
    noise = jnp.where(second_look, jnp.abs(point.fun - check.f_doubted - _SHIFT * slope), 0)
    dissolves = (_CLEARLY * noise > jnp.abs(change)) & (noise > 10 * check.noise + _SHIFT * jnp.abs(slope) / 2)
    # No convex f falls by far more than its slope allows; where f is noisy, rounding is the likelier cause.
    dissolves |= second_look & soft & (-change > _CLEARLY * (scales.steepness(state, state.g) + check.noise))
    level, dissolves, doubt = computed_once((level | dissolves, dissolves, doubt))

    level_at, higher_at = jnp.where(level, t, check.level_at), jnp.where(level | doubt, check.higher_at, t)
    bracketed = higher_at < jnp.inf
    # Where f is level but already rising, nothing lower lies beyond. Behind, that is the tail of an asymptote.
    tail = level & (slope > 0) & bracketed
    pointless = soft | (parabola & (check.looks == 0)) | tail | ((check.ray == int(Ray.UPHILL)) & ~check.level_ahead)
    # A slope that has grown on level ground leads off a plateau, further on.
    steeper = level & (check.ray == int(Ray.DOWNHILL)) & (slope < 2 * t * dot(state.g, state.d))
    going_on = doubt | (((bracketed & ~pointless) | steeper) & (check.looks + 1 < _MOST_TRIALS))
    wall = (check.looks > 0) | ~(change <= _CLEARLY * room)
    walled_in = soft & ~level & ~doubt & scales.is_faint(stop, state)
    lower = computed_once(finite & ~level & ~doubt & (change < -room))
    return look_at(
        state,
        state.d,
        jnp.where(doubt, t * (1 + _SHIFT), jnp.where(bracketed, (level_at + higher_at) / 2, 2 * t)),
        where_code(lower, Phase.VERDICT, where_code(going_on, Phase.SCOUT, Phase.NEXT_RAY)),
        lower=lower,
        z=jnp.where(lower, t * state.d, check.z),
        gain=jnp.where(lower, -change, check.gain),
        level_ahead=jnp.where(behind, check.level_ahead & wall, level & ~bracketed & open_ahead),
        level_at=level_at,
        higher_at=higher_at,
        f_doubted=jnp.where(doubt, point.fun, jnp.inf),
        soft_is_level=check.soft_is_level | (soft & level & (change <= scales.slight(stop, state))),
        dissolves=check.dissolves | dissolves,
        asymptote=(check.asymptote & ~walled_in) | (dissolves & open_ahead) | (behind & check.level_ahead & tail),
        steepest=survey.steepest(state, point),
        looks=check.looks + (~doubt).astype(jnp.int32),
    )


def _is_level(stop: Stopping, state: State, point: Point, slope: Array, parabola: Array) -> tuple[Array, Array]:
    """Whether f is level at a trial, and the change that would still count as that."""
    check, change, faint = state.check, point.fun - state.fun, scales.faint(stop, state)
    both_faint = scales.is_faint(stop, state) & (jnp.abs(point.fun) <= faint)
    room = jnp.where(both_faint & (check.ray % 2 == 1), faint, scales.slight(stop, state))
    # The soft direction is known only roughly, and its error rises as a parabola. Any other rise is real, unless
    # it is noise, which grows with x.
    rise = jnp.where(parabola, 10 * room, 3 * scales.visible(stop, state))
    room_ahead = jnp.where(change < 0, scales.remainder(stop, state, stop.material / 3), rise)
    room = jnp.where(check.ray == int(Ray.SOFT), room_ahead, room)
    level = (jnp.abs(change) <= room) & (jnp.abs(slope) <= _CLEARLY * room)
    # A faint f may go on falling ahead, or show nothing but rounding. A rise that the slope confirms is neither.
    fades = both_faint & (check.ray == int(Ray.SOFT)) & ~((change > 0) & (10 * slope > change))
    return (level | fades) & ~jnp.isnan(point.gnorm), room
