"""`as_scipy`: a `method` for `scipy.optimize.minimize`, with SciPy's options, stopping rules and result."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhybrid._api.call import MOST_FOR_JACOBIAN
from jaxhybrid._api.constraints import refuse_beside_constraints
from jaxhybrid._methods.flavours import resolve
from jaxhybrid._methods.inverse_hessian import model_of
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.tailoring import Memory, refuse_published, tailor
from jaxhybrid._solver.status import Status, message
from jaxhybrid._util.checks import require
from jaxhybrid.curvature import Curvature
from jaxhybrid.interop._norms import checked_order, euclidean_gtol
from jaxhybrid.interop._scipy import constrained
from jaxhybrid.interop._scipy.bounds import box_of, is_unlimited, meets_a_bound
from jaxhybrid.interop._scipy.constraints import HostConstraints
from jaxhybrid.interop._scipy.objective import HostObjective, mapper
from jaxhybrid.interop._scipy.options import first_matrix, needs_dense, with_constants, with_most_trials
from jaxhybrid.interop._scipy.run import NONFINITE, Point, run

# SciPy's codes, with the words that its users' programs look for.
_MESSAGES = {
    0: "Optimization terminated successfully.",
    1: "Maximum number of iterations has been exceeded.",
    2: "Desired error not necessarily achieved due to precision loss.",
    3: "NaN result encountered.",
    99: "`callback` raised `StopIteration`.",
}
_CODES = {Status.CONVERGED: 0, Status.MAXITER: 1, Status.PRECISION: 2, Status.NO_PROGRESS: 2, Status.STOPPED: 99}
_MAXFUN = "Maximum number of function evaluations has been exceeded."
_GTOL = 1e-5  # SciPy's default
_MAXITER_IN_A_BOX = 15_000  # L-BFGS-B's default
_COARSE = (
    "The objective computes in float32 or less, so the result has only that accuracy. If it uses JAX, call "
    "jax.config.update('jax_enable_x64', True) first, or minimise inside `with jax.enable_x64(True):`."
)


def as_scipy(method: str | Method = "bfgs-cg", *, memory: Memory = None) -> Callable[..., Any]:
    """The method as a `method=` for `scipy.optimize.minimize`, in the place of SciPy's BFGS, L-BFGS-B or SLSQP.

    The objective is never traced, so it may be plain NumPy. The solver computes in float64; the objective and the
    callback run under the caller's own JAX settings. `hess` and `hessp` are ignored without a warning, since
    libraries such as statsmodels pass them unasked.

    With a gradient and no tolerance, a run stops as `jaxhybrid.minimize` does by default. With `tol`, `gtol`, `norm`,
    `ftol` or `xrtol`, or without a gradient, it stops by SciPy's rules. The `rtol` of a `Method` holds unless one of
    those is given.

    `bounds` are pairs or a `scipy.optimize.Bounds`. The start is clipped to them, and the objective is never evaluated
    outside them, not even for a finite difference.

    `constraints` are dicts, `LinearConstraint`s or `NonlinearConstraint`s. With those, a run stops as
    `jaxhybrid.minimize` does, `tol` and `ftol` act as its `rtol`, and the result is that of SLSQP.

    Args:
        method: A name from `METHODS`, or a `Method`, whose tolerance and budget then replace SciPy's defaults.
        memory: "dense" for the full inverse Hessian, an integer for that many pairs, None to choose by size.
            With pairs or with bounds, `hess_inv` is a `LinearOperator` with `todense()`, as in SciPy's L-BFGS-B;
            "dense" always gives an array. The option `maxcor` overrides this argument.
    """
    return functools.partial(_minimize, resolve(method), memory)


def _minimize(
    method: Method,
    memory: Memory,
    fun: Callable[..., Any],
    x0: Any,
    /,
    args: tuple[Any, ...] = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    tol: Any = None,
    gtol: Any = None,
    norm: Any = None,
    maxiter: Any = None,
    xrtol: Any = 0,
    ftol: Any = None,
    maxfun: Any = None,
    maxls: Any = None,
    maxcor: Any = None,
    iprint: Any = None,
    c1: Any = None,
    c2: Any = None,
    hess_inv0: Any = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    workers: Any = None,
    disp: bool = False,
    return_all: bool = False,
    **unknown: Any,
) -> Any:
    from scipy.optimize import OptimizeResult, OptimizeWarning

    warn = functools.partial(warnings.warn, stacklevel=3)
    if unknown:
        warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must be real here. jaxhybrid.minimize takes complex unknowns.")
    x = np.array(x0, np.float64).ravel()
    box = box_of(bounds, x)
    if not is_unlimited(box):
        refuse_published(method)
    x = np.clip(x, box.lower, box.upper)
    for name, step in (("eps", eps), ("finite_diff_rel_step", finite_diff_rel_step)):
        if np.shape(step) not in ((), (1,), x.shape):
            raise ValueError(f"`{name}` must be a scalar or have shape {x.shape}, not {np.shape(step)}.")
    for name, limit in {
        "tol": tol,
        "gtol": gtol,
        "xrtol": xrtol,
        "ftol": ftol,
        "maxiter": maxiter,
        "maxfun": maxfun,
    }.items():
        require(name, limit, lambda v: v >= 0, "a number that is not negative")
    for name, count in (("maxcor", maxcor), ("maxls", maxls)):
        require(name, count, lambda v: (v >= 1) & (v < np.inf) & (v == v.round()), "a whole number, at least 1")

    if constraints and (rows := HostConstraints(constraints, x, box)).count:
        refuse_beside_constraints({"hess_inv0": hess_inv0})
        refuse_published(method)
        rtol = None if gtol is not None else tol if ftol is None else ftol
        with mapper(workers) as map_:
            objective = HostObjective(fun, jac, args, box=box, step=eps, relative_step=finite_diff_rel_step, map_=map_)
            objective(x)  # shows its precision
            tailored = tailor(method, x.size, np.float64, objective.eps, memory, gtol=gtol, rtol=rtol, maxiter=maxiter)
            has_jacobian = memory is None and x.size <= MOST_FOR_JACOBIAN
            notify = _notifier(callback, OptimizeResult)
            outcome = constrained.run(tailored, objective, rows, x, has_jacobian, notify, maxfun or np.inf)
        if objective.is_coarse:
            warn(_COARSE, OptimizeWarning)
        result = OptimizeResult(constrained.as_result(outcome, objective))
        if disp:
            _display(result)
        return result

    stop = method.stopping
    gtol = tol if gtol is None else gtol
    # A difference quotient is too rough for the default rule, which differences the gradient once more, unless an
    # `rtol` asks for less.
    is_tolerance_given = xrtol or any(value is not None for value in (gtol, norm, ftol, stop.gtol))
    by_scipys_rules = bool(is_tolerance_given or (jac is None and stop.rtol is None))
    order = checked_order(norm) if norm is not None else 2 if gtol is None and stop.gtol is not None else np.inf
    gtol = float(next(value for value in (gtol, stop.gtol, _GTOL) if value is not None))
    if by_scipys_rules and maxiter is None and stop.maxiter is None:
        maxiter = max(200 * x.size, 0 if bounds is None else _MAXITER_IN_A_BOX)
    hess_inv0 = first_matrix(hess_inv0, x.size)
    if maxcor is not None and needs_dense(method, hess_inv0):
        warn("`maxcor` is ignored, since this method or `hess_inv0` needs a dense H.", OptimizeWarning)
    elif maxcor is not None:
        memory = int(maxcor)
    limits = {
        "gtol": euclidean_gtol(gtol, order, x.size) if by_scipys_rules else None,
        "maxiter": None if maxiter is None else np.ceil(maxiter),
    }
    notify, path = _notifier(callback, OptimizeResult), [x.copy()]

    def judge(point: Point, before: Point | None) -> Status:
        """SciPy's rules, after the first evaluation and after each step."""
        if before is not None:
            if return_all:
                path.append(point.x.copy())
            try:
                notify(point)
            except StopIteration:
                return Status.STOPPED
            short = xrtol and _norm(point.x - before.x, 2) <= xrtol * (xrtol + _norm(point.x, 2))
            small = ftol and before.fun - point.fun <= ftol * max(abs(before.fun), abs(point.fun), 1)
            # A step that a bound has cut short says nothing of what is left to gain.
            if (short or small) and not meets_a_bound(box, before.x, point.x):
                return Status.CONVERGED
        projected = np.where(box.held(point.x, point.jac), 0, point.jac)
        return Status.CONVERGED if by_scipys_rules and _norm(projected, order) <= gtol else Status.RUNNING

    method = with_most_trials(with_constants(method, c1, c2), maxls)
    with mapper(workers) as map_:
        objective = HostObjective(fun, jac, args, box=box, step=eps, relative_step=finite_diff_rel_step, map_=map_)
        objective(x)  # shows its precision
        method = tailor(
            method,
            x.size,
            np.float64,
            objective.eps,
            memory,
            model_of(hess_inv0),
            cost=None,
            split=False,
            first=None,
            **limits,
        )
        point, status, H = run(method, objective, x, hess_inv0, judge, np.inf if maxfun is None else maxfun)
    if objective.is_coarse:
        warn(_COARSE, OptimizeWarning)

    code = _CODES.get(status, 3 if status in NONFINITE else 1 if status == Status.MAXFEV else 2)
    text = _MESSAGES[code] if status in _CODES else message(status, bounded=not is_unlimited(box))
    if status == Status.MAXFEV and maxfun is not None and objective.nfev >= maxfun:
        text = _MAXFUN
    if jac is None:  # no difference can be taken of a fixed unknown
        point = point._replace(jac=np.where(box.fixed, np.nan, point.jac))
    result = OptimizeResult(point._asdict(), nfev=objective.nfev, njev=objective.njev)
    result.update(status=code, success=code == 0, message=text)
    if method.model.learns:
        result.hess_inv = _inverse_hessian(method.model, H, x.size, bounds is not None and memory != "dense")
    if return_all:
        result.allvecs = path
    if disp:
        if code:
            warn(text, OptimizeWarning)
        _display(result)
    return result


