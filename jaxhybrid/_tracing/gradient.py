"""The value and gradient of a user's function, in each of the conventions that it may follow."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid._tracing.layout import Layout, conjugate
from jaxhybrid._util.trees import is_array, is_number


@dataclasses.dataclass(frozen=True)
class Convention:
    """What the user's function returns, and how to differentiate it."""

    has_aux: bool = False
    autodiff: str = "reverse"
    value_and_grad: bool = False

    def __post_init__(self) -> None:
        if self.autodiff not in ("reverse", "forward"):
            raise ValueError(f"`autodiff` must be 'reverse' or 'forward', not {self.autodiff!r}.")


def value_and_gradient(
    fun: Callable[[list[Array]], Any], layout: Layout, x: list[Array], convention: Convention
) -> tuple[Array, list[Array], Any]:
    if convention.value_and_grad:
        output, gradient = _pair(fun(x), "With `value_and_grad=True`, `fun` must return (value, gradient)")
        f, aux = scalar_and_aux(output, convention.has_aux)
        given, leaves = Layout.of(gradient, "gradient")
        if not layout.fits(given):
            raise ValueError(
                f"With `value_and_grad=True` the gradient must be shaped like `x0`: {layout.tree(layout.shapes)}, "
                f"not {given.tree(given.shapes)}."
            )
        return f, [leaf.astype(dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True)], aux

    def scalar(x: list[Array]) -> tuple[Array, Any]:
        return scalar_and_aux(fun(x), convention.has_aux)

    if convention.autodiff == "forward":

        def of_flat(flat: Array) -> tuple[Array, tuple[Array, Any]]:
            f, aux = scalar(layout.unravel(flat))
            return f, (f, aux)

        finest = max((jnp.finfo(t).dtype for t in (*layout.dtypes, jnp.float32)), key=lambda t: t.itemsize)
        g, (f, aux) = jax.jacfwd(of_flat, has_aux=True)(layout.ravel(x, finest))
        return f, conjugate(layout.unravel(g)), aux
    try:
        (f, aux), gradient = jax.value_and_grad(scalar, has_aux=True)(x)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        raise ValueError('`fun` holds a `while_loop`, which has no reverse mode. Pass autodiff="forward".') from error
    return f, gradient, aux


def _pair(output: Any, rule: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"{rule}, but it returned {output!r}.")
    return output[0], output[1]


def scalar_and_aux(output: Any, has_aux: bool) -> tuple[Array, Any]:
    f, aux = _pair(output, "With `has_aux=True`, `fun` must return (value, aux)") if has_aux else (output, None)
    if not (is_array(f) or is_number(f)):
        hint = " If the second item is auxiliary, pass `has_aux=True`." if isinstance(f, tuple) else ""
        raise TypeError(f"`fun` must return a real scalar, not a {type(f).__name__}.{hint}")
    if isinstance(f, jax.Array) and f.shape == () and jnp.issubdtype(f.dtype, jnp.floating) and not f.weak_type:
        return f, aux
    f = jnp.asarray(f)
    if f.size != 1:
        raise ValueError(f"`fun` must return a scalar, not an array of shape {f.shape}. Sum it, or sum its squares.")
    if jnp.iscomplexobj(f):
        raise TypeError("`fun` must return a real scalar, not a complex one. Take its real part or its modulus.")
    return f.reshape(()).astype(f.dtype if jnp.issubdtype(f.dtype, jnp.floating) else float), aux
