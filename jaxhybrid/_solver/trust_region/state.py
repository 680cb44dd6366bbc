"""The state of a run of the trust region."""

import enum
from typing import Any, NamedTuple

from jax import Array

from jaxhybrid._arrays import floats_of, xp
from jaxhybrid._formats.records import stored
from jaxhybrid._solver.status import Status
from jaxhybrid._solver.terms import Terms
from jaxhybrid._solver.trust_region.factor import Factor


class Purpose(enum.IntEnum):
    """What the next evaluation is for."""

    START = 0  # of the run, or of a side's solve for a second opinion
    TRIAL = 1  # of a step
    REVIEW = 2  # x itself again, for a run that goes on under a tighter tolerance


@stored
class Linearised(NamedTuple):
    """One evaluation."""

    x: Array
    size: Array  # √(2f), which neither overflows nor underflows where f does
    factor: Factor

    @property
    def fun(self) -> Array:
        return self.size * (self.size / 2)

    @property
    def effects(self) -> Array:
        """x in the units of a step: by how much each unknown changes the residuals, as a share of their length."""
        return self.factor.norms / self.factor.length * self.x


@stored
class Course(NamedTuple):
    """What one solve has learned on its way. A side's solve begins with none of it."""

    scales: Array  # D: the largest norm so far of each column of J
    radius: Array  # the longest ‖Ds‖ of a step s
    S: Array  # the secant estimate of what JᵀJ lacks of the Hessian, with D as the units
    uses_S: Array
    least_gain: Array  # the smallest that Gauss-Newton's step has promised since f last fell, as a share of f
    idle: Array  # the passes since either has fallen
    rejections: Array  # in a row


@stored
class Proposal(NamedTuple):
    """The next evaluation, and what the model expects of it."""

    x: Array
    purpose: Array
    gain: Array  # as a share of f
    last_gain: Array  # that of the step before
    is_damped: Array
    uses_S: Array
    has_just_moved: Array


@stored
class SideSolves(NamedTuple):
    """A second opinion that is under way."""

    side: Array  # 0 or 1; −1 while the run is at home
    move: Array  # of each unknown, on side 0
    is_lost: Array  # f no longer feels this unknown, so side 0 takes it back to its start
    may_confirm: Array  # two sides that come back level would clear a failure
    level: Array  # the sides that have come back to the f of home
    budget: Array  # the count of evaluations at which this side ends
    began: Array  # that at which the opinion did


@stored
class SquaresState(NamedTuple):
    """Everything that a run of the trust region carries from one evaluation to the next.

    `x`, `fun`, `aux`, `nit`, `nfev`, `status` and `done` are for callers, and belong to the last iterate.
    """

    x: Any
    fun: Array
    aux: Any
    home: Linearised  # the last iterate
    point: Linearised  # the same, unless a side's solve is under way
    course: Course
    proposal: Proposal
    sides: SideSolves
    x0: Array
    size0: Array
    lowest: Array  # the least `size` at which a second opinion was asked for or followed
    best_pivots: Array  # how independent of the earlier ones each column of J has been at most
    best_responses: Array  # the largest so far of `opinion.responses`
    reason: Array
    remaining: Array  # the share of f that Gauss-Newton's step promises at the last iterate
    asymptote: Array
    nit: Array
    nfev: Array
    status: Array
    format: Array
    bounds: tuple[Array, Array] | None
    is_shy: Array  # an evaluation with this unknown on a bound was not finite, so it only comes near
    terms: Terms | None = None  # only a caller's state has them

    @property
    def done(self) -> Array:
        return self.status != int(Status.RUNNING)

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    @property
    def is_away(self) -> Array:
        return self.sides.side >= 0

    def is_held(self, point: Linearised) -> Array:
        """Which unknowns lie on a bound that the gradient does not lead away from."""
        if self.bounds is None:
            return xp.zeros_like(point.x) != 0
        lower, upper = self.bounds
        slopes = point.factor.cosines
        gap = xp.where(slopes > 0, point.x - lower, upper - point.x)
        eps = floats_of(gap.dtype).eps
        is_all_but_there = (gap * point.factor.norms <= eps * point.factor.length) | (gap <= eps * abs(point.x))
        is_on_it = ((point.x <= lower) & (slopes >= 0)) | ((point.x >= upper) & (slopes <= 0))
        return is_on_it | (self.is_shy & is_all_but_there)

    def clipped(self, x: Array) -> Array:
        return x if self.bounds is None else xp.minimum(xp.maximum(x, self.bounds[0]), self.bounds[1])
