"""The derivative of a function as a linear map that works in both modes, even if the function has only one.

A `while_loop` has no reverse mode and a `custom_vjp` no forward mode, but the derivative of a solution is linear
algebra on either.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import matvec
from jaxhybrid._tracing.jaxprs import equations
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._util.unofficial import body_of

Leaves = list[Array]
Function = Callable[[Leaves], Leaves]
Gradient = Callable[[Array], Array]
Product = Callable[[Gradient, Array, Array], Array]  # of the Hessian at a point with a vector

# The other mode takes the whole Jacobian, at one evaluation for each row or column. That is done up to these sizes.
_MOST_EVALUATIONS, _MOST_ENTRIES = 2**12, 2**25


class Derivative(NamedTuple):
    apply: Function
    computable: bool = True  # else JAX can only transpose it


def has_forward(function: Callable[..., Any], at: Any) -> bool:
    jaxpr = _traced(lambda at: jax.jvp(function, (at,), (at,)), at)
    # The forward mode of a `custom_vjp` is a placeholder, which fails only when it is compiled.
    return jaxpr is not None and all(equation.primitive.name != "custom_lin" for equation in equations(jaxpr))


def has_reverse(function: Callable[..., Any], at: Any) -> bool:
    def pulled_back(at: Any) -> Any:
        output, pullback = jax.vjp(function, at)
        return pullback(output)

    return _traced(pulled_back, at) is not None


def hessian_product(gradient: Gradient, x: Array, both_modes: bool = False) -> Product | None:
    """The Hessian is symmetric, so either mode gives its product. None if the gradient has neither."""
    if both_modes or has_forward(gradient, x):
        return lambda gradient, x, v: jax.jvp(gradient, (x,), (v,))[1]
    if has_reverse(gradient, x):
        return lambda gradient, x, v: jax.vjp(gradient, x)[1](v)[0]
    return None


def derivative(function: Function, at: Leaves, both_modes: bool) -> Derivative | None:
    """None if the function has neither mode. `both_modes` spares the trials, where that is known."""
    forward, reverse = both_modes or has_forward(function, at), both_modes or has_reverse(function, at)
    as_it_is = Derivative(lambda tangents: jax.jvp(function, (at,), (tangents,))[1], forward)
    if forward == reverse:
        return as_it_is if forward else None

    inputs, outputs = (_layout(leaves) for leaves in (at, jax.eval_shape(function, at)))
    if reverse and outputs.size > 1:
        output, pullback = jax.vjp(function, at)

        def transposed(tangents: Leaves) -> Leaves:
            return jax.linear_transpose(pullback, output)((tangents,))[0]

        if _traced(transposed, at) is not None and has_reverse(transposed, at):
            return Derivative(transposed)
    evaluations = inputs.size if forward else outputs.size
    if evaluations > _MOST_EVALUATIONS or inputs.size * outputs.size > max(_MOST_ENTRIES, inputs.size):
        return as_it_is

    dtype = max((jnp.finfo(t).dtype for t in (*inputs.dtypes, *outputs.dtypes)), key=lambda t: t.itemsize)
    point = inputs.ravel(at, dtype)

    def flat(v: Array) -> Array:
        return outputs.ravel(function(inputs.unravel(v)), dtype)

    def line(i: Array) -> Array:
        unit = jax.nn.one_hot(i, evaluations, dtype=dtype)
        return jax.jvp(flat, (point,), (unit,))[1] if forward else jax.vjp(flat, point)[1](unit)[0]

    lines = lax.map(line, jnp.arange(evaluations))
    jacobian = lines.T if forward else lines
    return Derivative(lambda tangents: outputs.unravel(matvec(jacobian, inputs.ravel(tangents, dtype))))


def _layout(leaves: Any) -> Layout:
    return Layout(None, (), tuple(leaf.shape for leaf in leaves), tuple(leaf.dtype for leaf in leaves))


def _traced(function: Callable[..., Any], at: Any) -> Any:
    try:
        return body_of(jax.make_jaxpr(function)(at))
    except Exception:  # each operation without the mode has an error of its own
        return None
