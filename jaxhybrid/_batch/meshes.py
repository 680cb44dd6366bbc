"""Spreading a batch over devices, with `shard_map`."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxhybrid._batch.schedules import Batch
from jaxhybrid._drivers.loop import Inputs


def mesh_of(leaves: list[Any]) -> Any:
    shardings = [getattr(leaf, "sharding", None) for leaf in leaves if not isinstance(leaf, jax.core.Tracer)]
    meshes = [s.mesh for s in shardings if isinstance(s, jax.NamedSharding)]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in leaves]
    return next((mesh for mesh in meshes if mesh.size > 1 and not mesh.manual_axes), None)


def on_one_of(mesh: jax.sharding.Mesh | None) -> Any:
    """The context of `shard_map`'s body. A program traced outside it cannot run inside it."""
    if mesh is None:
        return contextlib.nullcontext()
    manual = dict.fromkeys(mesh.axis_names, jax.sharding.AxisType.Manual)
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update_axis_types(manual))


def over_mesh(batch: Batch, mesh: jax.sharding.Mesh, solve: Callable[[Inputs], Any], inputs: Inputs) -> Any:
    """`solve` on each device's share of the lanes. It returns what all devices agree on, and its own runs."""
    lanes, split, whole = len(inputs.start[0]), jax.P(mesh.axis_names), jax.P()
    extra = -lanes % mesh.size

    def placed(spec: jax.P, tree: Any) -> Any:
        """Only explicit axes need to be told; the compiler sees to the others."""
        explicit = jax.NamedSharding(mesh.abstract_mesh, jax.P(mesh.explicit_axes) if spec else whole)
        return jax.reshard(tree, explicit) if mesh.explicit_axes else tree

    def shared_out(spec: jax.P, tree: Any) -> Any:
        if spec and extra:  # the last lane is run again as padding
            tree = jax.tree.map(lambda a: jnp.concatenate([a, *[a[-1:]] * extra]), placed(whole, tree))
        return placed(spec, tree)

    specs = Inputs(split, [split if per_lane else whole for per_lane in batch.per_lane], whole, whole, whole)  # type: ignore[arg-type]
    on_devices = jax.shard_map(solve, mesh=mesh, in_specs=(specs,), out_specs=(whole, split), check_vma=False)
    best, runs = on_devices(jax.tree.map(shared_out, specs, inputs))
    return best, jax.tree.map(lambda a: a[:lanes], placed(whole, runs)) if extra else runs
