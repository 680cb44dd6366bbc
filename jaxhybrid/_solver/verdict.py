"""From what the check has found to a status. Success means that f cannot be lowered materially from here.

A point is *certain* if the check leaves nothing to try: the run ends there. Otherwise the run tries Newton's step, and
ends only when that gains nothing: with success if the point was *plausible*, that is, if the errors of f and g explain
why the promised gain could not be had.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver import newton, scales
from jaxhybrid._solver.state import State
from jaxhybrid._solver.status import Status
from jaxhybrid._util.algebra import largest, total

# At a smooth minimum the gradient is far smaller than it is nearby. At a kink, or if it is wrong, it is not.
_FLATTENED = 0.1
# In a curved valley a long Newton step promises far less than the valley holds. A short one can be believed.
_SHORT = 3e-3
# The residuals of an exact fit are no more precise than this, if any part of f is computed in float32.
_EXACT_FIT = 1e-6
# If the last digit of x changes f by more than this many times the lenient share, x has not resolved a minimum.
_COARSEST = 30


class Evidence(NamedTuple):
    """The scalars that a verdict rests on."""

    gain: Array  # the decrease that Newton's step promises
    left: Array  # at most this much more would further probes have found
    step: Array  # the largest share of its size by which that step moves an unknown
    # Amounts of f to compare the gain with, in rising order. `scales` explains them.
    noise: Array
    visible: Array
    slight: Array
    remainder: Array
    lenient: Array
    size: Array
    drop: Array
    grain: Array  # by how much the last digit of x changes f
    # Findings
    solved: Array  # the probes have left nothing to find
    bent: Array  # one of them found no minimum within a whole size
    flattened: Array  # the gradient has all but vanished
    refuted: Array  # a scout has found lower ground, or f has a slope that the gradient lacks
    exact_fit: Array  # the last digits of x explain all of f
    faint: Array
    vanished: Array
    sharp: Array  # each unknown has all its digits, or is on its way to zero
    again: Array  # the last check found the point plausible too
    level: Array  # f stays level a whole size along the softest direction
    dissolves: Array
    asymptote: Array


def evidence(stop: Stopping, state: State) -> Evidence:
    check, steepness, slight = state.check, scales.steepness(state, state.g), scales.slight(stop, state)
    change = jnp.abs(check.z / state.x)
    return Evidence(
        # On a convex f the gradient alone bounds the gain. That stands where noise has spoiled the probes.
        gain=jnp.minimum(check.gain, steepness),
        left=check.least,
        step=largest(check.z / newton.freedom(stop, state)),
        noise=scales.noise(stop, state),
        visible=scales.visible(stop, state),
        slight=slight,
        remainder=scales.remainder(stop, state),
        lenient=scales.lenient(stop, state),
        size=scales.size_of_f(state),
        drop=scales.drop(state),
        grain=jnp.minimum(stop.eps * total(jnp.abs(state.g * state.x)), _COARSEST * scales.lenient(stop, state)),
        solved=newton.is_solved(stop, state),
        bent=check.bends > 0,
        flattened=steepness <= _FLATTENED * check.steepest + 100 * slight,
        refuted=check.misleading | check.lower,
        exact_fit=jnp.abs(state.fun) <= _EXACT_FIT * newton.left(stop, state, state.g),
        faint=scales.is_faint(stop, state),
        vanished=scales.has_vanished(stop, state),
        sharp=~jnp.any((change > stop.resolution) & (10 * change < 1)),
        again=state.marks.fallback == int(Status.CONVERGED),
        level=check.soft_is_level,
        dissolves=check.dissolves,
        asymptote=check.asymptote,
    )


def is_certain(stop: Stopping, found: Evidence) -> Array:
    # The step matters where a constant in f hides the gain. ε^⅜ leaves x a little under half of its digits, at worst.
    settled = (found.gain <= found.noise) | (
        (found.gain <= found.visible) & (found.step <= min(stop.eps ** (3 / 8), _SHORT))
    )
    as_asked = found.gain <= stop.wanted / 2 * found.size
    # On the way to zero, what is left of f is no measure. Then x must have its digits instead.
    digits = jnp.maximum(min(stop.resolution, _SHORT), stop.wanted)
    at_zero = _promises_zero(found) & (found.step <= digits) & (found.gain <= digits * found.drop)
    at_zero &= found.sharp | found.again | (stop.rtol is not None)
    near_enough = found.left <= stop.wanted**2 * found.drop
    at_minimum = found.flattened & ((found.solved & (settled | as_asked | at_zero)) | (near_enough & at_zero))
    return (at_minimum | _is_endless(found)) & ~found.refuted


def is_plausible(stop: Stopping, found: Evidence) -> Array:
    short = found.step <= max(_SHORT, stop.eps) + 3 * stop.wanted
    # A long step must be explained by the noise of the gradient, which a constant in f does not add to.
    no_constant = jnp.where(found.noise < found.visible, found.noise / found.visible, 1)
    # Along a flat direction that noise promises far more, since nothing bounds the step but the size of x.
    by_chance = no_constant * (
        3 * found.noise + jnp.maximum(found.slight / 10, jnp.where(found.bent, found.remainder, 0))
    )
    small = found.gain <= jnp.where(short, found.lenient + found.visible + found.grain, by_chance)
    explained = small & (found.left <= found.lenient + 30 * found.noise + found.grain)
    along_level = found.level & (found.gain <= no_constant * found.remainder)
    at_zero = (_promises_zero(found) & (short | found.vanished)) | (found.exact_fit & short)
    minimum = found.flattened & (explained | along_level | at_zero)
    if stop.eps > _SHORT:  # in half precision, rounding would explain almost anything
        minimum &= found.solved & short
    return (minimum | _is_endless(found) | (found.asymptote & found.faint)) & ~found.refuted


def is_worth_scouting(stop: Stopping, found: Evidence) -> Array:
    """A point that is far from any success needs no scouts. Noise can inflate the gain many times over."""
    return (found.gain <= found.lenient + 30 * found.visible) | found.faint | is_plausible(stop, found)


def _is_endless(found: Evidence) -> Array:
    """Whether the run has followed an asymptote far enough."""
    spent = found.vanished | ((found.level | found.solved) & (found.gain <= found.remainder))
    return found.dissolves | (found.asymptote & spent)


def _promises_zero(found: Evidence) -> Array:
    """Newton's step promises half of an exponential, and two thirds of a quartic."""
    return 4 * found.gain >= found.size


