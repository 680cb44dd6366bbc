"""Noticing an earlier link of a chain that has added to the gradient, as weight decay does.

The line search minimises the caller's `value`, which lacks that term. So the term would be dropped without a word.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._util.checks import require_cpu_backend
from jaxhybrid._util.trees import is_local

# A link that only rescales leaves the minimum where it is. One that makes an entry this many times as large has added.
_MOST_GROWTH = 1000

_MESSAGE = (
    "An earlier link of the chain has added to the gradient, as `optax.add_decayed_weights` does. `as_optax` minimises "
    "`value`, which lacks that term. Put the penalty into the loss, and take the link out of the chain."
)


def refuse_additions(grad: list[Array], updates: list[Array]) -> None:
    """Zeroing and clipping pass. Inside `jit` the error is raised when the program runs."""
    has_added = jnp.any(jnp.array([jnp.any(_is_added(*pair)) for pair in zip(grad, updates, strict=True)], bool))
    if is_local(has_added):
        _raise_if(has_added)
    else:
        require_cpu_backend()
        lax.cond(has_added, lambda: jax.debug.callback(_raise_if, has_added), lambda: None)


def _is_added(slope: Array, update: Array) -> Array:
    """A complex entry may have been conjugated."""
    is_reversed = jnp.sign(slope.real) * jnp.sign(update.real) < 0
    return is_reversed | (abs(update) > _MOST_GROWTH * abs(slope))


def _raise_if(has_added: Array) -> None:
    if has_added:
        raise ValueError(_MESSAGE)
