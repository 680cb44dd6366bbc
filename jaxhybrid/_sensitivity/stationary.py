"""The function whose gradient vanishes at a solution: f, or under constraints the Lagrangian."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxhybrid._sensitivity import hessian, kkt
from jaxhybrid._sensitivity.modes import has_reverse
from jaxhybrid._tracing import jacobians
from jaxhybrid._tracing.constraints import Constraints, vector_of
from jaxhybrid._tracing.jaxprs import equations
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._tracing.rules import has_outside_rules


@dataclasses.dataclass(frozen=True)
class Plain:
    """f, as a function of the flat unknowns."""

    objective: Objective

    @property
    def both_modes(self) -> bool:
        """Whether it is known to have a forward and a reverse mode."""
        return _has_both_modes(self.objective.value.jaxpr)

    def value(self, x: Array, params: list[Any]) -> Array:
        return self._part(0, x, params)

    def aux(self, x: Array, params: list[Any]) -> Any:
        return self._part(len(self.objective.value.outputs) - 1, x, params)

    def _part(self, index: int, x: Array, params: list[Any]) -> Any:
        return self.objective.value.only(index)(self.objective.layout.unravel(x), params)

    def gradient(self, x: Array, params: list[Any]) -> Array:
        return self.objective(x, params)[2]

    def inverse(self, product: hessian.Operator, x: Array, g: Array, preconditioner: Any) -> hessian.Inverse:
        return hessian.inverse(product, x, g, self.objective.eps, preconditioner)


@dataclasses.dataclass(frozen=True)
class Lagrangian(Plain):
    """f − Σ λᵢcᵢ, as a function of one vector: the flat unknowns, and then the multipliers."""

    @property
    def _constraints(self) -> Constraints:
        assert self.objective.constraints is not None
        return self.objective.constraints

    @property
    def both_modes(self) -> bool:
        return super().both_modes and _has_both_modes(self._constraints.value.jaxpr)

    def _split(self, z: Array) -> list[Array]:
        return jnp.split(z, [self.objective.layout.size])

    def constraints_at(self, x: Array, params: list[Any]) -> Array:
        return vector_of(self._constraints.value, self.objective.layout.unravel(x), params).astype(x.dtype)

    def value(self, x: Array, params: list[Any]) -> Array:
        x, multipliers = self._split(x)
        return super().value(x, params) - jnp.sum(multipliers * self.constraints_at(x, params))

    def aux(self, x: Array, params: list[Any]) -> Any:
        return super().aux(self._split(x)[0], params)

    def gradient(self, x: Array, params: list[Any]) -> Array:
        x, multipliers = self._split(x)
        return jnp.concatenate([self.slopes(x, multipliers, params), -self.constraints_at(x, params)])

    def slopes(self, x: Array, multipliers: Array, params: list[Any]) -> Array:
        """Its gradient in the unknowns alone."""
        layout = self.objective.layout
        forward = self._is_forward(x, params)
        pull = jacobians.transposed(self._constraints.value, layout, forward, [*layout.unravel(x), multipliers], params)
        return super().gradient(x, params) - pull.astype(x.dtype)

    def jacobian(self, x: Array, params: list[Any]) -> Array:
        layout = self.objective.layout
        forward = self._is_forward(x, params)
        return jacobians.with_jacobian(self._constraints.value, layout, forward, layout.unravel(x), params)[1].astype(
            x.dtype
        )

    def _is_forward(self, x: Array, params: list[Any]) -> bool:
        return not (self.both_modes or has_reverse(functools.partial(self.constraints_at, params=params), x))

    def inverse(self, product: hessian.Operator, x: Array, g: Array, preconditioner: Any) -> hessian.Inverse:
        return kkt.inverse(product, x, self.objective.layout.size, self.objective.eps)


def _has_both_modes(jaxpr: Any) -> bool:
    one_sided = any(e.primitive.name == "while" or "callback" in e.primitive.name for e in equations(jaxpr))
    return not (one_sided or has_outside_rules(jaxpr))
