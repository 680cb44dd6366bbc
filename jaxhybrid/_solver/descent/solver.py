"""The line-search solver as its drivers see it."""

import dataclasses
from math import inf
from typing import Any, Self

import jax
from jax import Array

from jaxhybrid._arrays import any_of, at_least, dot, lockstep, norm, xp
from jaxhybrid._methods.inverse_hessian import first_curvature
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.tailoring import in_precision
from jaxhybrid._solver.descent import resuming
from jaxhybrid._solver.descent.gtol import is_at_floor
from jaxhybrid._solver.descent.preconditioning import to_precondition
from jaxhybrid._solver.descent.state import Phase, Point, State
from jaxhybrid._solver.descent.transition import Accept, Retry, advance, initial_state, next_point
from jaxhybrid._solver.protocol import Box, Needs, Outcome, Position, Start, on_bounds
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid.curvature import Curvature

# The size of a pass's program under each stopping rule, as its time to compile shows it.
_OPERATIONS_WITH_GTOL = 1500
_OPERATIONS_WITH_CHECK = 2800

Evaluation = tuple[Any, ...]  # x as the objective saw it, f, the gradient and aux; then a preconditioner's product


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Descent:
    """A `Solver` that runs a `Method`, which has been tailored to the problem."""

    method: Method

    @property
    def curvature(self) -> Curvature:
        return self.method.model

    @property
    def most_passes(self) -> int:
        return self.method.stopping.most_passes

    def needs(self, n: int) -> Needs:
        has_gtol = self.method.stopping.gtol is not None
        return Needs(self.curvature.size(n), _OPERATIONS_WITH_GTOL if has_gtol else _OPERATIONS_WITH_CHECK)

    def in_precision(self, dtype: Any) -> Self:
        return dataclasses.replace(self, method=in_precision(self.method, dtype))

    def first_curvature(self, hess_inv0: Any, x: Array) -> Any:
        return first_curvature(self.curvature, hess_inv0, x)

    def begin(self, start: Start) -> State:
        state = initial_state(self.method, start.x, start.aux, start.H, start.limits)._replace(first_units=start.units)
        if start.H is None:
            return state
        # An H of zeros stands for none. The run then resets it, as it does at any start.
        is_blank = ~any_of(xp.stack([xp.sum(abs(leaf)) != 0 for leaf in jax.tree.leaves(start.H)]))
        return state._replace(phase=xp.code(is_blank, Phase.START, state.phase))

    def at_rest(self, state: State) -> State:
        return resuming.at_rest(self.method, state)

    def resume(self, state: State, limits: Box | None) -> State:
        return resuming.resume(self.method, state, limits)

    def ask(self, state: State) -> Array:
        return next_point(state)

    def to_multiply(self, state: State, evaluation: Evaluation) -> Array:
        return to_precondition(state, *evaluation[:3])

    def tell(self, state: State, evaluation: Evaluation) -> State:
        x, fun, g, aux, *Pg = evaluation
        choose = _in_every_lane if lockstep.is_active() else None
        return advance(self.method, state, x, fun, g, aux, Pg[0] if Pg else None, choose)

    def is_at_iterate(self, state: State) -> Array:
        """A check belongs to the iteration before it, and a second opinion to the next."""
        return state.is_in(Phase.SEARCH, Phase.NUDGE, Phase.DEPART) & ~state.is_away

    def waits(self, state: State) -> Array:
        return state.is_in(Phase.STALLED)

    def likely_gain(self, before: State, after: State, units: Array) -> Array:
        gain = xp.maximum(before.fun - after.fun, -after.search.start.slope)
        # H promises nothing for an unknown in large units until it has learned them. A step down the gradient in the
        # given units does, with the length that the last step suggests (Barzilai and Borwein 1988).
        s = (after.x - before.x) / units
        y = (after.g - before.g) * units
        gain = at_least(dot(s, y) * (norm(after.g * units) / norm(y)) ** 2, gain)
        return xp.where(after.is_in(Phase.SEARCH), gain, inf)

    def position(self, state: State) -> Position:
        home = state.at_home()
        return Position(home.x, home.fun, home.whole_g, home.gnorm)

    def outcome(self, state: State, unknown: float) -> Outcome:
        state = state.at_home()
        findings = state.findings
        eps = self.method.stopping.eps
        f = abs(state.fun)
        has_converged = state.status == int(Status.CONVERGED)
        is_checked = (has_converged | (state.status == int(Status.NO_PROGRESS))) & Reason.is_verdict(findings.reason)
        most_remaining = xp.where(xp.is_among(findings.reason, (Reason.ZERO, Reason.CREPT)), f, inf)
        return Outcome(
            x=state.x,
            fun=state.fun,
            g=state.whole_g,
            H=state.H,
            aux=state.aux,
            status=state.status,
            nit=state.nit,
            nfev=state.nfev,
            asymptote=findings.asymptote & has_converged,
            at_floor=is_at_floor(eps, state),
            reason=findings.reason,
            remaining=xp.where(is_checked, xp.minimum(findings.remaining, most_remaining), unknown),
            noise=xp.where(is_checked, xp.maximum(findings.noise, eps * f), unknown),
            on_bounds=state.bounds and on_bounds(state.x, state.bounds.lower, state.bounds.upper),
        )


def _in_every_lane(state: State, point: Point, accepted: Array, accept: Accept, retry: Retry) -> State:
    """Both outcomes of a trial. A lane that stays makes a step of zero, so that H needs no select."""
    running = state.running
    state = state._replace(nfev=state.nfev + (running & ~state.is_in(Phase.STALLED)).astype(state.nfev.dtype))
    stayed = xp.select(running, retry(state), state)
    moved = accept(state, xp.select(accepted & running, point, state.point))
    return xp.select(accepted & running, moved, stayed._replace(H=moved.H))
