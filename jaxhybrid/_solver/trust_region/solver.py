"""The trust region as its drivers see it."""

import dataclasses
from math import inf
from typing import Any, Self

import jax
from jax import Array

from jaxhybrid._arrays import any_of, lockstep, total, xp
from jaxhybrid._methods.tailoring import stopping_in_precision
from jaxhybrid._solver.protocol import Box, Needs, Outcome, Position, Start, on_bounds
from jaxhybrid._solver.status import PAUSED, Reason, Status
from jaxhybrid._solver.terms import Terms
from jaxhybrid._solver.trust_region import opinion
from jaxhybrid._solver.trust_region.course import noise_of_f
from jaxhybrid._solver.trust_region.settings import Settings
from jaxhybrid._solver.trust_region.state import Purpose, SquaresState
from jaxhybrid._solver.trust_region.subproblem import solved
from jaxhybrid._solver.trust_region.transition import advance, initial_state, projected_norm, within_budget
from jaxhybrid.curvature._gauss_newton import GaussNewton, Roots

# The size of a pass's program, as its time to compile shows it.
_OPERATIONS = 1800
# A direction that J lacks counts as if its pivot were ε to this power. So the rounding in it stays far below an error
# that is determined, and any real share in it far above.
_POWER_OF_LACKING = 0.75

Evaluation = tuple[Array, Array, Array | None, Any]  # x as the objective saw it, then the arguments of `advance`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TrustRegion:
    """A `Solver` for a sum of squares whose evaluations have their Jacobian."""

    settings: Settings

    @property
    def curvature(self) -> GaussNewton:
        return GaussNewton()

    @property
    def most_passes(self) -> int:
        return self.settings.stopping.most_passes

    def needs(self, n: int) -> Needs:
        return Needs(entries=2 * n * n, operations=_OPERATIONS)

    def in_precision(self, dtype: Any) -> Self:
        stopping = stopping_in_precision(self.settings.stopping, dtype)
        return dataclasses.replace(self, settings=dataclasses.replace(self.settings, stopping=stopping))

    def first_curvature(self, hess_inv0: Any, x: Array) -> None:
        """The first Jacobian is better than any."""

    def begin(self, start: Start) -> SquaresState:
        return initial_state(start.x, start.aux, start.limits)

    def at_rest(self, state: SquaresState) -> SquaresState:
        return state._replace(terms=Terms.of(self.settings.stopping, state.x.dtype))

    def resume(self, state: SquaresState, limits: Box | None) -> SquaresState:
        """A run reopens unless these budgets and tolerances would end it too."""
        stop = self.settings.stopping
        assert state.terms is not None, "a caller's state has its terms"
        is_premature = state.terms.ended_too_soon(stop, state.status, state.reason, projected_norm(state))
        review = state.proposal._replace(x=state.home.x, purpose=xp.int32(Purpose.REVIEW))
        state = state._replace(proposal=xp.select(is_premature, review, state.proposal), terms=None)
        goes_on = is_premature | xp.is_among(state.status, PAUSED)
        state = within_budget(self.settings, state._replace(status=xp.code(goes_on, Status.RUNNING, state.status)))
        if limits is None or state.bounds is None:
            return state
        have_changed = any_of((limits[0] != state.bounds[0]) | (limits[1] != state.bounds[1]))
        return state._replace(status=xp.code(have_changed, Status.INVALID_BOUNDS, state.status))

    def ask(self, state: SquaresState) -> Array:
        return state.proposal.x

    def to_multiply(self, state: SquaresState, evaluation: Evaluation) -> Array:
        raise NotImplementedError("A call with a preconditioner gets the other solver.")

    def tell(self, state: SquaresState, evaluation: Evaluation) -> SquaresState:
        after = advance(self.settings, state, *evaluation)
        return xp.select(state.running, after, state) if lockstep.is_active() else after

    def is_at_iterate(self, state: SquaresState) -> Array:
        """A second opinion belongs to the next iteration."""
        has_just_asked = (state.sides.side == 0) & (state.nfev == state.sides.began)
        return (state.proposal.has_just_moved & ~state.is_away) | has_just_asked

    def waits(self, state: SquaresState) -> Array:
        return xp.bool_(False)

    def likely_gain(self, before: SquaresState, after: SquaresState, units: Array) -> Array:
        return xp.where(after.is_away, inf, xp.maximum(before.fun - after.fun, after.remaining * after.fun))

    def position(self, state: SquaresState) -> Position:
        return Position(state.x, state.fun, state.home.factor.gradient, projected_norm(state))

    def outcome(self, state: SquaresState, unknown: float) -> Outcome:
        has_converged = state.status == int(Status.CONVERGED)
        is_judged = (has_converged | (state.status == int(Status.NO_PROGRESS))) & Reason.is_verdict(state.reason)
        level = opinion.level_share(self.settings, state.home)
        remaining = xp.where(state.reason == int(Reason.CONFIRMED), xp.minimum(state.remaining, level), state.remaining)
        is_zero = state.fun == 0
        return Outcome(
            x=state.x,
            fun=state.fun,
            g=state.home.factor.gradient,
            H=self._roots(state),
            aux=state.aux,
            status=state.status,
            nit=state.nit,
            nfev=state.nfev,
            asymptote=state.asymptote & has_converged,
            at_floor=state.status == int(Status.PRECISION),
            reason=state.reason,
            remaining=xp.where(is_judged, xp.where(is_zero, 0, abs(remaining) * state.fun), unknown),
            noise=xp.where(is_judged, noise_of_f(self.settings, state.home) * state.fun, unknown),
            on_bounds=state.bounds and on_bounds(state.x, *state.bounds),
        )

    def _roots(self, state: SquaresState) -> Roots:
        """Of (JᵀJ)⁻¹ at the last iterate. On an asymptote, what has faded counts as lacking."""
        home = state.home
        factor = home.factor
        zeros = xp.zeros_like(home.x)
        is_free = zeros == 0
        is_movable = is_free
        if state.bounds is not None:
            is_free = ~xp.logical_or(*on_bounds(home.x, *state.bounds))
            is_movable = state.bounds[0] < state.bounds[1]
        is_gone = state.asymptote & opinion.is_unfelt(state, home)
        factor = factor._replace(U=xp.where(is_gone[None, :], 0, factor.U))
        least = xp.maximum(xp.where(state.asymptote, opinion.faded_pivots(state), 0), self.settings.least_pivot)
        found = solved(factor, xp.zeros_like(factor.U), zeros, is_free, least)

        directions = found.directions / xp.where(factor.norms > 0, factor.norms, 1)[None, :]
        is_lacking = is_free & ~found.is_kept
        pivots = xp.maximum(found.pivots, self.settings.eps**_POWER_OF_LACKING)
        return Roots(
            determined=xp.where(found.is_kept[:, None], directions, 0),
            lacking=xp.where(is_lacking[:, None], directions / pivots[:, None], 0),
            length=home.size,
            estimated=total((is_movable & ~is_lacking).astype(zeros.dtype)),
        )
