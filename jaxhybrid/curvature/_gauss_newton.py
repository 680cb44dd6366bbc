"""The H that a run of least squares leaves: (JᵀJ)⁻¹, from its last Jacobian."""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import matvec, outer, vecmat, xp
from jaxhybrid._formats.records import stored
from jaxhybrid.curvature._model import Curvature


@stored
class Roots(NamedTuple):
    """H = determinedᵀ determined. Each row is zero, or a direction along which the residuals change at rate 1."""

    determined: Array
    lacking: Array  # directions along which they hardly change, so that H would be infinite
    length: Array  # of the residuals
    estimated: Array  # the number of unknowns, without those that are fixed or redundant


class GaussNewton(Curvature):
    """No method updates it."""

    is_dense = True

    def init(self, x: Array) -> Roots:
        zeros = xp.zeros_like(x)
        zero = xp.zeros((), x.dtype)
        return Roots(xp.eye(x.size, dtype=x.dtype), outer(zeros, zeros), zero, zero)

    def apply(self, H: Roots, v: Array) -> Array:
        return vecmat(matvec(H.determined, v), H.determined)
