"""The full inverse Hessian, at one product with the matrix per iteration."""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import dot, matvec, vecmat, xp
from jaxhybrid._formats.records import stored
from jaxhybrid._util.checks import require_callable
from jaxhybrid.curvature._family import Correction, Member, SelfScaled, correction
from jaxhybrid.curvature._model import Curvature, Pair

# From this size on, rewriting the matrix costs more than carrying its updates beside it.
_DEFER_FROM = 128
_DEFERRED_UPDATES = 16


@stored
class Deferred(NamedTuple):
    """H = scale · matrix + leftᵀ right, with some rank-two `updates` not yet added to the matrix.

    With no such updates, `left` and `right` do not count: clearing them would cost two more passes.
    """

    matrix: Array
    scale: Array
    left: Array
    right: Array
    updates: Array

    @staticmethod
    def of(matrix: Array) -> "Deferred":
        left, right = (xp.zeros((2 * _DEFERRED_UPDATES, len(matrix)), matrix.dtype) for _ in range(2))
        return Deferred(matrix, scale=xp.ones((), matrix.dtype), left=left, right=right, updates=xp.int32(0))

    def times(self, v: Array) -> Array:
        pending = xp.where(self.updates > 0, matvec(self.right, v), 0)
        return self.scale * matvec(self.matrix, v) + vecmat(pending, self.left)

    def as_matrix(self) -> Array:
        return self.scale * self.matrix + xp.matmul(self.left.T, xp.where(self.updates > 0, self.right, 0))

    def plus(self, change: Correction) -> "Deferred":
        updates = xp.most(self.updates)  # so that a batch writes one row, and folds all lanes at once
        left = xp.where(self.updates > 0, change.scale, 0) * self.left
        left = xp.with_rows(left, 2 * updates, xp.stack([change.u, change.w]))
        right = xp.with_rows(self.right, 2 * updates, xp.stack([change.Hy, change.s]))
        scale, full = change.scale * self.scale, updates + 1 == _DEFERRED_UPDATES

        def folded(matrix: Array) -> Array:
            return scale * matrix + xp.matmul(left.T, right)

        matrix = xp.if_any(full, folded, self.matrix)
        return Deferred(
            matrix, scale=xp.where(full, 1, scale), left=left, right=right, updates=(updates + 1) % _DEFERRED_UPDATES
        )


class Dense(Curvature):
    """An n × n matrix, updated in O(n²) by a member of the Broyden family."""

    member: Member = SelfScaled()

    is_dense = True

    def __post_init__(self) -> None:
        require_callable("member", self.member, "`Broyden(phi)`, `SelfScaled()` or `SelfScaledBroyden()`")

    def size(self, n: int) -> int:
        return n * n

    def init(self, x: Array) -> Array | Deferred:
        return self.from_matrix(xp.eye(x.size, dtype=x.dtype))

    def from_matrix(self, matrix: Array) -> Array | Deferred:
        return Deferred.of(matrix) if len(matrix) >= _DEFER_FROM else matrix

    def reset(self, H: Array | Deferred, scale: Array) -> Array | Deferred:
        n = len(H.matrix if isinstance(H, Deferred) else H)
        return self.from_matrix(scale * xp.eye(n, dtype=scale.dtype))

    def reset_to(self, H: Array | Deferred, diagonal: Array) -> Array | Deferred:
        return self.from_matrix(xp.where(xp.eye(diagonal.size, dtype=bool), diagonal[None, :], 0))

    def apply(self, H: Array | Deferred, v: Array) -> Array:
        return H.times(v) if isinstance(H, Deferred) else matvec(H, v)

    def update(self, H: Array | Deferred, pair: Pair) -> tuple[Array | Deferred, Array]:
        Hg = self.apply(H, pair.g)
        # Exact for a step along −Hg, and a lower bound otherwise. `TwoSided` has the exact value.
        gs = dot(pair.g_prev, pair.s)
        sBs = gs * (gs / dot(pair.g_prev, pair.Hg_prev))
        change = correction(self.member, pair.s, pair.y, Hg - pair.Hg_prev, sBs)
        return H.plus(change) if isinstance(H, Deferred) else change.matrix(H), change.product(Hg, pair.g)
