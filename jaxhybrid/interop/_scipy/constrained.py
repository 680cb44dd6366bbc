"""`as_scipy` in the place of SLSQP: a run with general constraints, with that method's result and status codes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhybrid._api.constraints import constrained_solver
from jaxhybrid._arrays import on_numpy
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.constrained.rows import Rows
from jaxhybrid._solver.protocol import Outcome, Start
from jaxhybrid._solver.status import Status, message
from jaxhybrid._util.transfers import on_host
from jaxhybrid.interop._scipy.bounds import is_unlimited
from jaxhybrid.interop._scipy.constraints import HostConstraints
from jaxhybrid.interop._scipy.objective import HostObjective
from jaxhybrid.interop._scipy.run import Point

_ENDINGS = {
    Status.CONVERGED: (0, "Optimization terminated successfully"),
    Status.MAXITER: (9, "Iteration limit reached"),
    Status.STOPPED: (99, "`callback` raised `StopIteration`."),
}
_INCOMPATIBLE = 4
_NO_DESCENT = 8


def run(
    method: Method,
    objective: HostObjective,
    constraints: HostConstraints,
    x: np.ndarray,
    has_jacobian: bool,
    notify: Callable[[Point], Any],
    maxfun: float,
) -> Outcome:
    """`has_jacobian` says whether the solver is to get the whole Jacobian, and not only products with it."""
    box = objective.box
    rows = Rows(constraints.equalities, constraints.count, max(objective.eps, constraints.eps))
    with on_numpy():
        solver = on_host(constrained_solver(method, rows, has_jacobian)).in_precision(x.dtype)
        state = solver.begin(Start(x, None, None if is_unlimited(box) else (box.lower, box.upper)))  # type: ignore[arg-type]
        x = np.asarray(solver.ask(state))
    while state.running:
        f, g = objective(x)
        c, jacobian = constraints(x)
        evaluation: Any = x, np.float64(f), g, None, c
        nit = int(state.nit)
        with on_numpy():
            if has_jacobian:
                last = jacobian if isinstance(jacobian, np.ndarray) else jacobian.toarray()
            else:
                last = jacobian.T @ solver.to_multiply(state, evaluation)
            state = solver.tell(state, (*evaluation, last))
            at = solver.position(state)
            x = np.asarray(solver.ask(state))
        try:
            if state.nit > nit:
                notify(Point(np.asarray(at.x), float(at.fun), np.asarray(at.g), int(state.nit)))
        except StopIteration:
            state = state._replace(status=np.int32(Status.STOPPED))
        if state.running and objective.nfev >= maxfun:
            state = state._replace(status=np.int32(Status.MAXFEV))
    with on_numpy():
        return solver.outcome(state, np.nan)


def as_result(outcome: Outcome, objective: HostObjective) -> dict[str, Any]:
    assert outcome.standing is not None
    status = Status(int(outcome.status))
    own = _INCOMPATIBLE if status == Status.INFEASIBLE else _NO_DESCENT
    code, text = _ENDINGS.get(status, (own, message(status, in_float64=True, constrained=True)))
    return {
        "x": outcome.x,
        "fun": float(outcome.fun),
        "jac": outcome.g,
        "multipliers": outcome.standing.multipliers,
        "maxcv": float(outcome.standing.violation),
        "nit": int(outcome.nit),
        "nfev": objective.nfev,
        "njev": objective.njev,
        "status": code,
        "success": code == 0,
        "message": text,
    }
