"""A replacement for `jax.scipy.optimize.minimize`: the compiled loop under that function's stopping rules."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._api.call import flat_result, prepare_call, with_pytrees
from jaxhybrid._api.options import Options
from jaxhybrid._drivers.implicit import with_derivatives
from jaxhybrid._drivers.loop import Carry, Inputs, Loop, Outcome
from jaxhybrid._methods.flavours import resolve
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.state import State, where_code
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._util.checks import require
from jaxhybrid.interop._norms import checked_order, euclidean_gtol

if TYPE_CHECKING:
    from jax.scipy.optimize import OptimizeResults

_EXPERIMENTAL = "l-bfgs-experimental-do-not-rely-on-this"
_GTOL = 1e-5
_SHARED = {"maxiter": None, "norm": math.inf, "gtol": None}
_BFGS_OPTIONS = _SHARED | {"line_search_maxiter": 10}
_LBFGS_OPTIONS = _SHARED | {"maxcor": None, "ftol": 2.220446049250313e-9, "maxfun": None, "maxgrad": None, "maxls": 20}


class _Rules(NamedTuple):
    """The tests that jax.scipy makes and the core does not."""

    goal: Any  # the run stops at this norm of the gradient
    enough: Any  # and has succeeded at this one
    ftol: Any  # on the decrease itself, not relative to f
    maxfun: Any
    maxgrad: Any
    expansions: Any  # the trials that a search may take to bracket a step


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    method: str | Method,
    tol: float | None = None,
    options: Mapping[str, Any] | None = None,
) -> "OptimizeResults":
    """`jax.scipy.optimize.minimize`, with its options, statuses and result. `x` and `fun` can be differentiated.

    Args:
        fun: A JAX function `fun(x, *args)` with a real scalar value.
        x0: The start.
        args: A tuple of further arguments of `fun`.
        method: "BFGS" or "l-bfgs-experimental-do-not-rely-on-this"; also any name from `METHODS`, or a `Method`.
        tol: The gradient norm to aim for, unless `options` has a `gtol`. jax.scipy ignores it, so a run that
            falls short of `tol` still succeeds if it meets the default `gtol`.
        options: `maxiter`, `norm` and `gtol`. With limited memory also `maxcor`, `ftol`, `maxfun`, `maxgrad` and
            `maxls`; otherwise `line_search_maxiter`.
    """
    from jax.scipy.optimize import OptimizeResults

    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple, not {args!r}.")
    chosen = resolve("l-bfgs" if isinstance(method, str) and method.lower() == _EXPERIMENTAL else method)
    limited = chosen.curvature is not None and chosen.curvature.is_limited
    given = _checked(options or {}, _LBFGS_OPTIONS if limited else _BFGS_OPTIONS)
    require("tol", tol, lambda v: v >= 0, "a number that is not negative")
    layout, x = Layout.of(x0, "x0")

    order = checked_order(2 if given["norm"] is None else given["norm"])
    goal = next(value for value in (given["gtol"], tol, chosen.stopping.gtol, _GTOL) if value is not None)
    enough = jnp.maximum(goal, _GTOL) if given["gtol"] is None and tol is not None else goal
    maxiter, maxfun, maxgrad = (given.get(name) for name in ("maxiter", "maxfun", "maxgrad"))
    if maxiter is None and chosen.stopping.maxiter is None:
        maxiter = 200 * layout.size if maxfun is None and maxgrad is None else math.inf
    ftol = -math.inf if given.get("ftol") is None else given["ftol"]
    budgets = (maxfun, maxgrad, given["maxls" if limited else "line_search_maxiter"])
    rules = _Rules(goal, enough, ftol, *(math.inf if budget is None else budget for budget in budgets))

    memory: Any = given["maxcor"] if limited else "dense"
    settings = Options(method=chosen, memory=memory, gtol=euclidean_gtol(goal, order, layout.size), maxiter=maxiter)
    loop, inputs = prepare_call(fun, layout, x, tuple(args), settings)
    result, status, hess_inv = loop.objective.compiled(_solve, loop, order, limited)(inputs, rules)
    result = with_pytrees(layout, result)
    return OptimizeResults(
        result.x, result.success, status, result.fun, result.jac, hess_inv, result.nfev, result.nfev, result.nit
    )


def _checked(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    for name, value in options.items():
        if name not in defaults:
            raise TypeError(f"Unknown option `{name}`. This method takes: {', '.join(defaults)}.")
        if name == "maxcor":
            require(name, value, lambda v: (v >= 1) & (v.dtype.kind in "iu"), "a positive integer")
        elif name == "ftol":
            require(name, value, lambda v: v == v, "a number")
        elif name != "norm":
            require(name, value, lambda v: v >= 0, "a number that is not negative")
    return {**defaults, **options}


def _solve(loop: Loop, order: float, limited: bool, inputs: Inputs, rules: _Rules) -> tuple[Any, Array, Array | None]:
    prepared = loop.prepare(inputs)
    rules = _Rules(*(lax.stop_gradient(jnp.asarray(rule).astype(loop.objective.dtype)) for rule in rules))
    outcome = loop.as_one_kernel(functools.partial(_run, loop, order), prepared)(prepared, rules)
    result = flat_result(loop, prepared.method, with_derivatives(loop.objective, inputs.params, outcome))

    codes: dict[Status, Any] = {Status.CONVERGED: 0, Status.MAXITER: 1, Status.UNBOUNDED: 5}
    if limited:
        codes |= {Status.MAXFEV: jnp.where(outcome.nfev >= rules.maxfun, 2, 3), Status.SMALL_DECREASE: 4}
    status = jnp.int32(5 if limited else 3)  # the line search failed
    for ours, theirs in codes.items():
        status = where_code(outcome.status == int(ours), theirs, status)
    if limited or result.hess_inv is None or not prepared.method.model.learns:
        return result, status, None
    return result, status, result.hess_inv.todense().astype(jnp.finfo(jnp.result_type(*result.x)).dtype)


def _run(loop: Loop, order: float, inputs: Inputs, rules: _Rules) -> Outcome:
    def meets(state: State, gtol: Array) -> Array:
        leaves = loop.objective.layout.unravel(state.g)
        moduli = jnp.concatenate([jnp.abs(leaf).astype(state.g.dtype).ravel() for leaf in leaves])
        size = state.gnorm if order == 2 else jnp.linalg.norm(moduli, order)
        return (size <= gtol) & jnp.isfinite(state.fun) & jnp.isfinite(state.gnorm) & jnp.isfinite(state.x).all()

    def one_pass(carry: Carry) -> Carry:
        before, state = carry.state, loop.one_pass(inputs, carry).state
        stepped = state.nit > before.nit
        unbracketed = (state.search.hi.t == jnp.inf) & (state.search.trials >= jnp.maximum(rules.expansions, 1))
        status = where_code(unbracketed, Status.UNBOUNDED, Status.RUNNING)
        status = where_code(stepped & (before.fun - state.fun < rules.ftol), Status.SMALL_DECREASE, status)
        status = where_code(state.nfev.astype(state.fun.dtype) >= budget, Status.MAXFEV, status)
        status = where_code(meets(state, rules.goal), Status.CONVERGED, where_code(state.done, state.status, status))
        return carry._replace(state=state._replace(status=status))

    budget = jnp.minimum(rules.maxfun, rules.maxgrad)
    carry = lax.while_loop(lambda carry: ~carry.state.done, one_pass, loop.begin(inputs))
    outcome = loop.end(carry)
    return outcome._replace(status=where_code(meets(carry.state, rules.enough), Status.CONVERGED, outcome.status))
