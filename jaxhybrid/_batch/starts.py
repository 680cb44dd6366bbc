"""The batched arguments of `multistart`: its starts, and the lanes' own data."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._arrays.sharding import is_on_one_device
from jaxhybrid._batch.box import Box, refuse_batch
from jaxhybrid._tracing.layout import Layout, as_typed
from jaxhybrid._tracing.rounding import refuse_rounded
from jaxhybrid._util.transfers import on_device_of, on_host
from jaxhybrid._util.trees import is_array, is_traced, setting


def split_starts(starts: Any, fixed: Any = None) -> tuple[Layout, list[Array], int]:
    """The layout of one start, the batched leaves, and their number of lanes. Carried arrays stay batched."""
    starts = as_typed(starts.draw() if isinstance(starts, Box) else starts)
    if type(starts) is list and starts and all(map(is_array, starts)) and len({a.shape for a in starts}) == 1:
        raise ValueError(
            "`starts` is a list of arrays of one shape, which could be several starts or the leaves of one batch. "
            "Write `jnp.stack(starts)` for the first, or `tuple(starts)` for the second."
        )
    layout, leaves = Layout.of(starts, "starts", fixed=fixed)
    if not leaves and fixed is not None:
        raise ValueError("`fixed` leaves no unknown. To evaluate `fun` at each start, use `jax.vmap`.")
    shapes = [*layout.shapes, *(array.shape for array in layout.arrays)]
    sizes = {shape[0] if shape else None for shape in shapes}
    lanes = sizes.pop() if len(sizes) == 1 else None
    if not lanes:
        raise ValueError(
            "The leaves of `starts` need one leading batch axis of equal, positive size, "
            f"but their shapes are {shapes}."
        )
    return dataclasses.replace(layout, shapes=tuple(shape[1:] for shape in layout.shapes)), leaves, lanes


def one_lane_of(batch: Array) -> Any:
    """What the objective is traced with: the type of a lane. Under `jax.disable_jit()` it runs, and needs a value."""
    return batch[0] if setting("jax_disable_jit") else jax.ShapeDtypeStruct(batch.shape[1:], batch.dtype)


def split_args(args: tuple[Any, ...], args_axes: Any, lanes: int, what: str = "starts") -> tuple[Any, dict[int, Array]]:
    """`args` as one lane sees them; and, by the `id` of its stand-in there, each batched leaf with its lanes first."""
    batched = {}
    paths = {id(leaf): path for path, leaf in jax.tree.leaves_with_path(args)}

    def stand_in(axis: int, leaf: Any) -> Any:
        if leaf.shape[axis] != lanes:
            raise ValueError(
                f"`args_axes` marks axis {axis} of an argument of shape {leaf.shape}, but there are {lanes} {what}."
            )
        refuse_rounded("args" + jax.tree_util.keystr(paths[id(leaf)]), leaf)
        if isinstance(leaf, np.ndarray):  # a copy, since the caller may refill it while the solve runs
            leaf = jax.device_put(np.moveaxis(leaf, axis, 0).copy())
        elif axis:
            leaf = jnp.moveaxis(leaf, axis, 0)
        one = one_lane_of(leaf)
        batched[id(one)] = leaf
        return one

    return _map_marked(stand_in, args, args_axes), batched


def split_carried(layout: Layout, lanes: int) -> tuple[Layout, Layout, dict[int, Array]]:
    """The layout with carried arrays for every lane; and as `split_args` gives `args`, for one lane."""
    every = [array if len(array) == lanes else jnp.repeat(array, lanes, axis=0) for array in layout.arrays]
    one, batched = split_args(tuple(every), 0, lanes)
    return layout.holding(every), layout.holding(one), batched


def lanes_of_limits(layout: Layout, keywords: Mapping[str, Any]) -> int:
    """The most rows that `lower`, `upper` or `fixed` have for a leaf. Those are along an axis that the leaf lacks."""
    rows = [1]
    for name in ("lower", "upper", "fixed"):
        for (value, _), shape in zip(layout.shares(keywords.get(name), name), layout.shapes, strict=True):
            if np.ndim(value) > len(shape):
                rows.append(len(value))
    return max(rows)


def share_one_start(
    leaves: list[Array], args: tuple[Any, ...], args_axes: Any, otherwise: int = 1
) -> tuple[list[Array], int]:
    """The leaves of a single start, repeated for each data set in `args` or `otherwise` times; and that number."""
    sizes = set()

    def note_size(axis: int, leaf: Any) -> Any:
        sizes.add(leaf.shape[axis])
        return leaf

    _map_marked(note_size, args, args_axes)
    if len(sizes) > 1 or 0 in sizes:
        raise ValueError(f"The axes that `args_axes` marks need one positive size, but have {sorted(sizes)}.")
    lanes = max(sizes, default=otherwise)
    refuse_batch(
        lanes // jax.device_count(),
        sum(leaf.size * leaf.dtype.itemsize for leaf in leaves),
        f"A batch of {lanes:,} runs",
    )
    if is_traced(leaves) or not is_on_one_device(leaves):
        return [jnp.broadcast_to(leaf, (lanes, *leaf.shape[1:])) for leaf in leaves], lanes
    repeated: Any = [np.repeat(leaf, lanes, axis=0) for leaf in on_host(leaves)]  # JAX would compile a program for it
    return on_device_of(leaves, repeated), lanes


def _map_marked(function: Callable[[int, Any], Any], args: tuple[Any, ...], args_axes: Any) -> Any:
    """`args`, with `function(axis, leaf)` in the place of each leaf that `args_axes` marks."""
    # `args_axes` follows `args` as the caller wrote them, with or without the tuple around a single one.
    listed = isinstance(args_axes, list | tuple) and type(args_axes) in (list, tuple) and len(args_axes) == len(args)
    prefix = (
        tuple(args_axes) if listed else (args_axes,) * len(args) if isinstance(args_axes, int | None) else (args_axes,)
    )

    def checked(axis: Any, leaf: Any) -> Any:
        if not isinstance(axis, int) or isinstance(axis, bool):
            raise TypeError(f"`args_axes` must hold integers or None, not {axis!r}.")
        if not (is_array(leaf) and -leaf.ndim <= axis < leaf.ndim):
            raise ValueError(
                f"`args_axes` marks axis {axis} of an argument of shape {np.shape(leaf)}, "
                "which is not an array with that axis. Mark it None to share it."
            )
        return function(axis, leaf)

    try:
        jax.tree.map(lambda axis, part: None, prefix, args, is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(f"`args_axes` must match `args` as `vmap`'s `in_axes` does: {error}") from None
    return jax.tree.map(
        lambda axis, part: part if axis is None else jax.tree.map(lambda leaf: checked(axis, leaf), part),
        prefix,
        args,
        is_leaf=lambda axis: axis is None,
    )
