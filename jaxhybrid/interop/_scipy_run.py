"""A run on an objective that cannot be traced: Python drives the compiled transition."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._methods.fitting import in_precision
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.own import own_key
from jaxhybrid._solver.inverse_hessian import first_curvature
from jaxhybrid._solver.state import State, where_code
from jaxhybrid._solver.status import Status
from jaxhybrid._solver.transition import advance, initial_state, next_point
from jaxhybrid._tracing.cache import COMPILED, jitted, types_of
from jaxhybrid.interop._host import HostObjective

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
    maxls: float,
) -> tuple[Point, Status, Any]:
    """The last accepted point, why the run ended there, and H. float64 is on only around the solver's own work."""
    limits = None if objective.box.is_open else tuple(objective.box)
    with jax.enable_x64(True):
        own = own_key(x.size, np.float64, method, getattr(hess_inv0, "model", None))
        method, state = jitted(_start, key=own)(method, x, hess_inv0, limits)
    point = None
    # Looked up once: a pass costs less than finding its program would.
    one_pass = COMPILED.get(
        (_advance, own, types_of((method, state))), lambda: jax.jit(functools.partial(_advance), donate_argnums=1)
    )
    while True:
        # A trial that overflowed is too far, and the objective need not see it.
        f, g = objective(x) if point is None or np.isfinite(x).all() else (np.nan, x)
        with jax.enable_x64(True):
            state, reply = one_pass(method, state, np.concatenate([x, g, [f, maxls]]))
        answer = np.asarray(reply)
        nit, status = int(answer[-2]), Status(int(answer[-1]))
        if point is None or nit > point.nit:
            before, point = point, Point(x, f, g, nit)
            verdict = status if status in NONFINITE else judge(point, before)
            status = status if verdict == Status.RUNNING else verdict
        if status == Status.RUNNING and objective.nfev >= maxfun:
            status = Status.MAXFEV
        if status != Status.RUNNING:
            return point, status, state.H
        x = answer[:-2].copy() if limits is None else objective.box.clip(answer[:-2])  # XLA takes a tiny bound for 0


def _start(method: Method, x: Array, hess_inv0: Any, limits: Any) -> tuple[Method, State]:
    method = in_precision(method, x.dtype)
    return method, initial_state(method, x, None, first_curvature(method.model, hess_inv0, x), limits)


def _advance(method: Method, state: State, evaluation: Array) -> tuple[State, Array]:
    """From (x, g, f, maxls) to (next x, nit, status), each as one vector because every transfer has a fixed cost."""
    n, search = state.x.size, state.search
    # The last trial that `maxls` allows is shown to the search as the last of its own.
    trials = where_code(search.trials + 1 >= evaluation[-1], method.search.max_trials, search.trials)
    state = state._replace(search=search._replace(trials=trials))
    state = advance(method, state, evaluation[:n], evaluation[-2], evaluation[n:-2])
    return state, jnp.append(next_point(state), jnp.stack([state.nit, state.status]).astype(evaluation.dtype))
