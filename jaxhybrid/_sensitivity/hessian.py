"""Solving ∇²f z = b at a minimum, from products with the Hessian: the z of least norm, if the Hessian is singular.

Both ways equilibrate first, as W ∇²f W with a diagonal W, so that the units of x cannot make it look singular.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import dot, largest, norm
from jaxhybrid._arrays.lockstep import over_lanes
from jaxhybrid._sensitivity.flat import is_flat
from jaxhybrid._sensitivity.scatter import scattered

Operator = Callable[[Array], Array]

# Up to this size the Hessian is formed, which handles any conditioning that the dtype can.
_FORM_UP_TO = 256
# Each round of equilibration takes the square root of what is left of the unknowns' unevenness.
_ROUNDS, _PROBES = 8, 4
# Of those that form the Hessian. Each takes the memory of two evaluations: one, and its derivative.
PRODUCTS_AT_ONCE = 16
# The linear algebra of one run holds about this many matrices; or without them, this many vectors.
WORKING_MATRICES = 6
_WORKING_VECTORS = 16

_multiply = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


class Inverse(NamedTuple):
    """The pseudo-inverse of a Hessian."""

    solve: Operator  # NaN where the solve does not converge
    regular: Array
    reaches: Callable[[Array], Array]  # whether ∇²f z = b has a solution, to the accuracy of b


def inverse(product: Operator, x: Array, g: Array, eps: float, preconditioner: Operator | None = None) -> Inverse:
    """`product` is that of the Hessian at x, where the gradient is g."""
    return _formed(product, x, g, eps) if x.size <= _FORM_UP_TO else _matrix_free(product, x, eps, preconditioner)


def bytes_to_form(n: int, dtype: Any, evaluation: int) -> int:
    """The memory in which one Hessian is formed and inverted, given the bytes of an `evaluation`."""
    return 2 * min(n, PRODUCTS_AT_ONCE) * evaluation + WORKING_MATRICES * n * n * dtype.itemsize


def bytes_to_solve(n: int, dtype: Any, evaluation: int) -> int:
    """The memory that `inverse` takes."""
    if n <= _FORM_UP_TO:
        return bytes_to_form(n, dtype, evaluation)
    return 2 * evaluation + _WORKING_VECTORS * n * dtype.itemsize


def _equilibrated(product: Operator, like: Array) -> tuple[Array, Array, Array]:
    """W, and the eigenvalues and eigenvectors of W ∇²f W."""
    matrix = lax.map(product, jnp.eye(like.size, dtype=like.dtype), batch_size=min(like.size, PRODUCTS_AT_ONCE))
    diagonal = jnp.abs(jnp.diag(matrix))
    w = lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.where(largest(matrix) > 0, largest(matrix), 1)))
    values, Q = jnp.linalg.eigh(w[:, None] * matrix * w[None, :])
    return w, values, Q


def _is_small(residual: Array, b: Array, w: Array, x: Array, eps: float) -> Array:
    """Beside b, or beside the rounding of a gradient, which is all that b is where a parameter has no effect."""
    return norm(w * residual) <= eps ** (1 / 3) * norm(w * b) + 100 * eps * norm(x / w)


def _formed(product: Operator, x: Array, g: Array, eps: float) -> Inverse:
    w, values, Q = _equilibrated(product, x)
    flat = is_flat(values, w, x, g, eps)

    def orthonormal(_: Array) -> Array:
        flat_first = jnp.argsort(~flat)
        return jnp.where(flat[None, flat_first], jnp.linalg.qr(w[:, None] * Q[:, flat_first])[0], 0)

    null_space = lax.cond(over_lanes(jnp.any(flat)), orthonormal, lambda none: none, jnp.zeros_like(Q))

    def project(v: Array) -> Array:
        return v - _multiply(null_space, _multiply(v, null_space))

    def solve(b: Array) -> Array:
        return project(w * _multiply(Q, jnp.where(flat, 0, _multiply(w * project(b), Q) / jnp.where(flat, 1, values))))

    def reaches(b: Array) -> Array:
        return _is_small(_multiply(Q, jnp.where(flat, _multiply(w * b, Q), 0)) / w, b, w, x, eps)

    return Inverse(solve, ~jnp.any(flat), reaches)


def _matrix_free(product: Operator, x: Array, eps: float, preconditioner: Operator | None) -> Inverse:
    """By conjugate gradients, preconditioned by W² or by the caller. Only without both do they find the least norm."""
    w, used = _balance(product, x)
    # A singular Hessian can be consistent with some b, but not with a random one. That has 1/√n in each direction.
    generic = jnp.where(used, scattered(0, x.shape, x.dtype) / w, 0)
    accuracy = min(eps ** (1 / 3), 0.1 / x.size**0.5 + 100 * eps)
    invertible = _conjugate_gradients(product, generic, w, eps, preconditioner)[1] <= accuracy
    scale = jnp.where(invertible, w, 1)

    def into_range(b: Array) -> Array:
        projection, error = _conjugate_gradients(product, product(b), scale, eps)
        return jnp.where(error <= eps**0.75, projection, jnp.nan)

    def solve(b: Array) -> Array:
        b = lax.cond(invertible, lambda b: jnp.where(used, b, 0), into_range, b)
        if_invertible = preconditioner and (lambda v: jnp.where(invertible, preconditioner(v), v))
        z, error = _conjugate_gradients(product, b, scale, eps, if_invertible)
        return jnp.where(error <= accuracy, z, jnp.nan)

    def reaches(b: Array) -> Array:
        outside = lax.cond(invertible, lambda b: jnp.where(used, 0, b), lambda b: b - into_range(b), b)
        return _is_small(outside, b, w, x, eps)

    return Inverse(solve, invertible & jnp.all(used), reaches)


def _balance(product: Operator, like: Array) -> tuple[Array, Array]:
    """A W that gives the rows of W ∇²f W about unit length, and which rows are not zero.

    This is Ruiz's iteration, with each row's length estimated from its products with random vectors.
    """

    def one_round(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        w, _ = carry

        def add_probe(j: Array, lengths: Array) -> Array:
            probe = scattered(1 + i * _PROBES + j, w.shape, w.dtype)
            return jnp.hypot(lengths, w * product(w * probe) / _PROBES**0.5)

        lengths = lax.fori_loop(0, _PROBES, add_probe, jnp.zeros_like(w))
        # Late rounds move less, which averages out the chance in the estimates.
        power = jnp.where(i < _ROUNDS // 2, -0.5, -0.15).astype(w.dtype)
        return jnp.where(lengths > 0, w * lengths**power, w), lengths != 0

    return lax.fori_loop(0, _ROUNDS, one_round, (jnp.ones_like(like), like == like))


class _Iterate(NamedTuple):
    """Of conjugate gradients, with the residual r, the last direction p and the preconditioner M."""

    z: Array
    r: Array
    p: Array
    rr: Array
    last_rMr: Array
    best: Array
    least_rr: Array
    count: Any  # type: ignore[assignment]


def _conjugate_gradients(
    product: Operator, b: Array, w: Array, eps: float, preconditioner: Operator | None = None
) -> tuple[Array, Array]:
    """The best z found, and its relative residual in the norm of W."""
    size = largest(w * b)
    b = w * b / jnp.where(size > 0, size, 1)
    bb = dot(b, b)

    def scaled(v: Array) -> Array:
        return w * product(w * v)

    def going(now: _Iterate) -> Array:
        is_open = (now.rr > max(1e-14, eps) ** 2 * bb) & (now.rr * eps < now.least_rr)
        return is_open & (now.count < min(20 * b.size, 100_000))

    def iterate(now: _Iterate) -> _Iterate:
        Mr = now.r if preconditioner is None else preconditioner(now.r / w) / w
        rMr = now.rr if preconditioner is None else dot(now.r, Mr)
        p = Mr + rMr / now.last_rMr * now.p
        Ap = scaled(p)
        alpha = rMr / dot(p, Ap)
        z = now.z + alpha * p
        r = now.r - alpha * Ap
        rr = dot(r, r)
        best = jnp.where(rr < now.least_rr, z, now.best)
        return _Iterate(z, r, p, rr, rMr, best, least_rr=jnp.fmin(rr, now.least_rr), count=now.count + 1)

    zeros = jnp.zeros_like(b)
    first = _Iterate(z=zeros, r=b, p=zeros, rr=bb, last_rMr=bb, best=zeros, least_rr=bb, count=0)
    z = lax.while_loop(going, iterate, first).best
    # The true residual, since the recurrence's drifts.
    return w * z * size, jnp.where(size == 0, 0, norm(scaled(z) - b) / jnp.sqrt(bb))
