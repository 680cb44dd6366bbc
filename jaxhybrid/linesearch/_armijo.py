"""Backtracking, the search of the 2014, 2017 and 2018 papers."""

from jax import Array

from jaxhybrid._arrays import Number, xp
from jaxhybrid._util.checks import require
from jaxhybrid.linesearch._search import LineSearch, Sample, Search, decreases


class Armijo(LineSearch):
    """The longest of s, s·shrink, s·shrink², … that lowers f by c1 times the linear prediction."""

    c1: Number = 0.1
    shrink: Number = 0.5

    max_trials = 1100  # halving spans float64's exponents in this many; x stops changing long before

    def __post_init__(self) -> None:
        super().__post_init__()
        require("c1", self.c1, lambda v: (v > 0) & (v < 1), "between 0 and 1")
        require("shrink", self.shrink, lambda v: (v > 0) & (v < 1), "between 0 and 1")

    def accepts(self, search: Search, trial: Sample, noise: Array) -> Array:
        moved = (trial.f != search.start.f) | (trial.slope != search.start.slope)
        return decreases(self.c1, search.start, trial) & moved

    def too_far(self, search: Search, trial: Sample, noise: Array) -> Array:
        return xp.bool_(True)

    def next_trial(self, before: Search, lo: Sample, hi: Sample, noise: Array) -> Array:
        return self.shrink * hi.t
