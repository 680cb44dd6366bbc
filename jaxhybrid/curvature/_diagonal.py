"""A diagonal inverse Hessian, learned from how far each unknown moves and how much its gradient changes.

With U = D / mean(D), products taken entrywise, and k pairs so far:

    A ← 0.9 A + s² / (sᵀU⁻¹s)        B ← 0.9 B + y² / (yᵀUy)        D ∝ (A / B)^p

and D is scaled so that yᵀDy = sᵀy. On a separable quadratic √(A / B) is the inverse Hessian, up to a factor. But a few
pairs give uneven ratios by chance, also where all unknowns are alike. So, with v the variance of log(A / B),

    p = ½ · k / (k + 3) · v² / (v² + 16).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._formats.records import stored
from jaxhybrid._tracing.sharding import zeros_like
from jaxhybrid._util.algebra import computed_once, dots

# Chosen on `python -m benchmarks.fits` and CUTEst. Without the last, three fits of like unknowns cost 1.2 to 1.6
# times what they do with no diagonal.
_DECAY, _WARM_UP, _CHANCE_VARIANCE = 0.9, 3, 4.0
# This share of its mean is added to each sum, which gives an unknown that has not moved a finite entry.
_FLOOR = 1e-12


@stored
class Diagonal(NamedTuple):
    """D = scale · shape."""

    shape: Array
    scale: Array
    A: Array
    B: Array
    pairs: Array  # k

    @staticmethod
    def of(entries: Array) -> "Diagonal":
        zeros, one = zeros_like(entries), jnp.ones((), entries.dtype)
        return Diagonal(entries, one, zeros, zeros, one - 1)

    def learned(self, s: Array, y: Array, s_norm: Array, y_norm: Array, sy: Array) -> "Diagonal":
        """After a pair with sᵀy > 0. It is taken at unit length, so that no square overflows."""
        ss, yy, n, k = (s / s_norm) ** 2, (y / y_norm) ** 2, s.size, self.pairs + 1
        U, share = jnp.where(self.pairs > 0, self.shape, 1), zeros_like(s) + 1 / n  # a given shape has any units
        sUs, yUy, mean_U, mean_A, mean_B = dots((ss, 1 / U), (yy, U), (U, share), (self.A, share), (self.B, share))
        a, b = 1 / (sUs * mean_U), mean_U / yUy
        A, B = _DECAY * self.A + a * ss, _DECAY * self.B + b * yy
        ratio = (A / (_DECAY * mean_A + a / n) + _FLOOR) / (B / (_DECAY * mean_B + b / n) + _FLOOR)

        # The power is the costliest step, and float32 is precise enough for it.
        logs = computed_once(jnp.log(ratio.astype(jnp.float32)))
        mean, square = dots((logs, share.astype(logs.dtype)), (logs, logs / n))
        v = square - mean * mean
        p = (k / (k + _WARM_UP)).astype(v.dtype) / 2 * v * v / (v * v + _CHANCE_VARIANCE**2)
        shape = computed_once(jnp.exp(p * logs).astype(s.dtype))
        return Diagonal(shape, sy / y_norm / y_norm / dots((yy, shape))[0], A, B, k)
