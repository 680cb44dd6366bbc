"""The self-scaling Broyden family of updates, in inverse form (Al-Baali 1998):

    H₊ = [H − Hy yᵀH / yᵀHy + p (yᵀHy) vvᵀ] / τ + ssᵀ / sᵀy,        v = s / sᵀy − Hy / yᵀHy.

A member chooses τ and p from h = yᵀHy / sᵀy and b = sᵀBs / sᵀy. Each satisfies H₊y = s, and keeps H positive
definite if p ≥ 0. With τ = 1, p = 1 is BFGS and p = 0 is DFP.
"""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import Number, dots, outer, xp
from jaxhybrid._util.checks import check_flags, require
from jaxhybrid._util.part import Part

# SR1's p = 1/(1 − h) is unbounded as h → 1, where the pair has little to teach: BFGS takes over here.
_SR1_BELOW = 0.999
# The least a = bh − 1. At zero Hy is parallel to s, and v vanishes.
_PARALLEL = 1e-12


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
        p = xp.where(self.phi == 0, 1, (1 - self.phi) / (1 + (b * h - 1) * self.phi))
        return xp.minimum(1, h) if self.scaled else 1.0, p


class SelfScaled(Part):
    """BFGS where H is large enough along y; where it is too small (h < 1), SR1 enlarged by 1/√h.

    BFGS soon corrects an H that is too large, but hardly one that is too small. SR1 does, and for h < 1 it is
    positive definite. Needing no b, this member is exact for steps that were not along −Hg.
    `python -m benchmarks ablation` measures it against the other members.
    """

    def __call__(self, h: Array, b: Array) -> tuple[Number, Number]:
        return xp.sqrt(xp.minimum(1, h)), xp.where(h < _SR1_BELOW, 1 / (1 - h), 1)


class SelfScaledBroyden(Part):
    """The member of Urbán, Stefanou and Pons (J. Comput. Phys. 523, 2025), which enlarges H wherever b > 1.

    It needs b, which is known only for a step along −Hg. For any other step a lower bound stands in.
    """

    def __call__(self, h: Array, b: Array, n: int) -> tuple[Number, Number]:
        theta, sigma = _theta_and_sigma(h, b)
        most, q = 1 / xp.maximum(1, b), sigma ** (1 / (1 - n)) if n > 1 else 1
        tau = xp.where(theta > 0, most * xp.minimum(q, 1 / theta), xp.minimum(most * q, sigma))
        return tau, (1 - theta) / sigma


class HalfScaled(Part):
    """Their θ, with τ = min(1, 1/√b). It keeps most of their gain on networks, and loses nothing on CUTEst or NIST."""

    def __call__(self, h: Array, b: Array) -> tuple[Number, Number]:
        theta, sigma = _theta_and_sigma(h, b)
        return 1 / xp.sqrt(xp.maximum(1, b)), (1 - theta) / sigma


def _theta_and_sigma(h: Array, b: Array) -> tuple[Array, Array]:
    """The parameter θ of the update of B, as near to SR1's as leaves B safely positive definite; and σ = 1 + aθ."""
    a = xp.maximum(b * h - 1, _PARALLEL)
    r = xp.minimum(1, h / (1 + a + xp.sqrt(a + a * a)))  # h (1 − √(a / (1 + a))), without its cancellation
    theta = xp.maximum((r - 1) / a, xp.minimum(1 / r, (1 - b) / b))
    return theta, xp.maximum(1 + a * theta, r)


Member = Broyden | SelfScaled | SelfScaledBroyden | HalfScaled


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


def correction(member: Member, s: Array, y: Array, Hy: Array, sBs: Array) -> Correction:
    """The update of `member`; none if the pair shows no positive curvature or the formula overflows."""
    sy, yHy = dots((s, y), (y, Hy))
    rho = 1 / sy
    h = yHy * rho
    tau, p = member(h, sBs * rho, s.size) if isinstance(member, SelfScaledBroyden) else member(h, sBs * rho)
    scale = xp.asarray(1 / tau, s.dtype)
    yy, ys, ss = scale * (p - 1) / yHy, -scale * p * rho, (1 + scale * p * h) * rho
    usable = (sy > 0) & (yHy > 0) & xp.isfinite(yy + ys + ss)
    u, w = xp.where(usable, yy * Hy + ys * s, 0), xp.where(usable, ys * Hy + ss * s, 0)
    return Correction(scale=xp.where(usable, scale, 1), u=u, Hy=xp.where(usable, Hy, 0), w=w, s=s)
