"""Keywords that say something of each leaf of x: as a pytree like x, a prefix of one, or some of its parts by name."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhybrid._util.trees import has_tracer, is_array, is_number, is_series


class Share(NamedTuple):
    """What a keyword says of one leaf."""

    value: Any  # None if it says nothing
    name: str  # what the caller would call that, such as lower['rate']


def shares(treedef: Any, tree: Any, name: str, skipped: frozenset[int] = frozenset()) -> list[Share]:
    """For each leaf of `treedef`, except those at the `skipped` positions."""

    def spread(given: Any, node: Any, where: str) -> list[Share]:
        positions = [i for i in jax.tree.leaves(node) if i not in skipped]
        if not positions:
            return []
        if isinstance(node, int) or given is None or jax.tree_util.all_leaves([given]):
            return [Share(given, where)] * len(positions)
        children, one_level = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        paths = [path for path, _ in children]
        parts = _by_name(given, paths, where) if _names_parts(given, paths) else _by_place(given, one_level, where)
        names = [where + jax.tree_util.keystr(path) for path in paths]
        found = map(spread, parts, (child for _, child in children), names)
        return [share for leaves in found for share in leaves]

    return spread(tree, treedef.unflatten(range(treedef.num_leaves)), name)


def _names_parts(given: Any, paths: list[Any]) -> bool:
    """Whether this is a dict for a part of x that has keys or fields."""
    named = jax.tree_util.DictKey | jax.tree_util.GetAttrKey
    return isinstance(given, Mapping) and all(isinstance(key, named) for (key,) in paths)


def _by_name(given: Mapping[Any, Any], paths: list[Any], where: str) -> list[Any]:
    keys = [key.key if isinstance(key, jax.tree_util.DictKey) else key.name for (key,) in paths]
    for key in given:
        if key not in keys:
            raise ValueError(f"`{where}` has the key {key!r}, which that part of x lacks. Its keys are {keys}.")
    return [given.get(key) for key in keys]


def _by_place(given: Any, one_level: Any, where: str) -> list[Any]:
    try:
        return one_level.flatten_up_to(given)
    except ValueError:
        raise ValueError(
            f"`{where}` must be a single value, None, or a pytree like that part of x, which is {one_level}. "
            f"It is {given!r}. Write None for a part that has none."
        ) from None


def as_numbers(value: Any, name: str, default: float) -> Any:
    """A share as an array of real numbers. `default` stands for None."""
    if value is None:
        return np.asarray(default)
    if type(value) in (list, tuple):
        rows = [as_numbers(row, name, default) for row in value]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"`{name}` has rows of different lengths.")
        return jnp.stack(rows) if has_tracer(rows) else np.array(rows, float)
    if is_number(value) and isinstance(value, numbers.Real) and not is_array(value):
        # A Python number means what it does in JAX, so that `x == limit` holds on the bound; but never zero by mistake.
        with np.errstate(over="ignore"):
            nearest = float(np.asarray(value, jnp.result_type(float)))
        return np.asarray(nearest if 0 < abs(nearest) < np.inf else float(value))
    value = np.asarray(value) if is_series(value) else value
    if not is_array(value) or not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise TypeError(f"`{name}` must hold real numbers or None, not {value!r}.")
    return value if has_tracer(value) or isinstance(value, jax.Array) else np.array(value, float)


def check_fits(array: Any, shape: tuple[int, ...], name: str, lanes: int | None = None) -> None:
    """It must broadcast to a leaf of this shape. In a batch, one more axis in front counts the `lanes`."""
    whole = (lanes, *shape) if lanes is not None and array.ndim > len(shape) else shape
    if array.ndim > len(whole) or any(a not in (1, b) for a, b in zip(array.shape[::-1], whole[::-1], strict=False)):
        advice = (
            "" if lanes is None else f" To give each of the {lanes} lanes its own, use the shape {(lanes, *shape)}."
        )
        raise ValueError(
            f"`{name}` has the shape {array.shape}, which does not fit unknowns of the shape {shape}.{advice}"
        )
