"""What a round minimises within the bounds.

Usually that is f − λᵀc + Σ wᵢcᵢ² / 2, where an inequality drops out once λᵢ − wᵢcᵢ is negative. Those numbers are then
the next multipliers. A restoration minimises the squared violations alone, since the rounding of f hides small ones.
"""

from jax import Array

from jaxhybrid._arrays import dot, largest, total, xp
from jaxhybrid._solver.constrained.augmented import probes
from jaxhybrid._solver.constrained.augmented.state import AugmentedState, Parts, Settings
from jaxhybrid._solver.constrained.rows import positive_or


def shifts(settings: Settings, state: AugmentedState, c: Array) -> Array:
    """What the penalties square: c, or for an inequality that has dropped out, the slack at which it did."""
    slack = state.multipliers / positive_or(state.weights, 1)
    return xp.where(settings.rows.is_equality | ~(slack < c), c, slack)


def error_at(settings: Settings, state: AugmentedState, at: Parts) -> Array:
    """The largest violation, or slack of a constraint that still has a multiplier, in the units of the start."""
    return largest(shifts(settings, state, at.c) / state.start_responses)


def augmentation(settings: Settings, state: AugmentedState, c: Array) -> Array:
    """What a usual round adds to f."""
    shifted = shifts(settings, state, c)
    return total(shifted * (state.weights * shifted / 2 - state.multipliers))


def excesses(state: AugmentedState, c: Array) -> Array:
    """The violations with their signs. They are in units of what is tolerated, so no `gtol` ends a restoration."""
    return xp.where(state.restoration.is_held, c, xp.minimum(c, 0)) / state.restoration.tolerances


def to_multiply(settings: Settings, state: AugmentedState, c: Array) -> Array:
    """By the transpose of the Jacobian. The product is the gradient of the round's terms in c, with its sign turned."""
    estimates = state.multipliers - state.weights * c
    estimates = xp.where(settings.rows.is_equality | ~(estimates < 0), estimates, 0)
    if_restoring = xp.where(
        probes.are_done(state), -excesses(state, c) / state.restoration.tolerances, state.origin.estimates
    )
    return xp.where(state.is_restoring, if_restoring, estimates)


def value_and_slopes(settings: Settings, state: AugmentedState, new: Parts, product: Array) -> tuple[Array, Array]:
    left = excesses(state, new.c)
    usual = new.fun + augmentation(settings, state, new.c), new.slopes
    # A point where f is not finite is of no use, however feasible it is.
    if_restoring = dot(left, left) / 2 + 0 * new.fun, -product
    return xp.select(state.is_restoring, if_restoring, usual)
