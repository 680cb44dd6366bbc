"""Spreading a batch over devices, with `shard_map`."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._batch.batch import Batch
from jaxhybrid._drivers.loop import Inputs
from jaxhybrid._util.trees import is_key


class Spread(NamedTuple):
    """A mesh, and those of its axes that share out the lanes. Along the others, devices share the work of one lane."""

    mesh: Any
    axes: tuple[Any, ...]


def spread_of(mesh: jax.sharding.Mesh | None, per_lane: list[Any], shared: Any) -> Spread | None:
    """Over the given mesh, or else over the one that the lanes' own arrays are sharded on.

    The lanes take every axis that the `shared` data leaves free. If there is none, each device gets all of that data.
    """
    if mesh is None:
        meshes = (sharding.mesh for leaf in per_lane for sharding in _shardings(leaf))
        mesh = next((mesh for mesh in meshes if mesh.size > 1 and not mesh.manual_axes), None)
    if mesh is None:
        return None
    specs = [s.spec for leaf in jax.tree.leaves(shared) for s in _shardings(leaf) if s.mesh.shape == mesh.shape]
    taken = set(jax.tree.leaves([tuple(spec) for spec in specs]))
    return Spread(mesh, tuple(axis for axis in mesh.axis_names if axis not in taken) or mesh.axis_names)


def _shardings(leaf: Any) -> list[Any]:
    """That of its place, which a traced array does not show; and that of its type."""
    if not isinstance(leaf, jax.Array):
        return []
    place = None if isinstance(leaf, jax.core.Tracer) else leaf.sharding
    return [sharding for sharding in (place, jax.typeof(leaf).sharding) if isinstance(sharding, jax.NamedSharding)]


def on_one_of(spread: Spread | None) -> Any:
    """The context of `shard_map`'s body. A program traced outside it cannot run inside it."""
    if spread is None:
        return contextlib.nullcontext()
    manual = dict.fromkeys(spread.axes, jax.sharding.AxisType.Manual)
    return jax.sharding.use_abstract_mesh(spread.mesh.abstract_mesh.update_axis_types(manual))


def seen_inside(spread: Spread | None, tree: Any) -> tuple[Any, dict[int, Any]]:
    """`tree` with a stand-in for each explicitly sharded array, as a lane sees it; and the arrays by those `id`s."""
    arrays: dict[int, Any] = {}
    if spread is None:
        return tree, arrays

    def stand_in(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or not any(spec := jax.typeof(leaf).sharding.spec):
            return leaf
        inside = jax.P() if spread.axes == spread.mesh.axis_names else spec
        with on_one_of(spread):
            sharding = jax.NamedSharding(jax.sharding.get_abstract_mesh(), inside)
        seen = jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding)
        arrays[id(seen)] = leaf
        return seen

    return jax.tree.map(stand_in, tree), arrays


def over_mesh(batch: Batch, spread: Spread, solve: Callable[..., Any], inputs: Inputs, clock: Any) -> Any:
    """`solve` on each device's share of the lanes. It returns what all devices agree on, and its own runs."""
    mesh, axes = spread
    lanes, split, whole = len(inputs.start[0]), jax.P(axes), jax.P()
    extra = -lanes % share_count(spread)
    explicit = tuple(axis for axis in axes if axis in mesh.explicit_axes)

    def placed(spec: jax.P, tree: Any) -> Any:
        """Only explicit axes need to be told; the compiler sees to the others."""
        sharding = jax.NamedSharding(mesh.abstract_mesh, jax.P(explicit) if spec else whole)
        return jax.reshard(tree, sharding) if explicit else tree

    def shared_out(spec: jax.P, tree: Any) -> Any:
        if spec and extra:  # the last lane is run again as padding
            tree = jax.tree.map(lambda a: jnp.concatenate([a, *[a[-1:]] * extra]), placed(whole, tree))
        return placed(spec, tree) if spec or axes == mesh.axis_names else tree

    params = [split if per_lane else whole for per_lane in batch.per_lane]
    limits = split if batch.own_limits else whole
    specs = Inputs(start=split, params=params, solver=whole, hess_inv0=whole, limits=limits, hops=whole)  # type: ignore[arg-type]
    on_devices = jax.shard_map(
        solve, mesh=mesh, axis_names=set(axes), in_specs=(specs, whole), out_specs=(whole, split), check_vma=False
    )
    best, runs = on_devices(jax.tree.map(shared_out, specs, inputs), placed(whole, clock))
    return best, jax.tree.map(lambda a: a[:lanes], placed(whole, runs)) if extra else runs


def share_count(spread: Spread | None) -> int:
    """Into how many shares the lanes are divided."""
    return 1 if spread is None else math.prod(spread.mesh.shape[axis] for axis in spread.axes)


def from_every_device(leaf: Array, axes: tuple[Any, ...]) -> Array:
    """`lax.all_gather`, which cannot lower random keys."""
    if not is_key(leaf):
        return lax.all_gather(leaf, axes)
    return jax.random.wrap_key_data(lax.all_gather(jax.random.key_data(leaf), axes), impl=jax.random.key_impl(leaf))
