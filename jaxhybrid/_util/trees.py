"""Pytrees, their leaves, and whether JAX is tracing them."""

import numbers
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def setting(name: str) -> Any:
    """One of JAX's settings, as it stands in this thread."""
    return getattr(jax.config, name, None)


def has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether all work is being recorded, as inside `jit`. Under a bare `vmap` or `grad` it is not."""
    return has_tracer(jnp.negative(0))


def is_traced(tree: Any) -> bool:
    """Whether work on these arrays would be recorded by a transformation instead of done."""
    return has_tracer(tree) or is_staging()


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_series(leaf: Any) -> bool:
    """Whether this is a column of numbers from another library, such as a pandas Series."""
    numeric = getattr(getattr(leaf, "dtype", None), "kind", None) in ("b", "i", "u", "f", "c")
    return numeric and hasattr(leaf, "__array__") and not is_array(leaf)


def is_number(leaf: Any) -> bool:
    return isinstance(leaf, numbers.Number) and not isinstance(leaf, bool)
