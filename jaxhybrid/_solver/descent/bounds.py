"""Box bounds: the solver is given the projected gradient ĝ, and searches along the projected path P(x + td).

An unknown is *held* if it lies on a bound and the gradient pushes it outwards. ĝ is g without the held entries, so the
pairs are those of Benson and Moré (2001). Without bounds, each function here adds nothing to the program.
"""

from math import inf
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import all_finite, any_of, floats_of, largest, smallest, xp
from jaxhybrid._formats.records import stored
from jaxhybrid._util.checks import has_room
from jaxhybrid.linesearch import Sample, Search

# The end of the first path is tried first, if it moves no unknown by more than this many times the size of x.
_NEAR = 10.0
# A bound moves inwards once in a run, and may again in each second opinion that the run follows.
_MOST_INSETS = 100


@stored
class Bounds(NamedTuple):
    """The box, and what a run keeps because of it."""

    lower: Array
    upper: Array
    g: Array  # the whole gradient at x. Its held entries are the Lagrange multipliers
    free: Array  # the unknowns that the check examines
    kink: Array  # the step at which this search first meets a bound
    inset: Array  # the unknowns with a bound that has been moved inwards, since f was NaN on it

    @staticmethod
    def around(x: Array, lower: Array, upper: Array) -> "Bounds":
        zeros = xp.zeros_like(x)
        return Bounds(
            lower=zeros + lower,
            upper=zeros + upper,
            g=zeros,
            free=zeros == 0,
            kink=xp.full((), inf, x.dtype),
            inset=zeros != 0,
        )

    @property
    def is_empty(self) -> Array:
        return any_of(~has_room(self.lower, self.upper))

    @property
    def fixed(self) -> Array:
        return self.lower == self.upper

    def held(self, x: Array, g: Array) -> Array:
        """The comparisons are exact, since clipping lands exactly on a bound.

        Where the slope on a bound is NaN, or is not known, its unknown is held until a check has looked inside.
        """
        return ((x <= self.lower) & (~(g < 0) | self.inset)) | ((x >= self.upper) & (~(g > 0) | self.inset))

    def gap(self, x: Array) -> Array:
        """From each unknown to its nearer bound."""
        return xp.minimum(x - self.lower, self.upper - x)

    def is_blind(self, x: Array) -> Array:
        """Which unknowns are held without their slope being known."""
        return (xp.isnan(self.g) | self.inset) & ((x <= self.lower) | (x >= self.upper)) & (self.lower < self.upper)

    def to_examine(self, x: Array) -> "Bounds":
        """For a check, which also looks at a held unknown whose slope is zero or is not known."""
        unsure = self.is_blind(x) | ((self.g == 0) & (self.lower < self.upper))
        return self._replace(free=~self.held(x, self.g) | unsure)

    def blocked(self, x: Array, d: Array) -> Array:
        """Where d points out of the box from a bound."""
        return ((x <= self.lower) & (d < 0)) | ((x >= self.upper) & (d > 0))

    def excludes(self, x: Array) -> Array:
        return (x < self.lower) | (x > self.upper)

    def kinks(self, x: Array, d: Array) -> Array:
        """The step at which each unknown meets its bound, with a margin so that it does land there."""
        gap = xp.where(d > 0, self.upper, self.lower) - x
        return xp.where(d == 0, inf, gap / d) * (1 + 4 * floats_of(x.dtype).eps)


def clipped(bounds: Bounds | None, x: Array) -> Array:
    return x if bounds is None else xp.minimum(xp.maximum(x, bounds.lower), bounds.upper)


def confined(bounds: Bounds | None, x: Array, d: Array) -> Array:
    """d without its held entries, and without those that point out of the box."""
    return d if bounds is None else xp.where(bounds.held(x, bounds.g) | bounds.blocked(x, d), 0, d)


def clear_of_nan(bounds: Bounds | None, x: Array, trial: Array, f: Array, g: Array) -> Bounds | None:
    """If f is NaN at a trial, as x log x is at zero, the newly met bounds that are to blame move inwards by a rounding.

    Those are the ones whose slope is not finite, and of several, those at zero. If f stays NaN, the others follow.
    """
    if bounds is None:
        return None
    is_blamed = xp.isnan(f) & (trial != x) & ~bounds.inset & ((trial <= bounds.lower) | (trial >= bounds.upper))
    for is_likelier in (~xp.isfinite(g), trial == 0):
        is_blamed &= is_likelier | ~any_of(is_blamed & is_likelier)
    gap = xp.minimum(_one_inset(trial), abs(trial - x))
    lower = xp.where(is_blamed & (trial <= bounds.lower), trial + gap, bounds.lower)
    upper = xp.where(is_blamed & (trial >= bounds.upper), trial - gap, bounds.upper)
    return bounds._replace(lower=lower, upper=upper, inset=bounds.inset | is_blamed)


