"""The check's third step: what lies a whole size away, where f is too flat for a Hessian to say?

There may be lower ground, if the run has ended on a plateau. Or f may stay level ahead and rise behind: an asymptote.
"""

from math import inf

from jax import Array

from jaxhybrid._arrays import any_of, dots, largest, xp
from jaxhybrid._methods.method import Method
from jaxhybrid._solver import bounds
from jaxhybrid._solver.check.yardsticks import CHANCE, CLEARLY, FAR, LENIENT, LOOKS, STRIDES, WELL, Yardsticks
from jaxhybrid._solver.state import Phase, Point, Ray, State, first_sizes, look_at


def next_ray(method: Method, state: State, by: Yardsticks, worthwhile: Array) -> State:
    check, way = state.check, bounds.on_free(state.bounds, state.x - state.marks.x0 + state.x / FAR)
    downhill = -xp.where(state.g == 0, state.x, xp.sign(state.g) * by.sizes)
    idle = xp.where(check.stakes <= by.tolerance, downhill, 0)
    # The way that the run has come, as far as it lies where H is large. Near zero, every direction is soft.
    reach = xp.maximum(by.sizes, first_sizes(state.marks.x0))
    soft = method.model.apply(state.H, way / reach / reach) if method.model.learns else check.z
    soft = bounds.on_free(state.bounds, xp.where(by.faint, way, soft))
    soft = soft / largest(soft / reach)
    ray = check.ray + xp.code(Ray.is_behind(check.ray) | (check.rise < inf), 1, 2)  # behind only if level ahead
    ray = xp.code((ray == int(Ray.IDLE)) & ~any_of(idle != 0), Ray.SOFT, ray)
    d = xp.where(Ray.is_behind(ray), -state.d, xp.where(ray == int(Ray.IDLE), idle, xp.where(soft == soft, soft, 0)))
    phase, zero = xp.code(worthwhile & (ray < len(Ray)), Phase.SCOUT, Phase.VERDICT), xp.zeros_like(state.fun)
    t = xp.where(ray == int(Ray.SOFT), 1 / WELL, xp.full_like(zero, 1))
    return look_at(state, d, t, phase, ray=ray, level_at=zero, higher_at=xp.full_like(zero, inf), looks=xp.int32(0))


def after_scout(state: State, by: Yardsticks, point: Point) -> State:
    """Go to a lower point; or look further along a level ray; or narrow down where it begins to rise; or leave it."""
    check, t, s, finite = state.check, state.search.t, point.x - state.x, point.gnorm >= 0
    change, (first, slope) = point.fun - state.fun, dots((state.g, s), (point.g, s))
    behind, soft, near, farther = Ray.is_behind(check.ray), check.ray == int(Ray.SOFT), t < 1, WELL * t
    faint = xp.where(by.faint & (check.ray >= int(Ray.SOFT)), by.zero / LENIENT, 0)
    foreseen = xp.where(soft, CHANCE * xp.minimum(check.gain, by.level), 0)  # an asymptote holds that much
    room, parabola, fall = by.level + faint + foreseen, 2 * abs(slope - 2 * change) < change, -change
    lower, level = finite & (fall > room), (abs(change) <= room) & (abs(slope) <= FAR * room)
    level_at, higher_at = xp.where(level, t, check.level_at), xp.where(level, check.higher_at, t)
    bracketed, blurred = higher_at < inf, soft & by.noisy  # where terms cancel, f may be all noise a whole size on
    tail = level & bracketed & (xp.maximum(slope, change) > 0)  # nothing lower lies beyond
    # A slope that is faint but steady leads somewhere: its unknown is larger than it seemed.
    further = ~(behind | blurred) & (near | (2 * slope < xp.minimum(first, 0)))
    going_on = xp.where(bracketed, ~(soft | tail | (parabola & (check.looks == 0))), further)

    # A ray is known only roughly. So f may rise ahead as a parabola, if it rises far more steeply behind.
    rise = xp.where(blurred, 0, xp.maximum(xp.where(near, 0, change), xp.minimum(slope / 2, abs(point.fun))))
    flat, strode = CHANCE * by.visible, (slope < by.visible) & (state.marks.strides >= STRIDES)
    # If it has not fallen, yet rises by under half of the parabola through the near look, x lies in a shallow dip.
    eases = soft & (fall < flat) & (WELL**2 / 2 * check.rise > xp.maximum(rise, flat))
    endless = level & xp.where(blurred, strode, near | ((parabola | (rise <= flat)) & ~eases))
    if state.bounds is not None:
        endless &= bounds.is_open(state.bounds, state.x, state.d, by.sizes / CLEARLY)
    rise = xp.where(behind | (t > 1) | (check.higher_at < inf), check.rise, xp.where(endless, rise, inf))
    rise = xp.where(behind & near & (change > farther * t * rise), 0, rise)
    asymptote = tail & xp.where(behind, rise <= flat, near & by.buried)  # or a plateau, which will be no success
    # Along a tail that fades as a power, the look ahead is a better step than Newton's.
    onwards = soft & level & (t == 1) & (fall > check.gain + by.visible) & (CHANCE * slope < change)
    check = check._replace(z=xp.where(onwards, s, check.z), gain=xp.where(onwards, fall, check.gain))
    check = check._replace(level_at=level_at, higher_at=higher_at, rise=rise, asymptote=check.asymptote | asymptote)
    state = state._replace(check=check._replace(ray=xp.code(asymptote, len(Ray), check.ray), looks=check.looks + 1))
    phase = xp.code(lower, Phase.NUDGE, xp.code(going_on & (check.looks < LOOKS), Phase.SCOUT, Phase.NEXT_RAY))
    return look_at(state, state.d, xp.where(lower, t, xp.where(bracketed, (level_at + higher_at) / 2, farther)), phase)
