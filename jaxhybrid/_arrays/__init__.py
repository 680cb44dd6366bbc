"""The array functions that every formula is written in. JAX traces them, or within `on_numpy` NumPy runs them.

`xp` has the general ones, under NumPy's names where there is one. The products and norms also have bare names, so that
a formula reads as in its paper. What only a compiler needs lies behind them, in `for_xla`, `lockstep` and `sharding`.
"""

from jaxhybrid._arrays.algebra import (
    Number,
    all_finite,
    any_of,
    at_least,
    at_most,
    differences,
    dot,
    dots,
    floats_of,
    largest,
    matvec,
    norm,
    norm_and_dots,
    outer,
    smallest,
    total,
    vecmat,
)
from jaxhybrid._arrays.namespace import on_jax, on_numpy, xp

__all__ = [
    "Number",
    "all_finite",
    "any_of",
    "at_least",
    "at_most",
    "differences",
    "dot",
    "dots",
    "floats_of",
    "largest",
    "matvec",
    "norm",
    "norm_and_dots",
    "on_jax",
    "on_numpy",
    "outer",
    "smallest",
    "total",
    "vecmat",
    "xp",
]
