"""The compiled driver: one `while_loop` that evaluates the objective once per pass and feeds the transition."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._drivers.history import History, record
from jaxhybrid._methods.fitting import in_precision
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.inverse_hessian import first_curvature
from jaxhybrid._solver.restart import is_at_floor
from jaxhybrid._solver.state import Phase, State, where_code
from jaxhybrid._solver.status import Status
from jaxhybrid._solver.transition import advance, initial_state, next_point, resume
from jaxhybrid._tracing import kernel, lockstep
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._tracing.sharding import placed_like


class Inputs(NamedTuple):
    """The arrays that a run depends on."""

    start: Any  # the leaves of x0; or a State to resume, with x as leaves
    params: list[Any]
    method: Method
    hess_inv0: Any = None
    limits: Any = None  # `Limits`; once prepared, the flat lower and upper bounds


class Carry(NamedTuple):
    state: State
    history: History | None


class Outcome(NamedTuple):
    """What is kept of a finished run. Vectors are flat."""

    x: Array
    fun: Array
    g: Array
    H: Any
    aux: Any
    status: Array
    nit: Array
    nfev: Array
    asymptote: Array
    at_floor: Array  # rounding explains what is left of the gradient
    history: History | None
    on_bounds: tuple[Array, Array] | None  # which unknowns lie on their lower bound, and which on their upper


@dataclasses.dataclass(frozen=True)
class Loop:
    """The static half of a run. `rows` is the length of the history, 0 for none."""

    objective: Objective
    rows: int = 0
    record_x: bool = False
    kernel_allowed: bool = False
    padding: str = "nan"  # of the history
    own_code: Any = ()  # what the user's parts of the method compute: another value needs another compiled solve

    def prepare(self, inputs: Inputs) -> Inputs:
        """Flat, in the solver's precision, and cut off from derivatives: those are attached to the solution."""
        objective = self.objective
        start, params, method, hess_inv0, limits = jax.tree.map(_constant, inputs)
        method = placed_like((), in_precision(method, objective.dtype))
        if limits is not None:
            limits = limits.rounded(objective.layout).flat(objective.layout, objective.dtype)
        if isinstance(start, State):
            return Inputs(start._replace(x=objective.ravel(start.x)), params, method, None, limits)
        x = objective.ravel(start)
        return Inputs(x, params, method, first_curvature(method.model, hess_inv0, x), limits)

    def begin(self, inputs: Inputs) -> Carry:
        if isinstance(inputs.start, State):
            state = resume(inputs.method, inputs.start, inputs.limits)
        else:
            state = initial_state(inputs.method, inputs.start, self.objective.no_aux(), inputs.hess_inv0, inputs.limits)
        state = placed_like(state.x, state)
        if not self.rows:
            return Carry(state, None)
        column = jnp.full(self.rows, float(self.padding), state.x.dtype)
        path = jnp.full((self.rows, state.x.size), float(self.padding), state.x.dtype) if self.record_x else None
        blank = History(column, column, column, jnp.zeros(self.rows, jnp.int32), path)
        return Carry(state, record(blank, state, state.x, state.nfev > 0))

    def one_pass(self, inputs: Inputs, carry: Carry) -> Carry:
        before, history = carry
        x, f, g, aux = self.objective(next_point(before), inputs.params)
        state = advance(inputs.method, before, x, f, g, aux)
        if history is not None:
            first = before.nfev == 0
            history = record(history, state, before.x, first | (state.nit > before.nit))
        return Carry(placed_like(x, state), history)

    def run(self, inputs: Inputs, carry: Carry, until: Array | None = None) -> Carry:
        """Pass after pass, to the end or until `nit` reaches `until`."""
        return lockstep.in_lockstep_if_batched(self._run)(inputs, carry, until)

    def _run(self, inputs: Inputs, carry: Carry, until: Array | None) -> Carry:
        def going(state: State) -> Array:
            if until is None:
                return ~state.done
            # A check belongs to the iteration before it.
            return ~state.done & ((state.nit < until) | ~state.is_in(Phase.SEARCH, Phase.NUDGE))

        def one_pass(carry: Carry) -> Carry:
            if until is None or not lockstep.is_active():
                return self.one_pass(inputs, carry)
            # A lane that has made its iterations waits for the others as a finished one does.
            state, waiting = carry.state, ~going(carry.state)
            paused = state._replace(status=where_code(waiting, Status.STOPPED, state.status))
            after, history = self.one_pass(inputs, carry._replace(state=paused))
            return Carry(after._replace(status=where_code(waiting, state.status, after.status)), history)

        return lax.while_loop(lambda carry: lockstep.most(going(carry.state)), one_pass, carry)

    def end(self, carry: Carry) -> Outcome:
        state, stop = carry.state, Stopping(eps=self.objective.eps)
        point, counts = (state.x, state.fun, state.whole_g, state.H, state.aux), (state.status, state.nit, state.nfev)
        asymptote = state.check.asymptote & (state.status == int(Status.CONVERGED))
        on_bounds = state.bounds and (state.x <= state.bounds.lower, state.x >= state.bounds.upper)
        return Outcome(*point, *counts, asymptote, is_at_floor(stop, state), carry.history, on_bounds)

    def solve(self, inputs: Inputs) -> Outcome:
        return self.end(self.run(inputs, self.begin(inputs)))

    def stored_entries(self, method: Method) -> int:
        """The size of H."""
        return method.model.size(self.objective.layout.size)

    def is_small(self, method: Method) -> bool:
        """Whether the objective and H leave room for the loop to be one CPU kernel."""
        if not (self.kernel_allowed and kernel.is_small(self.stored_entries(method))):
            return False
        return self.objective.fits_kernel

    def as_one_kernel(self, function: Any, inputs: Inputs) -> Any:
        """`function`, which runs this loop on `inputs`, as one kernel if it can be."""
        return kernel.single_kernel(function) if self.is_small(inputs.method) else function


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf
