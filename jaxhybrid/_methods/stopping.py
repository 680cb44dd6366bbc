"""Tolerances and budgets."""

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

    def __post_init__(self) -> None:
        for name in ("gtol", "xtol", "ftol"):
            require(name, getattr(self, name), lambda v: v >= 0, "a number that is not negative")
        require("maxiter", self.maxiter, lambda v: (v >= 0) & (v == v.round()), "a whole number, not negative")
        require("maxfev", self.maxfev, lambda v: (v >= 1) & (v == v.round()), "a whole number, at least 1")
        require("max_step", self.max_step, lambda v: v > 0, "positive")

    @property
    def resolution(self) -> float:
        """The relative change of x or f that counts as none."""
        return max(FINEST, 8 * self.eps)

    @property
    def leniency(self) -> float:
        """The relative decrease of f that may remain once no search can realise it."""
        return max(min(1e-3, self.eps ** (1 / 3)), self.resolution)

    @property
    def noise(self) -> float:
        """The relative error to expect in a computed f, cancellation in a sum of squares included."""
        return max(1e-9, min(100 * self.eps, self.eps**0.5))
