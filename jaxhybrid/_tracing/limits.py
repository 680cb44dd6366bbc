"""From the caller's `lower` and `upper` to one limit for each unknown."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._arrays import floats_of, on_numpy, xp
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._util.checks import has_room
from jaxhybrid._util.trees import has_tracer, is_array, is_local, is_number, is_series


class Limits(NamedTuple):
    """For each leaf of x, an array that can be broadcast to it."""

    lower: list[Any]
    upper: list[Any]

    def flat(self, layout: Layout, dtype: Any) -> tuple[Array, Array]:
        """As given, and so with their derivatives."""
        lower, upper = (layout.ravel(list(map(xp.broadcast_to, side, layout.shapes)), dtype) for side in self)
        return lower, upper

    def rounded(self, layout: Layout) -> "Limits":
        """In the dtypes of the leaves, so that rounding x to those cannot carry it out of the box."""
        with jax.numpy_dtype_promotion("standard"):  # it compares two precisions
            pairs = [_in_dtype(*leaf) for leaf in zip(*self, layout.dtypes, strict=True)]
        return Limits([lower for lower, _ in pairs], [upper for _, upper in pairs])


def limits_of(layout: Layout, lower: Any, upper: Any) -> Limits | None:
    """Each is None, a number, a pytree like x or a prefix of one. What this process can read is checked."""
    if lower is None and upper is None:
        return None
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in layout.dtypes):
        raise TypeError("`lower` and `upper` need real unknowns. Pass the real and imaginary parts as two leaves.")
    limits = Limits([], [])
    sides = per_leaf(layout, lower, "lower", -np.inf), per_leaf(layout, upper, "upper", np.inf)
    for (low, low_name), (high, high_name) in zip(*sides, strict=True):
        if is_local(low) and is_local(high):
            refuse_empty(np.asarray(low), np.asarray(high), functools.partial(_in_words, low_name, high_name))
            if _needs_rounding(low) or _needs_rounding(high):
                with on_numpy():
                    low, high = _inwards(np.asarray(low, float), np.asarray(high, float), jnp.result_type(float))
        limits.lower.append(low)
        limits.upper.append(high)
    return limits


def _needs_rounding(limit: Any) -> bool:
    """JAX may lack NumPy's float64, and XLA takes a subnormal number for zero."""
    if isinstance(limit, np.ndarray):
        return True
    magnitudes = np.abs(np.asarray(limit, float))
    return bool(np.any((magnitudes > 0) & (magnitudes < floats_of(jnp.result_type(limit, 1.0)).tiny)))


def per_leaf(layout: Layout, tree: Any, name: str, no_limit: float) -> list[tuple[Any, str]]:
    """For each leaf of x its share of `tree`, and what the caller would call that. None stands for `no_limit`."""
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
                f"It is {limit!r}. Write None for a part that has none."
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
    if is_local(array):
        refuse_nan(np.asarray(array, float), where)
    return array


def refuse_nan(limit: np.ndarray, name: str) -> None:
    if np.isnan(limit).any():
        raise ValueError(f"`{name}` holds NaN. Write None or an infinity for a side that is open.")


def refuse_empty(low: np.ndarray, high: np.ndarray, in_words: Callable[[float, float, str], str]) -> None:
    """`in_words` names two bounds and their index as the caller would."""
    low, high = np.broadcast_arrays(low.astype(float), high.astype(float))
    if (empty := ~has_room(low, high)).any():
        index = np.unravel_index(np.argmax(empty), empty.shape)
        raise ValueError(
            f"No finite number lies between {in_words(low[index], high[index], ', '.join(map(str, index)))}."
        )


def _in_words(low_name: str, high_name: str, low: float, high: float, index: str) -> str:
    return f"`{low_name}`, {low:g}, and `{high_name}`, {high:g}" + (f" at index {index}" if index else "")


def _in_dtype(low: Any, high: Any, dtype: Any) -> tuple[Any, Any]:
    low, high = xp.broadcast_arrays(low, high)
    if all(jnp.promote_types(side.dtype, dtype) == dtype for side in (low, high)):
        return low.astype(dtype), high.astype(dtype)
    return _inwards(low, high, dtype)


def _inwards(low: Any, high: Any, dtype: Any) -> tuple[Any, Any]:
    """The widest interval of this dtype's normal numbers inside [low, high]; if there is none, the nearest number."""
    low, high = xp.broadcast_arrays(low, high)
    infinity = xp.asarray(np.inf, dtype)
    tiny = xp.asarray(floats_of(dtype).tiny, dtype)
    first, last = (xp.rounded(side, dtype) for side in (low, high))
    first, last = (xp.where(abs(side) < tiny, 0, side) for side in (first, last))
    above = xp.where(first < low, xp.where(first == 0, tiny, xp.nextafter(first, infinity)), first)
    below = xp.where(last > high, xp.where(last == 0, -tiny, xp.nextafter(last, -infinity)), last)
    between_floats = (above > below) & (low <= high)
    return xp.where(between_floats, first, above), xp.where(between_floats, first, below)
