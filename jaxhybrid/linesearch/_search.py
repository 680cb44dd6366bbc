"""A line search as a scalar state machine: given a trial, accept it, name the next one, or give up."""

from math import inf
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxhybrid._arrays import Number, xp
from jaxhybrid._formats.records import stored
from jaxhybrid._util.checks import require_callable, require_number
from jaxhybrid._util.part import Part
from jaxhybrid._util.trees import is_local
from jaxhybrid.linesearch._first_step import FixedStep, FromDecrease


@stored
class Sample(NamedTuple):
    """φ(t) = f(x + td) and φ′(t). A trial with anything non-finite has f = NaN, which fails every test."""

    t: Array
    f: Array
    slope: Array


@stored
class Search(NamedTuple):
    """The state of one search. An acceptable step lies between `lo` and `hi`; `hi.t` is inf until one is known."""

    t: Array  # the next trial
    t_max: Array
    start: Sample
    lo: Sample
    hi: Sample
    t_best: Array
    f_best: Array
    trials: Array
    settling: Array  # the search gave up and asks for its best trial again

    @staticmethod
    def begin(f: Array, slope: Array, t: Number, t_max: Number) -> "Search":
        zero = xp.zeros_like(f)
        start, beyond = Sample(zero, f, slope), Sample(xp.full_like(f, inf), zero, zero)
        t, t_max = xp.asarray(t, zero.dtype), xp.asarray(t_max, zero.dtype)
        return Search(
            xp.minimum(t, t_max),
            t_max=t_max,
            start=start,
            lo=start,
            hi=beyond,
            t_best=zero,
            f_best=f,
            trials=xp.int32(0),
            settling=xp.bool_(False),
        )


class LineSearch(Part):
    """A subclass says which trials are acceptable, which went too far, and where to try next.

    `noise` is how far f may lie above its value at the start without that counting as a rise.
    """

    first_step: FixedStep | FromDecrease = FixedStep()
    t_max: Number = float("inf")

    max_trials: ClassVar[int] = 60  # halving spans float64's 53 bits in this many

    def __post_init__(self) -> None:
        require_callable("first_step", self.first_step, "`FixedStep(t)` or `FromDecrease()`")
        require_number("t_max", self.t_max, lambda v: v > 0, "positive")

    def accepts(self, search: Search, trial: Sample, noise: Array) -> Array:
        """Whether the search ends at this trial."""
        raise NotImplementedError

    def too_far(self, search: Search, trial: Sample, noise: Array) -> Array:
        """Whether a trial that was not accepted becomes the bracket's upper end, and not its lower."""
        raise NotImplementedError

    def next_trial(self, before: Search, lo: Sample, hi: Sample, noise: Array) -> Array:
        """A step between `lo.t` and `hi.t`, the ends of the new bracket. Any other ends the search."""
        raise NotImplementedError

    def retry(self, search: Search, trial: Sample, noise: Array) -> tuple[Search, Array]:
        """The search after a trial that it did not accept, and whether it has failed."""
        lo, hi = xp.select(xp.shared(self.too_far(search, trial, noise)), (search.lo, trial), (trial, search.hi))
        t = xp.shared(xp.minimum(self.next_trial(search, lo, hi, noise), search.t_max))
        t_best, f_best = xp.select(trial.f < search.f_best, (trial.t, trial.f), (search.t_best, search.f_best))

        # Inside a bracket, a trial that repeats the lower end has met the spacing of the floats of x.
        repeats = (trial.f == search.lo.f) & (trial.slope == search.lo.slope) & (hi.t < inf)
        narrow = hi.t - lo.t < 1e-3 * lo.t
        trials = search.trials + 1
        spent = repeats | narrow | ~((lo.t < t) & (t < hi.t)) | (trials >= self.max_trials)
        settling = spent & (t_best > 0)
        failed = search.settling | (spent & ~settling)
        t = xp.where(settling, t_best, t)
        return Search(
            t,
            search.t_max,
            search.start,
            lo=lo,
            hi=hi,
            t_best=t_best,
            f_best=f_best,
            trials=trials,
            settling=settling,
        ), failed


def require_order(c1: Number, c2: Number) -> None:
    """Of the Wolfe constants. Traced ones pass."""
    if is_local(c1) and is_local(c2) and np.any(c1 > c2):
        raise ValueError(f"`c1` must not exceed `c2`, but {c1} > {c2}: no step need meet both conditions.")


def decreases(c1: Number, start: Sample, trial: Sample) -> Array:
    """Armijo's condition."""
    return trial.f <= start.f + c1 * trial.t * start.slope


def cubic_minimiser(a: Sample, b: Sample) -> Array:
    """Where the cubic through two samples has its minimum: 0 is at a, 1 is at b, and NaN is nowhere."""
    z = 3 * (a.f - b.f) / (b.t - a.t) + a.slope + b.slope
    unit = 1 / (abs(z) + abs(a.slope) + abs(b.slope))  # keeps the squares in range
    z, left, right = z * unit, a.slope * unit, b.slope * unit
    m = xp.sqrt(z * z - left * right)
    return (m - left + z) / (2 * m - left + right)
