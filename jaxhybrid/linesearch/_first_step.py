"""The first trial of a search, from the slope and from how far f fell in the step before."""

from math import inf

from jax import Array

from jaxhybrid._arrays import Number, xp
from jaxhybrid._util.checks import check_flags, require
from jaxhybrid._util.part import Part


class FixedStep(Part):
    """The same first trial in every search."""

    t: Number = 1.0

    def __post_init__(self) -> None:
        require("t", self.t, lambda v: v > 0, "positive")

    def __call__(self, slope: Array, decrease: Array, t_last: Array) -> Array:
        return xp.asarray(self.t, slope.dtype)


class FromDecrease(Part):
    """The minimiser of a parabola that falls as far as f did last (Nocedal and Wright, 3.60).

    With `newton`, for directions whose natural step is 1, the trial is never longer than that.
    """

    newton: bool = True

    def __post_init__(self) -> None:
        check_flags(self, "newton")

    def __call__(self, slope: Array, decrease: Array, t_last: Array) -> Array:
        t = 2.02 * decrease / -slope  # the 1% margin lets the unit step take over near the minimum
        if self.newton:
            return xp.where(t > 0, xp.minimum(1, t), 1)
        return xp.where((t > 0) & (t < inf), t, t_last)
