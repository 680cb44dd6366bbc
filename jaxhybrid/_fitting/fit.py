"""`fit`: a model's estimates, with their errors."""

import dataclasses
from collections.abc import Callable
from math import inf, nan
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._api.constraints import refuse_constraints
from jaxhybrid._api.covariance_result import Covariance
from jaxhybrid._api.minimize import minimize
from jaxhybrid._api.multistart import multistart
from jaxhybrid._api.result import Result
from jaxhybrid._arrays import on_numpy
from jaxhybrid._fitting import errors
from jaxhybrid._fitting.data import Data, Misfit, checked_data, library_for
from jaxhybrid._fitting.lanes import as_starts, axes_of, for_each_fit, names_in, usable_predictors
from jaxhybrid._fitting.result import ByIdentity, Fit
from jaxhybrid._sensitivity.propagation import matrix_and_deviations
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.squares import ForJacobian, LossName, SumOfSquares
from jaxhybrid._util.transfers import on_device_of, on_host
from jaxhybrid._util.trees import has_tracer, is_traced
from jaxhybrid.curvature._gauss_newton import Roots

# Of the solver's keywords, these also say how to evaluate the Jacobian at the estimates.
_FOR_THE_ERRORS = ("lower", "upper", "fixed", "jit", "mesh", "schedule")
# For the errors of more fits than this, compiling soon pays. NumPy is slow along short axes.
_MOST_ON_NUMPY = 4096


def fit(
    model: Callable[[Any, Any], Any],
    p0: Any,
    x: Any,
    y: Any,
    sigma: Any = None,
    absolute_sigma: bool = False,
    *,
    batched: str | tuple[str, ...] = (),
    loss: LossName = "squared",
    loss_scale: float | Array = 1.0,
    **options: Any,
) -> Fit:
    """Fit `model(p, x)` to y by least squares, and give the estimates with their errors.

    The errors are those of SciPy's `curve_fit` and of NIST: the square roots of the diagonal of s² (JᵀJ)⁻¹, with
    s² = χ² / dof. Keywords not listed here are those of `least_squares`, such as `lower`, `upper` and `fixed`; in a
    batch, those of `multistart`. A mistaken call raises, and a numerical failure shows in `success`.

    Args:
        model: A JAX function of the unknowns and the predictors, whose value has the shape of y.
        p0: The first guess: any pytree of numbers and arrays.
        x: The predictors: an array, a list or a pandas column; or a dict or tuple of those.
        y: The measurements, real or complex.
        sigma: Their standard deviations, as one number or one for each point; or their covariance matrix. An infinite
            one leaves its point out, and then y may be NaN there.
        absolute_sigma: Trust `sigma` as it is, so that s = 1. By default only its proportions count.
        batched: Make one fit for each row of these arguments: "p0", "x", "y" or "sigma", or a tuple of them.
        loss: As in `least_squares`. It applies to the residuals in units of `sigma`. The errors then follow
            Huber's formula, which takes the scatter from the residuals whatever `absolute_sigma` says.
        loss_scale: Likewise.
    """
    if not callable(model):
        raise TypeError(f"`model` must be a function `model(p, x)`, not {model!r}.")
    if not isinstance(absolute_sigma, bool | np.bool_):
        raise TypeError(f"`absolute_sigma` must be True or False, not {absolute_sigma!r}.")
    if reserved := options.keys() & {"args", "args_axes", "has_aux"}:
        raise TypeError(f"`fit` takes no `{reserved.pop()}`. Put what the model needs into `x`, or close over it.")
    refuse_constraints("fit", options, "Use `least_squares`, and then `covariance` of its `SumOfSquares`.")
    names = names_in(batched)
    data = checked_data(x, y, sigma, names)
    data = data._replace(x=usable_predictors(model, p0, data.x, names))
    objective = SumOfSquares(Misfit(model), loss, loss_scale)
    res = _solved(objective, as_starts(p0, names) if names else p0, data, names, options)
    return with_errors(objective, res, data, names, absolute_sigma, options)


def _solved(
    objective: SumOfSquares, start: Any, data: Data, batched: frozenset[str], options: dict[str, Any]
) -> Result:
    if not batched:
        return minimize(objective, start, (data,), **options)
    options = options | {"args_axes": (axes_of(data, batched),), "keep_hess_inv": True}
    return multistart(objective, start, (data,), **options).runs


