"""From the caller's `lower` and `upper` to one limit for each unknown."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._arrays import floats_of, on_numpy, xp
from jaxhybrid._tracing.fixed import as_mask
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.prefixes import Share, as_numbers, check_fits
from jaxhybrid._util.checks import has_room
from jaxhybrid._util.trees import is_local


class Limits(NamedTuple):
    """For each leaf of x, an array that can be broadcast to it."""

    lower: list[Any]
    upper: list[Any]

    def differ_by_lane(self, layout: Layout) -> bool:
        return any(limit.ndim > len(shape) for side in self for limit, shape in zip(side, layout.shapes, strict=True))

    def for_each_lane(self, layout: Layout, lanes: int) -> "Limits":
        """Each with a leading axis of this size, before as many axes as its leaf has."""

        def repeated(limit: Any, shape: tuple[int, ...]) -> Any:
            own_shape = ((1,) * (len(shape) + 1) + limit.shape)[-len(shape) - 1 :][1:]
            return (np if isinstance(limit, np.ndarray) else jnp).broadcast_to(limit, (lanes, *own_shape))

        return Limits(*(list(map(repeated, side, layout.shapes)) for side in self))

    def flat(self, layout: Layout, dtype: Any, lanes: int | None = None) -> tuple[Array, Array]:
        """As given, and so with their derivatives. With `lanes`, they have a row for each."""
        shapes = [shape if lanes is None else (lanes, *shape) for shape in layout.shapes]
        lower, upper = (layout.ravel(list(map(xp.broadcast_to, side, shapes)), dtype, lanes) for side in self)
        return lower, upper

    def rounded(self, layout: Layout) -> "Limits":
        """In the dtypes of the leaves, so that rounding x to those cannot carry it out of the box."""
        with jax.numpy_dtype_promotion("standard"):  # it compares two precisions
            pairs = [_in_dtype(*leaf) for leaf in zip(*self, layout.dtypes, strict=True)]
        return Limits([lower for lower, _ in pairs], [upper for _, upper in pairs])


def limits_of(layout: Layout, lower: Any, upper: Any, lanes: int | None = None) -> Limits | None:
    """Each is None, a number, a pytree like x or a prefix of one. What this process can read is checked.

    In a batch, a limit with one more axis than its leaf has a row for each of the `lanes`.
    """
    if lower is None and upper is None:
        return None
    _refuse_complex(layout, "`lower` and `upper` need")
    limits = Limits([], [])
    sides = per_leaf(layout, lower, "lower", -np.inf, lanes), per_leaf(layout, upper, "upper", np.inf, lanes)
    for (low, low_name), (high, high_name) in zip(*sides, strict=True):
        if is_local(low) and is_local(high):
            refuse_empty(np.asarray(low), np.asarray(high), functools.partial(_in_words, low_name, high_name))
            if _needs_rounding(low) or _needs_rounding(high):
                with on_numpy():
                    low, high = _inwards(np.asarray(low, float), np.asarray(high, float), jnp.result_type(float))
        limits.lower.append(low)
        limits.upper.append(high)
    return limits


def with_fixed_entries(
    limits: Limits | None, layout: Layout, fixed: Any, starts: Sequence[Any], lanes: int | None = None
) -> Limits | None:
    """With both limits at its start for each entry that is `fixed`. In a batch, the `starts` are those of all lanes."""
    shares = [] if fixed is None else layout.shares(fixed, "fixed")
    masks = list(map(as_mask, shares))
    if all(mask is None for mask in masks):
        return limits
    _refuse_complex(layout, "To fix single entries, `fixed` needs")
    lower, upper = map(list, limits or ([np.asarray(side)] * len(masks) for side in (-np.inf, np.inf)))
    for i, mask in enumerate(masks):
        if mask is not None:
            check_fits(mask, layout.shapes[i], shares[i].name, lanes)
            lower[i] = _where(mask, starts[i], lower[i])
            upper[i] = _where(mask, starts[i], upper[i])
    return Limits(lower, upper)


def _where(mask: Any, start: Any, limit: Any) -> Any:
    if all(map(is_local, (mask, start, limit))):  # JAX would compile a program for it
        return np.where(mask, start, limit).astype(jnp.result_type(float))
    return jnp.where(jnp.broadcast_to(mask, start.shape), start, jnp.broadcast_to(limit, start.shape))


def _refuse_complex(layout: Layout, who_needs: str) -> None:
    if any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in layout.dtypes):
        raise TypeError(f"{who_needs} real unknowns. Pass the real and imaginary parts as two leaves.")


def _needs_rounding(limit: Any) -> bool:
    """JAX may lack NumPy's float64, and XLA takes a subnormal number for zero."""
    if isinstance(limit, np.ndarray):
        return True
    magnitudes = np.abs(np.asarray(limit, float))
    return bool(np.any((magnitudes > 0) & (magnitudes < floats_of(jnp.result_type(limit, 1.0)).tiny)))


def per_leaf(layout: Layout, tree: Any, name: str, default: float, lanes: int | None = None) -> list[Share]:
    """For each leaf of unknowns its share of `tree`, as numbers that fit it. `default` stands for None."""
    found = []
    for (value, where), shape in zip(layout.shares(tree, name), layout.shapes, strict=True):
        array = as_numbers(value, where, default)
        check_fits(array, shape, where, lanes)
        if is_local(array):
            refuse_nan(np.asarray(array, float), where)
        found.append(Share(array, where))
    return found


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
