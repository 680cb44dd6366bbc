"""The caller's constraints as one vector, and its derivatives."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid._util.trees import is_array, is_number

KINDS = ("zero", "nonnegative")

Functions = dict[str, Callable[..., Any]]  # by their kind


def checked_functions(zero: Any, nonnegative: Any) -> Functions:
    given = {kind: function for kind, function in zip(KINDS, (zero, nonnegative), strict=True) if function is not None}
    for kind, function in given.items():
        if not callable(function):
            raise TypeError(
                f"`{kind}` must be a function of (x, *args), not {function!r}. "
                "For several constraints, let one function return a tuple or a dict of them."
            )
    return given


def checked_values(kind: str, tree: Any) -> Any:
    """What one of the functions has returned, with an array of floats for each leaf."""

    def checked(leaf: Any) -> Array:
        array = jnp.asarray(leaf) if is_array(leaf) or is_number(leaf) else None
        if array is None or not (jnp.issubdtype(array.dtype, jnp.floating) or jnp.issubdtype(array.dtype, jnp.integer)):
            advice = "`x[0] - 1` for `x[0] >= 1`"
            raise TypeError(f"`{kind}` must return real numbers, such as {advice}. It returns {leaf!r}.")
        floats = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
        # A limit of infinity is met like any constant above zero.
        return jnp.where(floats == jnp.inf, 1, floats) if kind == "nonnegative" else floats

    if tree is None:
        raise TypeError(f"`{kind}` returned None. It must return the values of its constraints.")
    return jax.tree.map(checked, tree)


class Form(NamedTuple):
    """How the vector of all constraints is cut into the pytrees that the two functions return."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]
    equalities: int

    @staticmethod
    def of(outputs: tuple[Any, Any]) -> "Form":
        leaves, treedef = jax.tree.flatten(outputs)
        return Form(
            treedef, tuple(leaf.shape for leaf in leaves), sum(leaf.size for leaf in jax.tree.leaves(outputs[0]))
        )

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def by_kind(self, vector: Array) -> dict[str, Any]:
        """`vector` may have leading axes. A kind that was not given is None."""
        leaves = []
        first = 0
        for shape in self.shapes:
            end = first + math.prod(shape)
            leaves.append(vector[..., first:end].reshape((*vector.shape[:-1], *shape)))
            first = end
        return dict(zip(KINDS, self.treedef.unflatten(leaves), strict=True))


def as_vector(by_kind: dict[str, Any], batch_shape: tuple[int, ...] = ()) -> Array:
    """The inverse of `Form.by_kind`."""
    leaves = map(jnp.asarray, jax.tree.leaves([by_kind[kind] for kind in KINDS]))
    return jnp.concatenate([leaf.reshape(*batch_shape, -1) for leaf in leaves if leaf.size], axis=-1)


@dataclasses.dataclass(frozen=True, eq=False)
class Constraints:
    """Programs of the leaves of x and the parameters. A solver gets either the Jacobian, or products with it."""

    value: Any  # the two pytrees, without guards
    evaluated: Any  # the vector, and its Jacobian or None
    transposed: Any  # Jᵀ times weights that are appended to the leaves of x; None if there is a Jacobian

    @functools.cached_property
    def form(self) -> Form:
        return Form.of(self.value.outputs)

    @property
    def programs(self) -> list[Any]:
        return [self.evaluated] if self.transposed is None else [self.evaluated, self.transposed]


def vector_of(value: Callable[..., Any], x: Sequence[Array], params: Sequence[Any]) -> Array:
    return as_vector(dict(zip(KINDS, value(x, params), strict=True)))
