"""A run on an objective that cannot be traced: Python drives the transition."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._arrays import on_numpy
from jaxhybrid._drivers.inverse_hessian import first_curvature
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.own import own_key
from jaxhybrid._methods.tailoring import in_precision
from jaxhybrid._solver.state import State
from jaxhybrid._solver.status import Status
from jaxhybrid._solver.transition import advance, initial_state, next_point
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
    transition = _Compiled(own) if own else _OnNumPy()
    method, state = transition.start(method, x, hess_inv0, limits)
    point = None
    while True:
        # A trial that overflowed is too far, and the objective need not see it.
        f, g = objective(x) if point is None or np.isfinite(x).all() else (np.nan, x)
        state, ahead, nit, status = transition.advance(method, state, x, f, g)
        if point is None or nit > point.nit:
            before, point = point, Point(x, f, g, nit)
            verdict = status if status in NONFINITE else judge(point, before)
            status = status if verdict == Status.RUNNING else verdict
        if status == Status.RUNNING and objective.nfev >= maxfun:
            status = Status.MAXFEV
        if status != Status.RUNNING:
            return point, status, state.H
        x = ahead if limits is None else np.clip(ahead, *limits)  # XLA takes a tiny bound for 0


class _OnNumPy:
    def start(self, *arguments: Any) -> tuple[Method, State]:
        with on_numpy():
            return _start(*on_host(arguments))

    def advance(self, method: Method, state: State, x: Any, f: float, g: Any) -> tuple[State, Any, int, Status]:
        """The next state and point, `nit` and the status."""
        with on_numpy():
            state = advance(method, state, x, np.float64(f), g)  # type: ignore[arg-type]
            return state, next_point(state), int(state.nit), Status(int(state.status))


class _Compiled:
    """The same, for a method with parts that the user wrote in JAX."""

    def __init__(self, key: Hashable) -> None:
        self._start, self._advance = jitted(_start, key=key), jitted(_packed, key=key)

    def start(self, *arguments: Any) -> tuple[Method, State]:
        with jax.enable_x64(True):
            return self._start(*arguments)

    def advance(self, method: Method, state: State, x: Any, f: float, g: Any) -> tuple[State, Any, int, Status]:
        with jax.enable_x64(True):
            state, reply = self._advance(method, state, np.concatenate([x, g, [f]]))
        answer = np.array(reply)
        return state, answer[:-2], int(answer[-2]), Status(int(answer[-1]))


def _start(method: Method, x: Array, hess_inv0: Any, limits: Any) -> tuple[Method, State]:
    method = in_precision(method, x.dtype)
    return method, initial_state(method, x, None, first_curvature(method.model, hess_inv0, x), limits)


def _packed(method: Method, state: State, evaluation: Array) -> tuple[State, Array]:
    """From (x, g, f) to (next x, nit, status), each as one vector because every transfer has a fixed cost."""
    n = state.x.size
    state = advance(method, state, evaluation[:n], evaluation[-1], evaluation[n:-1])
    return state, jnp.append(next_point(state), jnp.stack([state.nit, state.status]).astype(evaluation.dtype))
