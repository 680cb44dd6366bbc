"""The compiled driver: one `while_loop` that evaluates the objective once per pass and feeds the transition."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxhybrid._arrays import lockstep, xp
from jaxhybrid._drivers.history import History, record
from jaxhybrid._drivers.inverse_hessian import first_curvature
from jaxhybrid._drivers.passes import THE_END, Carry, Until, answered, asked, is_going
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.tailoring import in_precision
from jaxhybrid._solver.gtol import is_at_floor
from jaxhybrid._solver.resuming import resume
from jaxhybrid._solver.state import State
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid._solver.transition import initial_state
from jaxhybrid._tracing import kernel
from jaxhybrid._tracing.locations import at_one_location
from jaxhybrid._tracing.objective import Objective


class Inputs(NamedTuple):
    """The arrays that a run depends on."""

    start: Any  # the leaves of x0; or a State to resume, with x as leaves
    params: list[Any]
    method: Method
    hess_inv0: Any = None
    limits: Any = None  # `Limits`; once prepared, the flat lower and upper bounds
    rules: Any = None  # the numbers of the loop's `referee`
    hops: Any = None  # those of a search that makes many runs
    units: Any = None  # of the flat unknowns, if it knows them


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
    reason: Array
    remaining: Array
    noise: Array
    history: History | None
    on_bounds: tuple[Array, Array] | None  # as `on_bounds` gives them


@dataclasses.dataclass(frozen=True)
class Loop:
    """The static half of a run. `rows` is the length of the history, 0 for none."""

    objective: Objective
    rows: int = 0
    record_x: bool = False
    kernel_allowed: bool = False
    padding: str = "nan"  # of the history, and for what a run has not measured
    own_code: Any = ()  # what the user's parts of the method compute: another value needs another compiled solve
    referee: Callable[["Loop", Any, State, State], Array] | None = None  # (rules, before, after) → another status

    def prepare(self, inputs: Inputs) -> Inputs:
        """Flat, in the solver's precision, and cut off from derivatives: those are attached to the solution."""
        objective = self.objective
        start, params, _, hess_inv0, limits, rules, hops, units = jax.tree.map(_constant, inputs._replace(method=None))  # type: ignore[arg-type]
        method = self.method_of(inputs)
        rules = jax.tree.map(lambda rule: xp.asarray(rule).astype(objective.dtype), rules)
        if limits is not None:
            limits = limits.rounded(objective.layout).flat(objective.layout, objective.dtype)
        if isinstance(start, State):
            return Inputs(
                start=start._replace(x=objective.ravel(start.x)),
                params=params,
                method=method,
                hess_inv0=None,
                limits=limits,
                rules=rules,
            )
        x = objective.ravel(start)
        return Inputs(
            start=x,
            params=params,
            method=method,
            hess_inv0=first_curvature(method.model, hess_inv0, x),
            limits=limits,
            rules=rules,
            hops=hops,
            units=units,
        )

    def method_of(self, inputs: Inputs) -> Method:
        return xp.placed_like((), in_precision(jax.tree.map(_constant, inputs.method), self.objective.dtype))

    def begin(self, inputs: Inputs) -> Carry:
        if isinstance(inputs.start, State):
            state = resume(inputs.method, inputs.start, inputs.limits)
        else:
            state = initial_state(inputs.method, inputs.start, self.objective.no_aux(), inputs.hess_inv0, inputs.limits)
            state = state._replace(first_units=inputs.units)
        state = xp.placed_like(state.x, state)
        if not self.rows:
            return Carry(state, None)
        padding = xp.asarray(float(self.padding), state.x.dtype)
        column = xp.broadcast_to(padding, self.rows)
        path = xp.broadcast_to(padding, (self.rows, state.x.size)) if self.record_x else None
        blank = History(fun=column, gnorm=column, step=column, nfev=xp.zeros(self.rows, state.nfev.dtype), x=path)
        return Carry(state, record(blank, state, state.x, state.nfev > 0))

    def one_pass(self, inputs: Inputs, carry: Carry, until: Until = THE_END) -> Carry:
        point = lockstep.in_lockstep_if_batched(asked)(carry.state, until)
        evaluation = self.objective(point, inputs.params)
        answer = lockstep.in_lockstep_if_batched(at_one_location(self.answered))
        return answer(inputs.method, inputs.rules, carry, until, *evaluation)

    def answered(self, method: Method, rules: Any, carry: Carry, until: Until, *evaluation: Any) -> Carry:
        after = answered(method, carry, until, *evaluation)
        if self.referee is None:
            return after
        return after._replace(state=after.state._replace(status=self.referee(self, rules, carry.state, after.state)))

    def run(self, inputs: Inputs, carry: Carry, until: Until = THE_END) -> Carry:
        """Pass after pass, to the end or to a pause."""
        return lockstep.while_any(
            lambda carry: is_going(carry.state, until), lambda carry: self.one_pass(inputs, carry, until), carry
        )

    def end(self, carry: Carry) -> Outcome:
        state = carry.state.at_home()
        findings = state.findings
        eps = self.objective.eps
        converged, f = state.status == int(Status.CONVERGED), abs(state.fun)
        checked = (converged | (state.status == int(Status.NO_PROGRESS))) & Reason.is_verdict(findings.reason)
        at_most = xp.where(xp.is_among(findings.reason, (Reason.ZERO, Reason.CREPT)), f, math.inf)
        return Outcome(
            x=state.x,
            fun=state.fun,
            g=state.whole_g,
            H=state.H,
            aux=state.aux,
            status=state.status,
            nit=state.nit,
            nfev=state.nfev,
            asymptote=findings.asymptote & converged,
            at_floor=is_at_floor(eps, state),
            reason=findings.reason,
            remaining=xp.where(checked, xp.minimum(findings.remaining, at_most), float(self.padding)),
            noise=xp.where(checked, xp.maximum(findings.noise, eps * f), float(self.padding)),
            history=carry.history,
            on_bounds=state.bounds and on_bounds(state.x, state.bounds.lower, state.bounds.upper),
        )

    def solve(self, inputs: Inputs) -> Outcome:
        return self.end(self.run(inputs, self.begin(inputs)))

    def unbegun(self, inputs: Inputs) -> Outcome:
        """Of a run whose turn had not come when the time was up."""
        return self.end(self.begin(inputs).ended(True, Status.MAXTIME))

    @property
    def history_entries(self) -> int:
        return History.entries(self.rows, self.objective.layout.size, self.record_x)

    def stored_entries(self, method: Method) -> int:
        """The size of H."""
        return method.model.size(self.objective.layout.size)

    def is_small(self, method: Method) -> bool:
        """Whether the objective and H leave room for the loop to be one CPU kernel."""
        if not (self.kernel_allowed and kernel.is_small(self.stored_entries(method))):
            return False
        return self.objective.fits_kernel

    def as_one_kernel(self, function: Any, inputs: Inputs, many_solves: bool = False) -> Any:
        """`function`, which runs this loop on `inputs`, as one kernel if it can be."""
        return kernel.single_kernel(function, many_solves) if self.is_small(inputs.method) else function


def on_bounds(x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Which unknowns lie on their lower bound, and which on their upper."""
    return x <= lower, x >= upper


def _constant(leaf: Any) -> Any:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf
