"""Moving arrays between JAX and NumPy, which compiles nothing."""

from typing import Any

import jax
import numpy as np

from jaxhybrid._util.trees import Tree, is_key
from jaxhybrid._util.unofficial import value_beneath


def on_host(tree: Tree) -> Tree:
    """With NumPy's arrays and scalars in the place of JAX's. The arrays are read-only, since the caller holds them.

    Random keys stay as they are.
    """

    def read_only(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array | np.ndarray) or is_key(leaf):
            return leaf
        view = np.asarray(leaf)[()]
        if isinstance(view, np.ndarray):
            view.flags.writeable = False
        return view

    return jax.tree.map(read_only, tree)


def on_device_of(arguments: Any, tree: Tree) -> Tree:
    """As JAX arrays, where `jit` would put the results for these arguments; if those span devices, free to move."""
    placed = (leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array) and leaf.committed)
    sharding = next((leaf.sharding for leaf in placed), None)
    leaves, treedef = jax.tree.flatten(tree)
    moving = [i for i, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array | jax.Ref)]
    device = next(iter(sharding.device_set)) if sharding is not None and sharding.num_devices == 1 else None
    for i, leaf in zip(moving, jax.device_put([leaves[i] for i in moving], device), strict=True):
        leaves[i] = leaf
    return jax.tree.unflatten(treedef, leaves)


def values_of(tree: Tree) -> Tree | None:
    """The values beneath an eager `grad` or `jvp`. None if there are none to be had, as under `jit` or `vmap`."""
    leaves, treedef = jax.tree.flatten(tree)
    values = [value_beneath(leaf) if isinstance(leaf, jax.core.Tracer) else leaf for leaf in leaves]
    return None if any(value is None for value in values) else jax.tree.unflatten(treedef, values)
