"""Those options of SciPy's BFGS and L-BFGS-B that change the method or its first H."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxhybrid._methods.inverse_hessian import checked_array
from jaxhybrid._methods.method import Method

_SCIPYS_C2 = 0.9


def first_matrix(hess_inv0: Any, n: int) -> Any:
    matrix = hess_inv0.todense() if hasattr(hess_inv0, "todense") else hess_inv0
    if np.ndim(matrix) == 1:
        raise ValueError(f"`hess_inv0` must be a scalar or have shape {(n, n)}, not {np.shape(matrix)}.")
    try:
        return checked_array(np.array(matrix) if isinstance(matrix, list | tuple) else matrix, n)
    except ValueError:
        if np.shape(matrix) != (n, n):
            raise
        raise ValueError("'hess_inv0' matrix isn't positive definite.") from None  # as SciPy words it


def with_constants(method: Method, c1: Any, c2: Any) -> Method:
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


def with_most_trials(method: Method, maxls: Any) -> Method:
    search: Any = method.search
    if maxls is None or maxls >= search.max_trials:
        return method
    fields = {field.name: getattr(search, field.name) for field in dataclasses.fields(search)}
    return method.replace(search=_shortened(search.__class__, int(maxls))(**fields))


@functools.cache
def _shortened(kind: Any, count: int) -> Any:
    """`max_trials` belongs to the class of a search."""
    return type(f"{kind.__name__}Of{count}", (kind,), {"max_trials": count, "__module__": kind.__module__})


def needs_dense(method: Method, hess_inv0: Any) -> bool:
    """Whether `maxcor` cannot be followed."""
    return np.ndim(hess_inv0) == 2 or (method.curvature is not None and method.curvature.is_dense)
