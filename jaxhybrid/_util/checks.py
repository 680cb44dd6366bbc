"""Refusing a bad argument, with a message that names it."""

import numbers
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxhybrid._util.trees import is_local

# Counts are int32.
MOST_COUNTED = 2**31 - 1


def require(name: str, value: Any, holds: Callable[[Any], Any], expected: str, rank: int = 0) -> None:
    """Refuse a setting that is not real, has more than `rank` axes or breaks `holds`. An unreadable one passes."""
    if value is None or not is_local(value):
        return
    if isinstance(value, bool) or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        raise TypeError(f"`{name}` must be {expected}, not {value!r}.")
    if np.asarray(value).ndim > rank or not np.all(holds(np.asarray(value))):
        raise ValueError(f"`{name}` must be {expected}, not {value}.")


def require_number(name: str, value: Any, holds: Callable[[Any], Any], expected: str) -> None:
    """`require`, for a setting that may not be None."""
    if value is None:
        raise TypeError(f"`{name}` must be {expected}, not None.")
    require(name, value, holds, expected)


def require_count(name: str, value: Any) -> None:
    require_number(name, value, lambda v: 0 <= v < np.inf and v == int(v), "a whole number, not negative")


def require_callable(name: str, value: Any, expected: str) -> None:
    """A class is refused, since its instance was meant."""
    if not callable(value) or isinstance(value, type):
        raise TypeError(f"`{name}` must be {expected}, not {value!r}.")


def as_flag(name: str, value: Any) -> bool:
    """0, 1 and NumPy's booleans count too."""
    if not (isinstance(value, numbers.Real | np.bool_) and value in (0, 1)):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def check_flags(part: Any, *names: str) -> None:
    """Pass these fields of a frozen dataclass through `as_flag`."""
    for name in names:
        object.__setattr__(part, name, as_flag(name, getattr(part, name)))


def has_room(lower: Any, upper: Any) -> Any:
    """Where a finite number lies between two bounds."""
    return (lower <= upper) & (lower < np.inf) & (upper > -np.inf)


def require_cpu_backend() -> None:
    """Before a program is made that calls the host. JAX would fail only once it runs."""
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise ValueError(
            "In a compiled program, `max_time`, `callback` and `progress` call the host, for which JAX needs its CPU "
            "backend too. Add it to the platforms, as in JAX_PLATFORMS=cuda,cpu."
        ) from error


def device_memory() -> float:
    """The bytes of the default device, or else of the host. Infinite if neither will say."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else np.inf


def refuse_beyond_memory(size: int, what: str, remedy: str) -> None:
    """Raise at once, instead of letting an allocation of `size` bytes bring the process down."""
    available = device_memory()
    if size > available:
        raise ValueError(f"{what} needs {size / 2**30:,.0f} GiB, and the device has {available / 2**30:,.0f}. {remedy}")
