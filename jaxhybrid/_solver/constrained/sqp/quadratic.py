"""The quadratic programme of a step: minimise g·z + z·z / 2, with least ≤ Az ≤ most.

A row may be violated, at its price for each unit. So there is always a solution, and no multiplier exceeds its price.
This is the dual method of Goldfarb and Idnani (1983). It starts from the free minimum, and raises the multiplier of one
violated row after another, while the rows of the working set stay on their limits.
"""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import any_of, dot, floats_of, largest, matvec, outer, smallest, total, vecmat, xp
from jaxhybrid._solver.constrained.rows import positive_or

# A row depends on the working set if less than this many ε of it is its own.
_DEPENDENT = 100
# A row is on its limit if it is within this many roundings of z.
_ROUNDINGS = 10
# Nearly every row enters at most once. Rounding can make rows take turns for ever.
_PIVOTS_PER_ROW = 2
_SPARE_PIVOTS = 10
_NONE = -1


class Programme(NamedTuple):
    g: Array
    A: Array
    least: Array
    most: Array
    prices: Array
    noise: Array  # of the limits


class Answer(NamedTuple):
    z: Array  # Aᵀ multipliers − g
    multipliers: Array  # positive at a row's least, and negative at its most
    is_given_up: Array  # the multiplier has reached its price


class _Search(NamedTuple):
    z: Array
    multipliers: Array
    inverse: Array  # the pseudo-inverse of the working rows, transposed; zero in the others
    is_working: Array
    is_at_most: Array  # which of its limits a row has last been brought to
    entering: Array  # the row whose multiplier is on its way


def solved(programme: Programme) -> Answer:
    lengths = positive_or(xp.sqrt(xp.sum(programme.A * programme.A, axis=1)), 1)
    unit = Programme(
        programme.g,
        A=programme.A / lengths[:, None],
        least=programme.least / lengths,
        most=programme.most / lengths,
        prices=programme.prices * lengths,
        noise=programme.noise / lengths,
    )
    zeros = xp.zeros_like(lengths)
    first = _Search(-unit.g, zeros, xp.zeros_like(unit.A), zeros != 0, zeros != 0, xp.int32(_NONE))
    search = xp.repeated(
        lambda search: search.entering != _NONE,
        lambda search: _with_entering_row(unit, _refined(unit, _pivoted(unit, search))),
        xp.placed_like(zeros, _with_entering_row(unit, first)),
        _PIVOTS_PER_ROW * len(lengths) + _SPARE_PIVOTS,
    )
    return Answer(search.z, search.multipliers / lengths, is_given_up=abs(search.multipliers) >= unit.prices)


def _first_of(flags: Array) -> Array:
    """Without `argmax`, which no kernel has."""
    places = xp.arange(len(flags), dtype=xp.int32)
    return -xp.max(xp.where(flags, -places, 1 - len(flags)))


def _targets(programme: Programme, search: _Search) -> Array:
    return xp.where(search.is_at_most, programme.most, programme.least)


def _range_of_multipliers(programme: Programme, search: _Search) -> tuple[Array, Array]:
    is_equality = programme.least == programme.most
    lowest = xp.where(is_equality | search.is_at_most, -programme.prices, 0)
    highest = xp.where(is_equality | ~search.is_at_most, programme.prices, 0)
    return lowest, highest


def _with_entering_row(programme: Programme, search: _Search) -> _Search:
    """The one that is farthest from where its multiplier says that it should be, unless one is on its way."""
    values = matvec(programme.A, search.z)
    is_idle = (search.multipliers == 0) & ~search.is_working & (search.entering == _NONE)
    search = search._replace(is_at_most=xp.where(is_idle, values > programme.most, search.is_at_most))

    gaps = _targets(programme, search) - values
    lowest, highest = _range_of_multipliers(programme, search)
    can_close = xp.where(gaps > 0, search.multipliers < highest, search.multipliers > lowest) & ~search.is_working
    rounding = programme.noise + _ROUNDINGS * floats_of(values.dtype).eps * xp.sqrt(dot(search.z, search.z))
    errors = xp.where(can_close & (abs(gaps) > rounding), abs(gaps) - rounding, 0)
    worst = xp.code(any_of(errors > 0), _first_of(errors == largest(errors)), _NONE)
    return search._replace(entering=xp.code(search.entering == _NONE, worst, search.entering))


def _pivoted(programme: Programme, search: _Search) -> _Search:
    """Move the multipliers until the entering row reaches its limit, or one of them the end of its range."""
    A = programme.A
    places = xp.arange(len(A), dtype=xp.int32)
    is_entering = places == search.entering
    row = xp.rows(A, search.entering, 1)[0]
    gap = _targets(programme, search)[search.entering] - dot(row, search.z)

    # The row is a combination of the working ones, and a part of its own. Projecting twice keeps those orthogonal.
    shares = matvec(search.inverse, row)
    shares = shares + matvec(search.inverse, row - vecmat(shares, A))
    own = row - vecmat(shares, A)
    own_square = dot(own, own)
    is_independent = own_square > (_DEPENDENT * floats_of(A.dtype).eps) ** 2 * (1 + dot(shares, shares))
    is_independent &= total(search.is_working.astype(A.dtype)) < len(row)

    rates = xp.sign(gap) * xp.where(is_entering, 1, -shares)
    lowest, highest = _range_of_multipliers(programme, search)
    ends = xp.where(rates > 0, highest, lowest)
    rooms = xp.where(rates == 0, inf, (ends - search.multipliers) / rates)
    room = smallest(rooms)
    blocker = _first_of(rooms == room)
    way_to_limit = xp.where(is_independent, abs(gap) / own_square, inf)
    enters = is_independent & (way_to_limit <= room)
    is_blocked = (places == blocker) & ~enters & (room < inf)
    way = xp.where(enters, way_to_limit, xp.where(room < inf, room, 0))

    # Either change of the working set is one update of rank one.
    direction = xp.where(enters, own, xp.rows(search.inverse, blocker, 1)[0])
    weights = xp.where(enters, xp.where(is_entering, -1, shares), matvec(search.inverse, direction))
    inverse = search.inverse - outer(weights, direction / positive_or(dot(direction, direction), 1))
    is_working = (search.is_working | (is_entering & enters)) & ~is_blocked
    return _Search(
        z=search.z + xp.where(is_independent, way * xp.sign(gap), 0) * own,
        multipliers=xp.where(is_blocked, ends, search.multipliers + way * rates),
        inverse=xp.where(is_working[:, None], xp.where(enters | (room < inf), inverse, search.inverse), 0),
        is_working=is_working,
        is_at_most=search.is_at_most,
        entering=xp.code(any_of(is_blocked & ~is_entering), search.entering, _NONE),
    )


def _refined(programme: Programme, search: _Search) -> _Search:
    """With the working rows back on their limits, from which rounding moves them."""
    gaps = xp.where(search.is_working, _targets(programme, search) - matvec(programme.A, search.z), 0)
    correction = vecmat(gaps, search.inverse)
    lowest, highest = _range_of_multipliers(programme, search)
    multipliers = xp.minimum(xp.maximum(search.multipliers + matvec(search.inverse, correction), lowest), highest)
    return search._replace(z=search.z + correction, multipliers=multipliers)
