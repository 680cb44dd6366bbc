"""A run on an objective that cannot be traced: Python drives the transition."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhybrid._arrays import on_numpy
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.own import own_key
from jaxhybrid._solver.descent.solver import Descent
from jaxhybrid._solver.descent.state import State
from jaxhybrid._solver.protocol import Start
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.cache import jitted
from jaxhybrid._util.transfers import on_host
from jaxhybrid.interop._scipy.bounds import is_unlimited
from jaxhybrid.interop._scipy.objective import HostObjective

NONFINITE = (Status.NONFINITE_X, Status.NONFINITE_VALUE, Status.NONFINITE_GRADIENT)


class Point(NamedTuple):
    x: np.ndarray
    fun: float
    jac: np.ndarray
    nit: int


def run(
    method: Method,
    objective: HostObjective,
    x: np.ndarray,
    hess_inv0: Any,
    judge: Callable[..., Status],
    maxfun: float,
) -> tuple[Point, Status, Any]:
    """The last accepted point, why the run ended there, and H. float64 is on only around the solver's own work."""
    limits = None if is_unlimited(box := objective.box) else (box.lower, box.upper)
    with jax.enable_x64(True):
        own = own_key(x.size, np.float64, method, getattr(hess_inv0, "model", None))
    call = functools.partial(_compiled, own) if own else _on_numpy
    solver, state = call(_begin, *on_host((Descent(method), x, hess_inv0, limits)))
    point = None
    while True:
        # A trial that overflowed is too far, and the objective need not see it.
        f, g = objective(x) if point is None or np.isfinite(x).all() else (np.nan, x)
        state, ahead = call(_told, solver, state, x, np.float64(f), g)
        nit = int(state.nit)
        status = Status(int(state.status))
        if point is None or nit > point.nit:
            before, point = point, Point(x, f, g, nit)
            verdict = status if status in NONFINITE else judge(point, before)
            status = status if verdict == Status.RUNNING else verdict
        if status == Status.RUNNING and objective.nfev >= maxfun:
            status = Status.MAXFEV
        if status != Status.RUNNING:
            return point, status, state.H
        x = np.asarray(ahead) if limits is None else np.clip(np.asarray(ahead), *limits)  # XLA takes a tiny bound for 0


def _on_numpy(function: Callable[..., Any], *arguments: Any) -> Any:
    with on_numpy():
        return function(*arguments)


def _compiled(key: Hashable, function: Callable[..., Any], *arguments: Any) -> Any:
    """For a method with parts that the user wrote in JAX."""
    with jax.enable_x64(True):
        return jitted(function, key=key)(*arguments)


def _begin(solver: Descent, x: Array, hess_inv0: Any, limits: Any) -> tuple[Descent, State]:
    solver = solver.in_precision(x.dtype)
    return solver, solver.begin(Start(x, None, limits, solver.first_curvature(hess_inv0, x)))


def _told(solver: Descent, state: State, x: Array, f: Array, g: Array) -> tuple[State, Array]:
    state = solver.tell(state, (x, f, g, None))
    return state, solver.ask(state)
