"""Derivatives of a solution with respect to the objective's parameters θ, by the implicit function theorem.

At a minimiser ∇f = 0, so ∇²f dx = −(∂∇f/∂θ) dθ, and df = (∂f/∂θ) dθ. The rule is attached to the finished
solution, so it is traced only when someone differentiates, and its memory does not depend on the iterations.
A derivative that does not exist is NaN: that of an unconverged run, and of an x that lies on an asymptote or
that the equation has no dx for.

An unknown that a bound holds moves with that bound. Its row and column of the Hessian are those of the identity.

Under constraints the Lagrangian takes the place of f, and the multipliers join the unknowns. That of a constraint that
is not active is held at zero, as by a bound.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxhybrid._arrays import largest, xp
from jaxhybrid._sensitivity import hessian
from jaxhybrid._sensitivity.modes import Derivative, Leaves, derivative, hessian_product
from jaxhybrid._sensitivity.scatter import scattered
from jaxhybrid._sensitivity.stationary import Lagrangian, Plain
from jaxhybrid._solver.protocol import Box, Outcome
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.guards import with_guards
from jaxhybrid._tracing.limits import Limits
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._tracing.program import snapshot
from jaxhybrid._util.trees import same_precision

_AT_A_MINIMUM = (Status.CONVERGED, Status.PRECISION)
_ON_REQUEST = (Status.MAXITER, Status.MAXFEV, Status.MAXTIME, Status.SMALL_STEP, Status.SMALL_DECREASE, Status.STOPPED)


def with_derivatives(
    objective: Objective, params: list[Any], outcome: Outcome, limits: Limits | None = None, inexact: bool = False
) -> Outcome:
    """`outcome`, with its `differentiable` parts as functions of `params` and of the bounds.

    If `inexact`, a run that was ended on request counts as converged.
    """
    params = snapshot(params)
    bounds = None if limits is None else limits.flat(objective.layout, objective.dtype)
    found = outcome._replace(H=None, history=None, standing=None)
    standing = outcome.standing
    if standing is None:
        x, fun, aux = _solution(Plain(objective), params, found, bounds, inexact)
        return with_differentiable(outcome, (x, fun, aux, None))

    nowhere = jnp.zeros_like(found.x, bool)
    zeros = jnp.zeros_like(standing.multipliers)
    on_lower, on_upper = found.on_bounds or (nowhere, nowhere)
    found = found._replace(
        x=jnp.concatenate([found.x, standing.multipliers]),
        g=jnp.concatenate([standing.slopes, zeros]),
        on_bounds=(jnp.concatenate([on_lower, ~standing.is_active]), jnp.concatenate([on_upper, zeros != 0])),
    )
    lower, upper = (jnp.concatenate([jnp.broadcast_to(side, nowhere.shape), zeros]) for side in bounds or (0, 0))
    z, fun, aux = _solution(Lagrangian(objective), params, found, (lower, upper), inexact)
    x, multipliers = jnp.split(z, [nowhere.size])
    return with_differentiable(outcome, (x, fun, aux, multipliers))


def differentiable(outcome: Outcome) -> tuple[Any, ...]:
    """x, f, aux and the multipliers."""
    return outcome.x, outcome.fun, outcome.aux, outcome.standing and outcome.standing.multipliers


def with_differentiable(outcome: Outcome, parts: tuple[Any, ...]) -> Outcome:
    x, fun, aux, multipliers = parts
    standing = outcome.standing and outcome.standing._replace(multipliers=multipliers)
    return outcome._replace(x=x, fun=fun, aux=aux, standing=standing)


def _solution(problem: Plain, params: list[Any], found: Outcome, bounds: Box | None, inexact: bool) -> Any:
    """x, f and aux, with their rule."""

    @jax.custom_jvp
    def solution(params: list[Any], found: Outcome) -> Any:
        return found.x, found.fun, found.aux

    @functools.partial(solution.defjvp, symbolic_zeros=True)
    @same_precision
    def _(primals: Any, tangents: Any) -> Any:
        params, found = primals
        x, fun, aux = solution(params, found)  # so that this rule has derivatives too
        # Only the parameters that vary are differentiated: the objective need have no derivative in the others.
        varying = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero) and _is_inexact(t)}
        held = None
        if found.on_bounds is not None:
            # x has the bounds as they were rounded.
            held, params = jnp.logical_or(*_held(found)), [*params[:-1], x]
        at = _Solution(
            problem,
            params,
            varying=tuple(varying),
            found=found._replace(x=x, fun=fun, aux=aux),
            held=held,
            inexact=inexact,
        )
        dx, d_fun, d_smooth = with_guards(lambda: at.tangents(varying))()
        return (x, fun, aux), (dx, d_fun, _tangent_of_aux(aux, d_smooth))

    if bounds is not None:
        params = [*params, jnp.where(_held(found)[0], *bounds)]
    return solution(params, found)


def _held(found: Outcome) -> tuple[Array, Array]:
    """The unknowns that their lower bound holds, and those that their upper bound does."""
    assert found.on_bounds is not None
    return found.on_bounds[0] & (found.g >= 0), found.on_bounds[1] & (found.g <= 0)


@dataclasses.dataclass
class _Solution:
    problem: Plain
    params: list[Any]  # with bounds, the last is a vector that has each held unknown's bound
    varying: tuple[int, ...]
    found: Outcome
    held: Array | None
    inexact: bool

    def _arguments(self, x: Array, params: list[Any]) -> tuple[Array, list[Any]]:
        """What the objective gets. A held unknown is no unknown here, but one more parameter."""
        return (x, params) if self.held is None else (jnp.where(self.held, params[-1], x), params[:-1])

    def _on_free(self, v: Array, otherwise: Any) -> Array:
        return v if self.held is None else jnp.where(self.held, otherwise, v)

    def tangents(self, changes: dict[int, Array]) -> tuple[Array, Array, Leaves]:
        """Of x, of f and of the inexact leaves of aux.

        Each asks of the objective only what its own formula needs, and is NaN if that cannot be had.
        """
        found, theta, d_theta = self.found, [self.params[i] for i in self.varying], list(changes.values())
        converged = xp.is_among(found.status, _AT_A_MINIMUM + _ON_REQUEST if self.inexact else _AT_A_MINIMUM)
        value = self._part(self.problem.value)
        of_value = derivative(lambda theta: [value(found.x, theta)], theta, self._both_modes)
        dx = self._dx(theta, d_theta, converged & ~found.asymptote)
        if of_value is None and dx is None:
            jax.jvp(lambda theta: value(found.x, theta), (theta,), (d_theta,))  # raises, and names the operation
        dx = _unknown(found.x, d_theta) if dx is None else dx
        if self.held is not None and len(self.params) - 1 in changes:
            dx = self._on_free(dx, _solved(lambda v: v, lambda b: b, jnp.where(self.held, d_theta[-1], 0), converged))
        d_fun = _unknown(found.fun, d_theta) if of_value is None else of_value.apply(d_theta)[0].astype(found.fun.dtype)
        return dx, _solved(lambda v: v, lambda b: b, d_fun, converged), self._d_aux([found.x, *theta], [dx, *d_theta])

    @functools.cached_property
    def _both_modes(self) -> bool:
        return self.problem.both_modes

    def _with(self, theta: Leaves, params: list[Any]) -> list[Any]:
        replaced = dict(zip(self.varying, theta, strict=True))
        return [replaced.get(i, param) for i, param in enumerate(params)]

    def _part(self, function: Callable[[Array, list[Any]], Any]) -> Callable[[Array, Leaves], Any]:
        """f or aux, without the gradient."""
        return lambda x, theta: function(*self._arguments(x, self._with(theta, self.params)))

    def _dx(self, theta: Leaves, d_theta: Leaves, converged: Array) -> Array | None:
        objective = self.problem.objective
        x = self.found.x
        params = self.params
        if not x.size:
            return x

        def gradient(x: Array, params: list[Any] = params) -> Array:
            return self._on_free(self.problem.gradient(*self._arguments(x, params)), x)

        mixed = derivative(lambda theta: [gradient(x, self._with(theta, params))], theta, self._both_modes)
        by_mode = hessian_product(gradient, x, self._both_modes)
        if mixed is None or by_mode is None:
            return None

        def product(x: Array, params: list[Any], v: Array) -> Array:
            return by_mode(functools.partial(gradient, params=params), x, v)

        fixed_x, fixed_params = lax.stop_gradient((x, params))

        def preconditioned(v: Array) -> Array:
            Pv = objective.preconditioned(self._on_free(v, 0), self._arguments(fixed_x, fixed_params)[1])
            return self._on_free(Pv, v)

        inverse = self.problem.inverse(
            functools.partial(product, fixed_x, fixed_params),
            fixed_x,
            self._on_free(self.found.g, 0),
            objective.preconditioner and preconditioned,
        )
        exists = converged & (inverse.regular | _is_consistent(inverse, mixed, theta))
        dx = _solved(functools.partial(product, x, params), inverse.solve, -mixed.apply(d_theta)[0], exists)
        return self._on_free(dx, 0)

    def _d_aux(self, primals: Leaves, tangents: Leaves) -> Leaves:
        leaves = list(filter(_is_inexact, jax.tree.leaves(self.found.aux)))
        if not leaves:
            return []
        aux = self._part(self.problem.aux)

        def smooth(primals: Leaves) -> Leaves:
            return list(filter(_is_inexact, jax.tree.leaves(aux(primals[0], primals[1:]))))

        found = derivative(smooth, primals, self._both_modes)
        return found.apply(tangents) if found else [_unknown(leaf, tangents) for leaf in leaves]


def _tangent_of_aux(aux: Any, d_smooth: Leaves) -> Any:
    """From the tangents of its inexact leaves. The others have none."""
    changes = iter(d_smooth)
    zero = functools.partial(jax.custom_derivatives.zero_from_primal, symbolic_zeros=True)
    return jax.tree.map(lambda leaf: next(changes) if _is_inexact(leaf) else zero(leaf), aux)


def _is_consistent(inverse: hessian.Inverse, mixed: Derivative, theta: Leaves) -> Array:
    """Whether there is a dx for every dθ. A random dθ tells, and so the answer is the same in both modes."""
    if not mixed.computable:
        return jnp.bool_(False)

    def random(i: int, leaf: Array) -> Array:
        return jnp.where(leaf == 0, 1, leaf) * scattered(i, leaf.shape, leaf.dtype)

    return inverse.reaches(lax.stop_gradient(mixed.apply([random(i, leaf) for i, leaf in enumerate(theta)])[0]))


def _solved(product: hessian.Operator, solve: hessian.Operator, b: Array, exists: Array | bool) -> Array:
    """`solve(b)`, or NaN. A zero b gives zero, so a failed lane that a caller masks harms no other."""

    def guarded(_: Any, b: Array) -> Array:
        size = largest(b)
        return jnp.where(size == 0, 0, jnp.where(exists, size * solve(b / jnp.where(size > 0, size, 1)), jnp.nan))

    return lax.custom_linear_solve(product, b, guarded, symmetric=True)


def _unknown(like: Array, tangents: Leaves) -> Array:
    """A tangent that is NaN for whoever uses it, and harms no one else."""
    total = sum((jnp.sum(tangent.real).astype(like.dtype) for tangent in tangents), jnp.zeros((), like.dtype))
    return _solved(lambda v: v, lambda b: b, jnp.broadcast_to(total, like.shape), False)


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)
