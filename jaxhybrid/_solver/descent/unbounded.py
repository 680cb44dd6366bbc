"""Whether a run that has ended did so because its descent has exhausted the floats."""

from jax import Array

from jaxhybrid._arrays import any_of, dot, floats_of, largest, xp
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.descent.state import State
from jaxhybrid._solver.status import Status

# A fall of a negative f counts if it is this share of the whole drop, most of which may have come from other terms.
_FALL = 1e-4
# f has kept falling if x has grown by less than this factor since the last such fall.
_GROWTH_SINCE_FALL = 30
# An f that is still positive must have fallen by this share.
_LEAST_DROP = 0.01
# A descent that ends within this share of its drop of zero has found a floor, as a sum of squares does.
_NEAR_ZERO = 1e-3
# A logarithm has run off if it has reached this share of the largest exponent, and its slope over the way that it
# has come explains this share of the drop.
_LONG_LOGARITHM = 0.1
_SHARE_OF_DROP = 0.25
# In a spike, one rounding of x changes f by this share, and the gradient has grown by this factor.
_SPIKE_ROUNDING = 1e-3
_SPIKE_GROWTH = 1000


def with_fall_marked(stop: Stopping, state: State, x_before: Array) -> State:
    """After a step. A positive f may be nearing a floor, as a sum of squares does, so it must show more.

    It must keep the pace of a logarithm, which falls by 1/maxexp of its whole drop each time that x doubles. And since
    a long step may have reached the floor early on, that step's beginning counts.
    """
    marks = state.marks
    share = xp.where(state.fun < 0, _FALL, xp.full_like(state.fun, 1 / floats_of(state.x.dtype).maxexp))
    has_fallen = marks.f_fall - state.fun > xp.maximum(share * state.drop, stop.noise * abs(state.fun))
    has_fallen &= ~state.is_away
    # A fall that has added up over a vast growth of x is dated back, so that it does not pass for a recent one.
    extent = largest(xp.where(state.fun < 0, state.x, x_before))
    is_slow = (state.fun > 0) & (extent > _GROWTH_SINCE_FALL**2 * (marks.extent_fall + 1))
    extent = xp.where(is_slow, extent / _GROWTH_SINCE_FALL, extent)
    return state.with_marks(
        f_fall=xp.where(has_fallen, state.fun, marks.f_fall),
        extent_fall=xp.where(has_fallen, extent, marks.extent_fall),
    )


def is_unbounded(eps: float, state: State) -> Array:
    has_run_off = _has_lost_its_start(eps, state) | _is_far_down_a_logarithm(state) | _is_in_a_spike(eps, state)
    has_failed = state.status != int(Status.CONVERGED)
    is_unconfirmed = has_failed | (_is_beyond_any_check(eps, state) & ~state.findings.asymptote)
    return has_run_off & is_unconfirmed & _has_kept_falling(state)


def _has_kept_falling(state: State) -> Array:
    """It has not if x has drifted along a flat direction or an asymptote, or if f has come down to zero."""
    fell_lately = largest(state.x) < _GROWTH_SINCE_FALL * state.marks.extent_fall
    fell_far = (state.fun < 0) | (state.drop > _LEAST_DROP * state.fun)
    return fell_lately & fell_far & (abs(state.fun) > _NEAR_ZERO * state.drop)


def _has_lost_its_start(eps: float, state: State) -> Array:
    """Whether the start is less than a rounding of x, or of f."""
    marks = state.marks
    return (eps * largest(state.x) > largest(marks.x0) + 1) | (-eps * state.fun > abs(marks.f0) + 1)


def _is_far_down_a_logarithm(state: State) -> Array:
    """Whether the logarithm of a scale has carried f steadily down, as when a component of a mixture collapses."""
    is_steady = state.g * (state.marks.x0 - state.x) > _SHARE_OF_DROP * state.drop
    is_long = abs(state.x) > _LONG_LOGARITHM * floats_of(state.x.dtype).maxexp
    return any_of(is_steady & is_long) & ((state.fun < 0) | ~state.findings.cancels)


def _is_in_a_spike(eps: float, state: State) -> Array:
    """A spike on a bound is a fault of that bound, and does not count."""
    g = state.g
    if state.bounds is not None:
        g = xp.where(state.bounds.excludes(state.x - 2 * xp.sign(g) * state.sizes), 0, g)
    is_sharp = eps * dot(abs(g), abs(state.x)) > _SPIKE_ROUNDING * abs(state.fun)
    return is_sharp & (state.gnorm > _SPIKE_GROWTH * state.marks.gnorm0)


def _is_beyond_any_check(eps: float, state: State) -> Array:
    """Far out, a slope like 1/x underflows, and the check itself overflows."""
    floats = floats_of(state.x.dtype)
    farthest = xp.where(state.gnorm == 0, (eps / floats.tiny) ** 0.5, eps / floats.tiny)
    return (largest(state.x) > farthest) | (abs(state.fun) > eps * floats.max)
