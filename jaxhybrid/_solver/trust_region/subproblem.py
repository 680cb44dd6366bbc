"""The step: the minimum of the quadratic model within the trust region and the bounds.

Everything here is in the units of a `Factor`. A step z changes the residuals by Uz, as a share of their length, and f
by the share 2 cᵀUz + ‖Uz‖² + zᵀSz. S is the secant term, where that is in use.
"""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import Number, any_of, at_least, dot, matvec, norm, outer, smallest, xp
from jaxhybrid._solver.trust_region.factor import Factor

# A step may be this many times as long as the radius (Moré 1978).
_SLACK = 1.1
# The most linear systems for one step. The damping takes up to five, and each bound that the step meets takes one.
_ROUNDS = 8
_MOST_BOUNDS_MET = 12


class Solution(NamedTuple):
    z: Array
    directions: Array  # rows that are conjugate in the damped model. One that is kept has unit curvature
    pivots: Array  # the square root of the curvature along each, before it was scaled; NaN if that is negative
    is_kept: Array
    gain: Array  # the share of ‖r‖² / 2 by which the model falls from the start to z


def solved(factor: Factor, extra: Array, start: Array, is_free: Array, least_pivots: Array | float) -> Solution:
    """The minimum over the free unknowns, the others staying as in `start`. `extra` is added to the curvature UᵀU.

    This is Gram and Schmidt's method in the model's own inner product, so it never forms UᵀU. An unknown whose
    column depends on the earlier ones, to within its least pivot, stays too.
    """
    n = len(start)
    places = xp.arange(n + 1, dtype=xp.int32)
    least = xp.zeros_like(start) + least_pivots
    moves = xp.concatenate([xp.eye(n, dtype=start.dtype), start[None, :]])
    effects = xp.concatenate([factor.U.T, (factor.c + matvec(factor.U, start))[None, :]])

    def eliminate(k: Array, so_far: tuple[Array, ...]) -> tuple[Array, ...]:
        moves, effects, pivots, gain = so_far
        move = xp.rows(moves, k, 1)[0]
        effect = xp.rows(effects, k, 1)[0]
        products = matvec(effects, effect) + matvec(moves, matvec(extra, move))
        pivot = xp.sqrt(products[k])
        shares = xp.where((places > k) & is_free[k] & (pivot > least[k]), products / products[k], 0)
        pivots = xp.where(places[:n] == k, pivot, pivots)
        return moves - outer(shares, move), effects - outer(shares, effect), pivots, gain + shares[n] * products[n]

    first = moves, effects, xp.zeros_like(start), xp.zeros((), start.dtype)
    moves, _, pivots, gain = xp.fori_loop(0, n, eliminate, xp.placed_like(start, first))
    is_kept = is_free & (pivots > least)
    return Solution(moves[n], moves[:n] / xp.where(is_kept, pivots, 1)[:, None], pivots, is_kept, gain)


def gain_of(factor: Factor, S: Array, z: Array) -> Array:
    """The share of ‖r‖² / 2 by which the model falls over z."""
    effect = matvec(factor.U, z)
    return -(dot(2 * factor.c + effect, effect) + dot(z, matvec(S, z)))


class Region(NamedTuple):
    """Where a step may go: ‖weights · z‖ ≤ radius, and within the box."""

    weights: Array
    radius: Array
    box: tuple[Array, Array] | None
    is_free: Array


class Step(NamedTuple):
    z: Array
    is_damped: Array
    uses_S: Array
    on_bound: Array  # −1 or 1 for an unknown that the step takes to its lower or upper bound
    newton: Solution  # without the region


class _Search(NamedTuple):
    step: Step
    damping: Array
    is_open: Array
    is_first: Array


def step_in(factor: Factor, region: Region, S: Array, uses_S: Array, least_pivot: float, small_gain: Number) -> Step:
    """S is given up if it makes the model indefinite, or leaves no more than a `small_gain`, which it cannot vouch for.

    A step that is too long is damped by Hebden's iteration. One that meets a bound goes that far, holds that unknown,
    and solves again for the others.
    """
    zeros = xp.zeros_like(factor.c)
    is_diagonal = xp.eye(len(zeros), dtype=bool)

    def one_round(search: _Search) -> _Search:
        step = search.step
        is_free = region.is_free & (step.on_bound == 0)
        used_S = xp.where(step.uses_S, S, 0)
        damping = xp.where(is_diagonal, (xp.sqrt(search.damping) * region.weights)[None, :] ** 2, 0)
        found = solved(factor, used_S + damping, xp.where(is_free, 0, step.z), is_free, least_pivot)

        is_doubtful = any_of(is_free & ~found.is_kept) | ~(found.gain > small_gain)
        drops_S = search.is_first & step.uses_S & is_doubtful
        scaled = region.weights * found.z
        length = norm(scaled)
        is_long = length > _SLACK * region.radius
        along = xp.where(found.is_kept, matvec(found.directions, region.weights * scaled / length), 0)
        more_damping = at_least((length / region.radius - 1) / dot(along, along), 0)

        z, on_bound = _within_box(region.box, step, found.z * xp.where(is_long, region.radius / length, 1))
        meets_bound = any_of(on_bound != step.on_bound)
        return _Search(
            Step(
                z=xp.where(drops_S | (is_long & meets_bound), step.z, z),
                is_damped=step.is_damped | (is_long & ~drops_S),
                uses_S=step.uses_S & ~drops_S,
                on_bound=xp.where(drops_S | is_long, step.on_bound, on_bound),
                newton=xp.select(search.is_first, found, step.newton),
            ),
            damping=search.damping + xp.where(is_long & ~drops_S, more_damping, 0),
            is_open=drops_S | is_long | meets_bound,
            is_first=drops_S,
        )

    blank = Solution(zeros, xp.zeros_like(factor.U), zeros, zeros != 0, gain=xp.zeros((), zeros.dtype))
    first = _Search(
        Step(zeros, xp.bool_(False), uses_S, zeros, blank), xp.zeros((), zeros.dtype), xp.bool_(True), xp.bool_(True)
    )
    rounds = _ROUNDS if region.box is None else _ROUNDS + min(len(zeros), _MOST_BOUNDS_MET)
    return xp.repeated(lambda search: search.is_open, one_round, xp.placed_like(zeros, first), rounds).step


def _within_box(box: tuple[Array, Array] | None, step: Step, wanted: Array) -> tuple[Array, Array]:
    """The way from the step so far to the `wanted` one, up to the first bound; and the unknowns then on one."""
    if box is None:
        return wanted, step.on_bound
    way = wanted - step.z
    room = xp.where(way > 0, box[1], box[0]) - step.z
    shares = xp.where((way == 0) | (step.on_bound != 0), inf, room / way)
    share = smallest(shares)
    is_met = (shares == share) & (share < 1)
    return step.z + xp.clip(share, 0, 1) * way, xp.where(is_met, xp.sign(way), step.on_bound)
