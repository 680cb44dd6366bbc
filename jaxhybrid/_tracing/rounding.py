"""Refusing 64-bit data that would lose their meaning in the 32 bits that JAX has by default."""

import functools
import inspect
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxhybrid._util.trees import is_series, setting

# Rounding may move an entry by this share of the spread of its column.
_MOST_ERROR = 0.01
# A column is constant if its spread is within this many roundings of float64.
_CONSTANT_ROUNDINGS = 64
# Along a shorter axis, some entries of a large array are close by chance. So it is no column, unless it is the longest.
_SHORTEST_COLUMN = 8
# The search for closed-over data goes this deep: from a method, to its object, to a dict, to an array.
_DEPTH = 3

_FLOAT32 = np.finfo(np.float32)
_USE_64_BITS = "Or turn on 64 bits with jax.config.update('jax_enable_x64', True)."


def refuse_rounded(name: str, data: Any) -> None:
    """Before `data` become a JAX array."""
    if (array := _wide_array(data)) is None:
        return
    if array.dtype.kind in "iu":
        _refuse_wrapped(name, array)
    elif (column := _spoilt_column(array)) is not None:
        raise ValueError(_complaint(name, column))


def refuse_rounded_constants(constants: Sequence[Any], sources: Iterable[tuple[str, Any]]) -> None:
    """For the arrays that a function has closed over. JAX has rounded those, so `sources` are searched for them."""
    rounded = [constant for constant in constants if isinstance(constant, np.ndarray) and constant.dtype == np.float32]
    if not rounded or setting("jax_enable_x64"):
        return
    for source in sources:
        for name, array in _arrays_within(*source, _DEPTH):
            column = _spoilt_column(array) if array.dtype.kind == "f" else None
            if column is None:
                continue
            forms = _in_float32(column), _in_float32(array).ravel()
            if any(np.array_equal(constant.ravel(), form, equal_nan=True) for constant in rounded for form in forms):
                raise ValueError(_complaint(name, column))


def is_list_of_floats(node: Any) -> bool:
    return type(node) is list and len(node) > 2 and all(type(item) is float for item in node)


def _wide_array(data: Any) -> np.ndarray | None:
    """`data` as an array, if JAX would narrow it."""
    if setting("jax_enable_x64") or not (isinstance(data, np.ndarray) or is_series(data) or is_list_of_floats(data)):
        return None
    array = np.asarray(data)
    is_narrowed = array.dtype.kind in "iufc" and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
    return array if is_narrowed and array.size else None


def _refuse_wrapped(name: str, array: np.ndarray) -> None:
    narrow = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    if array.min() < narrow.min or array.max() > narrow.max:
        raise ValueError(
            f"`{name}` holds integers from {array.min()} to {array.max()}, which would wrap around in JAX's "
            f"{narrow.dtype}. Subtract their offset first, or make them floats in larger units. {_USE_64_BITS}"
        )


def _complaint(name: str, column: np.ndarray) -> str:
    return (
        f"`{name}` would lose its meaning in JAX's float32: entries near {np.nanmax(abs(column)):.3g} that span "
        f"{np.nanmax(column) - np.nanmin(column):.3g} would move by up to {np.nanmax(_errors(column)):.3g}. "
        f"Subtract their offset or change their units first, in NumPy. {_USE_64_BITS} "
        "If the loss does no harm, cast the array to float32 yourself."
    )


def _in_float32(array: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return array.astype(np.float32)


def _errors(array: np.ndarray) -> np.ndarray:
    """XLA takes what is subnormal for zero."""
    with np.errstate(invalid="ignore"):
        return abs(np.where(abs(array) < _FLOAT32.tiny, 0, _in_float32(array)) - array)


def _spoilt_column(array: np.ndarray) -> np.ndarray | None:
    """A column whose rounding would move an entry by more than 1% of its spread, if there is one."""
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    axes = [axis for axis, length in enumerate(array.shape) if length >= min(_SHORTEST_COLUMN, max(array.shape))]
    found = (_spoilt_along(np.moveaxis(part, axis, -1)) for part in parts for axis in axes)
    return next((column for column in found if column is not None), None)


def _spoilt_along(columns: np.ndarray) -> np.ndarray | None:
    """The columns lie along the last axis."""
    columns = np.atleast_2d(columns)
    low = np.fmin.reduce(columns, axis=-1)
    high = np.fmax.reduce(columns, axis=-1)
    with np.errstate(invalid="ignore", over="ignore"):
        spread = high - low
    size = np.maximum(abs(low), abs(high))
    varies = (spread > _CONSTANT_ROUNDINGS * np.finfo(float).eps * size) & (size < _FLOAT32.max)
    is_safe = varies & (np.maximum(_FLOAT32.eps * size, _FLOAT32.tiny) <= _MOST_ERROR * spread)
    is_suspect = varies & ~is_safe
    if not is_suspect.any():
        return None
    # A column whose values lie among those of a safe one is the same quantity, as at the even edge of an image.
    reach = spread[is_safe]
    is_suspect &= ~_is_covered(low, low[is_safe] - reach, high[is_safe] + reach)
    suspects = columns[is_suspect]
    is_spoilt = np.fmax.reduce(_errors(suspects), axis=-1) > _MOST_ERROR * spread[is_suspect]
    return suspects[is_spoilt][0] if is_spoilt.any() else None


def _is_covered(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Which values lie in one of these intervals."""
    begun = np.searchsorted(np.sort(starts), values, side="right")
    ended = np.searchsorted(np.sort(ends), values, side="left")
    return begun > ended


def _arrays_within(name: str, value: Any, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    if (array := _wide_array(value)) is not None:
        yield name, array
    elif depth:
        for part in _parts(name, value):
            yield from _arrays_within(*part, depth - 1)


def _parts(name: str, value: Any) -> Iterable[tuple[str, Any]]:
    """What a function reads, or a container holds, each with its name."""
    if inspect.isfunction(value):
        code = value.__code__
        cells = zip(code.co_freevars, value.__closure__ or (), strict=True)
        read = {key: value.__globals__[key] for key in code.co_names if key in value.__globals__}
        return (read | {key: _contents(cell) for key, cell in cells}).items()
    if inspect.ismethod(value):
        return [(name, value.__func__), ("self", value.__self__)]
    if isinstance(value, functools.partial):
        return [(name, value.func), (f"{name}.args", value.args), *value.keywords.items()]
    if isinstance(value, dict):
        return ((f"{name}[{key!r}]", item) for key, item in value.items())
    if isinstance(value, list | tuple):
        return ((f"{name}[{i}]", item) for i, item in enumerate(value))
    if inspect.ismodule(value) or inspect.isclass(value):
        return ()
    return ((f"{name}.{key}", item) for key, item in getattr(value, "__dict__", {}).items())


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # the variable has no value yet
        return None
