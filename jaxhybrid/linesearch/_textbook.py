"""Plain bracketing searches, for the papers that state their conditions but not how to meet them."""

from math import inf

from jax import Array

from jaxhybrid._arrays import Number, xp
from jaxhybrid._util.checks import require
from jaxhybrid.linesearch._search import LineSearch, Sample, Search, cubic_minimiser, decreases, require_order


class Bisection(LineSearch):
    """The weak Wolfe conditions (2022 paper, 2.4), met by doubling and then bisecting."""

    c1: Number = 1e-4
    c2: Number = 0.9

    max_trials = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        require("c1", self.c1, lambda v: (v > 0) & (v < 1), "between 0 and 1")
        require("c2", self.c2, lambda v: (v > 0) & (v < 1), "between 0 and 1")
        require_order(self.c1, self.c2)

    def accepts(self, search: Search, trial: Sample, noise: Array) -> Array:
        flatter = trial.slope >= self.c2 * search.start.slope
        return decreases(self.c1, search.start, trial) & (flatter | (trial.t >= search.t_max))

    def too_far(self, search: Search, trial: Sample, noise: Array) -> Array:
        return ~decreases(self.c1, search.start, trial)

    def next_trial(self, before: Search, lo: Sample, hi: Sample, noise: Array) -> Array:
        return xp.where(hi.t < inf, (lo.t + hi.t) / 2, 2 * lo.t)


class CubicBracketing(LineSearch):
    """Any step that lowers f and raises the slope (1999 paper, 5.10 and 5.11).

    It doubles the step until f rises, then takes the cubic's minimiser, a tenth of the bracket from either end.
    """

    def accepts(self, search: Search, trial: Sample, noise: Array) -> Array:
        return (trial.f < search.start.f) & (trial.slope > search.start.slope)

    def too_far(self, search: Search, trial: Sample, noise: Array) -> Array:
        return ~(trial.f < search.start.f)

    def next_trial(self, before: Search, lo: Sample, hi: Sample, noise: Array) -> Array:
        share = xp.clip(xp.nan_to_num(cubic_minimiser(lo, hi), nan=0.5), 0.1, 0.9)
        return xp.where(hi.t < inf, lo.t + share * (hi.t - lo.t), 2 * lo.t)
