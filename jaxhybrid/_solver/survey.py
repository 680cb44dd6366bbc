"""The check's first step: one short move of every unknown, which shows their scales and the noise of f."""

import jax.numpy as jnp
from jax import Array

from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver import bounds, scales
from jaxhybrid._solver.state import Check, Phase, Point, State, look_at, where_code
from jaxhybrid._tracing.sharding import zeros_like
from jaxhybrid._util.algebra import dot, dots, largest, total

# A survey that changes f by more than this share of its size is too long to show a curvature, as it is where an unknown
# is far larger than the range in which it matters. It is then shortened, a few times at most.
_LINEAR, _MOST_SURVEYS = 1e-3, 6
# In units of rounding. The best float can lie half a unit from a minimum, and the verdict needs ten times its gradient.
_SHORTEST = 10
# One survey gives each unknown's curvature only up to a chance factor, so none counts as less than this share of the
# mean.
DOUBT = 0.01


def share(stop: Stopping) -> float:
    """Of its size, by which a survey or a probe moves an unknown.

    ε^⅓ balances rounding against the error of a curvature. In float32 that would be too long for narrow valleys.
    """
    return min(stop.eps ** (1 / 3), max(1e-3, 4 * stop.eps))


def begin(method: Method, state: State) -> State:
    """Begin a check. An asymptote that the last one saw is remembered, unless f has fallen since."""
    stop = method.stopping
    still = (state.marks.f_stall - state.fun <= 10 * scales.slight(stop, state)) | scales.is_faint(stop, state)
    seen = state.check.asymptote & still
    state = state._replace(check=Check.blank(zeros_like(state.x)))
    lengths = share(stop) * scales.sizes(state)
    return look_at(state, _move(state, lengths), 1, Phase.SURVEY, lengths=lengths, asymptote=seen)


def after_survey(method: Method, state: State, point: Point) -> State:
    """Take each unknown's scale from the survey; or ask for one of other lengths, or for its mirror image."""
    stop, check, sizes = method.stopping, state.check, scales.sizes(state)
    bending = jnp.abs(change_of_gradient(state, point)) * check.lengths  # about each unknown's share of sᵀ∇²f s
    limit = _LINEAR * jnp.maximum(jnp.abs(state.fun), scales.drop(state))

    # Where f has left the range of its curvature, or its domain, no unknown is more to blame than another.
    expected = limit + total(bending) + jnp.abs(dot(state.g, state.d))
    lost = ~(jnp.abs(point.fun - state.fun) <= expected) | jnp.isnan(point.gnorm)
    fitting = check.lengths * jnp.where(lost, 0.01, jnp.sqrt(limit / bending))
    fitting = jnp.maximum(jnp.fmin(fitting, share(stop) * sizes), _SHORTEST * stop.eps * jnp.abs(state.x))
    again = (largest(check.lengths / fitting + fitting / check.lengths) > 3) & (check.looks + 1 < _MOST_SURVEYS)
    lengths = jnp.where(again, fitting, check.lengths)

    typical = bending + DOUBT * total(bending) / max(bending.size, 1)
    typical = jnp.where(typical > 0, typical, jnp.where(state.fun == 0, 1, jnp.abs(state.fun)))
    variations = bending * (sizes / check.lengths) ** 2
    state = state._replace(check=check._replace(variation=total(variations)))
    noted, error = with_noise(stop, state, point).check, _unexplained(state, point)
    # A whole size away, neither the slope nor the curvature of an idle unknown would have changed f.
    idle = jnp.abs(state.g) * sizes + variations <= scales.slight(stop, state._replace(check=noted))
    mirror = scales.is_beyond_rounding(stop, state, jnp.abs(error))
    return look_at(
        state,
        _move(state, lengths),
        jnp.where(again, 1, -1),
        where_code(again, Phase.SURVEY, where_code(mirror, Phase.MIRROR, Phase.NEXT_PROBE)),
        lengths=lengths,
        units=check.lengths / jnp.sqrt(typical),
        idle=bounds.on_free(state.bounds, idle),
        noise=jnp.where(again, 0, noted.noise),
        steepest=jnp.where(again, 0, noted.steepest),
        unexplained=error,
        r=state.g,
        looks=jnp.where(again, check.looks + 1, 0),
    )


def after_mirror(method: Method, state: State, point: Point) -> State:
    """Noise would have a value of its own on this side. A slope that the gradient lacks has the opposite one."""
    stop, check = method.stopping, state.check
    error = jnp.abs(check.unexplained)
    opposite = 30 * jnp.abs(check.unexplained + _unexplained(state, point)) < error
    steep = 30 * error / share(stop) > jnp.maximum(jnp.abs(state.fun), check.variation / 10)
    rounded_away = scales.has_vanished(stop, state) | (check.asymptote & scales.is_faint(stop, state))
    misleading = opposite & steep & ~rounded_away
    return look_at(with_noise(stop, state, point), state.d, 1, Phase.NEXT_PROBE, misleading=misleading)


def change_of_gradient(state: State, point: Point) -> Array:
    return jnp.where(jnp.isnan(point.gnorm), 0, point.g - state.g)


def with_noise(stop: Stopping, state: State, point: Point) -> State:
    """Each short step is a sample of the noise of f. An error too large for that is a jump, or a wrong gradient."""
    check, error = state.check, jnp.abs(_unexplained(state, point))
    noise = jnp.where(
        error <= scales.share_of_f(stop, state, stop.lenient), jnp.maximum(check.noise, error), check.noise
    )
    return state._replace(check=check._replace(noise=noise, steepest=steepest(state, point)))


def steepest(state: State, point: Point) -> Array:
    """The check's record, after this point. One that is not finite shows nothing."""
    return jnp.maximum(state.check.steepest, jnp.where(jnp.isnan(point.gnorm), 0, scales.steepness(state, point.g)))


def _unexplained(state: State, point: Point) -> Array:
    """What the trapezoid rule leaves of the change of f; zero if that may be the rule's own error.

    Moré and Wild (2011) estimate noise from differences of many values. With gradients, two points are enough.
    """
    before, after = dots((state.g, point.x - state.x), (point.g, point.x - state.x))
    error = point.fun - state.fun - (before + after) / 2
    return jnp.where(jnp.abs(error) > total(jnp.abs((point.g - state.g) * (point.x - state.x))), error, 0)


def _move(state: State, lengths: Array) -> Array:
    """A move of each free unknown by about its length, away from a bound that is nearer than that."""
    s = _signs(state.x) * lengths
    if state.bounds is None:
        return s
    return bounds.on_free(state.bounds, jnp.where(state.bounds.excludes(state.x + s), -s, s))


def _signs(x: Array) -> Array:
    """A fixed sequence between ±½ and ±1, with no pattern that a problem could share."""
    i = jnp.arange(1, x.size + 1, dtype=jnp.int32)
    u = ((i * i * 40_503 + i * 25_033) % 65_521).astype(x.dtype) / 65_521 - 0.5
    return u + jnp.where(u < 0, -0.5, 0.5)
