"""The covariance along the active constraints: that of the Lagrangian in the unknowns that they leave free."""

from math import nan
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._batch.groups import in_groups
from jaxhybrid._sensitivity.hessian import PRODUCTS_AT_ONCE
from jaxhybrid._sensitivity.modes import hessian_product
from jaxhybrid._sensitivity.propagation import Spread, matrix_and_deviations
from jaxhybrid._sensitivity.stationary import Lagrangian
from jaxhybrid._sensitivity.tangent import tangent_of
from jaxhybrid._tracing.objective import Objective


class Pull(NamedTuple):
    """What a run has found of its constraints."""

    multipliers: Array
    is_active: Array


class Reduced:
    """The Lagrangian on the plane that touches the active constraints at x. A tied unknown has no effect there."""

    def __init__(self, objective: Objective, params: list[Any], x: Array, pull: Pull, on_bound: Array | None) -> None:
        self._lagrangian = Lagrangian(objective)
        self._params = params
        self._x = x
        self._multipliers = pull.multipliers.astype(x.dtype)
        self._on_bound = jnp.zeros(x.shape, bool) if on_bound is None else on_bound
        jacobian = self._lagrangian.jacobian(x, params)
        self._tangent = tangent_of(jacobian, pull.is_active, ~self._on_bound, objective.eps)

    @property
    def is_held(self) -> Array:
        return self._on_bound | self._tangent.is_tied

    def along(self, g: Array) -> Array:
        return self._tangent.moves @ jnp.where(self._on_bound, 0, g)

    def gradient(self, x: Array) -> Array:
        moved = self._x + (x - self._x) @ self._tangent.moves
        return self.along(self._lagrangian.slopes(moved, self._multipliers, self._params))

    def with_products(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        """f, the gradient, and the product of the Hessian with each row."""
        product = hessian_product(self.gradient, x, self._lagrangian.both_modes)
        if product is None:
            raise TypeError("`covariance` needs second derivatives of `fun` and of the constraints, but JAX has none.")
        products = in_groups(lambda v: product(self.gradient, x, v), rows, PRODUCTS_AT_ONCE)
        return self._lagrangian.objective(self._x, self._params)[1], self.gradient(x), products

    def of_all_unknowns(self, spread: Spread) -> tuple[Array, Array, Spread]:
        """The matrix, the standard errors and the directions, with the tied unknowns following the others."""
        spread = Spread(*(directions @ self._tangent.moves for directions in spread))
        has_failed = jnp.any(jnp.isnan(spread.determined))
        matrix, deviations = matrix_and_deviations(jnp, spread, self._on_bound)
        return jnp.where(has_failed, nan, matrix), deviations, spread
