"""Solving with the Hessian of a Lagrangian in the unknowns and the multipliers together.

That matrix is symmetric but indefinite, and singular if constraints are redundant. It is solved by least squares.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import dot, largest, matvec, norm, vecmat, xp
from jaxhybrid._sensitivity.hessian import PRODUCTS_AT_ONCE, Inverse, Operator
from jaxhybrid._sensitivity.scatter import scattered

# Up to this size the matrix is formed, which handles any conditioning that the dtype can.
FORM_UP_TO = 1024
# Each round of balancing evens the rows out by a factor of at least about √2.
_BALANCING_ROUNDS = 64
_PROBES = 4
# Constraints repeat each other if a singular value of their balanced Jacobian is below this many ε. They may do so up
# to ε to the next power, since some repeat each other only where they hold, and x meets them no better.
_ROUNDINGS = 30
_POWER_IF_MAY_REPEAT = 0.55
# A curvature along the constraints is zero below ε to this power.
_POWER_IF_FLAT = 0.75
# An iterative solve ends at ε to the first power. What is left of a right-hand side is small within the second.
_POWER_IF_SOLVED = 0.8
_POWER_IF_SMALL = 1 / 3
_ITERATIONS_PER_ROW = 10


def inverse(product: Operator, z: Array, n: int, eps: float) -> Inverse:
    """The first n entries of z are the unknowns, and the others multipliers."""
    return _formed(product, z, n, eps) if z.size <= FORM_UP_TO else _matrix_free(product, z, n, eps)


def _positive_or_one(values: Array) -> Array:
    return jnp.where(values > 0, values, 1)


def _balanced(matrix: Array, n: int) -> Array:
    """Scales w under which each row of WKW has about unit length, whatever the units of x, f and the constraints."""
    curvatures = jnp.max(abs(matrix[:n, :n]), axis=1)
    diagonal = abs(jnp.diag(matrix)[:n])
    of_x = lax.rsqrt(
        jnp.where(diagonal > 0, diagonal, jnp.where(curvatures > 0, curvatures, _positive_or_one(largest(curvatures))))
    )
    of_multipliers = 1 / _positive_or_one(jnp.max(abs(matrix[n:, :n]) * of_x[None, :], axis=1))

    def one_round(_: Array, w: Array) -> Array:
        lengths = jnp.linalg.norm(w[:, None] * matrix * w[None, :], axis=1)
        return w * lax.rsqrt(_positive_or_one(lengths))

    return lax.fori_loop(0, _BALANCING_ROUNDS, one_round, jnp.concatenate([of_x, of_multipliers]))


def _formed(product: Operator, z: Array, n: int, eps: float) -> Inverse:
    """By the null-space method. The eigenvalues of the whole matrix would square the condition of the Jacobian."""
    matrix = lax.map(product, jnp.eye(z.size, dtype=z.dtype), batch_size=min(z.size, PRODUCTS_AT_ONCE))
    w = _balanced(matrix, n)
    matrix = w[:, None] * matrix * w[None, :]
    hessian = matrix[:n, :n]
    jacobian = matrix[n:, :n]
    held = jnp.diag(matrix)[n:]  # zero for the multiplier of an active constraint

    # The rows of `moves` are n orthogonal moves of x. Each changes the constraints by its gain times its effect.
    effects, gains, moves = jnp.linalg.svd(jacobian, full_matrices=len(jacobian) < n)
    effects = jnp.pad(effects, [(0, 0), (0, n - len(gains))])
    gains = jnp.pad(gains, (0, n - len(gains)))
    is_tangent = gains <= eps**_POWER_IF_MAY_REPEAT * largest(gains)
    is_in_doubt = is_tangent & (gains > _ROUNDINGS * eps * largest(gains))
    inverse_gains = jnp.where(is_tangent, 0, 1 / gains)

    tangents = jnp.where(is_tangent[:, None], moves, 0)
    reduced = xp.matmul(xp.matmul(tangents, hessian), tangents.T) + jnp.diag(~is_tangent).astype(z.dtype)
    curvatures, vectors = jnp.linalg.eigh(reduced)
    axes = xp.matmul(vectors.T, tangents)
    is_flat = abs(curvatures) <= eps**_POWER_IF_FLAT

    def across(demands: Array) -> Array:
        """The shortest move that changes the constraints as demanded, or comes nearest to that."""
        return vecmat(inverse_gains * vecmat(demands, effects), moves)

    def solve(b: Array) -> Array:
        forces, demands = jnp.split(w * b, [n])
        dx = across(demands)
        along_axes = matvec(axes, forces - matvec(hessian, dx))
        dx = dx + vecmat(jnp.where(is_flat, 0, along_axes / curvatures), axes)
        of_active = matvec(effects, inverse_gains * matvec(moves, forces - matvec(hessian, dx)))
        return w * jnp.concatenate([dx, jnp.where(held == 0, of_active, demands / held)])

    def reaches(b: Array) -> Array:
        """Constraints that surely repeat each other do not count. They are met in the sense of least squares."""
        forces, demands = jnp.split(w * b, [n])
        unbalanced = jnp.where(is_flat, matvec(axes, forces - matvec(hessian, across(demands))), 0)
        unmet = jnp.where(is_in_doubt, vecmat(demands, effects), 0)
        size = norm(w * b)
        return (norm(unbalanced) <= eps**_POWER_IF_SMALL * size) & (norm(unmet) <= eps**_POWER_IF_MAY_REPEAT * size)

    return Inverse(solve, ~jnp.any(is_flat | is_in_doubt), reaches)


def _matrix_free(product: Operator, z: Array, n: int, eps: float) -> Inverse:
    is_unknown = jnp.arange(z.size) < n
    probes = jnp.stack([jnp.where(is_unknown, scattered(i, z.shape, z.dtype), 0) for i in range(_PROBES)])
    responses = jnp.max(abs(lax.map(product, probes)), axis=0)
    root = jnp.sqrt(_positive_or_one(norm(responses[:n]) / n**0.5))
    w = jnp.where(is_unknown, 1 / root, jnp.where(responses > 0, root / responses, 1))

    def balanced(v: Array) -> Array:
        return w * product(w * v)

    def solve(b: Array) -> Array:
        solution = _minres(balanced, w * b, eps**_POWER_IF_SOLVED)
        has_converged = norm(balanced(solution) - w * b) <= eps**_POWER_IF_SMALL * norm(w * b)
        return jnp.where(has_converged, w * solution, jnp.nan)

    return Inverse(solve, jnp.bool_(True), lambda b: jnp.bool_(True))


class _Column(NamedTuple):
    """What MINRES keeps of one of its last two iterations."""

    basis: Array  # Lanczos's vector
    direction: Array
    cosine: Array  # of its Givens rotation
    sine: Array


class _Iterate(NamedTuple):
    solution: Array
    residual: Array  # its norm, with a sign
    coupling: Array  # of the last two Lanczos vectors
    last: _Column
    before: _Column
    turns: Array


def _minres(product: Operator, b: Array, tolerance: float) -> Array:
    """The method of Paige and Saunders (1975). JAX's own solvers need a definite matrix, or restart."""
    length = norm(b)
    zero = jnp.zeros_like(length)

    def one_turn(at: _Iterate) -> _Iterate:
        last, before = at.last, at.before
        image = product(last.basis)
        diagonal = dot(last.basis, image)
        rest = image - diagonal * last.basis - at.coupling * before.basis
        coupling = norm(rest)

        unrotated = last.cosine * diagonal - before.cosine * last.sine * at.coupling
        pivot = _positive_or_one(jnp.hypot(unrotated, coupling))
        above = last.sine * diagonal + before.cosine * last.cosine * at.coupling
        direction = (last.basis - above * last.direction - before.sine * at.coupling * before.direction) / pivot
        new = _Column(rest / _positive_or_one(coupling), direction, unrotated / pivot, coupling / pivot)
        solution = at.solution + new.cosine * at.residual * direction
        return _Iterate(solution, -new.sine * at.residual, coupling, new, last, at.turns + 1)

    def is_going(at: _Iterate) -> Array:
        return (abs(at.residual) > tolerance * length) & (at.turns < _ITERATIONS_PER_ROW * b.size)

    blank = _Column(0 * b, 0 * b, zero + 1, zero)
    first = _Iterate(0 * b, length, zero, blank._replace(basis=b / _positive_or_one(length)), blank, jnp.int32(0))
    return lax.while_loop(is_going, one_turn, first).solution
