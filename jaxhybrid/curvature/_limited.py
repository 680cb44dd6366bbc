"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994):

    u = R⁻¹Sᵀv,        Hv = γ(v − Yu) + S R⁻ᵀ[(D + γYᵀY)u − γYᵀv],

with R the upper triangle of SᵀY in order of age, D its diagonal, and γ = sᵀy / yᵀy of the newest pair.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._formats.records import stored
from jaxhybrid._tracing.sharding import zeros_like
from jaxhybrid._util.algebra import matvec, norm_and_dots, vecmat
from jaxhybrid._util.checks import require
from jaxhybrid._util.trees import select
from jaxhybrid.curvature._model import Curvature, Pair


@stored
class Pairs(NamedTuple):
    """A ring of pairs. A slot whose row and column of `R_inv` are zero is empty, whatever `SY` holds there."""

    SY: Array  # rows s₀, y₀, s₁, y₁, …, each pair divided by its ‖y‖ so that no product overflows
    SYg: Array  # their products with the latest gradient
    R_inv: Array
    D: Array
    YY: Array
    gamma: Array
    slot: Array  # of the oldest pair


def _split(products: Array) -> tuple[Array, Array]:
    """Sᵀv and Yᵀv, from the product of v with the interleaved rows."""
    both = products.reshape(-1, 2)
    return both[:, 0], both[:, 1]


def _product(H: Pairs, v: Array, SYv: Array) -> Array:
    Sv, Yv = _split(SYv)
    u = matvec(H.R_inv, Sv)
    along_s = vecmat(H.D * u + H.gamma * (matvec(H.YY, u) - Yv), H.R_inv)
    return H.gamma * v + vecmat(jnp.stack([along_s, -H.gamma * u], axis=1).ravel(), H.SY)


class LimitedMemory(Curvature):
    """The last `pairs` steps. An iteration reads them twice, each time in one matrix product."""

    _static = ("pairs",)
    pairs: int = 10

    is_limited = True

    def size(self, n: int) -> int:
        return 2 * self.pairs * max(n, self.pairs)

    def __post_init__(self) -> None:
        require("pairs", self.pairs, lambda v: v >= 1, "a positive integer")

    def init(self, x: Array) -> Pairs:
        m = self.pairs
        rows = jnp.broadcast_to(zeros_like(x), (2 * m, x.size))
        square = jnp.zeros((m, m), x.dtype)
        return Pairs(rows, jnp.zeros(2 * m, x.dtype), square, square[0], square, square[0, 0] + 1, jnp.int32(0))

    def reset(self, H: Pairs, scale: Array) -> Pairs:
        return H._replace(R_inv=jnp.zeros_like(H.R_inv), gamma=scale)

    def apply(self, H: Pairs, v: Array) -> Array:
        return _product(H, v, matvec(H.SY, v))

    def at(self, H: Pairs, g: Array) -> tuple[Pairs, Array]:
        H = H._replace(SYg=matvec(H.SY, g))
        return H, _product(H, g, H.SYg)

    def update(self, H: Pairs, pair: Pair) -> tuple[Pairs, Array]:
        length, sy = norm_and_dots(pair.y, pair.s)
        gamma = sy / length / length
        usable = (gamma > 0) & (gamma < jnp.inf) & (1 / gamma < jnp.inf)

        row = 2 * H.slot
        oldest = lax.dynamic_slice_in_dim(H.SY, row, 2)
        newest = jnp.where(usable, jnp.stack([pair.s, pair.y]) / length, oldest)
        SY = lax.dynamic_update_slice_in_dim(H.SY, newest, row, 0)
        SYg = matvec(SY, pair.g)

        # The older pairs' products with y are differences of their products with the two gradients.
        new = jnp.arange(self.pairs) == H.slot
        Sy, Yy = _split((SYg - H.SYg) / length)
        Yy = jnp.where(new, 1, Yy)
        # R loses its first row and column and gains a last column; so does its inverse.
        cross = new[:, None] | new[None, :]
        kept = jnp.where(cross, 0, H.R_inv)
        column = jnp.where(new, 1, -matvec(kept, jnp.where(new, 0, Sy))) / gamma
        R_inv = jnp.where(new[None, :], column[:, None], kept)
        YY = jnp.where(new[None, :], Yy[:, None], jnp.where(new[:, None], Yy[None, :], H.YY))

        learned = Pairs(SY, SYg, R_inv, jnp.where(new, gamma, H.D), YY, gamma, (H.slot + 1) % self.pairs)
        H = select(usable, learned, H._replace(SY=SY, SYg=SYg))
        return H, _product(H, pair.g, SYg)
