"""A replacement for `jax.scipy.optimize.minimize`: our solver, under that function's options."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxhybrid._api.call import flat_result, prepare_call, with_pytrees
from jaxhybrid._api.options import Options
from jaxhybrid._api.result import Result
from jaxhybrid._arrays import all_finite, xp
from jaxhybrid._drivers import eager
from jaxhybrid._drivers.loop import Inputs, Loop, Outcome
from jaxhybrid._drivers.passes import Carry
from jaxhybrid._methods.flavours import resolve
from jaxhybrid._methods.method import Method
from jaxhybrid._sensitivity.implicit import with_derivatives
from jaxhybrid._solver.state import State
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._util.checks import require
from jaxhybrid._util.trees import has_tracer
from jaxhybrid.interop._norms import checked_order, euclidean_gtol

if TYPE_CHECKING:
    from jax.scipy.optimize import OptimizeResults

_EXPERIMENTAL = "l-bfgs-experimental-do-not-rely-on-this"
_GTOL = 1e-5
_SHARED = {"maxiter": None, "norm": math.inf, "gtol": None}
_BFGS_OPTIONS = _SHARED | {"line_search_maxiter": 10}
_LBFGS_OPTIONS = _SHARED | {"maxcor": None, "ftol": 2.220446049250313e-9, "maxfun": None, "maxgrad": None, "maxls": 20}

Answer = tuple[Result, Array, Array | None]  # with jax.scipy's status and `hess_inv`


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

    Without `tol`, `gtol`, `norm` or `ftol`, a run stops as `jaxhybrid.minimize` does by default.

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
    maxiter, maxfun, maxgrad = (given.get(name) for name in ("maxiter", "maxfun", "maxgrad"))
    budgets = (maxfun, maxgrad, given["maxls" if limited else "line_search_maxiter"])
    rules = _Rules(-math.inf, -math.inf, -math.inf, *(math.inf if budget is None else budget for budget in budgets))
    gtol = None
    tolerances = tol, chosen.stopping.gtol, *map((options or {}).get, ("gtol", "norm", "ftol"))
    if any(value is not None for value in tolerances):
        rules = _with_tolerances(rules, given, tol, chosen)
        gtol = euclidean_gtol(rules.goal, order, layout.size)
        if maxiter is None and chosen.stopping.maxiter is None:
            maxiter = 200 * layout.size if maxfun is None and maxgrad is None else math.inf

    memory: Any = given["maxcor"] if limited else "dense"
    settings = Options(method=chosen, memory=memory, gtol=gtol, maxiter=maxiter)
    loop, inputs = prepare_call(fun, layout, x, tuple(args), settings)
    loop, inputs = dataclasses.replace(loop, referee=_Referee(order, limited)), inputs._replace(rules=rules)
    values = eager.eager_values(loop.objective, inputs)
    if values is None:
        result, status, hess_inv = loop.objective.compiled(_solve, loop)(inputs)
    elif has_tracer(inputs):
        ended = eager.solve(loop, values, _outcome, None)
        result, status, hess_inv = loop.objective.compiled(_differentiable, loop)(inputs, ended)
    else:
        result, status, hess_inv = eager.solve(loop, values, _result, None)
    result = with_pytrees(layout, result)
    return OptimizeResults(
        result.x,
        result.success,
        status,
        fun=result.fun,
        jac=result.jac,
        hess_inv=hess_inv,
        nfev=result.nfev,
        njev=result.nfev,
        nit=result.nit,
    )


def _with_tolerances(rules: _Rules, given: Mapping[str, Any], tol: Any, method: Method) -> _Rules:
    """jax.scipy's own tests, with its defaults for those that are not given."""
    goal = next(value for value in (given["gtol"], tol, method.stopping.gtol, _GTOL) if value is not None)
    enough = goal
    if given["gtol"] is None and tol is not None:
        enough = (jnp.maximum if has_tracer(goal) else max)(goal, _GTOL)
    return rules._replace(goal=goal, enough=enough, ftol=-math.inf if given.get("ftol") is None else given["ftol"])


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


@dataclasses.dataclass(frozen=True)
class _Referee:
    """It ends a run by jax.scipy's rules."""

    order: float
    limited: bool

    def __call__(self, loop: Loop, rules: _Rules, before: State, state: State) -> Array:
        stepped, budget = state.nit > before.nit, xp.minimum(rules.maxfun, rules.maxgrad)
        trials = state.search.trials.astype(state.fun.dtype)
        unbracketed = (state.search.hi.t == math.inf) & (trials >= xp.maximum(rules.expansions, 1))
        status = xp.code(unbracketed & ~state.is_away, Status.UNBOUNDED, Status.RUNNING)
        status = xp.code(stepped & (before.fun - state.fun < rules.ftol), Status.SMALL_DECREASE, status)
        status = xp.code(state.nfev.astype(state.fun.dtype) >= budget, Status.MAXFEV, status)
        return xp.code(self.meets(loop, state, rules.goal), Status.CONVERGED, xp.code(state.done, state.status, status))

    def meets(self, loop: Loop, state: State, gtol: Array) -> Array:
        leaves = loop.objective.layout.unravel(state.g)
        moduli = xp.concatenate([abs(leaf).astype(state.g.dtype).ravel() for leaf in leaves])
        size = state.gnorm if self.order == 2 else xp.linalg.norm(moduli, self.order)
        return (size <= gtol) & xp.isfinite(state.fun) & xp.isfinite(state.gnorm) & all_finite(state.x)


def _solve(loop: Loop, inputs: Inputs) -> Answer:
    def run(inputs: Inputs) -> Outcome:
        return _outcome(loop, inputs, loop.run(inputs, loop.begin(inputs)))

    prepared = loop.prepare(inputs)
    return _differentiable(loop, inputs, loop.as_one_kernel(run, prepared)(prepared))


def _outcome(loop: Loop, inputs: Inputs, carry: Carry) -> Outcome:
    outcome, met = loop.end(carry), cast(_Referee, loop.referee).meets(loop, carry.state, inputs.rules.enough)
    return outcome._replace(status=xp.code(met, Status.CONVERGED, outcome.status))


def _differentiable(loop: Loop, inputs: Inputs, outcome: Outcome) -> Answer:
    return _answer(loop, loop.prepare(inputs), with_derivatives(loop.objective, inputs.params, outcome))


def _result(loop: Loop, inputs: Inputs, carry: Carry) -> Answer:
    return _answer(loop, inputs, _outcome(loop, inputs, carry))


def _answer(loop: Loop, inputs: Inputs, outcome: Outcome) -> Answer:
    result, limited = flat_result(loop, inputs.method, outcome), cast(_Referee, loop.referee).limited
    codes: dict[Status, Any] = {Status.CONVERGED: 0, Status.MAXITER: 1, Status.UNBOUNDED: 5}
    if limited:
        spent = outcome.nfev.astype(outcome.fun.dtype) >= inputs.rules.maxfun
        codes |= {Status.MAXFEV: xp.code(spent, 2, 3), Status.SMALL_DECREASE: 4}
    status = xp.int32(5 if limited else 3)  # the line search failed
    for ours, theirs in codes.items():
        status = xp.code(outcome.status == int(ours), theirs, status)
    if limited or result.hess_inv is None or not inputs.method.model.learns:
        return result, status, None
    return result, status, result.hess_inv.todense().astype(jnp.finfo(jnp.result_type(*result.x)).dtype)
