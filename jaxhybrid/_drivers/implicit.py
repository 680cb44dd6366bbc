"""Derivatives of a solution with respect to the objective's parameters θ, by the implicit function theorem.

At a minimiser ∇f = 0, so ∇²f dx = −(∂∇f/∂θ) dθ, and df = (∂f/∂θ) dθ. The rule is attached to the finished
solution, so it is traced only when someone differentiates, and its memory does not depend on the iterations.
Where the theorem does not apply, in an unconverged run or at a singular Hessian, the derivative is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxhybrid._drivers.loop import Outcome
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._util.algebra import dot, largest, norm

Operator = Callable[[Array], Array]

# Up to this size the Hessian is formed, which handles any conditioning that the dtype can.
_FORM_UP_TO = 256


def with_derivatives(objective: Objective, params: list[Any], outcome: Outcome) -> Outcome:
    """`outcome`, with x, fun and aux as functions of `params`."""
    valid = (outcome.status == int(Status.CONVERGED)) | (outcome.status == int(Status.PRECISION))
    x, fun, aux = _solution(objective, params, valid, (outcome.x, outcome.fun, outcome.aux))
    return outcome._replace(x=x, fun=fun, aux=aux)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(objective: Objective, params: list[Any], valid: Array, found: Any) -> Any:
    return found


@functools.partial(_solution.defjvp, symbolic_zeros=True)
def _solution_jvp(objective: Objective, primals: Any, tangents: Any) -> Any:
    params, valid, found = primals
    x, fun, aux = _solution(objective, params, valid, found)  # so that this rule has derivatives too

    # Only the parameters that vary are differentiated: the objective need have no derivative in the others.
    varying = [i for i, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)]
    theta, d_theta = [params[i] for i in varying], [tangents[0][i] for i in varying]

    def at(x: Array, theta: list[Array]) -> tuple[Array, Array, Any]:
        replaced = dict(zip(varying, theta, strict=True))
        return objective(x, [replaced.get(i, param) for i, param in enumerate(params)])[1:]

    def gradient(x: Array) -> Array:
        return at(x, theta)[1]

    def hessian_times(v: Array) -> Array:
        # The Hessian is symmetric, so either mode gives its product: take the one that the objective has.
        return jax.jvp(gradient, (x,), (v,))[1] if objective.forward else jax.vjp(gradient, x)[1](v)[0]

    d_fun, d_g = jax.jvp(lambda theta: at(x, theta)[:2], (theta,), (d_theta,))[1]
    dx = _linear_solve(hessian_times, -d_g, valid, _formed if x.size <= _FORM_UP_TO else _matrix_free, objective.eps)
    d_fun = _linear_solve(lambda v: v, d_fun, valid, lambda _, b, eps: (b, True), objective.eps)
    d_aux = jax.jvp(lambda x, theta: at(x, theta)[2], (x, theta), (dx, d_theta))[1] if jax.tree.leaves(aux) else aux
    return (x, fun, aux), (dx, d_fun, d_aux)


def _linear_solve(A: Operator, b: Array, valid: Array, solver: Callable[..., Any], eps: float) -> Array:
    """A⁻¹b for a symmetric A, or NaN. A zero b gives zero, so a failed lane that a caller masks harms no other."""

    def solve(A: Operator, b: Array) -> Array:
        size = largest(b)
        z, solved = solver(A, b / jnp.where(size > 0, size, 1), eps)
        return jnp.where(size == 0, 0, jnp.where(valid & solved, z * size, jnp.nan))

    return lax.custom_linear_solve(A, b, solve, symmetric=True) if b.size else b


def _formed(A: Operator, b: Array, eps: float) -> tuple[Array, Array]:
    """By the eigenvalues of the matrix, equilibrated so that the units of x do not make it look singular."""
    matrix = lax.map(A, jnp.eye(b.size, dtype=b.dtype), batch_size=min(b.size, 16))
    diagonal = jnp.abs(jnp.diag(matrix))
    w = lax.rsqrt(jnp.where(diagonal > 0, diagonal, largest(matrix)))
    values, Q = jnp.linalg.eigh(w[:, None] * matrix * w[None, :])
    regular = jnp.min(jnp.abs(values)) > 16 * eps * largest(values)
    multiply = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    return w * multiply(Q, multiply(w * b, Q) / values), regular


def _matrix_free(A: Operator, b: Array, eps: float) -> tuple[Array, Array]:
    """By conjugate gradients. A singular A can be consistent with b, but not also with a random vector."""
    z, solved = _conjugate_gradients(A, b, eps)
    generic = jax.random.normal(jax.random.key(0), b.shape, b.dtype)
    return z, solved & _conjugate_gradients(A, generic, eps)[1]


def _conjugate_gradients(A: Operator, b: Array, eps: float) -> tuple[Array, Array]:
    bb = dot(b, b)

    def going(carry: Any) -> Array:
        _, _, _, rr, k = carry
        return (rr > max(1e-12, eps) ** 2 * bb) & (rr * eps < bb) & (k < min(20 * b.size, 100_000))

    def iterate(carry: Any) -> Any:
        z, r, p, rr, k = carry
        Ap = A(p)
        alpha = rr / dot(p, Ap)
        r = r - alpha * Ap
        return z + alpha * p, r, r + dot(r, r) / rr * p, dot(r, r), k + 1

    z, *_ = lax.while_loop(going, iterate, (jnp.zeros_like(b), b, b, bb, 0))
    # The true residual, since the recurrence's drifts. A random b has a share of 1/√n in each direction.
    return z, norm(A(z) - b) <= min(eps ** (1 / 3), 0.1 / b.size**0.5 + 100 * eps) * jnp.sqrt(bb)
