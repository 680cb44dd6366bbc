"""How large the unknowns are, and how much f and the constraints change over such distances."""

from math import inf

from jax import Array

from jaxhybrid._arrays import at_most, dot, matvec, norm, xp
from jaxhybrid._solver.constrained.rows import (
    LEAST_SHARE_OF_PATH,
    least_sizes_after,
    positive_or,
    sizes_at_start,
)
from jaxhybrid._solver.constrained.sqp.state import SqpPoint, SqpState, Units
from jaxhybrid._solver.protocol import Box

# An unknown is unfelt if a move by its size has less than this share in f and in each constraint.
_UNFELT = 1e-3


def unknown(x: Array, c: Array) -> Units:
    zeros = xp.zeros_like(x)
    zero = xp.zeros((), x.dtype)
    return Units(zeros, zeros, zeros != 0, zeros, slope=zero, steepest=zero, responses=c)


def _reach(point: SqpPoint) -> Array:
    """The least move of each unknown that would change f or some constraint by as much as all its terms make up."""
    gradients = xp.concatenate([point.g[None, :], point.J])
    extents = abs(xp.concatenate([point.fun[None], point.c])) + matvec(abs(gradients), abs(point.x))
    return 1 / xp.max(xp.where(extents[:, None] > 0, abs(gradients) / extents[:, None], 0), axis=0)


def at_start(point: SqpPoint, bounds: Box | None) -> Units:
    """A start that is zero or unfelt tells nothing of the unknown's size. That is then guessed to be 1."""
    reach = _reach(point)
    is_guessed = ~(abs(point.x) > _UNFELT * reach)
    sizes = sizes_at_start(point.x, bounds)
    sizes = xp.where(is_guessed, xp.maximum(sizes, sizes_at_start(0 * point.x, bounds)), sizes)
    slope = slope_of_f(point, sizes)
    least_sizes = LEAST_SHARE_OF_PATH * at_most(reach, sizes)
    return Units(sizes, least_sizes, is_guessed, reach, slope, 0 * slope, responses(point, sizes))


def after_step(state: SqpState) -> Units:
    units = state.units
    point = state.point
    return units._replace(
        least_sizes=xp.where(state.is_away, units.least_sizes, least_sizes_after(units.least_sizes, point.x)),
        reach=xp.where(state.is_away, units.reach, at_most(_reach(point), units.reach)),
        steepest=xp.maximum(units.steepest, dot(abs(point.g), state.judged_sizes)),
    )


def is_guessed_too_small(state: SqpState) -> Array:
    units = state.units
    return units.is_guessed & (xp.maximum(abs(state.home.x), units.sizes) < _UNFELT * units.reach) & (units.reach < inf)


def reconsidered(state: SqpState) -> Units:
    """With what the run has seen in the place of each guess."""
    units = state.units
    seen = units.least_sizes / LEAST_SHARE_OF_PATH
    sizes = xp.where(is_guessed_too_small(state), units.reach, xp.where(units.is_guessed, seen, units.sizes))
    sizes = sizes if state.bounds is None else xp.minimum(sizes, state.bounds[1] - state.bounds[0])
    return units._replace(sizes=sizes, slope=positive_or(norm(state.home.g * sizes), units.steepest))


def slope_of_f(point: SqpPoint, sizes: Array) -> Array:
    """By how much f changes if the unknowns move by their sizes."""
    return positive_or(norm(point.g * sizes), positive_or(abs(point.fun), 1))


def responses(point: SqpPoint, sizes: Array) -> Array:
    """The same for each constraint; or its value, if that is more."""
    effects = point.J * sizes[None, :]
    largest = positive_or(xp.max(abs(effects), axis=1), 1)
    lengths = largest * xp.sqrt(xp.sum((effects / largest[:, None]) ** 2, axis=1))
    return positive_or(xp.maximum(lengths, abs(point.c)), 1)
