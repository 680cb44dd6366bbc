"""SciPy's `curve_fit`, for a model that is written in JAX."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxhybrid._api.minimize import minimize
from jaxhybrid._fitting.data import Misfit, checked_data
from jaxhybrid._fitting.fit import with_errors
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.squares import SumOfSquares

# These tune SciPy's solvers. Ours needs no differences and no scales, and goes on for as long as the fit improves.
_NEEDLESS = frozenset(
    [
        "ftol",
        "xtol",
        "gtol",
        "x_scale",
        "diff_step",
        "epsfcn",
        "factor",
        "diag",
        "col_deriv",
        "tr_solver",
        "tr_options",
        "jac_sparsity",
        "verbose",
    ]
)


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """`scipy.optimize.curve_fit` for a JAX function `f(x, *params)`. It returns NumPy arrays `popt, pcov`.

    It computes in float64 whatever JAX's setting is. As in SciPy, a fit that fails raises `RuntimeError`, and one whose
    covariance is not finite gives an `OptimizeWarning`. `loss`, `f_scale`, `maxfev` and `max_nfev` work as there.
    `method`, `jac` and the tolerances are accepted and not needed, and data that are not finite are always refused.
    """
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f"`method` must be 'lm', 'trf', 'dogbox' or None, not {method!r}.")
    loss = kwargs.pop("loss", "linear")
    loss_scale = kwargs.pop("f_scale", 1.0)
    maxfev = kwargs.pop("max_nfev", None) or kwargs.pop("maxfev", None) or None
    if unknown := kwargs.keys() - _NEEDLESS:
        raise TypeError(f"Unknown keyword `{unknown.pop()}`.")
    lower, upper = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    start = _start(f, p0, np.asarray(lower, float), np.asarray(upper, float))
    limits = {} if np.all(np.isinf(lower) & np.isinf(upper)) else {"lower": lower, "upper": upper}
    if isinstance(xdata, list | tuple) or hasattr(xdata, "__array__"):
        xdata = np.asarray(xdata, float)
    ydata = np.asarray(ydata, complex if np.iscomplexobj(ydata) else float)
    sigma = None if sigma is None else np.asarray(sigma, float)
    sigma = sigma.reshape(()) if sigma is not None and sigma.size == 1 else sigma
    xdata, ydata, sigma = _without_nans(xdata, ydata, sigma, nan_policy)

    with jax.enable_x64(True):
        data = checked_data(xdata, ydata, sigma, ())
        objective = SumOfSquares(Misfit(lambda p, x: f(x, *p)), "squared" if loss == "linear" else loss, loss_scale)
        res = minimize(objective, start, (data,), maxfev=maxfev, **limits)
        if int(res.status) not in (Status.CONVERGED, Status.PRECISION):
            raise RuntimeError(f"Optimal parameters not found: {res.message}")
        is_on_bound = res._active is not None and bool(np.any(res._active))
        fitted = with_errors(objective, res, data, frozenset(), bool(absolute_sigma), {}, ignores_bounds=is_on_bound)
        popt, pcov = np.array(res.x), np.array(fitted.cov.matrix)
        details = {"nfev": int(res.nfev), "fvec": -np.asarray(fitted.residuals)} if full_output else None

    if not np.isfinite(pcov).all():
        from scipy.optimize import OptimizeWarning

        warnings.warn("Covariance of the parameters could not be estimated", OptimizeWarning, stacklevel=2)
    return (popt, pcov, details, res.message, 1) if full_output else (popt, pcov)


def _start(f: Callable[..., Any], p0: Any, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """By default ones, as many as f has parameters. With bounds, SciPy's choice of a point inside them."""
    if p0 is not None:
        return np.atleast_1d(np.asarray(p0, float))
    kinds = [parameter.kind for parameter in inspect.signature(f).parameters.values()]
    count = sum(kind in (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD) for kind in kinds)
    if count < 2:
        raise ValueError("Unable to determine number of fit parameters. Give `p0`.")
    lower, upper = (np.broadcast_to(side, count - 1) for side in (lower, upper))
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        return np.select([has_lower & has_upper, has_lower, has_upper], [(lower + upper) / 2, lower + 1, upper - 1], 1)


def _without_nans(xdata: Any, ydata: np.ndarray, sigma: Any, nan_policy: str | None) -> tuple[Any, np.ndarray, Any]:
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"`nan_policy` must be None, 'raise' or 'omit', not {nan_policy!r}.")
    if nan_policy != "omit":
        return xdata, ydata, sigma
    is_kept = ~(np.isnan(ydata) | np.isnan(xdata).reshape(-1, ydata.size).any(axis=0))
    if sigma is not None and sigma.ndim:
        sigma = sigma[np.ix_(*[is_kept] * sigma.ndim)]
    return xdata[..., is_kept], ydata[is_kept], sigma
