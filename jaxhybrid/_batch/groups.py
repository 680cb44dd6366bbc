"""`vmap` within a limit on memory: a group of lanes at a time."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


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
