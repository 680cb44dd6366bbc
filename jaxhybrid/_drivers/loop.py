"""The compiled driver: one `while_loop` that evaluates the objective once per pass and tells the solver."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxhybrid._arrays import lockstep, xp
from jaxhybrid._drivers.history import History, record
from jaxhybrid._drivers.passes import THE_END, Carry, Until, answered, asked, is_going
from jaxhybrid._solver.protocol import AnySolver, Outcome, RunState, Start
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing import kernel
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._util.unofficial import at_one_location

# (solver, rules, the state before a pass, the state after it) → another status
Referee = Callable[[AnySolver, Any, RunState, RunState], Array]


class Inputs(NamedTuple):
    """The arrays that a run depends on."""

    start: Any  # the leaves of x; once prepared, its flat vector
    params: list[Any]
    solver: AnySolver
    hess_inv0: Any = None
    limits: Any = None  # `Limits`; once prepared, the flat lower and upper bounds
    rules: Any = None  # the numbers of the loop's `referee`
    hops: Any = None  # those of a search that makes many runs
    units: Any = None  # of the flat unknowns, if it knows them
    state: RunState | None = None  # one to resume, without its x


@dataclasses.dataclass(frozen=True)
class Loop:
    """The static half of a run. `rows` is the length of the history, 0 for none."""

    objective: Objective
    rows: int = 0
    record_x: bool = False
    kernel_allowed: bool = False
    padding: str = "nan"  # of the history, and for what a run has not measured
    own_code: Any = ()  # what the user's parts of the method compute: another value needs another compiled solve
    referee: Referee | None = None
    inexact_derivatives: bool = False

    def prepare(self, inputs: Inputs) -> Inputs:
        """Flat, in the solver's precision, and cut off from derivatives: those are attached to the solution."""
        layout = self.objective.layout
        dtype = self.objective.dtype
        inputs = jax.tree.map(_constant, inputs)
        solver = self.solver_of(inputs)
        x = self.objective.ravel(inputs.start)
        return inputs._replace(
            start=x,
            solver=solver,
            hess_inv0=solver.first_curvature(inputs.hess_inv0, x),
            limits=inputs.limits and inputs.limits.rounded(layout).flat(layout, dtype),
        )

    def solver_of(self, inputs: Inputs) -> AnySolver:
        return xp.placed_like((), jax.tree.map(_constant, inputs.solver).in_precision(self.objective.dtype))

    def begin(self, inputs: Inputs) -> Carry:
        solver = inputs.solver
        if inputs.state is None:
            aux = self.objective.no_aux()
            state = solver.begin(Start(inputs.start, aux, inputs.limits, inputs.hess_inv0, inputs.units))
        else:
            state = solver.resume(inputs.state._replace(x=inputs.start), inputs.limits)
        state = xp.placed_like(state.x, state)
        if not self.rows:
            return Carry(state, None)
        padding = xp.asarray(float(self.padding), state.x.dtype)
        column = xp.broadcast_to(padding, self.rows)
        path = xp.broadcast_to(padding, (self.rows, state.x.size)) if self.record_x else None
        blank = History(fun=column, gnorm=column, step=column, nfev=xp.zeros(self.rows, state.nfev.dtype), x=path)
        first = solver.position(state)
        return Carry(state, record(blank, state, first, first.x, state.nfev > 0))

    def one_pass(self, inputs: Inputs, carry: Carry, until: Until = THE_END) -> Carry:
        point = lockstep.in_lockstep_if_batched(asked)(inputs.solver, carry.state, until)
        evaluation: Any = self.objective.evaluation(point, inputs.params)
        if self.objective.has_operator:
            v = inputs.solver.to_multiply(carry.state, evaluation)
            evaluation = *evaluation, self.objective.product(point, v, inputs.params)
        answer = lockstep.in_lockstep_if_batched(at_one_location(self.answered))
        return answer(inputs.solver, inputs.rules, carry, until, evaluation)

    def answered(self, solver: AnySolver, rules: Any, carry: Carry, until: Until, evaluation: Any) -> Carry:
        after = answered(solver, carry, until, evaluation)
        if self.referee is None:
            return after
        return after._replace(state=after.state._replace(status=self.referee(solver, rules, carry.state, after.state)))

    def run(self, inputs: Inputs, carry: Carry, until: Until = THE_END) -> Carry:
        """Pass after pass, to the end or to a pause."""
        return lockstep.while_any(
            lambda carry: is_going(inputs.solver, carry.state, until),
            lambda carry: self.one_pass(inputs, carry, until),
            carry,
        )

    def end(self, inputs: Inputs, carry: Carry) -> Outcome:
        return inputs.solver.outcome(carry.state, float(self.padding))._replace(history=carry.history)

    def solve(self, inputs: Inputs) -> Outcome:
        return self.end(inputs, self.run(inputs, self.begin(inputs)))

    def unbegun(self, inputs: Inputs) -> Outcome:
        """Of a run whose turn had not come when the time was up."""
        return self.end(inputs, self.begin(inputs).ended(True, Status.MAXTIME))

    @property
    def history_entries(self) -> int:
        return History.entries(self.rows, self.objective.layout.size, self.record_x)

    def stored_entries(self, solver: AnySolver) -> int:
        """The size of H."""
        return solver.needs(self.objective.layout.size).entries

    def is_small(self, solver: AnySolver) -> bool:
        """Whether the objective and H leave room for the loop to be one CPU kernel."""
        if not (self.kernel_allowed and kernel.is_small(self.stored_entries(solver))):
            return False
        return self.objective.fits_kernel

    def as_one_kernel(self, function: Any, inputs: Inputs, many_solves: bool = False) -> Any:
        """`function`, which runs this loop on `inputs`, as one kernel if it can be."""
        return kernel.single_kernel(function, many_solves) if self.is_small(inputs.solver) else function


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf
