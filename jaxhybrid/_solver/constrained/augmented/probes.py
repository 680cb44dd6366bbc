"""How large the unknowns are, how much the constraints respond to them, and the penalties that follow from that."""

from jax import Array

from jaxhybrid._arrays import largest, smallest, xp
from jaxhybrid._solver.constrained.augmented.state import AugmentedState, Parts
from jaxhybrid._solver.constrained.rows import clipped, positive_or, sizes_at_start

# There are this many probes, and each moves the unknowns by up to this share of their sizes. With three, some of a
# thousand constraints seem by chance to respond fifty times less than they do, and get far too stiff a penalty.
# A long probe would take the curvature of a constraint for its response.
COUNT = 8
_LENGTH = 3e-4
_PRIME = 10_007
# A unit from the start is corrected once it has proved wrong by this factor.
_MISJUDGED = 30


def are_done(state: AugmentedState) -> Array:
    return state.probes >= COUNT


def first(state: AugmentedState) -> Array:
    """After a round. A restoration has not seen the gradient of the Lagrangian, so home itself is evaluated first."""
    return xp.code(state.is_restoring, -1, 0)


def sizes(state: AugmentedState) -> Array:
    """Of the unknowns. Before the first round, a zero counts as one."""
    at_start = sizes_at_start(state.home.x, state.bounds)
    return xp.where(state.rounds == 0, at_start, xp.maximum(abs(state.home.x), state.least_sizes))


def slope_of_f(state: AugmentedState) -> Array:
    """The most by which one unknown changes f, if it moves by its size."""
    return largest(state.home.g * sizes(state))


def extents(state: AugmentedState) -> Array:
    """Of each constraint: its response, or its value if that is more."""
    return xp.maximum(state.responses, abs(state.home.c))


def _scatter(x: Array, seed: Array) -> Array:
    """Numbers between −1 and 1 that look random: cubes modulo a prime. No kernel has a proper generator."""
    places = (xp.placed_like(x, xp.arange(x.size, dtype=xp.int32)) + 1) % _PRIME * (101 * seed + 1009) % _PRIME
    cubes = (places * places % _PRIME * places + 577 * seed + 2000) % _PRIME
    return cubes.astype(x.dtype) * (2 / _PRIME) - 1


def next_point(state: AugmentedState) -> Array:
    x = state.home.x
    move = xp.where(state.probes >= 0, _LENGTH * _scatter(x, state.probes) * sizes(state), 0)
    return clipped(xp.where(clipped(x + move, state.bounds) == x + move, x + move, x - move), state.bounds)


def after_probe(state: AugmentedState, new: Parts) -> AugmentedState:
    state = state.with_home(xp.select(state.probes < 0, new, state.home))
    changes = xp.where(xp.isfinite(new.c), abs(new.c - state.home.c) / _LENGTH, 0)
    responses = xp.maximum(xp.where(state.probes > 0, state.responses, 0), changes)
    return state._replace(responses=responses, probes=state.probes + 1)


def with_first_penalties(state: AugmentedState) -> AugmentedState:
    """Under these, a move of x by its size costs about as much as f can gain by it."""
    slope = positive_or(slope_of_f(state), positive_or(abs(state.fun), 1))
    responses = positive_or(extents(state), 1)
    return state._replace(start_responses=responses, start_slope=slope, penalties=slope / responses / responses)


def with_responses_corrected(state: AugmentedState) -> AugmentedState:
    """If all constraints respond far less than they did, after a distant start or a size that was guessed too large."""
    ratio = smallest(state.start_responses / positive_or(extents(state), state.start_responses))
    ratio = xp.where(ratio > _MISJUDGED, ratio, 1)
    return state._replace(start_responses=state.start_responses / ratio, penalties=state.penalties * ratio)


def with_slope_corrected(state: AugmentedState) -> AugmentedState:
    """For an f that has fallen by far more than its slope had promised, as it does if a size was guessed too small."""
    ratio = (state.origin.fun - state.fun) / state.start_slope / state.x.size
    ratio = xp.where(ratio > _MISJUDGED, ratio, 1)
    return state._replace(start_slope=state.start_slope * ratio, penalties=state.penalties * ratio)
