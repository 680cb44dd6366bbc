"""Numbers without a pattern, for probing a linear map. Each draw from `jax.random` would be a loop to compile."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# The golden ratio in 32 bits, and the shifts and factors with which MurmurHash3 mixes a word.
_SALT = 0x9E3779B9
_ROUNDS = ((16, 0x85EBCA6B), (13, 0xC2B2AE35))


def scattered(seed: int | Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform, with mean 0 and variance 1. A complex entry has two such parts."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return lax.complex(*scattered(seed, (2, *shape), jnp.finfo(dtype).dtype))
    bits = lax.iota(jnp.uint32, math.prod(shape)) + jnp.uint32(_SALT) * (jnp.asarray(seed).astype(jnp.uint32) + 1)
    for shift, factor in _ROUNDS:
        bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    signed = lax.bitcast_convert_type(bits, jnp.int32).astype(jnp.float32)
    return (3**0.5 / 2**31 * signed).astype(dtype).reshape(shape)
