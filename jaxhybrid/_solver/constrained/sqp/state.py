"""The state of a run of sequential quadratic programming."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxhybrid._arrays import all_finite, xp
from jaxhybrid._formats.records import stored
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.constrained.rows import Rows
from jaxhybrid._solver.protocol import Box, Standing
from jaxhybrid._solver.status import Status
from jaxhybrid._solver.terms import Terms


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    stopping: Stopping
    rows: Rows

    @property
    def eps(self) -> float:
        return self.rows.eps


@stored
class SqpPoint(NamedTuple):
    """One evaluation."""

    x: Array
    fun: Array
    g: Array
    aux: Any
    c: Array
    J: Array

    @property
    def has_finite_values(self) -> Array:
        return xp.isfinite(self.fun) & all_finite(self.c)

    @property
    def is_finite(self) -> Array:
        return self.has_finite_values & all_finite(self.g) & all_finite(xp.sum(self.J * 0, axis=0))


@stored
class Scores(NamedTuple):
    """The merit of a point is its f, plus its violations times their weights."""

    fun: Array
    violations: Array


@stored
class Visit(NamedTuple):
    """A point that has been judged, as a caller would see it."""

    x: Array
    fun: Array
    g: Array
    aux: Any
    standing: Standing
    infeasibility: Array  # the sum of the violations, in the units that they had at the start
    remaining: Array  # the change of f that the next step predicts
    owed: Array  # what the violations may have saved of f
    noise: Array  # of the merit


@stored
class Units(NamedTuple):
    """What stands in for the caller's units. Nothing else in the solver has any."""

    sizes: Array  # of the unknowns at the start, for making steps; zero for one that is fixed
    least_sizes: Array  # for judging a point
    is_guessed: Array
    reach: Array  # the least move of each unknown that would have mattered, at any iterate
    slope: Array  # by how much f changes at the start, if the unknowns move by their sizes
    steepest: Array  # the most that it has at any point, by the sizes for judging
    responses: Array  # as `slope`, for each constraint


@stored
class SqpMemory(NamedTuple):
    """What one solve has learned on its way."""

    root: Array  # L, where LLᵀ estimates the inverse Hessian of the Lagrangian
    is_fresh: Array  # L has had no update yet
    weights: Array  # of the violations in the merit
    usual: Scores  # a running mean
    record: Scores  # of the last point that made progress
    idle: Array  # the steps since then
    price: Array  # of a violation, in units of the slope of f over that of the constraint
    restarts: Array


@stored
class SqpStep(NamedTuple):
    """The step from the present point, and the search along it."""

    z: Array  # the step is Lz
    d: Array
    multipliers: Array
    length: Array  # of the next trial, as a share of d
    slope: Array  # the change of the merit that d predicts
    noise: Array
    trials: Array
    status: Array  # if no step can be made; `RUNNING` if the price has just been raised


@stored
class SqpOpinion(NamedTuple):
    """A second opinion that is under way."""

    side: Array  # 0 or 1; −1 while the run is at home
    move: Array
    budget: Array  # the count of evaluations at which this side ends
    began: Array  # that at which the opinion did
    status: Array  # with which the run ends, unless a side does better
    followed: Array  # how many sides have


@stored
class SqpState(NamedTuple):
    """Everything that a run of sequential quadratic programming carries from one evaluation to the next.

    `x`, `fun`, `aux`, `nit`, `nfev`, `status` and `done` are for callers, and belong to the last iterate.
    """

    x: Any
    fun: Array
    aux: Any
    home: Visit  # the last iterate
    best: Visit  # of the present solve: the lowest feasible point, or else the least infeasible
    point: SqpPoint  # the last iterate, unless a side's solve is under way
    next_x: Array
    is_starting: Array  # a solve begins at `next_x`
    has_just_moved: Array
    memory: SqpMemory
    step: SqpStep
    opinion: SqpOpinion
    x0: Array
    is_unmoved: Array  # this unknown has been near its start at every iterate
    units: Units
    reason: Array
    nit: Array
    nfev: Array
    status: Array
    format: Array
    bounds: Box | None
    terms: Terms | None = None  # only a caller's state has them

    @property
    def done(self) -> Array:
        return self.status != int(Status.RUNNING)

    @property
    def running(self) -> Array:
        return self.status == int(Status.RUNNING)

    @property
    def is_away(self) -> Array:
        return self.opinion.side >= 0

    @property
    def sizes(self) -> Array:
        """Of the unknowns, for making a step."""
        return xp.where(self.units.sizes > 0, xp.maximum(abs(self.point.x), self.units.sizes), 0)

    @property
    def judged_sizes(self) -> Array:
        return xp.maximum(abs(self.point.x), self.units.least_sizes)

    def with_home(self, home: Visit) -> "SqpState":
        return self._replace(x=home.x, fun=home.fun, aux=home.aux, home=home)
