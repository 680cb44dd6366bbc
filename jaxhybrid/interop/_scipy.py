"""`as_scipy`: a `method` for `scipy.optimize.minimize`, which drives the compiled transition from Python."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._methods.fitting import Memory, fit, in_precision
from jaxhybrid._methods.flavours import resolve
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.own import own_key
from jaxhybrid._solver.inverse_hessian import checked_hess_inv0, first_curvature, model_of
from jaxhybrid._solver.state import State
from jaxhybrid._solver.status import Status
from jaxhybrid._solver.transition import advance, initial_state, next_point
from jaxhybrid._tracing.cache import COMPILED, jitted, types_of
from jaxhybrid._util.checks import require
from jaxhybrid.curvature import Curvature
from jaxhybrid.interop._host import HostObjective, mapper
from jaxhybrid.interop._norms import checked_order, euclidean_gtol

# SciPy's codes, with the words that its users' programs look for.
_MESSAGES = {
    0: "Optimization terminated successfully.",
    1: "Maximum number of iterations has been exceeded.",
    2: "Desired error not necessarily achieved due to precision loss.",
    3: "NaN result encountered.",
    99: "`callback` raised `StopIteration`.",
}
_CODES = {Status.CONVERGED: 0, Status.MAXITER: 1, Status.PRECISION: 2, Status.NO_PROGRESS: 2, Status.STOPPED: 99}
_SCIPYS_C2 = 0.9
_NONFINITE = (Status.NONFINITE_X, Status.NONFINITE_VALUE, Status.NONFINITE_GRADIENT)
_COARSE = (
    "The objective computes in float32 or less, so the result has only that accuracy. If it uses JAX, call "
    "jax.config.update('jax_enable_x64', True) first, or minimise inside `with jax.enable_x64(True):`."
)


class _Point(NamedTuple):
    x: np.ndarray
    fun: float
    jac: np.ndarray
    nit: int


def as_scipy(method: str | Method = "bfgs-cg", *, memory: Memory = None) -> Callable[..., Any]:
    """The method as a `method=` for `scipy.optimize.minimize`, with the options and the result of SciPy's BFGS.

    The objective is never traced, so it may be plain NumPy. The solver computes in float64; the objective and the
    callback run under the caller's own JAX settings. Bounds and constraints are refused. `hess` and `hessp` are
    ignored without a warning, since libraries such as statsmodels pass them unasked.

    Args:
        method: A name from `METHODS`, or a `Method`, whose tolerance and budget then replace SciPy's defaults.
        memory: "dense" for the full inverse Hessian, an integer for that many pairs, None to choose by size.
            With pairs, `hess_inv` is a `LinearOperator` with `todense()`, as in SciPy's L-BFGS-B.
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
    if bounds is not None or constraints:
        raise ValueError(
            f"jaxhybrid minimises without constraints, so it cannot take `{'constraints' if constraints else 'bounds'}`"
            ". Remove them by a change of variables or a penalty, or use SciPy's L-BFGS-B or SLSQP."
        )
    if unknown:
        warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning)
    if np.iscomplexobj(x0):
        raise TypeError("`x0` must be real here. jaxhybrid.minimize takes complex unknowns.")
    x = np.array(x0, np.float64).ravel()
    for name, step in (("eps", eps), ("finite_diff_rel_step", finite_diff_rel_step)):
        if np.shape(step) not in ((), (1,), x.shape):
            raise ValueError(f"`{name}` must be a scalar or have shape {x.shape}, not {np.shape(step)}.")
    for name, limit in (("tol", tol), ("gtol", gtol), ("xrtol", xrtol), ("maxiter", maxiter)):
        require(name, limit, lambda v: v >= 0, "a number that is not negative")

    stop = method.stopping
    gtol = tol if gtol is None else gtol
    order = checked_order(norm) if norm is not None else 2 if gtol is None and stop.gtol is not None else np.inf
    gtol = float(next(value for value in (gtol, stop.gtol, 1e-5) if value is not None))
    maxiter = 200 * x.size if maxiter is None and stop.maxiter is None else maxiter
    hess_inv0 = _first_matrix(hess_inv0, x.size)
    limits = {"gtol": euclidean_gtol(gtol, order, x.size), "maxiter": None if maxiter is None else np.ceil(maxiter)}
    notify, path = _notifier(callback, OptimizeResult), [x.copy()]

    def judge(point: _Point, before: _Point | None) -> Status:
        """SciPy's rules, after the first evaluation and after each step."""
        if before is not None:
            if return_all:
                path.append(point.x.copy())
            try:
                notify(point)
            except StopIteration:
                return Status.STOPPED
            if xrtol and _norm(point.x - before.x, 2) <= xrtol * (xrtol + _norm(point.x, 2)):
                return Status.CONVERGED
        return Status.CONVERGED if _norm(point.jac, order) <= gtol else Status.RUNNING

    method = _with_constants(method, c1, c2)
    with mapper(workers) as map_:
        objective = HostObjective(fun, jac, args, eps, finite_diff_rel_step, map_)
        objective(x)  # shows its precision
        method = fit(method, x.size, np.float64, objective.eps, memory, model_of(hess_inv0), **limits)
        point, status, H = _run(method, objective, x, hess_inv0, judge)
    if objective.is_coarse:
        warn(_COARSE, OptimizeWarning)

    code = _CODES.get(status, 3 if status in _NONFINITE else 1 if status == Status.MAXFEV else 2)
    message = _MESSAGES[code] if status in _CODES else status.message
    result = OptimizeResult(point._asdict(), nfev=objective.nfev, njev=objective.njev)
    result.update(status=code, success=code == 0, message=message)
    if method.model.learns:
        result.hess_inv = _inverse_hessian(method.model, H, x.size)
    if return_all:
        result.allvecs = path
    if disp:
        if code:
            warn(message, OptimizeWarning)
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


