"""The keyword `fixed`. A leaf that is fixed as a whole is carried along like data. Single entries get equal bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhybrid._tracing.prefixes import Share, shares
from jaxhybrid._util.trees import has_tracer, is_array, is_series


def whole_leaves(treedef: Any, fixed: Any) -> list[bool]:
    """For each leaf, whether a plain True covers it. An array's values never decide, so they cannot change a shape."""
    return [_is_flag(value) and bool(value) for value, _ in shares(treedef, fixed, "fixed")]


def as_mask(share: Share) -> Any:
    """The entries of a leaf that are fixed, as an array of bools. None if the leaf is free."""
    value = share.value
    if value is None or _is_flag(value):
        return None
    if type(value) in (list, tuple) or is_series(value):
        value = jnp.asarray(value) if has_tracer(value) else np.asarray(value)
    if not is_array(value) or value.dtype != bool:
        raise TypeError(f"`{share.name}` must hold True or False, not {share.value!r}.")
    return value if isinstance(value, jax.Array) else value.copy()


def _is_flag(value: Any) -> bool:
    return isinstance(value, bool | np.bool_)
