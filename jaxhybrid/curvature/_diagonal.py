"""A diagonal inverse Hessian, learned from how far each unknown moves and how much its gradient changes.

With U = D / mean(D), products taken entrywise, and k pairs so far:

    A ← 0.9 A + s² / (sᵀU⁻¹s)        B ← 0.9 B + y² / (yᵀUy)        D ∝ (A / B)^p

and D is scaled so that yᵀDy = sᵀy. On a separable quadratic √(A / B) is the inverse Hessian, up to a factor. But a few
pairs give uneven ratios by chance, also where all unknowns are alike. So, with v the variance of log(A / B),

    p = ½ · k / (k + 3) · v² / (v² + 16).

A and B change slowly and the power is costly, so after the first pairs it is taken only at every fourth.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxhybrid._arrays import dots, xp
from jaxhybrid._formats.records import stored

# Chosen on `python -m benchmarks.fits` and CUTEst. Without the last, three fits of like unknowns cost 1.2 to 1.6
# times what they do with no diagonal.
_DECAY, _WARM_UP, _CHANCE_VARIANCE = 0.9, 3, 4.0
_FIRST_PAIRS, _EVERY = 8, 4
# This share of its mean is added to each sum, which gives an unknown that has not moved a finite entry.
_FLOOR = 1e-12
# A diagonal that the caller gave counts as this many pairs, which no run reaches. Only its scale is learned.
_GIVEN = 2**30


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
        zeros, one = xp.zeros_like(entries), xp.ones((), entries.dtype)
        return Diagonal(shape=entries, scale=one, A=zeros, B=zeros, pairs=xp.zeros((), entries.dtype))

    @staticmethod
    def given(entries: Array) -> "Diagonal":
        return Diagonal.of(entries)._replace(pairs=xp.full((), _GIVEN, entries.dtype))

    def learned(self, s: Array, y: Array, gamma: Array, usable: Array) -> "Diagonal":
        """After a pair with ‖y‖ = 1 and sᵀy = γ, if it is usable."""
        ss, yy, k = (s * (1 / gamma)) ** 2, y**2, self.pairs + 1  # at these lengths no square overflows
        U = xp.where(self.pairs > 0, self.shape, 1)  # a given shape has any units
        sUs, yUy, mean_U = dots((ss, 1 / U), (yy, U), (U, xp.zeros_like(s) + 1 / s.size))
        A, B = _DECAY * self.A + 1 / (sUs * mean_U) * ss, _DECAY * self.B + mean_U / yUy * yy
        usable &= sUs < inf
        diagonal = xp.select(usable, Diagonal(self.shape, scale=gamma / yUy, A=A, B=B, pairs=k), self)
        due = usable & ((k <= _FIRST_PAIRS) | (k % _EVERY == 0)) & (k < _GIVEN)
        return xp.when(due, lambda diagonal: diagonal._reshaped(y, gamma), diagonal)

    def _reshaped(self, y: Array, gamma: Array) -> "Diagonal":
        share, k = xp.zeros_like(y) + 1 / y.size, self.pairs
        mean_A, mean_B = dots((self.A, share), (self.B, share))
        ratio = (self.A * (1 / mean_A) + _FLOOR) / (self.B * (1 / mean_B) + _FLOOR)
        logs = xp.log(ratio.astype(np.float32))  # precise enough, and twice as fast
        mean, square = dots((logs, share.astype(logs.dtype)), (logs, logs / y.size))
        v = square - mean * mean
        p = (k / (k + _WARM_UP)).astype(v.dtype) / 2 * v * v / (v * v + _CHANCE_VARIANCE**2)
        shape = xp.exp(p * logs).astype(y.dtype)
        return self._replace(shape=shape, scale=gamma / dots((y * y, shape))[0])
