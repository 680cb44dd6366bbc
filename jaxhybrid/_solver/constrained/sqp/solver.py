"""Sequential quadratic programming as its drivers see it."""

import dataclasses
from math import inf
from typing import Any, NoReturn, Self

import jax
from jax import Array

from jaxhybrid._arrays import any_of, lockstep, xp
from jaxhybrid._methods.tailoring import stopping_in_precision
from jaxhybrid._solver.constrained.sqp.state import Settings, SqpPoint, SqpState
from jaxhybrid._solver.constrained.sqp.transition import advance, initial_state, projected_norm, within_budget
from jaxhybrid._solver.protocol import Box, Needs, Outcome, Position, Start, on_bounds
from jaxhybrid._solver.status import PAUSED, Reason, Status
from jaxhybrid._solver.terms import Terms

# The size of a pass's program, as its time to compile shows it.
_OPERATIONS = 2000

Evaluation = tuple[Array, Array, Array, Any, Array, Array]  # the fields of a `SqpPoint`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sqp:
    """A `Solver` for evaluations that have the constraints and their Jacobian."""

    settings: Settings

    @property
    def curvature(self) -> NoReturn:
        raise NotImplementedError("Its outcomes have no H.")

    @property
    def most_passes(self) -> int:
        return self.settings.stopping.most_passes

    def needs(self, n: int) -> Needs:
        return Needs(entries=(self.settings.rows.count + n) * n, operations=_OPERATIONS)

    def in_precision(self, dtype: Any) -> Self:
        stopping = stopping_in_precision(self.settings.stopping, dtype)
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, stopping=stopping))

    def first_curvature(self, hess_inv0: Any, x: Array) -> None:
        """A call with constraints has none."""

    def begin(self, start: Start) -> SqpState:
        return initial_state(self.settings, start.x, start.aux, start.limits)

    def at_rest(self, state: SqpState) -> SqpState:
        return state._replace(terms=Terms.of(self.settings.stopping, state.x.dtype))

    def resume(self, state: SqpState, limits: Box | None) -> SqpState:
        """A run reopens unless these budgets and tolerances would end it too."""
        assert state.terms is not None, "a caller's state has its terms"
        stop = self.settings.stopping
        is_premature = state.terms.ended_too_soon(stop, state.status, state.reason, projected_norm(state))
        goes_on = is_premature | xp.is_among(state.status, PAUSED)
        state = state._replace(
            next_x=xp.where(is_premature, state.home.x, state.next_x),
            is_starting=state.is_starting | is_premature,
            status=xp.code(goes_on, Status.RUNNING, state.status),
            terms=None,
        )
        state = within_budget(self.settings, state)
        if limits is None or state.bounds is None:
            return state
        have_changed = any_of((limits[0] != state.bounds[0]) | (limits[1] != state.bounds[1]))
        return state._replace(status=xp.code(have_changed, Status.INVALID_BOUNDS, state.status))

    def ask(self, state: SqpState) -> Array:
        return state.next_x

    def to_multiply(self, state: SqpState, evaluation: Evaluation) -> Array:
        raise NotImplementedError("Its evaluations have the whole Jacobian.")

    def tell(self, state: SqpState, evaluation: Evaluation) -> SqpState:
        after = advance(self.settings, state, SqpPoint(*evaluation))
        return xp.select(state.running, after, state) if lockstep.is_active() else after

    def is_at_iterate(self, state: SqpState) -> Array:
        """A second opinion belongs to the next iteration."""
        has_just_asked = (state.opinion.side == 0) & (state.nfev == state.opinion.began)
        return (state.has_just_moved & ~state.is_away) | has_just_asked

    def waits(self, state: SqpState) -> Array:
        return xp.bool_(False)

    def likely_gain(self, before: SqpState, after: SqpState, units: Array) -> Array:
        return xp.full_like(after.fun, inf)

    def position(self, state: SqpState) -> Position:
        return Position(state.x, state.fun, state.home.g, projected_norm(state))

    def outcome(self, state: SqpState, unknown: float) -> Outcome:
        home = state.home
        is_judged = (state.status == int(Status.CONVERGED)) & Reason.is_verdict(state.reason)
        return Outcome(
            x=state.x,
            fun=state.fun,
            g=home.g,
            H=None,
            aux=state.aux,
            status=state.status,
            nit=state.nit,
            nfev=state.nfev,
            asymptote=xp.bool_(False),
            at_floor=xp.bool_(False),
            reason=state.reason,
            remaining=xp.where(is_judged, home.remaining, unknown),
            noise=xp.where(is_judged, home.noise, unknown),
            on_bounds=state.bounds and on_bounds(state.x, *state.bounds),
            standing=home.standing,
        )
