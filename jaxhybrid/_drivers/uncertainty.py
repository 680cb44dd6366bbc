"""The inverse of a Hessian that may be singular, and which unknowns it leaves undetermined.

The inverse is kept as a root R, with R Rᵀ = ∇²f⁻¹. The columns of R are directions in which the curvature is 1.

No threshold on eigenvalues can tell a poorly determined direction from an undetermined one. So the curvature is
measured again at points that are as good a solution as x: a few roundings away, and along Newton's step. At a proper
minimum it stays 1. Along a symmetry it was only rounding, or the effect of what is left of the gradient; along an
asymptote it fades with each step. Directions in which it changes are dropped from R.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._util.algebra import largest

Product = Callable[[Array, Array], Array]  # (x, v) → ∇²f(x) v

# Eigenvalues below this many ε of the largest are lost in its rounding.
_RESOLVED = 16
# Each probe shifts the unknowns at random by about this many ε of their size, which changes every rounding.
_JITTER = 2
# The share of Newton's step that each probe takes. Along a flat direction that step can be absurdly long. The short
# probes drop such a direction before a long one could go so far along it that every curvature changes.
_SHARES_OF_STEP = (0.0, 1 / 256, 1 / 16, 1.0)
# Newton's step takes away 63% of the curvature of an exponential tail, and at least 55% of that of a power.
_MOST_CHANGE = 0.3
# An unknown is undetermined if the dropped directions would add this share to its variance. Mostly they add next to
# nothing or many times as much; but a run that stops early on an asymptote leaves up to a third on its neighbours.
_MOST_DROPPED = 0.5
# Products with the Hessian that run at once. Each needs the memory of a gradient.
_AT_ONCE = 16

_multiply = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Solution(NamedTuple):
    x: Array
    fun: Array
    g: Array
    free: Array  # which unknowns are not held fixed
    asymptote: Array  # whether the solver has seen one


def inverse_and_deviations(product: Product, at: Solution, eps: float) -> tuple[Array, Array]:
    """∇²f⁻¹ over the free unknowns, and the square roots of its diagonal.

    An undetermined unknown has the variance inf. Its covariances, and all entries of one that is not free, are NaN.
    """
    x = at.x

    def unit_curvature(i: Array) -> Array:
        return product(x, jax.nn.one_hot(i, x.size, dtype=x.dtype))[i]

    diagonal = lax.stop_gradient(jnp.abs(_map(unit_curvature, jnp.arange(x.size))))
    free = at.free & jnp.isfinite(diagonal)
    used = free & (diagonal > 0)
    # From here on each unknown is in units of w, in which its own curvature is 1.
    w = jnp.where(used, lax.rsqrt(diagonal), 0)

    def curvatures(point: Array, root: Array) -> Array:
        """Rᵀ ∇²f R."""
        products = _map(lambda v: w * jnp.where(used, product(point, w * v), 0), root.T)
        return _multiply(products, root)

    def probe(step: Array, root: Array) -> Array:
        return lax.stop_gradient(curvatures(x + step, root))

    root = _root(functools.partial(probe, jnp.zeros_like(x)), used.astype(x.dtype), eps)
    root, kept, dropped = _steady_part(probe, root, w, lax.stop_gradient(at._replace(free=free)), eps)

    # Any basis of the kept directions gives the same inverse, so its derivatives need only this last step.
    factor = jnp.linalg.cholesky(curvatures(x, root) + jnp.diag(~kept).astype(x.dtype))
    root = jax.scipy.linalg.solve_triangular(factor, root.T, lower=True).T
    variance = jnp.sum(root**2, axis=1)
    known = used & (dropped <= _MOST_DROPPED * variance)

    deviations = jnp.where(known, w * jnp.sqrt(jnp.where(known, variance, 1)), jnp.where(free, jnp.inf, jnp.nan))
    root = w[:, None] * root
    unknown = jnp.where(jnp.diag(free), jnp.inf, jnp.nan)
    return jnp.where(known[:, None] & known[None, :], _multiply(root, root.T), unknown), deviations


def _root(curvatures: Callable[[Array], Array], diagonal: Array, eps: float) -> Array:
    """Directions in which the curvature is 1, unless it is negative or too small to resolve.

    The first round resolves eigenvalues down to ε. The second takes its products along the directions that the first
    found, where a small curvature is no longer a difference of large ones. In a regression that reaches nearly ε².
    """

    def one_round(_: int, root: Array) -> Array:
        values, vectors = jnp.linalg.eigh(curvatures(root))
        floor = _RESOLVED * eps * jnp.maximum(largest(values), 1)
        return _multiply(root, vectors) * lax.rsqrt(jnp.maximum(jnp.abs(values), floor))[None, :]

    return lax.fori_loop(0, 2, one_round, jnp.diag(diagonal))


def _steady_part(probe: Product, root: Array, w: Array, at: Solution, eps: float) -> tuple[Array, Array, Array]:
    """R with zeros for the directions in which the curvature changes; which columns are kept; the variance dropped."""
    slope, jitter = jnp.where(w > 0, w * at.g, 0), jnp.where(w > 0, _JITTER * eps * at.x, 0)

    def one_probe(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root, _, dropped = carry
        chance = jax.random.normal(jax.random.key(i), w.shape, w.dtype)
        along = -jnp.array(_SHARES_OF_STEP, w.dtype)[i] * _multiply(slope, root)
        # Noise in the gradient can hide an asymptote from Newton's step. So if the solver has seen one, the last probe
        # also moves as far as the rounding of f allows, and at least its most changed direction must go.
        searching = at.asymptote & (i == len(_SHARES_OF_STEP) - 1)
        along += jnp.where(searching, jnp.sqrt(eps * jnp.abs(at.fun)) * chance, 0)

        values, vectors = jnp.linalg.eigh(probe(w * _multiply(root, along) + chance * jitter, root))
        root, change = _multiply(root, vectors), jnp.abs(values - 1)
        kept = change <= _MOST_CHANGE
        none_found = searching & (jnp.sum(kept) == jnp.sum(at.free))
        kept &= ~(none_found & (change == largest(jnp.where(kept, change, 0))))
        dropped += jnp.sum(jnp.where(kept[None, :], 0, root**2), axis=1)
        return jnp.where(kept[None, :], root, 0), kept, dropped

    return lax.fori_loop(0, len(_SHARES_OF_STEP), one_probe, (root, w > 0, jnp.zeros_like(w)))


def _map(function: Callable[[Array], Array], rows: Array) -> Array:
    return lax.map(function, rows, batch_size=min(len(rows), _AT_ONCE))