def _first_matrix(hess_inv0: Any, n: int) -> Any:
    matrix = hess_inv0.todense() if hasattr(hess_inv0, "todense") else hess_inv0
    try:
        return checked_hess_inv0(matrix, n)
    except ValueError:
        if np.shape(matrix) != (n, n):
            raise
        raise ValueError("'hess_inv0' matrix isn't positive definite.") from None  # as SciPy words it


def _with_constants(method: Method, c1: Any, c2: Any) -> Method:
    given = {name: value for name, value in (("c1", c1), ("c2", c2)) if value is not None}
    for name in given:
        if not hasattr(method.search, name):
            raise ValueError(f"This method's line search, {type(method.search).__name__}, has no `{name}`.")
    if c2 is None and c1 is not None and getattr(method.search, "c2", 1) <= c1 < _SCIPYS_C2:
        given["c2"] = _SCIPYS_C2
    c1, c2 = (given.get(name, getattr(method.search, name, None)) for name in ("c1", "c2"))
    if given and c1 is not None and c2 is not None and not 0 < c1 < c2 < 1:
        raise ValueError(f"'c1' and 'c2' must satisfy 0 < c1 < c2 < 1, but they are {c1} and {c2}.")
    return method.replace(search=method.search.replace(**given))


def _notifier(callback: Any, result_type: Any) -> Callable[[_Point], Any]:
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


def _run(
    method: Method, objective: HostObjective, x: np.ndarray, hess_inv0: Any, judge: Callable[..., Status]
) -> tuple[_Point, Status, Any]:
    """The last accepted point, why the run ended there, and H. float64 is on only around the solver's own work."""
    with jax.enable_x64(True):
        own = own_key(x.size, np.float64, method, getattr(hess_inv0, "model", None))
        method, state = jitted(_start, key=own)(method, x, hess_inv0)
    point = None
    # Looked up once: a pass costs less than finding its program would.
    one_pass = COMPILED.get(
        (_advance, own, types_of((method, state))), lambda: jax.jit(functools.partial(_advance), donate_argnums=1)
    )
    while True:
        # A trial that overflowed is too far, and the objective need not see it.
        f, g = objective(x) if point is None or np.isfinite(x).all() else (np.nan, x)
        with jax.enable_x64(True):
            state, reply = one_pass(method, state, np.concatenate([x, g, [f]]))
        answer = np.asarray(reply)
        nit, status = int(answer[-2]), Status(int(answer[-1]))
        if point is None or nit > point.nit:
            before, point = point, _Point(x, f, g, nit)
            verdict = status if status in _NONFINITE else judge(point, before)
            status = status if verdict == Status.RUNNING else verdict
        if status != Status.RUNNING:
            return point, status, state.H
        x = answer[:-2].copy()


def _start(method: Method, x: Array, hess_inv0: Any) -> tuple[Method, State]:
    method = in_precision(method, x.dtype)
    return method, initial_state(method, x, None, first_curvature(method.model, hess_inv0, x))


def _advance(method: Method, state: State, evaluation: Array) -> tuple[State, Array]:
    """From (x, g, f) to (next x, nit, status), each as one vector because every transfer has a fixed cost."""
    n = state.x.size
    state = advance(method, state, evaluation[:n], evaluation[-1], evaluation[n:-1])
    return state, jnp.append(next_point(state), jnp.stack([state.nit, state.status]).astype(evaluation.dtype))


def _inverse_hessian(model: Curvature, H: Any, n: int) -> Any:
    from jaxhybrid.interop._operator import InverseHessianOperator

    operator = InverseHessianOperator(model, H, n)
    return operator if model.is_limited else operator.todense()
