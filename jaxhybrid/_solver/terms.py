"""The tolerances that a caller's state was made under, by which any solver reopens it."""

from math import inf
from typing import Any, NamedTuple

from jax import Array

from jaxhybrid._arrays import xp
from jaxhybrid._formats.records import stored
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.status import Reason, Status


@stored
class Terms(NamedTuple):
    """A tolerance that was not given is −inf."""

    bytes: Array  # a zero for each byte of the dtype. Loading may narrow a dtype, but keeps a shape
    rtol: Array
    xtol: Array
    ftol: Array

    @staticmethod
    def of(stop: Stopping, dtype: Any) -> "Terms":
        tolerances = (xp.asarray(-inf if tol is None else tol, dtype) for tol in (stop.rtol, stop.xtol, stop.ftol))
        return Terms(xp.zeros(dtype.itemsize, xp.int32), *tolerances)

    def ended_too_soon(self, stop: Stopping, status: Array, reason: Array, gnorm: Array) -> Array:
        """Whether a tolerance ended the run, and that is now tighter or gone."""
        now = Terms.of(stop, gnorm.dtype)
        if stop.gtol is None:
            success_is_void = (reason == int(Reason.GTOL)) | ((reason == int(Reason.RTOL)) & (now.rtol < self.rtol))
        else:
            success_is_void = ~(gnorm <= stop.gtol)
        by_success = (status == int(Status.CONVERGED)) & success_is_void
        by_xtol = (status == int(Status.SMALL_STEP)) & (now.xtol < self.xtol)
        by_ftol = (status == int(Status.SMALL_DECREASE)) & (now.ftol < self.ftol)
        return by_success | by_xtol | by_ftol