def is_unbounded(stop: Stopping, state: State) -> Array:
    """Whether a run that has ended did so because its descent has exhausted the floats."""
    progress, info = state.marks, jnp.finfo(state.x.dtype)
    size, drop, farthest = jnp.abs(state.fun), scales.drop(state), largest(state.x)
    # The start is lost in the rounding of x, or of f.
    ran_off = (farthest * stop.eps > jnp.maximum(largest(progress.x0), 1)) & ~scales.is_faint(stop, state)
    ran_off |= -state.fun * stop.eps > jnp.abs(progress.f0) + 1
    # The logarithm of a scale has carried f steadily down, until the fourth power of that scale overflows.
    steady = -4 * state.g * (state.x - progress.x0) > drop
    in_exponent = jnp.any(steady & (jnp.abs(state.x) > info.maxexp / 6))
    # A spike has grown so sharp that the last digit of x matters, and not because f is near zero.
    g = state.g
    if state.bounds is not None:  # a spike on a bound is a fault of that bound
        g = jnp.where(state.bounds.excludes(state.x - 2 * jnp.sign(g) * scales.sizes(state)), 0, g)
    in_spike = stop.eps * scales.steepness(state, g) > stop.lenient * size
    in_spike &= (state.gnorm > 1e3 * progress.gnorm0) & (size > stop.lenient * drop)

    # Far out a slope like 1/x underflows, and a vanishing gradient confirms nothing.
    edge = stop.eps / float(info.tiny)
    underflowed = farthest > jnp.where((state.gnorm == 0) & (state.fun != 0), edge**0.5, edge)
    in_doubt = (state.status != int(Status.CONVERGED)) | (underflowed & ~state.check.asymptote)
    in_doubt |= size > stop.eps * float(info.max)  # the check itself overflows
    return in_doubt & (ran_off | in_exponent | in_spike)
