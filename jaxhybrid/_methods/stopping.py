"""Tolerances and budgets."""

from jax import Array

from jaxhybrid._arrays import Number
from jaxhybrid._util.checks import require
from jaxhybrid._util.part import Part


class Stopping(Part):
    """When a run ends. `minimize`'s keywords of the same names override these fields."""

    _static = ("eps",)
    gtol: Number | None = None
    maxiter: int | Array | None = None
    maxfev: int | Array | None = None
    xtol: Number | None = None
    ftol: Number | None = None
    max_step: Number | None = None
    eps: float = 0.0  # the coarsest precision among the unknowns and the objective; set by `tailor`
    rtol: Number | None = None

    def __post_init__(self) -> None:
        for name in ("gtol", "rtol", "xtol", "ftol"):
            require(name, getattr(self, name), lambda v: v >= 0, "a number that is not negative")
        require("maxiter", self.maxiter, lambda v: (v >= 0) & (v == v.round()), "a whole number, not negative")
        require("maxfev", self.maxfev, lambda v: (v >= 1) & (v == v.round()), "a whole number, at least 1")
        if self.rtol is not None and self.gtol is not None:
            raise ValueError("Give `rtol` or `gtol`, not both: each is a whole definition of success.")
        require("max_step", self.max_step, lambda v: v > 0, "positive")

    @property
    def most_passes(self) -> int:
        """About as many as the budgets allow, if those are not traced."""
        assert self.maxiter is not None and self.maxfev is not None, "`tailor` sets the budgets"
        return min(int(self.maxiter), int(self.maxfev))

    @property
    def noise(self) -> float:
        """The relative error to expect in a computed f, cancellation in a sum of squares included."""
        return max(1e-9, min(100 * self.eps, self.eps**0.5))
