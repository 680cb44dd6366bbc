"""The inverse of a Hessian that may be singular, and which unknowns it leaves undetermined.

The inverse is kept as a root R, with R Rᵀ = ∇²f⁻¹. The columns of R are directions in which the curvature is 1.

No threshold on eigenvalues can tell a poorly determined direction from an undetermined one. So the curvature is
measured again at points that are as good a solution as x: a few roundings away, and along Newton's step. At a proper
minimum it stays 1. Along a symmetry it was only rounding, or the effect of what is left of the gradient; along an
asymptote it fades with each step. Directions in which it changes are dropped from R.
"""

import functools
from collections.abc import Callable
from math import inf, nan
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxhybrid._arrays import at_least, floats_of, largest, xp
from jaxhybrid._sensitivity.flat import rounding_of
from jaxhybrid._sensitivity.propagation import MOST_UNDETERMINED, Spread

Products = Callable[[Array, Array], Array]  # (x, rows v) → rows ∇²f(x) v

# Each probe shifts the unknowns at random by about this many ε of their size, which changes every rounding.
_JITTER = 2
# The share of Newton's step that each probe takes. Along a flat direction that step can be absurdly long. The short
# probes drop such a direction before a long one could go so far along it that every curvature changes.
_SHARES_OF_STEP = (0.0, 1 / 256, 1 / 16, 1.0)
# Newton's step takes away 63% of the curvature of an exponential tail, and at least 55% of that of a power.
_MOST_CHANGE = 0.3
# A column of R is one that was dropped earlier, and so is zero, if less than this share of it comes from the others.
_EMPTY = 1e-3
# At a solution, Newton's step may promise this many times what it did to the run. It may also be this many roundings
# of x long, or promise that many roundings of f, or this share of f.
_MARGIN = 10
_ROUNDINGS = 30
_NEGLIGIBLE = 1e-6


class Solution(NamedTuple):
    x: Array
    fun: Array
    g: Array
    units: Array  # 1 / √ of the magnitudes on the Hessian's diagonal: inf for a zero, and 0 or NaN if it is not finite
    own_fun: Array  # f and g as the run reported them, and the noise of that f
    own_g: Array
    noise: Array
    free: Array  # which unknowns are not held fixed
    has_converged: Array
    asymptote: Array  # whether the solver has seen one


def inverse_and_deviations(products: Products, at: Solution, eps: float) -> tuple[Array, Array, Spread]:
    """∇²f⁻¹ over the free unknowns, the square roots of its diagonal, and its directions.

    An undetermined unknown has the variance inf. Its covariances, and all entries of one that is not free, are NaN.
    So is everything if x does not minimise this f.
    """
    x = at.x
    units = xp.constant(at.units)
    free = at.free & (units > 0)
    used = free & (units < inf)
    # From here on each unknown is in units of w, in which its own curvature is 1.
    w = xp.where(used, units, 0)

    def curvatures(point: Array, root: Array) -> Array:
        """Rᵀ ∇²f R."""
        return xp.matmul(w[None, :] * xp.where(used[None, :], products(point, w[None, :] * root.T), 0), root)

    def probe(step: Array, root: Array) -> Array:
        return xp.constant(curvatures(x + step, root))

    root = _root(functools.partial(probe, xp.zeros_like(x)), used.astype(x.dtype), eps)
    root, kept, dropped, dropped_variance = _steady_part(probe, root, w, xp.constant(at._replace(free=free)), eps)

    # Any basis of the kept directions gives the same inverse, so its derivatives need only this last step.
    factor = xp.linalg.cholesky(curvatures(x, root) + xp.diag(~kept).astype(x.dtype))
    root = xp.solve_triangular(factor, root.T, lower=True).T
    variance = xp.sum(root**2, axis=1)
    is_a_solution = _is_a_solution(xp.constant(root), w, xp.constant(at), eps)
    free &= is_a_solution
    known = free & used & (dropped_variance <= MOST_UNDETERMINED * variance)

    deviations = xp.where(known, w * xp.sqrt(xp.where(known, variance, 1)), xp.where(free, x.dtype.type(inf), nan))
    root = w[:, None] * root
    unknown = xp.where(xp.diag(free), x.dtype.type(inf), nan)
    matrix = xp.where(known[:, None] & known[None, :], xp.matmul(root, root.T), unknown)

    # `dropped` fills its columns from the first on, so the last ones are left for the unknowns that f does not use.
    is_unused = free & ~used
    unused = _slots(is_unused, 0)[:, ::-1].astype(x.dtype) * floats_of(x.dtype).max ** 0.5
    determined = xp.where(is_a_solution & at.has_converged, root.T, nan)
    return matrix, deviations, Spread(determined, undetermined=(w[:, None] * dropped + unused).T)


