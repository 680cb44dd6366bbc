"""Where a run's arrays live, and keeping the solver's constants on the mesh of its vectors.

JAX types an array by how it is spread over devices, and a constant starts with no such type. Loops and branches
need both to agree. On one device these functions add nothing to a program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._util.trees import Tree, is_local, setting
from jaxhybrid._util.unofficial import varying_axes


def is_on_cpu(arrays: Any) -> bool:
    """Whether work on these arrays runs on a CPU. It follows those that were put on a device; a tracer shows none."""
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed:
            return next(iter(leaf.devices())).platform == "cpu"
    default = setting("jax_default_device") or jax.default_backend()  # a device, or the name of a platform
    return getattr(default, "platform", default) == "cpu"


def is_on_one_device(arrays: Any) -> bool:
    """Of arrays that are not traced."""
    return all(len(leaf.devices()) == 1 for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array))


def spans_processes(arrays: Any) -> bool:
    """Whether other processes take part in work on these arrays, and must make the same calls in turn."""
    leaves = [leaf for leaf in jax.tree.leaves(arrays) if isinstance(leaf, jax.Array)]
    return any(not isinstance(leaf, jax.core.Tracer) and not leaf.is_fully_addressable for leaf in leaves)


def everywhere(tree: Tree) -> Tree:
    """`tree`, with all of each array in each process. Where that takes an exchange, every process must call this."""

    def whole(leaf: Any) -> Any:
        if is_local(leaf) or isinstance(leaf, jax.core.Tracer):
            return leaf
        return jax.device_put(leaf, jax.NamedSharding(leaf.sharding.mesh, jax.P()))

    return jax.tree.map(whole, tree)


def zeros_like(x: Array) -> Array:
    """Zeros that are sharded as x is. `jnp.zeros_like` drops an explicit sharding unless a mesh is set."""
    return jnp.zeros_like(x) if jax.typeof(x).sharding.mesh.empty else jnp.where(False, x, 0)


def is_split(arrays: Any) -> bool:
    """Whether the type of any of these arrays says that each device holds only a part of it."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arrays))
    return any(s.mesh.shape[axis] > 1 for s in shardings for axis in jax.tree.leaves(tuple(s.spec)))


def gathered(v: Array) -> Array:
    """A vector that is whole on each device."""
    sharding = jax.typeof(v).sharding
    return v if sharding.spec[0] is None else jax.reshard(v, sharding.update(spec=jax.P(None)))


def placed_like(like: Any, tree: Tree) -> Tree:
    """`tree` on the current mesh, and typed as differing between the same devices as `like`."""
    axes, explicit = varying_axes(like), jax.sharding.get_abstract_mesh().explicit_axes

    def place(leaf: Array) -> Array:
        if explicit and jax.typeof(leaf).sharding.mesh.empty:
            leaf = jax.reshard(leaf, jax.P())
        return lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying") if axes else leaf

    return jax.tree.map(place, tree) if axes or explicit else tree


def cond(condition: Array, if_true: Callable[[Tree], Tree], if_false: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`lax.cond` for branches that may put constants into `tree`."""
    branches = (lambda tree, branch=branch: placed_like(condition, branch(tree)) for branch in (if_true, if_false))
    return lax.cond(condition, *branches, placed_like(condition, tree))
