"""From the caller's `lower` and `upper` to one limit for each unknown."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._tracing.layout import Layout
from jaxhybrid._util.algebra import computed_once
from jaxhybrid._util.trees import has_tracer, is_array, is_number, is_series


class Limits(NamedTuple):
    """For each leaf of x, an array that can be broadcast to it."""

    lower: list[Any]
    upper: list[Any]

    def flat(self, layout: Layout, dtype: Any) -> tuple[Array, Array]:
        """As given, and so with their derivatives."""
        lower, upper = (layout.ravel(list(map(jnp.broadcast_to, side, layout.shapes)), dtype) for side in self)
        return lower, upper

    def rounded(self, layout: Layout) -> "Limits":
        """In the dtypes of the leaves, so that rounding x to those cannot carry it out of the box."""
        pairs = [_inwards(jnp, *leaf) for leaf in zip(*self, layout.dtypes, strict=True)]
        return Limits([lower for lower, _ in pairs], [upper for _, upper in pairs])


def limits_of(layout: Layout, lower: Any, upper: Any) -> Limits | None:
    """Each is None, a number, a pytree like x or a prefix of one. What is not traced is checked."""
    if lower is None and upper is None:
        return None
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in layout.dtypes):
        raise TypeError("`lower` and `upper` need real unknowns. Pass the real and imaginary parts as two leaves.")
    limits = Limits([], [])
    sides = _per_leaf(layout, lower, "lower", -np.inf), _per_leaf(layout, upper, "upper", np.inf)
    for (low, low_name), (high, high_name) in zip(*sides, strict=True):
        if not has_tracer((low, high)):
            _refuse_crossing(np.asarray(low), low_name, np.asarray(high), high_name)
        if isinstance(low, np.ndarray) and isinstance(high, np.ndarray):  # JAX may lack their float64
            with np.errstate(over="ignore"):
                low, high = _inwards(np, low, high, jnp.result_type(float))
        limits.lower.append(low)
        limits.upper.append(high)
    return limits


def _per_leaf(layout: Layout, tree: Any, name: str, no_limit: float) -> list[tuple[Any, str]]:
    """For each leaf of x its limit, and what the caller would call that."""
    carried = dict(layout.carried)
    shapes = dict(zip((i for i in range(layout.treedef.num_leaves) if i not in carried), layout.shapes, strict=True))

    def spread(limit: Any, node: Any, where: str) -> list[tuple[Any, str]]:
        positions = [i for i in jax.tree.leaves(node) if i in shapes]
        if not positions:
            return []
        if isinstance(node, int) or jax.tree_util.all_leaves([limit]) or limit is None:
            array = _as_array(limit, where, no_limit)
            return [(_fitting(array, shapes[i], where), where) for i in positions]
        children, one_level = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
        try:
            parts = one_level.flatten_up_to(limit)  # type: ignore[attr-defined]
        except ValueError:
            raise ValueError(
                f"`{where}` must be a number, None, or a pytree like that part of x, which is {one_level}. "
                f"It is {limit!r}. Write None for a part that has no bound."
            ) from None
        paths = [where + jax.tree_util.keystr(path) for path, _ in children]
        found = map(spread, parts, (child for _, child in children), paths)
        return [leaf for leaves in found for leaf in leaves]

    return spread(tree, layout.treedef.unflatten(range(layout.treedef.num_leaves)), name)


def _as_array(limit: Any, where: str, no_limit: float) -> Any:
    if limit is None:
        return np.asarray(no_limit)
    if type(limit) in (list, tuple):
        rows = [_as_array(row, where, no_limit) for row in limit]
        if len({row.shape for row in rows}) > 1:
            raise ValueError(f"`{where}` has rows of different lengths.")
        return jnp.stack(rows) if has_tracer(rows) else np.array(rows, float)
    if is_number(limit) and isinstance(limit, numbers.Real) and not is_array(limit):
        # A Python number means what it does in JAX, so that `x == limit` holds on the bound; but never zero by mistake.
        with np.errstate(over="ignore"):
            nearest = float(np.asarray(limit, jnp.result_type(float)))
        return np.asarray(nearest if 0 < abs(nearest) < np.inf else float(limit))
    limit = np.asarray(limit) if is_series(limit) else limit
    if not (
        is_array(limit) and (jnp.issubdtype(limit.dtype, jnp.floating) or jnp.issubdtype(limit.dtype, jnp.integer))
    ):
        raise TypeError(f"`{where}` must hold real numbers or None, not {limit!r}.")
    return limit if has_tracer(limit) or isinstance(limit, jax.Array) else np.array(limit, float)


def _fitting(array: Any, shape: tuple[int, ...], where: str) -> Any:
    if array.ndim > len(shape) or any(a not in (1, b) for a, b in zip(array.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(f"`{where}` has the shape {array.shape}, which does not fit unknowns of the shape {shape}.")
    if not has_tracer(array) and (np.isnan(np.asarray(array, float))).any():
        raise ValueError(f"`{where}` holds NaN. Write None or an infinity for a side that is open.")
    return array


def _refuse_crossing(low: np.ndarray, low_name: str, high: np.ndarray, high_name: str) -> None:
    low, high = np.broadcast_arrays(low.astype(float), high.astype(float))
    if (empty := (low > high) | (low == np.inf) | (high == -np.inf)).any():
        index = np.unravel_index(np.argmax(empty), empty.shape)
        at = f" at index {', '.join(map(str, index))}" if index else ""
        raise ValueError(
            f"No finite number lies between `{low_name}`, {low[index]:g}, and `{high_name}`, {high[index]:g}{at}."
        )


def _inwards(xp: Any, low: Any, high: Any, dtype: Any) -> tuple[Any, Any]:
    """The widest interval of this dtype inside [low, high]; if there is none, the number nearest to it."""
    low, high = xp.broadcast_arrays(low, high)
    nearest = low.astype(dtype), high.astype(dtype)
    if all(jnp.promote_types(side.dtype, dtype) == dtype for side in (low, high)):
        return nearest
    first, last = nearest if xp is np else computed_once(nearest)  # else XLA may skip the rounding
    infinity, tiny = xp.asarray(np.inf, dtype), xp.asarray(jnp.finfo(dtype).tiny, dtype)  # XLA takes less for zero
    above = xp.where(first < low, xp.where(first == 0, tiny, xp.nextafter(first, infinity)), first)
    below = xp.where(last > high, xp.where(last == 0, -tiny, xp.nextafter(last, -infinity)), last)
    between_floats = (above > below) & (low <= high)
    return xp.where(between_floats, first, above), xp.where(between_floats, first, below)
