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
        rows = jnp.zeros((2 * _DEFERRED_UPDATES, len(matrix)), matrix.dtype)
        return Deferred(matrix, jnp.ones((), matrix.dtype), rows, rows, jnp.int32(0))

    def times(self, v: Array) -> Array:
        pending = jnp.where(self.updates > 0, matvec(self.right, v), 0)
        return self.scale * matvec(self.matrix, v) + vecmat(pending, self.left)

    def plus(self, change: Correction) -> "Deferred":
        updates = lockstep.most(self.updates)  # so that a batch writes one row, and folds all lanes at once
        left = jnp.where(self.updates > 0, change.scale, 0) * self.left
        left = lax.dynamic_update_slice_in_dim(left, jnp.stack([change.u, change.w]), 2 * updates, 0)
        right = lax.dynamic_update_slice_in_dim(self.right, jnp.stack([change.Hy, change.s]), 2 * updates, 0)
        scale, full = change.scale * self.scale, updates + 1 == _DEFERRED_UPDATES

        def folded(matrix: Array) -> Array:
            return scale * matrix + jnp.matmul(left.T, right, precision=lax.Precision.HIGHEST)

        matrix = lockstep.if_any(full, folded, self.matrix)
        return Deferred(matrix, jnp.where(full, 1, scale), left, right, (updates + 1) % _DEFERRED_UPDATES)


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
        return H.times(v) if isinstance(H, Deferred) else matvec(H, v)

    def update(self, H: Array | Deferred, pair: Pair) -> tuple[Array | Deferred, Array]:
        Hg = self.apply(H, pair.g)
        # Exact for a step along −Hg, and a lower bound otherwise. `TwoSided` has the exact value.
        gs = dot(pair.g_prev, pair.s)
        sBs = gs * (gs / dot(pair.g_prev, pair.Hg_prev))
        change = correction(self.member, pair.s, pair.y, Hg - pair.Hg_prev, sBs)
        return H.plus(change) if isinstance(H, Deferred) else change.matrix(H), change.product(Hg, pair.g)
