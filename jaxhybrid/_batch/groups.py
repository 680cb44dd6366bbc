"""`vmap` within a limit on memory: a group of lanes at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxhybrid._util.trees import same_precision


def in_groups(function: Callable[[Any], Any], batch: Any, most: int) -> Any:
    """`jax.vmap(function)(batch)`, on at most `most` lanes at once.

    The groups are equal, and the last lane fills them up. `lax.map` would compile the function again for a remainder.
    """
    if most == 1:
        return lax.map(function, batch)
    lanes = len(jax.tree.leaves(batch)[0])
    if lanes <= most:
        return jax.vmap(function)(batch)
    groups = math.ceil(lanes / most)
    size = math.ceil(lanes / groups)
    rows = jnp.minimum(jnp.arange(groups * size), lanes - 1).reshape(groups, size)

    def joined(result: Array) -> Array:
        return result.reshape(groups * size, *result.shape[2:])[:lanes]

    grouped = jax.tree.map(lambda leaf: leaf[rows], batch)
    return jax.tree.map(joined, lax.map(jax.vmap(function), grouped))


def only_for_derivatives(function: Callable[..., Any], arguments: tuple[Any, ...], value: Any) -> Any:
    """`function(*arguments)`, which is known to be `value`. It runs only if it is differentiated."""
    leaves, treedef = jax.tree.flatten(arguments)

    @jax.custom_jvp
    def known(leaves: list[Any], value: Any) -> Any:
        return value

    @functools.partial(known.defjvp, symbolic_zeros=True)
    @same_precision
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        leaves, value = primals
        along = {i: tangent for i, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)}

        def of_varying(varying: dict[int, Any]) -> Any:
            return function(*jax.tree.unflatten(treedef, [varying.get(i, leaf) for i, leaf in enumerate(leaves)]))

        return known(leaves, value), jax.jvp(of_varying, ({i: leaves[i] for i in along},), (along,))[1]

    return known(leaves, value)
