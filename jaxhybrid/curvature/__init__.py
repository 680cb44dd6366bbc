"""Estimates of the inverse Hessian: the `curvature` of a `Method`."""

from jaxhybrid.curvature._dense import Dense
from jaxhybrid.curvature._family import Broyden, SelfScaled, SelfScaledBroyden
from jaxhybrid.curvature._limited import LimitedMemory
from jaxhybrid.curvature._model import Curvature, Identity, Pair
from jaxhybrid.curvature._two_sided import TwoSided

__all__ = [
    "Broyden",
    "Curvature",
    "Dense",
    "Identity",
    "LimitedMemory",
    "Pair",
    "SelfScaled",
    "SelfScaledBroyden",
    "TwoSided",
]