def _display(result: Any) -> None:
    if result.success:
        print(result.message)
    print(f"{'':9}Current function value: {result.fun:f}")
    for label, key in (("Iterations", "nit"), ("Function evaluations", "nfev"), ("Gradient evaluations", "njev")):
        print(f"{'':9}{label}: {result[key]}")


def _norm(v: np.ndarray, order: float) -> float:
    unit = np.max(np.abs(v), initial=0)
    with np.errstate(all="ignore"):
        return float(unit * np.linalg.norm(v / unit, order) if 0 < unit < np.inf else unit)


def _notifier(callback: Any, result_type: Any) -> Callable[[Point], Any]:
    """A callback gets a result if its one parameter is named `intermediate_result`, and otherwise x."""
    if callback is None:
        return lambda point: None
    if not callable(callback):
        raise TypeError(f"`callback` must be a function, not {callback!r}.")
    try:
        wants_result = list(inspect.signature(callback).parameters) == ["intermediate_result"]
    except ValueError:  # some built-in functions have no signature
        wants_result = False
    if not wants_result:
        return lambda point: callback(point.x.copy())
    return lambda point: callback(
        intermediate_result=result_type(x=point.x.copy(), fun=point.fun, jac=point.jac.copy(), nit=point.nit)
    )


def _inverse_hessian(model: Curvature, H: Any, n: int, as_operator: bool) -> Any:
    from jaxhybrid.interop._operator import InverseHessianOperator

    operator = InverseHessianOperator(model, H, n)
    return operator if as_operator or model.is_limited else operator.todense()
