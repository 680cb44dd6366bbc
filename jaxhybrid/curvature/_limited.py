"""Limited-memory BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

With R the upper triangle of SᵀY in order of age, and H₀ the matrix that the pairs update:

    u = R⁻¹Sᵀv,        w = H₀(v − Yu),        Hv = w + S R⁻ᵀ[diag(R) u − Yᵀw].

H₀ is γI, with γ = sᵀy / yᵀy of the newest pair; or a learned diagonal. Either way an iteration reads S and Y twice.
"""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import dot, largest, matvec, norm_and_dots, vecmat, xp
from jaxhybrid._formats.records import stored
from jaxhybrid._util.checks import check_flags, require_number
from jaxhybrid.curvature._conjugate import conjugating
from jaxhybrid.curvature._diagonal import Diagonal
from jaxhybrid.curvature._model import Curvature, Pair


@stored
class Pairs(NamedTuple):
    """A ring of pairs over γI. A slot whose row and column of `R_inv` are zero is empty, whatever `SY` holds there.

    Yᵀw follows from YᵀY, so S and Y are read together, in one product.
    """

    SY: Array  # rows s₀, y₀, s₁, y₁, …, each pair divided by its ‖y‖ so that no product overflows
    SYg: Array  # their products with the latest gradient
    R_inv: Array
    D: Array  # diag(R)
    YY: Array
    gamma: Array
    slot: Array  # of the oldest pair

    def pair(self, slot: Array) -> tuple[Array, Array]:
        return _row(self.SY, 2 * slot), _row(self.SY, 2 * slot + 1)

    def products(self, v: Array) -> Array:
        return matvec(self.SY, v)

    def times(self, v: Array, products: Array) -> Array:
        Sv, Yv = _split(products)
        u = matvec(self.R_inv, Sv)
        along_s = vecmat(self.D * u + self.gamma * (matvec(self.YY, u) - Yv), self.R_inv)
        return self.gamma * v + vecmat(xp.stack([along_s, -self.gamma * u], axis=1).ravel(), self.SY)


@stored
class ScaledPairs(NamedTuple):
    """The same ring over a learned diagonal, which changes at every step and so rules out a stored YᵀY."""

    S: Array
    Y: Array
    Sg: Array
    R_inv: Array
    D: Array
    diagonal: Diagonal
    slot: Array
    s_last: Array  # the newest pair again: to read it from the ring would make XLA copy S and Y at every update
    y_last: Array

    def pair(self, slot: Array) -> tuple[Array, Array]:
        return _row(self.S, slot), _row(self.Y, slot)

    def products(self, v: Array) -> Array:
        return matvec(self.S, v)

    def times(self, v: Array, products: Array) -> Array:
        u = matvec(self.R_inv, products)
        w = self.diagonal.scale * (self.diagonal.shape * (v - vecmat(u, self.Y)))
        return w + vecmat(vecmat(self.D * u - matvec(self.Y, w), self.R_inv), self.S)


Ring = Pairs | ScaledPairs


