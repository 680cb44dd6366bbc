"""How far apart the starts lie in each unknown: the unit in which a search measures its moves."""

import jax.numpy as jnp
from jax import Array

# Few starts give uneven spreads by chance. A spread counts as unlike the others beyond a factor of exp(this / √starts).
_CHANCE = 2.0


def centre_and_spread(starts: Array, limits: tuple[Array, Array] | None) -> tuple[Array, Array]:
    """Their mean and standard deviation. Where all agree, the bounds stand in; or else the start's own size."""
    starts = jnp.where(jnp.isfinite(starts), starts, jnp.nan)
    centre, unit = jnp.nan_to_num(jnp.nanmean(starts, axis=0)), jnp.nanmax(abs(starts), axis=0)
    varies = jnp.nanmax(starts, axis=0) > jnp.nanmin(starts, axis=0)
    spread = jnp.where(varies, unit * jnp.nanstd(starts / unit[None, :], axis=0), abs(centre))  # no square overflows

    known = spread > 0
    logs, count = jnp.log(jnp.where(known, spread, 1)), jnp.maximum(jnp.sum(known), 1).astype(spread.dtype)
    typical, chance = jnp.sum(logs) / count, jnp.where(varies, _CHANCE / len(starts) ** 0.5, _CHANCE).astype(logs.dtype)
    unlike = jnp.where(known, logs - typical, 0)
    spread = jnp.exp(typical + unlike - jnp.clip(unlike, -chance, chance))
    if limits is None:
        return centre, spread
    lower, upper = limits
    boxed = ~varies & (upper > lower) & jnp.isfinite(upper - lower)
    centre = jnp.where(boxed, lower / 2 + upper / 2, jnp.clip(centre, lower, upper))
    return centre, jnp.where(boxed, (upper - lower) / 12**0.5, spread)
