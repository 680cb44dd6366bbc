"""How far apart the starts lie in each unknown: the unit in which a search measures its moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Few starts give uneven spreads by chance. A spread counts as unlike the others beyond a factor of exp(this / √starts).
_CHANCE = 2.0
# Bounds describe the region to search if they are at most this many times as wide as a single start's own size says.
_SNUG = 10
# Up to this many times they may do so, or may only keep a run from harm. Wider ones stand for no bound: as the
# range of a frequency, they would lose one search in ten.
_LOOSE = 300


class Region(NamedTuple):
    centre: Array
    spread: Array


def regions_of(starts: Array, limits: tuple[Array, Array] | None) -> tuple[Region, Region]:
    """Where to search first, and where next. Both are the starts' mean and standard deviation, if the starts differ.

    Where all agree, the start's own size stands in, or bounds that are snug. Loose bounds are the second region.
    """
    starts = jnp.where(jnp.isfinite(starts), starts, jnp.nan)
    centre = jnp.nan_to_num(jnp.nanmean(starts, axis=0))
    unit = jnp.nanmax(abs(starts), axis=0)  # so that no square overflows
    varies = jnp.nanmax(starts, axis=0) > jnp.nanmin(starts, axis=0)
    spread = jnp.where(varies, unit * jnp.nanstd(starts / unit[None, :], axis=0), abs(centre))
    spread = _evened(spread, chance=jnp.where(varies, _CHANCE / len(starts) ** 0.5, _CHANCE).astype(spread.dtype))
    if limits is None:
        return Region(centre, spread), Region(centre, spread)

    lower, upper = limits
    of_box = (upper - lower) / 12**0.5

    def with_bounds(widest: float) -> Region:
        is_boxed = ~varies & (of_box > 0) & (of_box <= widest * spread)
        middle = jnp.where(is_boxed, lower / 2 + upper / 2, jnp.clip(centre, lower, upper))
        return Region(middle, jnp.where(is_boxed, of_box, spread))

    return with_bounds(_SNUG), with_bounds(_LOOSE)


def _evened(spread: Array, chance: Array) -> Array:
    """Each moves towards their geometric mean, by a factor of up to exp(chance). A zero becomes that mean."""
    is_known = spread > 0
    logs = jnp.log(jnp.where(is_known, spread, 1))
    typical = jnp.sum(logs) / jnp.maximum(jnp.sum(is_known), 1).astype(spread.dtype)
    unlike = jnp.where(is_known, logs - typical, 0)
    return jnp.exp(typical + unlike - jnp.clip(unlike, -chance, chance))
