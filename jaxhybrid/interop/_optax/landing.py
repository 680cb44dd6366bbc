"""Updates that keep the parameters in a box, although the caller adds them in floating point.

x + (bound − x) may round to either side of the bound, and often no update at all gives the bound: 1 + u is never 0.1.
So an update ends on the nearest number inside, the solver counts that as the bound, and the next update closes the gap.
"""

import jax.numpy as jnp
from jax import Array, lax


def step_within(old: Array, new: Array, lower: Array, upper: Array) -> Array:
    """`new − old`, changed by one unit of rounding where adding it to `old` would end beyond a bound."""
    step = lax.optimization_barrier(new - old)  # else XLA may skip the rounding
    reached = lax.optimization_barrier(old + step)
    inwards = jnp.where(reached < lower, jnp.inf, -jnp.inf).astype(step.dtype)
    step = jnp.where((reached < lower) | (reached > upper), jnp.nextafter(step, inwards), step)
    return jnp.where(jnp.isfinite(old), step, 0)
