"""The self-scaling Broyden family of updates, in inverse form (Al-Baali 1998):

    H₊ = [H − Hy yᵀH / yᵀHy + p (yᵀHy) vvᵀ] / τ + ssᵀ / sᵀy,        v = s / sᵀy − Hy / yᵀHy.

A member chooses τ and p from h = yᵀHy / sᵀy and b = sᵀBs / sᵀy. Each satisfies H₊y = s, and keeps H positive
definite if p ≥ 0. With τ = 1, p = 1 is BFGS and p = 0 is DFP.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._util.algebra import Number, dots, outer
from jaxhybrid._util.checks import require
from jaxhybrid._util.doubts import check_flags
from jaxhybrid._util.part import Part

# SR1's p = 1/(1 − h) is unbounded as h → 1, where the pair has little to teach: BFGS takes over here.
_SR1_BELOW = 0.999


class Broyden(Part):
    """The member with a fixed φ in the update of B (2017 paper, 3): 0 is BFGS and 1 is DFP.

    With `scaled`, an H that is too small along y is first enlarged as in `SelfScaled`.
    """

    phi: Number = 0.0
    scaled: bool = False

    def __post_init__(self) -> None:
        require("phi", self.phi, lambda v: (v >= 0) & (v <= 1), "between 0 and 1")
        check_flags(self, "scaled")

    def __call__(self, h: Array, b: Array) -> tuple[Number, Number]:
        p = jnp.where(self.phi == 0, 1, (1 - self.phi) / (1 + (b * h - 1) * self.phi))
        return jnp.minimum(1, h) if self.scaled else 1.0, p


class SelfScaled(Part):
    """BFGS where H is large enough along y; where it is too small (h < 1), SR1 enlarged by 1/√h.

    BFGS soon corrects an H that is too large, but hardly one that is too small. SR1 does, and for h < 1 it is
    positive definite. Needing no b, this member is exact for steps that were not along −Hg.
    `python -m benchmarks ablation` measures it against the other members.
    """

    def __call__(self, h: Array, b: Array) -> tuple[Number, Number]:
        return jnp.sqrt(jnp.minimum(1, h)), jnp.where(h < _SR1_BELOW, 1 / (1 - h), 1)


class Correction(NamedTuple):
    """H₊ = scale · H + u (Hy)ᵀ + w sᵀ: the family's formula, multiplied out to rank two."""

    scale: Array
    u: Array
    Hy: Array
    w: Array
    s: Array

    def matrix(self, H: Array) -> Array:
        """H₊, given H."""
        return self.scale * H + outer(self.u, self.Hy) + outer(self.w, self.s)

    def product(self, Hv: Array, v: Array) -> Array:
        """H₊v, given Hv."""
        yHv, sv = dots((self.Hy, v), (self.s, v))
        return self.scale * Hv + self.u * yHv + self.w * sv


def correction(member: Broyden | SelfScaled, s: Array, y: Array, Hy: Array, sBs: Array) -> Correction:
    """The update of `member`; none if the pair shows no positive curvature or the formula overflows."""
    sy, yHy = dots((s, y), (y, Hy))
    rho = 1 / sy
    h = yHy * rho
    tau, p = member(h, sBs * rho)
    scale = jnp.asarray(1 / tau, s.dtype)
    yy, ys, ss = scale * (p - 1) / yHy, -scale * p * rho, (1 + scale * p * h) * rho
    usable = (sy > 0) & (yHy > 0) & jnp.isfinite(yy + ys + ss)
    u, w = jnp.where(usable, yy * Hy + ys * s, 0), jnp.where(usable, ys * Hy + ss * s, 0)
    return Correction(jnp.where(usable, scale, 1), u, jnp.where(usable, Hy, 0), w, s)