class LimitedMemory(Curvature):
    """The last `pairs` steps.

    Attributes:
        conjugate: Make each pair conjugate to the one before, so that H keeps two secant equations instead of one.
        diagonal: Update a learned diagonal instead of a multiple of I, for unknowns of uneven scales.
    """

    _static = ("pairs",)
    pairs: int = 10
    conjugate: bool = False
    diagonal: bool = False

    is_limited = True

    def __post_init__(self) -> None:
        require_number("pairs", self.pairs, lambda v: 1 <= v < inf and v == int(v), "a positive integer")
        object.__setattr__(self, "pairs", int(self.pairs))
        check_flags(self, "conjugate", "diagonal")

    def size(self, n: int) -> int:
        return 2 * self.pairs * max(n, self.pairs)

    def init(self, x: Array) -> Ring:
        m, zeros = self.pairs, xp.zeros_like(x)
        square, slot = xp.zeros((m, m), x.dtype), xp.int32(0)
        if self.diagonal:
            rows = xp.broadcast_to(zeros, (m, x.size))
            return ScaledPairs(
                S=rows,
                Y=rows,
                Sg=square[0],
                R_inv=square,
                D=square[0],
                diagonal=Diagonal.of(zeros + 1),
                slot=slot,
                s_last=zeros,
                y_last=zeros,
            )
        rows = xp.broadcast_to(zeros, (2 * m, x.size))
        return Pairs(
            SY=rows,
            SYg=xp.zeros(2 * m, x.dtype),
            R_inv=square,
            D=square[0],
            YY=square,
            gamma=square[0, 0] + 1,
            slot=slot,
        )

    def reset(self, H: Ring, scale: Array) -> Ring:
        if isinstance(H, ScaledPairs):
            return self.reset_to(H, xp.zeros_like(H.diagonal.shape) + scale)
        return H._replace(R_inv=xp.zeros_like(H.R_inv), gamma=scale)

    def reset_to(self, H: Ring, diagonal: Array) -> Ring:
        if isinstance(H, ScaledPairs):
            return H._replace(R_inv=xp.zeros_like(H.R_inv), diagonal=Diagonal.of(diagonal))
        return self.reset(H, largest(diagonal))

    def from_diagonal(self, diagonal: Array) -> Ring:
        H = self.init(diagonal)
        assert isinstance(H, ScaledPairs), "a run that is given a diagonal keeps one"
        return H._replace(diagonal=Diagonal.given(diagonal))

    def apply(self, H: Ring, v: Array) -> Array:
        return H.times(v, H.products(v))

    def at(self, H: Ring, g: Array) -> tuple[Ring, Array]:
        products = H.products(g)
        H = H._replace(Sg=products) if isinstance(H, ScaledPairs) else H._replace(SYg=products)
        return H, H.times(g, products)

    def update(self, H: Ring, pair: Pair) -> tuple[Ring, Array]:
        y_norm, sy = norm_and_dots(pair.y, pair.s)
        gamma = sy / y_norm / y_norm
        usable = is_usable(gamma, y_norm)
        last = (H.slot + self.pairs - 1) % self.pairs
        plain = pair.s * (1 / y_norm), pair.y * (1 / y_norm)
        (s, y), b, beta, conjugate = plain, gamma, xp.zeros_like(gamma), self.conjugate and self.pairs > 1
        if conjugate:
            s_last, y_last = (H.s_last, H.y_last) if isinstance(H, ScaledPairs) else H.pair(last)
            alpha, beta, b = conjugating(s, y, s_last, y_last, H.R_inv[last, last] != 0)
            s, y = s - alpha * s_last, y - beta * y_last

        # The older pairs' products with y are differences of their products with the two gradients.
        if isinstance(H, ScaledPairs):
            s, y = xp.select(usable, (s, y), (H.s_last, H.y_last))
            S, Y = stored_in(H.S, H.slot, usable, s), stored_in(H.Y, H.slot, usable, y)
            products = matvec(S, pair.g)
            R_inv, D, slot = with_column(H.R_inv, H.D, H.slot, (products - H.Sg) / y_norm, b, beta)
            H = H._replace(
                S=S, Y=Y, Sg=products, s_last=s, y_last=y, diagonal=H.diagonal.learned(*plain, gamma, usable)
            )
            H = xp.select(usable, H._replace(R_inv=R_inv, D=D, slot=slot), H)
        else:
            SY = stored_in(H.SY, 2 * H.slot, usable, s, y)
            products = matvec(SY, pair.g)
            Sy, Yy = _split((products - H.SYg) / y_norm)
            R_inv, D, slot = with_column(H.R_inv, H.D, H.slot, Sy, b, beta)
            new = xp.arange(self.pairs, dtype=xp.int32) == H.slot
            Yy = xp.where(new, dot(y, y), Yy - beta * _row(H.YY, last)) if conjugate else xp.where(new, 1, Yy)
            YY = xp.where(new[None, :], Yy[:, None], xp.where(new[:, None], Yy[None, :], H.YY))
            H = H._replace(SY=SY, SYg=products)
            H = xp.select(usable, H._replace(R_inv=R_inv, D=D, YY=YY, gamma=gamma, slot=slot), H)
        return H, H.times(pair.g, products)


def is_usable(gamma: Array, y_norm: Array) -> Array:
    """Whether a pair has positive curvature, and numbers that can be divided by."""
    return (gamma > 0) & (gamma < inf) & (1 / gamma < inf) & (1 / y_norm > 0) & (1 / y_norm < inf)


def stored_in(rows: Array, row: Array, usable: Array, *vectors: Array) -> Array:
    return xp.with_rows(rows, row, xp.where(usable, xp.stack(vectors), xp.rows(rows, row, len(vectors))))


def with_column(R_inv: Array, D: Array, slot: Array, Sy: Array, b: Array, beta: Array) -> tuple[Array, Array, Array]:
    """R⁻¹, D and the oldest slot, once a pair with sᵀy = b has taken this `slot`.

    R loses its first row and column and gains a last column, Sᵀ(y − βȳ); so does its inverse.
    """
    pairs = len(D)
    slots = xp.arange(pairs, dtype=xp.int32)
    new = slots == slot
    was_last = slots == (slot + pairs - 1) % pairs
    kept = xp.where(new[:, None] | new[None, :], 0, R_inv)
    u = matvec(kept, xp.where(new, 0, Sy)) - xp.where(was_last, beta, 0)  # Sᵀȳ is a column of R
    return xp.where(new[None, :], (xp.where(new, 1, -u) / b)[:, None], kept), xp.where(new, b, D), (slot + 1) % pairs


def _row(rows: Array, i: Array) -> Array:
    return xp.rows(rows, i, 1)[0]


def _split(products: Array) -> tuple[Array, Array]:
    """Sᵀv and Yᵀv, from the product of v with the interleaved rows."""
    both = products.reshape(-1, 2)
    return both[:, 0], both[:, 1]
