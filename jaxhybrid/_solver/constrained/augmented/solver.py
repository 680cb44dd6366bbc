"""The augmented Lagrangian as its drivers see it."""

import dataclasses
from math import inf
from typing import Any, NoReturn, Self

import jax
from jax import Array

from jaxhybrid._arrays import any_of, dot, lockstep, xp
from jaxhybrid._methods.tailoring import stopping_in_precision
from jaxhybrid._solver.constrained.augmented import goals, probes, rounds, verdict
from jaxhybrid._solver.constrained.augmented.state import AugmentedState, Parts, Settings
from jaxhybrid._solver.protocol import Box, Needs, Outcome, Position, Start, on_bounds
from jaxhybrid._solver.status import PAUSED, Status
from jaxhybrid._solver.terms import Terms

# What the rounds add to the size of a pass's program.
_OPERATIONS = 800

Evaluation = tuple[Any, ...]  # x as the objective saw it, f, the gradient, aux and c; then Jᵀ times the estimates


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian:
    """A `Solver` for evaluations that have the constraints, and one product with their Jacobian."""

    settings: Settings

    @property
    def curvature(self) -> NoReturn:
        raise NotImplementedError("Its outcomes have no H.")

    @property
    def most_passes(self) -> int:
        return self.settings.descent.most_passes

    def needs(self, n: int) -> Needs:
        entries, operations = self.settings.descent.needs(n)
        return Needs(entries, operations + _OPERATIONS)

    def in_precision(self, dtype: Any) -> Self:
        descent = self.settings.descent.in_precision(dtype)
        stopping = stopping_in_precision(self.settings.stopping, dtype)
        return dataclasses.replace(self, settings=Settings(stopping, descent, self.settings.rows))

    def first_curvature(self, hess_inv0: Any, x: Array) -> None:
        """A call with constraints has none."""

    def begin(self, start: Start) -> AugmentedState:
        return rounds.initial_state(self.settings, start.x, start.aux, start.limits)

    def at_rest(self, state: AugmentedState) -> AugmentedState:
        terms = Terms.of(self.settings.stopping, state.x.dtype)
        return state._replace(inner=self.settings.descent.at_rest(state.inner), terms=terms)

    def resume(self, state: AugmentedState, limits: Box | None) -> AugmentedState:
        """A run reopens unless these budgets and tolerances would end it too."""
        assert state.terms is not None, "a caller's state has its terms"
        gnorm = self.position(state).gnorm
        is_premature = state.terms.ended_too_soon(self.settings.stopping, state.status, state.reason, gnorm)
        goes_on = is_premature | xp.is_among(state.status, PAUSED)
        inner = self.settings.descent.resume(state.inner, None)
        has_round_ended = probes.are_done(state) & ~inner.running
        state = state._replace(
            inner=inner,
            probes=xp.code(has_round_ended & goes_on, probes.first(state), state.probes),
            status=xp.code(goes_on, Status.RUNNING, state.status),
            terms=None,
        )
        state = rounds.within_budget(self.settings, state)
        if limits is None or state.bounds is None:
            return state
        have_changed = any_of((limits[0] != state.bounds[0]) | (limits[1] != state.bounds[1]))
        return state._replace(status=xp.code(have_changed, Status.INVALID_BOUNDS, state.status))

    def ask(self, state: AugmentedState) -> Array:
        return rounds.next_point(self.settings, state)

    def to_multiply(self, state: AugmentedState, evaluation: Evaluation) -> Array:
        return goals.to_multiply(self.settings, state, evaluation[4])

    def tell(self, state: AugmentedState, evaluation: Evaluation) -> AugmentedState:
        x, fun, g, aux, c, product = evaluation
        new = Parts(x, fun, g, aux, c, self.to_multiply(state, evaluation), g - product)
        after = rounds.advance(self.settings, state, new, product)
        if not lockstep.is_active():
            return after
        after = after._replace(nfev=xp.code(self.waits(state), state.nfev, after.nfev))
        return xp.select(state.running, after, state)

    def is_at_iterate(self, state: AugmentedState) -> Array:
        """The probes belong to the iteration before them."""
        inner = state.inner
        return probes.are_done(state) & ((inner.nfev == 0) | self.settings.descent.is_at_iterate(inner))

    def waits(self, state: AugmentedState) -> Array:
        return probes.are_done(state) & self.settings.descent.waits(state.inner)

    def likely_gain(self, before: AugmentedState, after: AugmentedState, units: Array) -> Array:
        return xp.full_like(after.fun, inf)

    def position(self, state: AugmentedState) -> Position:
        home = state.home
        return Position(home.x, home.fun, home.g, verdict.projected_norm(state))

    def outcome(self, state: AugmentedState, unknown: float) -> Outcome:
        home = state.home
        ending = state.ending
        has_converged = state.status == int(Status.CONVERGED)
        standing = self.settings.rows.standing(home.c, home.estimates, home.slopes, state.responses)
        remaining = ending.remaining + dot(abs(home.estimates), abs(home.c))
        return Outcome(
            x=state.x,
            fun=state.fun,
            g=home.g,
            H=None,
            aux=state.aux,
            status=state.status,
            nit=state.nit,
            nfev=state.nfev,
            asymptote=ending.asymptote & has_converged,
            at_floor=xp.bool_(False),
            reason=state.reason,
            remaining=xp.where(has_converged, remaining, unknown),
            noise=xp.where(has_converged, ending.noise, unknown),
            on_bounds=state.bounds and on_bounds(state.x, *state.bounds),
            standing=standing._replace(is_feasible=standing.is_feasible | has_converged),
        )
