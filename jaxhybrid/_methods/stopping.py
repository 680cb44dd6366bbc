"""Tolerances and budgets."""

from typing import ClassVar

from jax import Array

from jaxhybrid._util.algebra import Number
from jaxhybrid._util.checks import require
from jaxhybrid._util.part import Part

# No more than eleven digits are asked of any dtype: as many as NIST certifies.
FINEST = 1e-11


class Stopping(Part):
    """When a run ends. `minimize`'s keywords of the same names override these fields."""

    _static = ("eps",)
    gtol: Number | None = None
    maxiter: int | Array | None = None
    maxfev: int | Array | None = None
    xtol: Number | None = None
    ftol: Number | None = None
    max_step: Number | None = None
    eps: float = 0.0  # the coarsest precision among the unknowns and the objective; set by `fit`
    rtol: Number | None = None

    # The share of f that may seem to remain, where no search can realise it: an ODE solver's usual tolerance.
    lenient: ClassVar[float] = 1e-3

    def __post_init__(self) -> None:
        for name in ("gtol", "rtol", "xtol", "ftol"):
            require(name, getattr(self, name), lambda v: v >= 0, "a number that is not negative")
        require("maxiter", self.maxiter, lambda v: (v >= 0) & (v == v.round()), "a whole number, not negative")
        require("maxfev", self.maxfev, lambda v: (v >= 1) & (v == v.round()), "a whole number, at least 1")
        if self.rtol is not None and self.gtol is not None:
            raise ValueError("Give `rtol` or `gtol`, not both: each is a whole definition of success.")
        require("max_step", self.max_step, lambda v: v > 0, "positive")

    @property
    def resolution(self) -> float:
        """The relative change of x or f that counts as none."""
        return max(FINEST, 8 * self.eps)

    @property
    def material(self) -> float:
        """The share of f that matters to anyone: a little under half of its digits."""
        return 1e-6 if self.eps < 1e-10 else 1e-3

    @property
    def hidden(self) -> float:
        """The share of f that a check may leave unexamined."""
        return max(FINEST, min(1e-4, 100 * self.eps))

    @property
    def wanted(self) -> Number:
        """The share of f that the caller is content to leave."""
        return 0.0 if self.rtol is None else self.rtol

    @property
    def noise(self) -> float:
        """The relative error to expect in a computed f, cancellation in a sum of squares included."""
        return max(1e-9, min(100 * self.eps, self.eps**0.5))
