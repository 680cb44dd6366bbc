"""Line searches and first trial steps: the `search` of a `Method`."""

from jaxhybrid.linesearch._armijo import Armijo
from jaxhybrid.linesearch._first_step import FixedStep, FromDecrease
from jaxhybrid.linesearch._search import LineSearch, Sample, Search
from jaxhybrid.linesearch._textbook import Bisection, CubicBracketing
from jaxhybrid.linesearch._wolfe import Wolfe

__all__ = [
    "Armijo",
    "Bisection",
    "CubicBracketing",
    "FixedStep",
    "FromDecrease",
    "LineSearch",
    "Sample",
    "Search",
    "Wolfe",
]
