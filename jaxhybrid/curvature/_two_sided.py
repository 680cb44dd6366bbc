"""B and its inverse side by side, for the published methods that need B itself."""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import dot, matvec, outer, xp
from jaxhybrid._formats.records import stored
from jaxhybrid._util.checks import check_flags
from jaxhybrid.curvature._family import Broyden, correction
from jaxhybrid.curvature._model import Curvature, Pair


@stored
class Both(NamedTuple):
    B: Array
    H: Array


class TwoSided(Curvature):
    """The unscaled Broyden update with the exact sᵀBs, whichever way the step went.

    With `inverse=False` the direction rule gets Bg in the place of Hg, as the 2022 paper prints and ran it.
    """

    member: Broyden = Broyden()
    inverse: bool = True

    is_dense = True

    def size(self, n: int) -> int:
        return n * n

    def __post_init__(self) -> None:
        check_flags(self, "inverse")
        if not hasattr(self.member, "scaled"):
            raise TypeError(f"`member` must be a `Broyden`, not {self.member!r}.")
        if self.member.scaled:
            raise ValueError("`TwoSided` keeps the papers' unscaled update; use `Dense` for `scaled=True`.")

    def init(self, x: Array) -> Both:
        eye = xp.eye(x.size, dtype=x.dtype)
        return Both(eye, eye)

    def from_matrix(self, matrix: Array) -> Both:
        return Both(xp.linalg.inv(matrix), matrix)

    def reset(self, H: Both, scale: Array) -> Both:
        eye = xp.eye(len(H.B), dtype=scale.dtype)
        return Both(eye / scale, eye * scale)

    def apply(self, H: Both, v: Array) -> Array:
        return matvec(H.H, v)

    def update(self, H: Both, pair: Pair) -> tuple[Both, Array]:
        s, y = pair.s, pair.y
        Bs = matvec(H.B, s)
        sy, sBs = dot(s, y), dot(s, Bs)
        v = y / sy - Bs / sBs
        B = H.B - outer(Bs, Bs / sBs) + outer(y, y / sy) + outer(self.member.phi * sBs * v, v)  # 2017 paper, 3
        H = Both(
            xp.where((sy > 0) & (sBs > 0), B, H.B),
            correction(self.member, s, y, matvec(H.H, y), sBs).matrix(H.H),
        )
        return self.at(H, pair.g)

    def at(self, H: Both, g: Array) -> tuple[Both, Array]:
        return H, matvec(H.H if self.inverse else H.B, g)
