"""Limited-memory BFGS whose first matrix is γP, for a preconditioner P that the caller supplies.

The model never calls P. Each evaluation comes with Pg, and since P is linear, Py = Pg − Pg₋. Those vectors are stored
beside the pairs, so the compact form of `_limited` needs no further product with P:

    u = R⁻¹Sᵀv,        w = γ(Pv − PYu),        Hv = w + S R⁻ᵀ[diag(R) u − Yᵀw],        γ = sᵀy / yᵀPy.

While bounds hold some unknowns, P overrates the moves of their neighbours, for it expects the held ones to follow. So
the first matrix is then the mean of γP and the usual multiple of I. On `python -m benchmarks preconditioner`, γP alone
takes several times as many evaluations as no preconditioner does, if most unknowns are held.
"""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import dot, matvec, norm, norm_and_dots, vecmat, xp
from jaxhybrid._formats.records import stored
from jaxhybrid.curvature._conjugate import conjugating
from jaxhybrid.curvature._limited import is_usable, stored_in, with_column
from jaxhybrid.curvature._model import Curvature, Pair


class Product(NamedTuple):
    """What a preconditioned model must be told with a vector v."""

    Pv: Array
    is_confined: Array  # bounds hold some unknown


@stored
class PreconditionedPairs(NamedTuple):
    """A ring as in `ScaledPairs`."""

    S: Array
    Y: Array
    PY: Array
    Sg: Array  # the products with the latest gradient
    Pg: Array
    R_inv: Array
    D: Array
    gamma: Array  # zero until the scale of P is known
    plain_gamma: Array  # sᵀy / yᵀy: that of limited memory without P
    slot: Array
    last: tuple[Array, Array, Array]  # the newest s, y and Py

    def times(self, v: Array, Sv: Array, given: Product | None) -> Array:
        u = matvec(self.R_inv, Sv)
        w = self.plain_gamma * (v - vecmat(u, self.Y))
        if given is not None:
            by_P = self.gamma * (given.Pv - vecmat(u, self.PY))
            w = xp.where(given.is_confined, (w + by_P) / 2, by_P)
        return w + vecmat(vecmat(self.D * u - matvec(self.Y, w), self.R_inv), self.S)


class Preconditioned(Curvature):
    """The fields are those of `LimitedMemory`. Where no `Product` is given, a multiple of I stands in for P."""

    _static = ("pairs",)
    pairs: int = 10
    conjugate: bool = False

    is_limited = True

    def size(self, n: int) -> int:
        return 3 * self.pairs * max(n, self.pairs)

    def init(self, x: Array) -> PreconditionedPairs:
        zeros = xp.zeros_like(x)
        rows = xp.broadcast_to(zeros, (self.pairs, x.size))
        square = xp.zeros((self.pairs, self.pairs), x.dtype)
        return PreconditionedPairs(
            S=rows,
            Y=rows,
            PY=rows,
            Sg=square[0],
            Pg=zeros,
            R_inv=square,
            D=square[0],
            gamma=square[0, 0],
            plain_gamma=square[0, 0] + 1,
            slot=xp.int32(0),
            last=(zeros, zeros, zeros),
        )

    def reset(self, H: PreconditionedPairs, scale: Array) -> PreconditionedPairs:
        """What has been learned of the scale of P still holds."""
        return H._replace(R_inv=xp.zeros_like(H.R_inv), plain_gamma=scale)

    def apply(self, H: PreconditionedPairs, v: Array, given: Product | None = None) -> Array:
        return H.times(v, matvec(H.S, v), given)

    def at(self, H: PreconditionedPairs, g: Array, given: Product | None = None) -> tuple[PreconditionedPairs, Array]:
        assert given is not None, "every evaluation of a preconditioned run has it"
        Pg = given.Pv
        first_gamma = H.plain_gamma * (norm(g) / norm(Pg))
        is_first = (H.gamma == 0) & (first_gamma < inf)
        H = H._replace(Sg=matvec(H.S, g), Pg=Pg, gamma=xp.where(is_first, first_gamma, H.gamma))
        return H, H.times(g, H.Sg, given)

    def update(
        self, H: PreconditionedPairs, pair: Pair, given: Product | None = None
    ) -> tuple[PreconditionedPairs, Array]:
        assert given is not None, "every evaluation of a preconditioned run has it"
        Pg = given.Pv
        y_norm, sy = norm_and_dots(pair.y, pair.s)
        plain_gamma = sy / y_norm / y_norm
        s = pair.s * (1 / y_norm)
        y = pair.y * (1 / y_norm)
        Py = (Pg - H.Pg) * (1 / y_norm)
        gamma = plain_gamma / dot(y, Py)
        usable = is_usable(plain_gamma, y_norm) & (gamma > 0) & (gamma < inf)

        b = plain_gamma
        beta = xp.zeros_like(b)
        if self.conjugate and self.pairs > 1:
            s_last, y_last, Py_last = H.last
            newest = (H.slot + self.pairs - 1) % self.pairs
            alpha, beta, b = conjugating(s, y, s_last, y_last, H.R_inv[newest, newest] != 0)
            s = s - alpha * s_last
            y = y - beta * y_last
            Py = Py - beta * Py_last

        last = xp.select(usable, (s, y, Py), H.last)
        S, Y, PY = (stored_in(rows, H.slot, usable, row) for rows, row in zip((H.S, H.Y, H.PY), last, strict=True))
        Sg = matvec(S, pair.g)
        R_inv, D, slot = with_column(H.R_inv, H.D, H.slot, (Sg - H.Sg) / y_norm, b, beta)
        H = H._replace(S=S, Y=Y, PY=PY, Sg=Sg, Pg=Pg, last=last)
        H = xp.select(usable, H._replace(R_inv=R_inv, D=D, slot=slot, gamma=gamma, plain_gamma=plain_gamma), H)
        return H, H.times(pair.g, Sg, given)