def _slots(is_chosen: Array, first: Array | int) -> Array:
    """A matrix of flags that takes the chosen entries to consecutive places, from `first` on."""
    places = xp.arange(len(is_chosen), dtype=xp.int32)
    before = xp.sum(is_chosen[None, :] & (places[None, :] < places[:, None]), axis=1).astype(xp.int32)
    return is_chosen[:, None] & ((first + before)[:, None] == places[None, :])


def _is_a_solution(root: Array, w: Array, at: Solution, eps: float) -> Array:
    """Whether Newton's step promises no more than it did to the run, or than rounding explains.

    With other data than the fit's, it promises more. But f may be a multiple of the run's, as a sum is of a mean.
    """

    def promise(g: Array) -> Array:
        """The square of the Newton decrement."""
        return xp.sum(xp.matmul(xp.where(w > 0, w * g, 0), root) ** 2)

    multiple = at_least(xp.where(at.own_fun == 0, 1, abs(at.fun / at.own_fun)), 1)
    to_the_run = _MARGIN * (promise(multiple * at.own_g) + multiple * at_least(at.noise, 0))
    rounding_of_x = xp.sum(xp.where(w > 0, _ROUNDINGS * eps * at.x / w, 0) ** 2)
    negligible = max(_NEGLIGIBLE, _ROUNDINGS * eps) * abs(at.fun)
    return ~(promise(at.g) > to_the_run + rounding_of_x + negligible)


def _root(curvatures: Callable[[Array], Array], diagonal: Array, eps: float) -> Array:
    """Directions in which the curvature is 1, unless it is negative or too small to resolve.

    The first round resolves eigenvalues down to ε. The second takes its products along the directions that the first
    found, where a small curvature is no longer a difference of large ones. In a regression that reaches nearly ε².
    """

    def one_round(_: int, root: Array) -> Array:
        values, vectors = xp.linalg.eigh(curvatures(root))
        return xp.matmul(root, vectors) / xp.sqrt(xp.maximum(abs(values), rounding_of(values, eps)))[None, :]

    return xp.fori_loop(0, 2, one_round, xp.diag(diagonal))


class _Steady(NamedTuple):
    root: Array  # R, with zeros for the directions in which the curvature changes
    kept: Array  # which of its columns are not zero
    dropped: Array  # the other directions, from the first column on
    dropped_variance: Array  # what those would add for each unknown


def _steady_part(probe: Products, root: Array, w: Array, at: Solution, eps: float) -> _Steady:
    slope, jitter = xp.where(w > 0, w * at.g, 0), xp.where(w > 0, _JITTER * eps * at.x, 0)
    chances = xp.asarray(np.random.RandomState(0).normal(size=(len(_SHARES_OF_STEP), w.size)), w.dtype)

    def one_probe(i: Array, so_far: _Steady) -> _Steady:
        root = so_far.root
        was_kept = xp.sum(abs(root), axis=0) > 0
        chance = chances[i]
        along = -xp.asarray(_SHARES_OF_STEP, w.dtype)[i] * xp.matmul(slope, root)
        # Noise in the gradient can hide an asymptote from Newton's step. So if the solver has seen one, the last probe
        # also moves as far as the rounding of f allows, and at least its most changed direction must go.
        searching = at.asymptote & (i == len(_SHARES_OF_STEP) - 1)
        along += xp.where(searching, xp.sqrt(eps * abs(at.fun)) * chance, 0)

        values, vectors = xp.linalg.eigh(probe(w * xp.matmul(root, along) + chance * jitter, root))
        root, change = xp.matmul(root, vectors), abs(values - 1)
        kept = change <= _MOST_CHANGE
        none_found = searching & (xp.sum(kept) == xp.sum(at.free))
        kept &= ~(none_found & (change == largest(xp.where(kept, change, 0))))
        is_new = ~kept & (xp.sum(xp.where(was_kept[:, None], vectors**2, 0), axis=0) > _EMPTY)
        taken = xp.sum(xp.sum(abs(so_far.dropped), axis=0) > 0).astype(xp.int32)
        return _Steady(
            xp.where(kept[None, :], root, 0),
            kept,
            dropped=so_far.dropped + xp.matmul(root, _slots(is_new, taken).astype(root.dtype)),
            dropped_variance=so_far.dropped_variance + xp.sum(xp.where(kept[None, :], 0, root**2), axis=1),
        )

    first = _Steady(root, w > 0, xp.zeros_like(root), xp.zeros_like(w))
    return xp.fori_loop(0, len(_SHARES_OF_STEP), one_probe, first)
