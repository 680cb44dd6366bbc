"""Pytrees, their leaves, and whether JAX is tracing them."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxhybrid._util.unofficial import is_staging

Tree = TypeVar("Tree")


def setting(name: str) -> Any:
    """One of JAX's settings, as it stands in this thread."""
    return getattr(jax.config, name, None)


def same_precision(rule: Callable[..., Any]) -> Callable[..., Any]:
    """`rule` under the present `jax_enable_x64`. JAX may call it later, outside the caller's context."""
    x64 = setting("jax_enable_x64")

    @functools.wraps(rule)
    def later(*args: Any) -> Any:
        with jax.enable_x64(x64):
            return rule(*args)

    return later


def is_local(leaf: Any) -> bool:
    """Whether this process can read all of a value. A part of an array may lie in another process."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    return not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated


def has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(tree: Any) -> bool:
    """Whether work on these arrays would be recorded by a transformation instead of done."""
    return has_tracer(tree) or is_staging()


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_key(leaf: Any) -> bool:
    """Whether this is, or stands for, an array of typed random keys. NumPy cannot hold one."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_series(leaf: Any) -> bool:
    """Whether this is a column of numbers from another library, such as a pandas Series."""
    numeric = getattr(getattr(leaf, "dtype", None), "kind", None) in ("b", "i", "u", "f", "c")
    return numeric and hasattr(leaf, "__array__") and not is_array(leaf)


def is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)
