"""Box bounds: the solver is given the projected gradient ĝ, and searches along the projected path P(x + td).

An unknown is *held* if it lies on a bound and the gradient pushes it outwards. ĝ is g without the held entries, so the
pairs are those of Benson and Moré (2001). Without bounds, each function here adds nothing to the program.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._formats.records import stored
from jaxhybrid._tracing.sharding import zeros_like
from jaxhybrid._util.algebra import all_finite, any_of, largest, smallest
from jaxhybrid.linesearch import Sample, Search

# The end of the first path is tried first, if it moves no unknown by more than this many times the size of x.
_NEAR = 10.0


@stored
class Bounds(NamedTuple):
    """The box, and what a run keeps because of it."""

    lower: Array
    upper: Array
    g: Array  # the whole gradient at x. Its held entries are the Lagrange multipliers
    free: Array  # the unknowns that the check examines
    kink: Array  # the step at which this search first meets a bound

    @staticmethod
    def around(x: Array, lower: Array, upper: Array) -> "Bounds":
        zeros = zeros_like(x)
        return Bounds(zeros + lower, zeros + upper, zeros, zeros == 0, jnp.full((), jnp.inf, x.dtype))

    @property
    def is_empty(self) -> Array:
        return any_of(~((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)))

    def held(self, x: Array, g: Array) -> Array:
        """The comparisons are exact, since clipping lands exactly on a bound."""
        return ((x <= self.lower) & (g >= 0)) | ((x >= self.upper) & (g <= 0))

    def blocked(self, x: Array, d: Array) -> Array:
        """Where d points out of the box from a bound."""
        return ((x <= self.lower) & (d < 0)) | ((x >= self.upper) & (d > 0))

    def excludes(self, x: Array) -> Array:
        return (x < self.lower) | (x > self.upper)

    def kinks(self, x: Array, d: Array) -> Array:
        """The step at which each unknown meets its bound, with a margin so that it does land there."""
        gap = jnp.where(d > 0, self.upper, self.lower) - x
        return jnp.where(d == 0, jnp.inf, gap / d) * (1 + 4 * float(jnp.finfo(x.dtype).eps))


def clipped(bounds: Bounds | None, x: Array) -> Array:
    return x if bounds is None else jnp.minimum(jnp.maximum(x, bounds.lower), bounds.upper)


def confined(bounds: Bounds | None, x: Array, d: Array) -> Array:
    """d without its held entries, and without those that point out of the box."""
    return d if bounds is None else jnp.where(bounds.held(x, bounds.g) | bounds.blocked(x, d), 0, d)


def on_free(bounds: Bounds | None, v: Array) -> Array:
    """v on the unknowns that the check examines, and zero or False on the others."""
    return v if bounds is None else jnp.where(bounds.free, v, jnp.zeros((), v.dtype))


def along_path(bounds: Bounds, x: Array, g: Array, d: Array, t: Array) -> Array:
    """g at the trial x, on the unknowns that still move there. At the first kink the slope is the arriving one."""
    return jnp.where((d == 0) | ((t > bounds.kink) & bounds.blocked(x, d)), 0, g)


def as_seen_on_path(bounds: Bounds | None, search: Search, trial: Sample) -> tuple[Search, Sample]:
    """What the line search is to judge: a short form of the quasi-Wolfe search of Ferry, Gill, Wong and Zhang (2021).

    A step to the first kink is long enough. Beyond it the slope may jump, so none is too steep uphill.
    """
    if bounds is None:
        return search, trial
    t_max = jnp.where(trial.t == bounds.kink, trial.t, search.t_max)
    slope = jnp.where(trial.t > bounds.kink, jnp.minimum(trial.slope, 0), trial.slope)
    return search._replace(t_max=t_max), trial._replace(slope=slope)


def kink_first(bounds: Bounds | None, search: Search) -> Search:
    """Interpolation knows nothing of a kink in its bracket, so the kink is tried first."""
    if bounds is None:
        return search
    inside = (search.lo.t < bounds.kink) & (bounds.kink < search.hi.t) & (search.hi.t < jnp.inf)
    return search._replace(t=jnp.where(inside & ~jnp.isnan(search.hi.f) & ~search.settling, bounds.kink, search.t))


def end_of_path(bounds: Bounds, x: Array, d: Array) -> Array:
    """The step at which the last unknown meets its bound; zero unless the box is finite and that corner is near."""
    t = largest(jnp.where(d == 0, 0, bounds.kinks(x, d)))
    near = largest(clipped(bounds, x + t * d) - x) <= _NEAR * jnp.maximum(1, largest(x))
    return jnp.where(near & all_finite(bounds.upper - bounds.lower) & (t < jnp.inf), t, 0)


def with_kink(bounds: Bounds | None, x: Array, d: Array) -> Bounds | None:
    """For a search along the confined direction d."""
    return None if bounds is None else bounds._replace(kink=smallest(bounds.kinks(x, d)))
