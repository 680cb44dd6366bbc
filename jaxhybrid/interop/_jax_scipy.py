"""A replacement for `jax.scipy.optimize.minimize`: our solver, under that function's options."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid._api.call import flat_result, prepare_call, with_pytrees
from jaxhybrid._api.one_run import solve
from jaxhybrid._api.options import Options
from jaxhybrid._api.result import Result
from jaxhybrid._arrays import all_finite, xp
from jaxhybrid._drivers.loop import Loop
from jaxhybrid._methods.flavours import resolve
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.descent.solver import Descent, Evaluation
from jaxhybrid._solver.descent.state import State
from jaxhybrid._solver.protocol import Outcome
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
    solver = _WithRules(cast(Descent, inputs.solver).method, rules, order, limited, layout.holding(()))
    result, status, hess_inv = solve(loop, inputs._replace(solver=solver), jit=None, report=_answer)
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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _WithRules(Descent):
    """The solver, which jax.scipy's rules may end too."""

    rules: _Rules
    order: float = dataclasses.field(metadata={"static": True})
    limited: bool = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})

    def in_precision(self, dtype: Any) -> Self:
        rules = jax.tree.map(lambda rule: xp.asarray(rule).astype(dtype), self.rules)
        return dataclasses.replace(super().in_precision(dtype), rules=rules)

    def tell(self, state: State, evaluation: Evaluation) -> State:
        rules = self.rules
        after = super().tell(state, evaluation)
        trials = after.search.trials.astype(after.fun.dtype)
        is_unbracketed = (after.search.hi.t == math.inf) & (trials >= xp.maximum(rules.expansions, 1))
        has_fallen_little = (after.nit > state.nit) & (state.fun - after.fun < rules.ftol)
        is_spent = after.nfev.astype(after.fun.dtype) >= xp.minimum(rules.maxfun, rules.maxgrad)

        status = xp.code(is_unbracketed & ~after.is_away, Status.UNBOUNDED, Status.RUNNING)
        status = xp.code(has_fallen_little, Status.SMALL_DECREASE, status)
        status = xp.code(is_spent, Status.MAXFEV, status)
        status = xp.code(after.done, after.status, status)
        return after._replace(status=xp.code(self._meets(after, rules.goal), Status.CONVERGED, status))

    def outcome(self, state: State, unknown: float) -> Outcome:
        outcome = super().outcome(state, unknown)
        return outcome._replace(status=xp.code(self._meets(state, self.rules.enough), Status.CONVERGED, outcome.status))

    def _meets(self, state: State, gtol: Array) -> Array:
        moduli = xp.concatenate([abs(leaf).astype(state.g.dtype).ravel() for leaf in self.layout.unravel(state.g)])
        size = state.gnorm if self.order == 2 else xp.linalg.norm(moduli, self.order)
        return (size <= gtol) & xp.isfinite(state.fun) & xp.isfinite(state.gnorm) & all_finite(state.x)


def _answer(loop: Loop, solver: _WithRules, outcome: Outcome) -> Answer:
    result = flat_result(loop, solver, outcome)
    limited = solver.limited
    codes: dict[Status, Any] = {Status.CONVERGED: 0, Status.MAXITER: 1, Status.UNBOUNDED: 5}
    if limited:
        spent = outcome.nfev.astype(outcome.fun.dtype) >= solver.rules.maxfun
        codes |= {Status.MAXFEV: xp.code(spent, 2, 3), Status.SMALL_DECREASE: 4}
    status = xp.int32(5 if limited else 3)  # the line search failed
    for ours, theirs in codes.items():
        status = xp.code(outcome.status == int(ours), theirs, status)
    if limited or result.hess_inv is None or not solver.curvature.learns:
        return result, status, None
    return result, status, result.hess_inv.todense().astype(jnp.finfo(jnp.result_type(*result.x)).dtype)
