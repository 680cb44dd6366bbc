"""An objective that is a sum of squares, or of robust losses, and its Jacobian."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._tracing.layout import Layout
from jaxhybrid._util.checks import require_number
from jaxhybrid._util.trees import is_array, is_number

LossName = Literal["squared", "huber", "soft_l1", "cauchy"]

# An outlier's own curvature is zero or negative. Its row of J keeps this share of the weight that its slope has.
_LEAST_CURVATURE = 0.2


class Loss(NamedTuple):
    """ρ(z) of a residual whose square is z, in units of the loss's scale; and two derivatives of ρ(r²) / 2."""

    value: Array
    slope: Array  # divided by r
    curvature: Array


def _huber(z: Array) -> Loss:
    is_inlier = z <= 1
    magnitude = jnp.sqrt(jnp.where(is_inlier, 1, z))
    return Loss(jnp.where(is_inlier, z, 2 * magnitude - 1), 1 / magnitude, is_inlier.astype(z.dtype))


def _soft_l1(z: Array) -> Loss:
    root = jnp.sqrt(1 + z)
    return Loss(2 * z / (root + 1), 1 / root, 1 / root**3)


def _cauchy(z: Array) -> Loss:
    return Loss(jnp.log1p(z), 1 / (1 + z), (1 - z) / (1 + z) / (1 + z))


ROBUST_LOSSES: dict[str, Callable[[Array], Loss]] = {"huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy}


class Residuals(NamedTuple):
    """As one real vector. Under a robust loss, Gauss-Newton's method needs the other three."""

    r: Array
    roots: Array | None = None  # their squares are the terms of 2f
    slopes: Array | None = None
    curvatures: Array | None = None


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class SumOfSquares:
    """The objective f(x, *args) = ½ Σ s² ρ(|r|² / s²), for the residuals r and the `loss_scale` s.

    Call it like any objective. `minimize`, `multistart`, `basinhopping`, `init` and `step` recognise it, and solve it
    by Gauss-Newton steps in a trust region.

    Attributes:
        residuals: A JAX function `residuals(x, *args)` that returns any pytree of real or complex arrays.
        loss: As in SciPy. ρ(z) is z for "squared"; z up to 1 and then 2√z − 1 for "huber"; 2(√(1 + z) − 1) for
            "soft_l1"; and log(1 + z) for "cauchy".
        loss_scale: The size of residual beyond which a robust loss grows more slowly than the square.
        has_aux: `residuals` returns (residuals, aux), and a call returns (f, aux). A solver's `has_aux` sets it.
    """

    residuals: Callable[..., Any]
    loss: LossName = "squared"
    loss_scale: float | Array = 1.0
    has_aux: bool = False

    def __post_init__(self) -> None:
        if not callable(self.residuals):
            raise TypeError(f"`residuals` must be a function, not {self.residuals!r}.")
        if not isinstance(self.loss, str) or self.loss not in ("squared", *ROBUST_LOSSES):
            raise ValueError(f"`loss` must be 'squared', 'huber', 'soft_l1' or 'cauchy', not {self.loss!r}.")
        require_number("loss_scale", self.loss_scale, lambda v: (v > 0) & (v < float("inf")), "positive and finite")

    def __call__(self, x: Any, *args: Any) -> Any:
        f, _, aux = self.in_full(x, *args)
        return (f, aux) if self.has_aux else f

    def in_full(self, x: Any, *args: Any) -> tuple[Array, Residuals, Any]:
        """f, its residuals and aux."""
        output = self.residuals(x, *args)
        if self.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(f"With `has_aux=True`, `residuals` must return (residuals, aux), not {output!r}.")
        tree, aux = output if self.has_aux else (output, None)
        leaves = _flat_leaves(tree)
        r = _joined([_parts(leaf) for leaf in leaves])
        if self.loss == "squared":
            return jnp.sum(r * r) / 2, Residuals(r), aux

        scale = jnp.asarray(self.loss_scale).astype(r.dtype)
        losses = [ROBUST_LOSSES[self.loss](_square(leaf, scale)) for leaf in leaves]
        values = _joined([loss.value for loss in losses])
        slopes, curvatures = (
            _joined([jnp.tile(loss[i], 1 + jnp.iscomplexobj(leaf)) for loss, leaf in zip(losses, leaves, strict=True)])
            for i in (1, 2)
        )
        weights = lax.stop_gradient((scale * jnp.sqrt(lax.stop_gradient(values)), slopes, curvatures))
        return scale**2 * jnp.sum(values) / 2, Residuals(r, *weights), aux

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self.residuals, self.loss_scale), (self.loss, self.has_aux)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> "SumOfSquares":
        """Without checks, since JAX puts placeholders in the place of leaves."""
        objective = object.__new__(cls)
        vars(objective).update(zip(("residuals", "loss_scale", "loss", "has_aux"), (*children, *static), strict=True))
        return objective


@jax.tree_util.register_pytree_node_class
class ForJacobian(SumOfSquares):
    """A sum of squares that is evaluated for the sake of its Jacobian, and so gets one with any number of unknowns."""


def _flat_leaves(tree: Any) -> list[Array]:
    leaves = jax.tree.leaves(tree)
    if not all(is_array(leaf) or is_number(leaf) for leaf in leaves):
        raise TypeError(f"`residuals` must return arrays or numbers, not {tree!r}.")
    arrays = [jnp.ravel(jnp.asarray(leaf)) for leaf in leaves]
    if not sum(array.size for array in arrays):
        raise ValueError("`residuals` returned no residual.")
    return [array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float) for array in arrays]


def _parts(leaf: Array) -> Array:
    return jnp.concatenate([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf


def _square(leaf: Array, scale: Array) -> Array:
    return (leaf.real / scale) ** 2 + (leaf.imag / scale) ** 2 if jnp.iscomplexobj(leaf) else (leaf / scale) ** 2


def _joined(vectors: list[Array]) -> Array:
    finest = max((vector.dtype for vector in vectors), key=lambda dtype: dtype.itemsize)
    return vectors[0] if len(vectors) == 1 else jnp.concatenate([vector.astype(finest) for vector in vectors])


def with_jacobian(
    in_full: Callable[[list[Array]], tuple[Array, Residuals, Any]], layout: Layout, x: list[Array]
) -> tuple[Array, Array | None, Any]:
    """The columns of J and then r, as the rows of one array; the `roots`; and aux.

    Under a robust loss the rows are weighted, so that their products give the gradient and a positive curvature.
    """
    dtype = max((jnp.finfo(t).dtype for t in (*layout.dtypes, jnp.float32)), key=lambda t: t.itemsize)

    def of_flat(flat: Array) -> tuple[Array, tuple[Residuals, Any]]:
        _, found, aux = in_full(layout.unravel(flat))
        return found.r, (found, aux)

    def along(direction: Array) -> tuple[Array, tuple[Residuals, Any]]:
        return jax.jvp(of_flat, (layout.ravel(x, dtype),), (direction,), has_aux=True)[1:]

    columns, (found, aux) = jax.vmap(along, out_axes=(0, None))(jnp.eye(layout.size, dtype=dtype))
    if found.slopes is None or found.curvatures is None:
        return jnp.concatenate([columns, found.r[None, :]]), None, aux
    weights = jnp.sqrt(jnp.maximum(found.curvatures, _LEAST_CURVATURE * found.slopes))
    r = found.r * jnp.where(weights > 0, found.slopes / weights, 0)
    return jnp.concatenate([weights[None, :] * columns, r[None, :]]), found.roots, aux
