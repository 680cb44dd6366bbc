"""What is large and what is small: the yardsticks for x and for f.

The constants here and in the check were chosen on the tuning models of `benchmarks/stopping.py`, and on CUTEst.
"""

import jax.numpy as jnp
from jax import Array

from jaxhybrid._methods.stopping import FINEST, Stopping
from jaxhybrid._solver.state import State
from jaxhybrid._util.algebra import Number, largest, total

# An unknown that has come to zero keeps this share of its start as its size. A start of zero counts as one.
_SHARE_OF_START = 0.01
# Two values of f can differ by this many times its noise, by chance.
_CHANCE = 4
# The rounding of a long sum stays below this many ε.
_ORDINARY_NOISE = 30
# A unit of log-likelihood matters however large f is, so an early stop takes no larger size than this into account.
_LARGE_F = 1000.0


def sizes(state: State) -> Array:
    """Of each unknown, from its own value and start."""
    return jnp.maximum(jnp.abs(state.x), _SHARE_OF_START * _first_sizes(state))


def reach(state: State) -> Array:
    """How far each unknown might yet have to go: its size, its start, or the way between them."""
    return jnp.maximum(jnp.maximum(jnp.abs(state.x), jnp.abs(state.x - state.marks.x0)), _first_sizes(state))


def _first_sizes(state: State) -> Array:
    return jnp.where(state.marks.x0 == 0, 1, jnp.abs(state.marks.x0))


def relative(state: State, step: Array) -> Array:
    """The largest share of its size by which this step moves any unknown."""
    return largest(step / sizes(state))


def steepness(state: State, g: Array) -> Array:
    """By how much this gradient could change f if every unknown moved by its own size."""
    return total(jnp.abs(g * sizes(state)))


def drop(state: State) -> Array:
    """How far f has fallen from the start."""
    return state.marks.f0 - state.fun


def size_of_f(state: State) -> Array:
    """|f|, or less if most of that is a constant: then f has fallen by far less, and varies by far less around x."""
    return jnp.minimum(jnp.abs(state.fun), jnp.maximum(drop(state), state.check.variation / 100))


def visible(stop: Stopping, state: State) -> Array:
    """The least change of f that is more than its noise, as the last check measured that."""
    return _CHANCE * jnp.maximum(stop.eps * jnp.abs(state.fun), state.check.noise)


def is_beyond_rounding(stop: Stopping, state: State, error: Array) -> Array:
    return error > _ORDINARY_NOISE * stop.eps * jnp.abs(state.fun)


def is_noisy(stop: Stopping, state: State) -> Array:
    """Whether the last check found f noisier than its dtype explains."""
    return is_beyond_rounding(stop, state, state.check.noise)


def noise(stop: Stopping, state: State) -> Array:
    """What would be visible without a constant in f, which leaves the gradient as good as ever."""
    return visible(stop, state) * jnp.where(is_noisy(stop, state), 1, _without_constant(state) ** 2)


def share_of_f(stop: Stopping, state: State, share: Number) -> Array:
    """Behind a constant the size of f is only an upper bound, so it counts for less there."""
    amount = share * size_of_f(state)
    return jnp.maximum(amount * _without_constant(state), jnp.minimum(amount, visible(stop, state)))


def _without_constant(state: State) -> Array:
    return jnp.where(state.fun == 0, 1, size_of_f(state) / jnp.abs(state.fun))


def slight(stop: Stopping, state: State) -> Array:
    """A change of f that counts as level ground."""
    return jnp.maximum(visible(stop, state), share_of_f(stop, state, jnp.maximum(stop.material, stop.wanted) / 10))


def remainder(stop: Stopping, state: State, share: float = 0.0) -> Array:
    """What a run may leave of an asymptote: by default 4e-4 of f in float32, and 1e-10 in float64."""
    share = share or (30 if stop.hidden > FINEST else 10) * stop.hidden
    capped = jnp.minimum(share_of_f(stop, state, share), share * _LARGE_F)
    return jnp.maximum(capped, visible(stop, state)) + stop.wanted / 2 * size_of_f(state)


def lenient(stop: Stopping, state: State) -> Array:
    """What may seem to remain where no search can realise it."""
    return share_of_f(stop, state, jnp.maximum(stop.lenient, stop.wanted))


def nothing(stop: Stopping, state: State) -> Array:
    """A value of f that counts as zero. The cap at one keeps a start high on a wall from making much of it."""
    return max(_CHANCE * stop.eps, 1e-13) * jnp.minimum(jnp.abs(state.marks.f0), 1)


def has_vanished(stop: Stopping, state: State) -> Array:
    return jnp.abs(state.fun) <= nothing(stop, state)


def faint(stop: Stopping, state: State) -> Array:
    """A value of f that may be all rounding, if it is a sum of terms that cancel, as a logistic loss often is."""
    return 1000 * nothing(stop, state)


def is_faint(stop: Stopping, state: State) -> Array:
    return jnp.abs(state.fun) <= faint(stop, state)
