"""The check's second step: how much lower could f be near the point where a run has stalled?

H cannot say: in a narrow valley it is too small in just the direction that still leads down. So the check solves the
Newton equation ∇²f z = −g afresh, by conjugate gradients, with each product taken as a difference of gradients.
H only preconditions it. x stays put, and each product is one more evaluation in the solver's one loop.
"""

import jax.numpy as jnp
from jax import Array

from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver import bounds, scales, survey
from jaxhybrid._solver.state import Phase, Point, State, look_at, where_code
from jaxhybrid._util.algebra import all_finite, any_of, dot, dots, largest, total

# A residual this far below the gradient is the error of the products.
_SOLVED = 1e-6
# The probes go on past this many flat directions, less one.
_MOST_BENDS = 3


def next_probe(method: Method, state: State) -> State:
    """Ask for the product along the next conjugate direction, or go on to the scouts."""
    state = _without_blocked(state)
    stop, check, r = method.stopping, state.check, state.check.r
    # A small share of the survey's diagonal lets a good H prevail, and lifts one that is too small.
    Mr = survey.DOUBT * check.units * (check.units * r)
    if method.model.learns:
        Hr = method.model.apply(state.H, r)
        Mr += jnp.where((check.bends == 0) & all_finite(Hr), Hr, 0)
    # Hestenes and Stiefel's form, which forgives the rounding of the last probe.
    p = bounds.on_free(state.bounds, dot(Mr, check.turn) * state.d - Mr)
    d = p / largest(p / check.lengths)

    # Exact conjugate gradients would be done in n steps. For a large n, a check may cost a share of the run.
    spent = (check.looks >= jnp.minimum(2 * r.size + 3, 15 + state.nfev // 4)) | (check.bends >= _MOST_BENDS)
    remaining = left(stop, state, r)
    enough = is_solved(stop, state) | (10 * remaining <= check.gain)
    if stop.rtol is not None:  # on the way to zero, f is about rtol² of its drop when x has the digits asked for
        enough |= (4 * check.gain >= jnp.abs(state.fun)) & (remaining <= stop.rtol**2 * scales.drop(state))
    phase = where_code(spent | enough | ~all_finite(d), Phase.NEXT_RAY, Phase.PROBE)
    return look_at(state, d, 1, phase, least=jnp.fmin(check.least, remaining))


def _without_blocked(state: State) -> State:
    """From the second probe on, an unknown counts as held if the model would carry it over a bound within a probe.

    The conjugate directions then begin afresh. The first probe must see it, or log(x) would pass as least at 1e-19.
    """
    box, check = state.bounds, state.check
    if box is None:
        return state
    blocked = box.free & (check.looks > 0) & box.excludes(state.x - jnp.sign(check.r) * check.lengths)
    check = check._replace(r=jnp.where(blocked, 0, check.r), turn=jnp.where(any_of(blocked), 0, check.turn))
    return state._replace(bounds=box._replace(free=box.free & ~blocked), check=check)


def after_probe(method: Method, state: State, point: Point) -> State:
    """One iteration of conjugate gradients.

    Where the model has no minimum within one size, the gain is what the slope promises over that distance, and
    the step covers a tenth of it, for the line search to extend.
    """
    check, s, y = state.check, point.x - state.x, survey.change_of_gradient(state, point)
    slope, curvature = dots((check.r, s), (s, y))
    one_size = 1 / scales.relative(state, state.d)
    inside = jnp.abs(slope) < one_size * curvature
    alpha = jnp.where(inside, -slope / curvature, -jnp.sign(slope) * one_size)
    gain = -alpha * slope * jnp.where(inside, 0.5, 1)
    state = survey.with_noise(method.stopping, state, point)
    # Along a flat direction only noise leads down. The probes then go on, without the H that led them there.
    flat = gain <= scales.slight(method.stopping, state)
    return look_at(
        state,
        s,
        1,
        Phase.NEXT_PROBE,
        z=check.z + jnp.where(inside, alpha, alpha / 10) * s,
        r=check.r + jnp.where(inside, alpha, 0) * y,
        turn=jnp.where(inside, y / curvature, 0),
        gain=check.gain + gain,
        bends=check.bends + where_code(inside, 0, where_code(flat, 1, _MOST_BENDS)),
        looks=check.looks + 1,
    )


def freedom(stop: Stopping, state: State) -> Array:
    """How far each unknown is free to move: its size, unless the survey found it far more confined than that."""
    lengths, travel = state.check.lengths, jnp.abs(state.x - state.marks.x0)
    size = jnp.maximum(jnp.abs(state.x), lengths / survey.share(stop))
    # Unknowns that are confined one by one may be free together. The way that f has fallen by rules that out.
    confined = (10 * lengths < survey.share(stop) * size) & (100 * scales.drop(state) > jnp.abs(state.fun))
    return jnp.where(confined, jnp.minimum(size, 10 * jnp.maximum(lengths, travel)), size)


def left(stop: Stopping, state: State, r: Array) -> Array:
    """By how much this gradient could lower f."""
    return total(jnp.abs(r) * freedom(stop, state))


def is_solved(stop: Stopping, state: State) -> Array:
    """Whether what the probes have left of the gradient could not lower f.

    A long valley holds more than `left` says, so what is above the noise must have been much reduced as well.
    """
    at_first = left(stop, state, state.g)
    allowed = jnp.minimum(scales.share_of_f(stop, state, stop.hidden), at_first / 30)
    allowed += stop.wanted / 2 * scales.size_of_f(state) + jnp.where(is_zero(stop, state), _SOLVED * at_first, 0)
    return left(stop, state, state.check.r) <= jnp.maximum(scales.noise(stop, state), allowed)


def is_zero(stop: Stopping, state: State) -> Array:
    """Whether a change in the last digits of x could change f by all that it is."""
    return jnp.abs(state.fun) <= stop.resolution * scales.steepness(state, state.g)