def _one_inset(bound: Array) -> Array:
    floats = floats_of(bound.dtype)
    return floats.eps * abs(bound) + floats.tiny / floats.eps


def began_as(bounds: Bounds, lower: Array, upper: Array) -> Array:
    """Whether these limits are the box, but for what `clear_of_nan` may have done to it."""

    def is_kept(moved_inwards: Array, bound: Array) -> Array:
        return (moved_inwards >= 0) & (moved_inwards <= _MOST_INSETS * _one_inset(bound)) & xp.isfinite(bound)

    has_lower = (bounds.lower == lower) | is_kept(bounds.lower - lower, bounds.lower)
    has_upper = (bounds.upper == upper) | is_kept(upper - bounds.upper, bounds.upper)
    return ~any_of(~(has_lower & has_upper))


def inwards(bounds: Bounds | None, x: Array, d: Array) -> Array:
    """d without the entries that point out of the box."""
    return d if bounds is None else xp.where(bounds.blocked(x, d), 0, d)


def opposite(bounds: Bounds | None, x: Array, d: Array) -> Array:
    """−d, except in the entries that would then point out of the box."""
    return -d if bounds is None else xp.where(bounds.blocked(x, -d), d, -d)


def from_walls(bounds: Bounds | None, x: Array, s: Array) -> Array:
    """The short move s of the free unknowns, turned round where it would leave the box."""
    return s if bounds is None else on_free(bounds, xp.where(bounds.excludes(x + s), -s, s))


def if_slopes_known(bounds: Bounds | None, x: Array, seen: Bounds | None, value: Array) -> Array:
    """`value`, or zero if a slope is not known at x or at the point `seen`."""
    if bounds is None or seen is None:
        return value
    return xp.where(any_of(bounds.is_blind(x) | (bounds.free & xp.isnan(seen.g))), 0, value)


def is_pressed(bounds: Bounds, x: Array, s: Array, little: Array) -> Array:
    """Which unknowns are held, or are pressed against a bound within s and would gain `little` by reaching it."""
    g, gap = xp.where(bounds.held(x, bounds.g), 0, bounds.g), bounds.gap(x)
    return ~bounds.free | ((g * s >= 0) & bounds.excludes(x - s) & (abs(g) * gap <= abs(little)))


def is_open(bounds: Bounds, x: Array, d: Array, least: Array) -> Array:
    """Whether d moves some unknown with no bound ahead by more than `least`, and so leads to infinity."""
    return any_of((abs(d) > least) & ~(bounds.kinks(x, d) < inf))


def on_free(bounds: Bounds | None, v: Array) -> Array:
    """v on the unknowns that the check examines, and zero or False on the others."""
    return v if bounds is None else xp.where(bounds.free, v, xp.zeros((), v.dtype))


def along_path(bounds: Bounds, x: Array, g: Array, d: Array, t: Array) -> Array:
    """g at the trial x, on the unknowns that still move there. At the first kink the slope is the arriving one."""
    return xp.where((d == 0) | ((t > bounds.kink) & bounds.blocked(x, d)), 0, g)


def as_seen_on_path(bounds: Bounds | None, search: Search, trial: Sample) -> tuple[Search, Sample]:
    """What the line search is to judge: a short form of the quasi-Wolfe search of Ferry, Gill, Wong and Zhang (2021).

    A step to the first kink is long enough. Beyond it the slope may jump, so none is too steep uphill.
    """
    if bounds is None:
        return search, trial
    t_max = xp.where(trial.t == bounds.kink, trial.t, search.t_max)
    slope = xp.where(trial.t > bounds.kink, xp.minimum(trial.slope, 0), trial.slope)
    return search._replace(t_max=t_max), trial._replace(slope=slope)


def kink_first(bounds: Bounds | None, search: Search) -> Search:
    """Interpolation knows nothing of a kink in its bracket, so the kink is tried first."""
    if bounds is None:
        return search
    inside = (search.lo.t < bounds.kink) & (bounds.kink < search.hi.t) & (search.hi.t < inf)
    return search._replace(t=xp.where(inside & ~xp.isnan(search.hi.f) & ~search.settling, bounds.kink, search.t))


def end_of_path(bounds: Bounds, x: Array, d: Array) -> Array:
    """The step at which the last unknown meets its bound; zero unless the box is finite and that corner is near."""
    t = largest(xp.where(d == 0, 0, bounds.kinks(x, d)))
    near = largest(clipped(bounds, x + t * d) - x) <= _NEAR * xp.maximum(1, largest(x))
    return xp.where(near & all_finite(bounds.upper - bounds.lower) & (t < inf), t, 0)


def with_kink(bounds: Bounds | None, x: Array, d: Array) -> Bounds | None:
    """For a search along the confined direction d."""
    return None if bounds is None else bounds._replace(kink=smallest(bounds.kinks(x, d)))
