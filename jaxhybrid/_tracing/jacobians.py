"""What a solver needs of the constraints. Derivatives are taken in the flat, real vector of the unknowns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid._tracing.constraints import vector_of
from jaxhybrid._tracing.layout import Layout

Value = Callable[..., Any]


def _of_flat(value: Value, layout: Layout, x: list[Array], params: list[Any]) -> tuple[Callable[[Array], Array], Array]:
    dtype = max((jnp.finfo(t).dtype for t in (*layout.dtypes, jnp.float32)), key=lambda t: t.itemsize)
    return lambda flat: vector_of(value, layout.unravel(flat), params), layout.ravel(x, dtype)


def alone(value: Value, x: list[Array], params: list[Any]) -> tuple[Array, None]:
    return vector_of(value, x, params), None


def with_jacobian(
    value: Value, layout: Layout, forward: bool, x: list[Array], params: list[Any]
) -> tuple[Array, Array]:
    function, flat = _of_flat(value, layout, x, params)
    differentiated = jax.jacfwd if forward else jax.jacrev
    jacobian, c = differentiated(lambda flat: (c := function(flat), c), has_aux=True)(flat)
    return c, jacobian


def transposed(value: Value, layout: Layout, forward: bool, x_and_weights: list[Array], params: list[Any]) -> Array:
    """Jᵀ times the weights."""
    *x, weights = x_and_weights
    function, flat = _of_flat(value, layout, x, params)
    differentiated = jax.jacfwd if forward else jax.grad
    return differentiated(lambda flat: jnp.sum(weights * function(flat)))(flat)
