"""The full inverse Hessian, at one product with the matrix per iteration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._formats.records import stored
from jaxhybrid._tracing import lockstep
from jaxhybrid._util.algebra import dot, matvec, vecmat
from jaxhybrid._util.doubts import doubt_callable
from jaxhybrid.curvature._family import Broyden, Correction, SelfScaled, correction
from jaxhybrid.curvature._model import Curvature, Pair

# From this size on, rewriting the matrix costs more than carrying its updates beside it.
_DEFER_FROM = 128
_DEFERRED_UPDATES = 16


@stored
class Deferred(NamedTuple):
    """H = scale · matrix + leftᵀ right, with some rank-two `updates` not yet added to the matrix."""

    matrix: Array
    scale: Array
    left: Array
    right: Array
    updates: Array

    @staticmethod
    def of(matrix: Array) -> "Deferred":
        rows = jnp.zeros((2 * _DEFERRED_UPDATES, len(matrix)), matrix.dtype)
        return Deferred(matrix, jnp.ones((), matrix.dtype), rows, rows, jnp.int32(0))

    def folded(self) -> "Deferred":
        pending = jnp.matmul(self.left.T, self.right, precision=lax.Precision.HIGHEST)
        return Deferred.of(self.scale * self.matrix + pending)

    def plus(self, change: Correction) -> "Deferred":
        updates = lockstep.most(self.updates)  # so that a batch writes one row, and folds all lanes at once
        row = 2 * updates
        left = lax.dynamic_update_slice_in_dim(change.scale * self.left, jnp.stack([change.u, change.w]), row, 0)
        right = lax.dynamic_update_slice_in_dim(self.right, jnp.stack([change.Hy, change.s]), row, 0)
        H = Deferred(self.matrix, change.scale * self.scale, left, right, updates + 1)
        return lockstep.if_any(H.updates == _DEFERRED_UPDATES, Deferred.folded, H)


class Dense(Curvature):
    """An n × n matrix, updated in O(n²) by a member of the Broyden family."""

    member: Broyden | SelfScaled = SelfScaled()

    is_dense = True

    def __post_init__(self) -> None:
        doubt_callable("member", self.member, "`Broyden(phi)` or `SelfScaled()`")

    def size(self, n: int) -> int:
        return n * n

    def init(self, x: Array) -> Array | Deferred:
        return self.from_matrix(jnp.eye(x.size, dtype=x.dtype))

    def from_matrix(self, matrix: Array) -> Array | Deferred:
        return Deferred.of(matrix) if len(matrix) >= _DEFER_FROM else matrix

    def reset(self, H: Array | Deferred, scale: Array) -> Array | Deferred:
        n = len(H.matrix if isinstance(H, Deferred) else H)
        return self.from_matrix(scale * jnp.eye(n, dtype=scale.dtype))

    def reset_to(self, H: Array | Deferred, diagonal: Array) -> Array | Deferred:
        return self.from_matrix(jnp.where(jnp.eye(diagonal.size, dtype=bool), diagonal[None, :], 0))

    def apply(self, H: Array | Deferred, v: Array) -> Array:
        if isinstance(H, Deferred):
            return H.scale * matvec(H.matrix, v) + vecmat(matvec(H.right, v), H.left)
        return matvec(H, v)

    def update(self, H: Array | Deferred, pair: Pair) -> tuple[Array | Deferred, Array]:
        Hg = self.apply(H, pair.g)
        # Exact for a step along −Hg, and a lower bound otherwise. `TwoSided` has the exact value.
        gs = dot(pair.g_prev, pair.s)
        sBs = gs * (gs / dot(pair.g_prev, pair.Hg_prev))
        change = correction(self.member, pair.s, pair.y, Hg - pair.Hg_prev, sBs)
        return H.plus(change) if isinstance(H, Deferred) else change.matrix(H), change.product(Hg, pair.g)
