"""A second solver behind the protocol: projected BFGS with backtracking. It compiles in a moment.

A test that is marked `tiny_solver` gets it from every call of `minimize`, `multistart` and `basinhopping`. So the
drivers can rely on nothing else, and their tests do not wait for the real solver to compile.
"""

import dataclasses
from math import inf
from typing import Any, NamedTuple

import jax

from jaxhybrid import Status, curvature
from jaxhybrid._arrays import all_finite, dot, floats_of, matvec, norm, outer, xp
from jaxhybrid._solver.protocol import Needs, Outcome, Position, on_bounds


class TinyState(NamedTuple):
    x: Any
    fun: Any
    g: Any
    free_g: Any  # without the entries that push against a bound
    aux: Any
    H: Any
    t: Any  # the share of the step that is tried next
    limits: Any
    nit: Any
    nfev: Any
    status: Any

    @property
    def running(self):
        return self.status == int(Status.RUNNING)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TinySolver:
    gtol: Any
    maxiter: Any
    maxfev: Any

    curvature = curvature.Dense()

    @staticmethod
    def of(method):
        stop = method.stopping
        return TinySolver(stop.eps**0.65 if stop.gtol is None else stop.gtol, stop.maxiter, stop.maxfev)

    @property
    def most_passes(self):
        return min(self.maxiter, self.maxfev)

    def needs(self, n):
        return Needs(entries=n * n, operations=1500)  # as many as a real one, so that the drivers choose alike

    def in_precision(self, dtype):
        budgets = (xp.asarray(budget).astype("int32") for budget in (self.maxiter, self.maxfev))
        return TinySolver(xp.asarray(self.gtol).astype(dtype), *budgets)

    def first_curvature(self, hess_inv0, x):
        return None if hess_inv0 is None else hess_inv0.stored

    def begin(self, start):
        x = start.x if start.limits is None else xp.clip(start.x, *start.limits)
        zeros = xp.zeros_like(x)
        return TinyState(
            x=x,
            fun=xp.full((), inf, x.dtype),
            g=zeros,
            free_g=zeros,
            aux=start.aux,
            H=xp.eye(x.size, dtype=x.dtype) if start.H is None else start.H,
            t=xp.zeros((), x.dtype),
            limits=start.limits,
            nit=xp.int32(0),
            nfev=xp.int32(0),
            status=xp.int32(Status.RUNNING),
        )

    def ask(self, state):
        step = xp.where(state.free_g == state.g, matvec(state.H, state.free_g), 0)
        x = state.x - state.t * step / xp.where(state.nit == 0, xp.maximum(norm(step), 1), 1)
        return x if state.limits is None else xp.clip(x, *state.limits)

    def tell(self, state, evaluation):
        x, fun, g, aux = evaluation
        free_g = g
        if state.limits is not None:
            on_lower, on_upper = on_bounds(x, *state.limits)
            free_g = xp.where((on_lower & (g > 0)) | (on_upper & (g < 0)), 0, g)
        s = x - state.x
        is_first = state.nfev == 0
        rounding = 10 * floats_of(x.dtype).eps * abs(state.fun)
        is_lower = fun <= state.fun + 1e-4 * dot(state.g, s) + rounding

        H = _updated(state.H, s, free_g - state.free_g)
        nit = state.nit + xp.code(is_first, 0, 1)
        moved = state._replace(x=x, fun=fun, g=g, free_g=free_g, aux=aux, H=H, t=xp.full_like(fun, 1), nit=nit)
        after = xp.select(is_first | is_lower, moved, state._replace(t=state.t / 4))

        status = xp.code(state.nfev + 1 >= self.maxfev, Status.MAXFEV, Status.RUNNING)
        status = xp.code(after.nit >= self.maxiter, Status.MAXITER, status)
        status = xp.code(after.t < 1e-20, Status.NO_PROGRESS, status)
        status = xp.code(norm(after.free_g) <= self.gtol, Status.CONVERGED, status)
        status = xp.code(all_finite(after.x), status, Status.NONFINITE_X)
        return xp.select(state.running, after._replace(nfev=state.nfev + 1, status=status), state)

    def is_at_iterate(self, state):
        return state.t == 1

    def waits(self, state):
        return xp.bool_(False)

    def likely_gain(self, before, after, units):
        return xp.full_like(after.fun, inf)

    def position(self, state):
        return Position(state.x, state.fun, state.g, norm(state.free_g))

    def outcome(self, state, unknown):
        return Outcome(
            **{name: getattr(state, name) for name in ("x", "fun", "g", "H", "aux", "status", "nit", "nfev")},
            asymptote=xp.bool_(False),
            at_floor=xp.bool_(False),
            reason=xp.int32(0),
            remaining=xp.full_like(state.fun, unknown),
            noise=xp.full_like(state.fun, unknown),
            on_bounds=state.limits and on_bounds(state.x, *state.limits),
        )


def _updated(H, s, y):
    sy = dot(s, y)
    weight = 1 / xp.where(sy > 0, sy, inf)
    Hy = matvec(H, y)
    return H + weight * ((1 + weight * dot(y, Hy)) * outer(s, s) - outer(s, Hy) - outer(Hy, s))
