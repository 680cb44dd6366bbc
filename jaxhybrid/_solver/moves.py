"""The moves with which any solver begins a second opinion."""

from jax import Array

from jaxhybrid._arrays import xp

# A second opinion moves each unknown by up to this share of its size. With 0.1, most fits of a skew normal that have
# stopped at shape 0 stay there.
MOVE = 0.3
_GOLDEN_RATIO = (5**0.5 - 1) / 2


def first_sizes(x0: Array) -> Array:
    """All that is known of the unknowns' sizes at the start. A zero counts as one."""
    return xp.where(x0 == 0, 1, abs(x0))


def scattered(x: Array) -> Array:
    """A number for each unknown, between 1/2 and 1 in size. Multiples of the golden ratio keep neighbours far apart.

    They must not be those of the line-search solver's survey, whose diagonal would undo that very move in one step.
    """
    spread = 2 * (xp.arange(1, x.size + 1, dtype=x.dtype) * _GOLDEN_RATIO % 1) - 1
    return (spread + xp.sign(spread)) / 2
