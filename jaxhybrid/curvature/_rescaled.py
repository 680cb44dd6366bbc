"""A dense H whose first matrix is rescaled at every step of an opening, as that of limited memory always is.

With each pair divided by √(sᵀy), and Vᵢ = I − yᵢsᵢᵀ, the BFGS updates of a diagonal D multiply out to

    H = VᵀDV + UᵀU,        V = V₁V₂ ⋯ Vₖ = I − YᵀU,

where row i of U is sᵢᵀVᵢ₊₁ ⋯ Vₖ. So D can change after the pairs have come. It is scaled to sᵀD⁻¹s = sᵀy for the
newest pair: the larger of Barzilai and Borwein's two scales. When U is full, H becomes a matrix for `HalfScaled`.
"""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import dot, matvec, norm, outer, vecmat, xp
from jaxhybrid._formats.records import stored
from jaxhybrid.curvature._conjugate import conjugating
from jaxhybrid.curvature._dense import Deferred, Dense
from jaxhybrid.curvature._diagonal import Diagonal
from jaxhybrid.curvature._family import HalfScaled
from jaxhybrid.curvature._model import Curvature, Pair

# The pairs of the opening: one for every eight unknowns, within these limits. On `python -m benchmarks curvature`, 16
# cost 5% more evaluations than 32. A learned diagonal needs 48 or more to match limited memory on uneven columns.
_FEWEST, _MOST, _UNKNOWNS_PER_PAIR = 32, 64, 8

_LATER = Dense(HalfScaled())


@stored
class Opening(NamedTuple):
    """H is `later` once U is full, and until then the product above. Rows beyond `count` are zero in U."""

    U: Array
    Y: Array
    D: Diagonal
    count: Array  # type: ignore[assignment]
    later: Array | Deferred

    @property
    def is_over(self) -> Array:
        return self.count == len(self.U)

    def times(self, v: Array) -> Array:
        u = matvec(self.U, v)
        w = self.D.scale * self.D.shape * (v - vecmat(u, self.Y))
        return w + vecmat(u - matvec(self.Y, w), self.U)

    def as_matrix(self) -> Array:
        """D + UᵀW + WᵀU, with W = (YDYᵀ + I)U / 2 − YD."""
        D = (self.D.scale * self.D.shape)[None, :]
        YD = self.Y * D
        half = xp.matmul(self.U.T, (xp.matmul(xp.matmul(YD, self.Y.T), self.U) + self.U) / 2 - YD)
        return half + half.T + xp.where(xp.eye(D.size, dtype=bool), D, 0)


class Rescaled(Curvature):
    """The default from 30 unknowns on. `conjugate` and `diagonal` are as in `LimitedMemory`, for the opening."""

    conjugate: bool = False
    diagonal: bool = False

    is_dense = True

    def size(self, n: int) -> int:
        return n * max(n, _FEWEST)

    def init(self, x: Array) -> Opening:
        zeros = xp.zeros_like(x)
        rows = xp.broadcast_to(zeros, (min(max(x.size // _UNKNOWNS_PER_PAIR, _FEWEST), _MOST), x.size))
        later = _LATER.from_matrix(xp.broadcast_to(zeros, (x.size, x.size)))
        return Opening(U=rows, Y=rows, D=Diagonal.of(zeros + 1), count=xp.int32(0), later=later)

    def from_matrix(self, matrix: Array) -> Opening:
        H = self.init(matrix[0])
        return H._replace(count=xp.int32(len(H.U)), later=_LATER.from_matrix(matrix))

    def from_diagonal(self, diagonal: Array) -> Opening:
        return self.init(diagonal)._replace(D=Diagonal.given(diagonal))

    def reset(self, H: Opening, scale: Array) -> Opening:
        return self.reset_to(H, xp.zeros_like(H.D.shape) + scale)

    def reset_to(self, H: Opening, diagonal: Array) -> Opening:
        return H._replace(U=xp.zeros_like(H.U), D=Diagonal.of(diagonal), count=xp.int32(0))

    def _without_opening(self, H: Opening) -> Opening:
        return H._replace(count=xp.int32(len(H.U)), later=_LATER.reset_to(H.later, H.D.scale * H.D.shape))

    def apply(self, H: Opening, v: Array) -> Array:
        return xp.cond(H.is_over, lambda v: _LATER.apply(H.later, v), H.times, v)

    def update(self, H: Opening, pair: Pair) -> tuple[Opening, Array]:
        over = H.is_over
        opening = ~over

        # In a batch both may run, so each leaves the other's lanes alone.
        def late(so_far: tuple[Array | Deferred, Array]) -> tuple[Array | Deferred, Array]:
            return _LATER.update(so_far[0], pair._replace(s=xp.where(over, pair.s, 0)))

        def early(so_far: tuple[Opening, Array]) -> tuple[Opening, Array]:
            H = self._with_pair(so_far[0], pair, opening)
            later = xp.when(H.is_over & opening, lambda _: _LATER.from_matrix(H.as_matrix()), H.later)
            return H._replace(later=later), xp.where(over, so_far[1], H.times(pair.g))

        later, Hg = xp.if_any(over, late, (H.later, pair.g))
        return xp.if_any(opening, early, (H._replace(later=later), Hg))

    def _with_pair(self, H: Opening, pair: Pair, opening: Array) -> Opening:
        root, D = xp.sqrt(dot(pair.s, pair.y)), H.D
        s, y = pair.s / root, pair.y / root
        if self.diagonal:
            length = norm(y)
            D = D.learned(s / length, y / length, length**-2, opening & (length > 0) & (length < inf))
        scale = dot(s, s / D.shape)
        usable = opening & (scale > 0) & (scale < inf)
        row = xp.arange(len(H.U), dtype=xp.int32)
        if self.conjugate:  # the last row of U is still the last step. To slice it out would have XLA copy U and Y
            s_last, y_last = (vecmat((row == H.count - 1).astype(s.dtype), rows) for rows in (H.U, H.Y))
            alpha, beta, b = conjugating(s, y, s_last, y_last, H.count > 0)
            s, y = (s - alpha * s_last) / xp.sqrt(b), (y - beta * y_last) / xp.sqrt(b)
        s, y = xp.where(usable, s, 0), xp.where(usable, y, 0)
        new = row == H.count
        U, Y = H.U + outer(new.astype(s.dtype) - matvec(H.U, y), s), xp.where(new[:, None], y[None, :], H.Y)
        D = D._replace(scale=xp.where(usable, scale, D.scale))
        return Opening(U, Y, D, count=H.count + usable.astype(xp.int32), later=H.later)