def with_errors(
    objective: SumOfSquares,
    res: Result,
    data: Data,
    batched: frozenset[str],
    absolute_sigma: bool,
    options: dict[str, Any],
    ignores_bounds: bool = False,
) -> Fit:
    """The fit of a finished solve. If it `ignores_bounds`, an unknown on a bound gets an error like any other."""
    assert isinstance(objective.residuals, Misfit) and res.hess_inv is not None
    plain = res
    if ignores_bounds or objective.loss != "squared" or not isinstance(res.hess_inv.stored, Roots):
        plain = _linearised(objective.residuals, res, data, batched, {} if ignores_bounds else options)
    assert plain.hess_inv is not None
    roots = plain.hess_inv.stored
    robust = None if objective.loss == "squared" else _robust_scatter(objective, res, data, batched, roots)

    arrays = roots, robust, plain.fun, plain._active, res.status, _points(data, batched)
    layout = plain.hess_inv.layout
    if library_for(arrays) is np and not is_traced(arrays) and np.size(res.status) <= _MOST_ON_NUMPY:
        with on_numpy():
            summary = _summary(np, layout, absolute_sigma, *on_host(arrays))
        matrix, stderr, spread, chi2, dof = on_device_of(res.status, summary)
    else:
        matrix, stderr, spread, chi2, dof = _compiled_summary(jnp, layout, bool(absolute_sigma), *arrays)
        if has_tracer(res.fun):
            matrix, stderr, spread = errors.without_derivative((matrix, stderr, spread), (res.fun,))

    cov = Covariance._at(res.x, matrix, layout.tree(stderr, carry=False), spread)
    result = dataclasses.replace(res, hess_inv=None) if batched else res
    return Fit(cov, chi2, dof, result, data, ByIdentity(objective.residuals.model), batched)


def _linearised(misfit: Misfit, res: Result, data: Data, batched: frozenset[str], options: dict[str, Any]) -> Result:
    """One evaluation of the plain residuals and their Jacobian at the estimates, as a run of the trust region."""
    options = {name: options[name] for name in _FOR_THE_ERRORS if name in options} | {"maxfev": 1}
    found = _solved(ForJacobian(misfit), res.x, data, batched, options)
    if found.hess_inv is None or not isinstance(found.hess_inv.stored, Roots):
        raise ValueError(
            "The errors of a fit need the model's Jacobian, but that has no forward mode or does not fit in memory. "
            "`least_squares` gives the estimates alone."
        )
    return found


def _robust_scatter(objective: SumOfSquares, res: Result, data: Data, batched: frozenset[str], roots: Roots) -> Array:
    def of_fit(p: Any, data: Data, estimated: Array) -> Array:
        residuals = objective.residuals(p, data)
        scale = jnp.asarray(objective.loss_scale).astype(estimated.dtype)
        return errors.robust_scatter(residuals, data.is_used, estimated, objective.loss, scale)

    return for_each_fit(of_fit, res, data, batched, roots.estimated)


def _points(data: Data, batched: frozenset[str]) -> Any:
    """The real measurements of each fit that are not masked."""
    size = int(np.prod(data.y.shape[1:] if "y" in batched else data.y.shape))
    parts = 2 if jnp.iscomplexobj(data.y) else 1
    if data.sigma is None:
        return np.int32(parts * size)
    library = library_for(data.sigma)
    is_used = library.asarray(data.sigma < inf).reshape(*data.sigma.shape[: "sigma" in batched], -1)
    return (parts * (size // is_used.shape[-1]) * library.sum(is_used, axis=-1)).astype(np.int32)


def _summary(
    library: Any,
    layout: Layout,
    absolute_sigma: bool,
    roots: Roots,
    robust: Any,
    fun: Any,
    active: Any,
    status: Any,
    points: Any,
) -> Any:
    """The matrix, the leaves of the standard errors, their directions, χ² and its degrees of freedom."""
    dof = points - roots.estimated.astype(np.int32)
    if robust is not None:
        scatter = robust
    elif absolute_sigma:
        scatter = library.ones_like(roots.length)
    else:
        scatter = library.where(dof > 0, roots.length / library.sqrt(dof.astype(roots.length.dtype)), inf)
    has_converged = (status == int(Status.CONVERGED)) | (status == int(Status.PRECISION))
    spread = errors.spread_of(library, roots, library.where(has_converged, scatter, nan))
    is_held = ~has_converged[..., None] if active is None else ~has_converged[..., None] | active
    matrix, deviations = matrix_and_deviations(library, spread, is_held)
    return matrix, layout.unravel(deviations), spread, 2 * fun, dof


_compiled_summary = jax.jit(_summary, static_argnums=(0, 1, 2))
