"""The library's own search: the Wolfe conditions, met by safeguarded interpolation."""

from math import inf

from jax import Array

from jaxhybrid._arrays import Number, xp
from jaxhybrid._util.checks import check_flags, require, require_number
from jaxhybrid.linesearch._first_step import FixedStep, FromDecrease
from jaxhybrid.linesearch._search import LineSearch, Sample, Search, cubic_minimiser, decreases, require_order


class Wolfe(LineSearch):
    """The strong or weak Wolfe conditions, with Hager and Zhang's approximate decrease.

    Where the change of f is lost in rounding, slopes stand in for it, so a run keeps converging after f has
    stopped moving. docs/appendix/tables.md has the measurement behind c2.

    Attributes:
        growth: The second trial is at most this many times as long as the first.
        flat: A trial that falls short of the predicted decrease, with a slope below this share of the mean
            slope, has landed on a plateau and counts as too far.
    """

    first_step: FixedStep | FromDecrease = FromDecrease()
    c1: Number = 1e-4
    c2: Number = 0.8
    strong: bool = True
    growth: Number = 30.0
    flat: Number = 0.01

    max_trials = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        require("c1", self.c1, lambda v: (v > 0) & (v < 1), "between 0 and 1")
        require("c2", self.c2, lambda v: (v > 0) & (v < 1), "between 0 and 1")
        require("growth", self.growth, lambda v: v >= 2, "at least 2")
        require_order(self.c1, self.c2)
        require_number("flat", self.flat, lambda v: (v >= 0) & (v < 1), "at least 0 and below 1")
        check_flags(self, "strong")

    def _lower(self, start: Sample, trial: Sample, noise: Array) -> Array:
        """Sufficient decrease, by the values or, where they cannot tell, by the slopes."""
        predicted, actual = -trial.t * start.slope, start.f - trial.f
        approximate = (actual >= -noise) & (predicted <= 100 * noise)
        approximate &= trial.slope <= (2 * self.c1 - 1) * start.slope
        # A cubic that lands flat after falling less than a third of the prediction dipped on the way.
        plateau = (3 * actual < predicted) & (abs(trial.t * trial.slope) < self.flat * actual)
        return (decreases(self.c1, start, trial) & ~plateau) | approximate

    def accepts(self, search: Search, trial: Sample, noise: Array) -> Array:
        steep = self.c2 * search.start.slope
        long_enough = (trial.slope >= steep) | (trial.t >= search.t_max)
        short_enough = trial.slope <= -steep if self.strong else True
        return self._lower(search.start, trial, noise) & long_enough & short_enough

    def too_far(self, search: Search, trial: Sample, noise: Array) -> Array:
        return ~(self._lower(search.start, trial, noise) & (trial.slope <= 0) & (trial.f <= search.lo.f + noise))

    def next_trial(self, before: Search, lo: Sample, hi: Sample, noise: Array) -> Array:
        bracketed = hi.t < inf
        a, b = xp.select(bracketed, (lo, hi), (before.lo, lo))
        width, rise, first = b.t - a.t, b.f - a.f, a.t == 0
        secant = a.slope / (a.slope - b.slope)
        cubic = xp.where(abs(rise) <= noise, secant, cubic_minimiser(a, b))

        # Beyond the last trial: at least twice as far, and at most `growth` times, doubling with each trial.
        ahead = xp.where(cubic > 1, cubic, xp.where(secant > 1, secant, inf))
        farthest = self.growth * xp.exp2(before.trials.astype(b.t.dtype)) * b.t
        outside = xp.clip(a.t + ahead * width, 2 * b.t, farthest)

        # Within the bracket: after a rise, Moré and Thuente's case 1 leans towards the parabola's minimiser.
        parabola = -a.slope * width / (2 * (rise - a.slope * width))
        share = xp.where((b.f > a.f + noise) & (cubic >= parabola), (cubic + parabola) / 2, cubic)
        share = xp.where((share > 0) & (share < 1), share, xp.where(xp.isnan(b.f) & first, 0.1, 0.5))
        inside = a.t + xp.clip(share, xp.where(first, 0.01, 0.1), 0.9) * width
        return xp.where(bracketed, inside, outside)
