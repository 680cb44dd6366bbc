"""The state of a run on the augmented Lagrangian."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxhybrid._formats.records import stored
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.constrained.rows import Rows
from jaxhybrid._solver.descent.solver import Descent
from jaxhybrid._solver.descent.state import State
from jaxhybrid._solver.protocol import Box
from jaxhybrid._solver.status import Status
from jaxhybrid._solver.terms import Terms


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    stopping: Stopping
    descent: Descent  # which solves each round
    rows: Rows


@stored
class Parts(NamedTuple):
    """One evaluation, before its parts are added up. A round's solver carries it as its auxiliary output."""

    x: Array
    fun: Array
    g: Array
    aux: Any
    c: Array
    estimates: Array  # of the multipliers
    slopes: Array  # the gradient of the Lagrangian with those


@stored
class Ending(NamedTuple):
    """What the last usual round has found. The fields are those of an `Outcome`."""

    status: Array  # `RUNNING` if it was cut short
    remaining: Array
    noise: Array
    asymptote: Array


@stored
class Restoration(NamedTuple):
    """The terms of a round that minimises the violations alone."""

    tolerances: Array  # the violations at which it ends
    is_held: Array  # any value of this constraint but zero counts as a violation
    is_pinned: Array  # this unknown stays on its bound


@stored
class AugmentedState(NamedTuple):
    """Everything that a run on the augmented Lagrangian carries from one evaluation to the next.

    `x`, `fun`, `aux`, `nit`, `nfev`, `status` and `done` are for callers, and belong to the last iterate.
    """

    x: Any
    fun: Array
    aux: Any
    home: Parts  # the last iterate
    origin: Parts  # where the round began
    inner: State  # of the round
    multipliers: Array
    stiffness: Array  # ρ: that of each penalty, in the units of the start
    penalties: Array  # for ρ = 1
    probes: Array  # how many have been made since the last round; −1 if home itself is to be evaluated
    responses: Array  # by how much each constraint changes if the unknowns move by their sizes, as the probes show
    start_responses: Array  # the same at the start, or its value if that is more
    start_slope: Array  # the most by which one unknown changes f in that way
    least_sizes: Array  # of the unknowns
    wanted_error: Array  # at the end of this round, as `goals.error_at` gives it
    ending: Ending
    is_restoring: Array
    restoration: Restoration
    rounds: Array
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
    def weights(self) -> Array:
        """Of each squared violation, times two."""
        return self.stiffness * self.penalties

    def with_home(self, home: Parts) -> "AugmentedState":
        return self._replace(x=home.x, fun=home.fun, aux=home.aux, home=home)
