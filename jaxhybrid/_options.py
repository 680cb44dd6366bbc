"""Fitting a method to a problem: `minimize`'s keywords, the choice of memory, and the default budgets."""

import numbers
import os
from collections.abc import Callable
from typing import Any, Literal, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._algebra import Number
from jaxhybrid._method import Method
from jaxhybrid._part import require
from jaxhybrid._result import InverseHessian
from jaxhybrid._table import resolve
from jaxhybrid.curvature import Curvature, Dense, Identity, LimitedMemory, TwoSided

# A dense H solves more than limited memory does (docs/robustness.md). Up to here it takes at most 2 MB.
_DENSE_UP_TO = 500
# More pairs solve more as well. They cost little while they fit a CPU's cache: this many entries in each of S and Y.
_PAIR_ENTRIES, _FEWEST_PAIRS, _MOST_PAIRS = 200_000, 10, 40
_MOST_STEPS = 2**31 - 1

Memory = int | Literal["dense"] | None


class Options(TypedDict, total=False):
    """The keywords that `multistart`, `init` and `step` share with `minimize`."""

    method: str | Method
    gtol: Number | None
    maxiter: int | None
    maxfev: int | None
    xtol: Number | None
    ftol: Number | None
    max_step: Number | None
    memory: Memory
    has_aux: bool
    autodiff: Literal["reverse", "forward"]
    value_and_grad: bool


def fit(
    method: str | Method, n: int, dtype: Any, eps: float, memory: Memory = None, hess_inv0: Any = None, **limits: Any
) -> Method:
    """`method` with everything decided for n unknowns. `limits` are fields of `Stopping`; None defers to the method."""
    method = resolve(method)
    stop = method.stopping.replace(eps=eps, **{name: value for name, value in limits.items() if value is not None})
    maxiter = min(20_000 + 20 * n, 1_000_000) if stop.maxiter is None else _count(stop.maxiter)
    maxfev = _count(stop.maxfev) if stop.maxfev is not None else 100_000_000
    curvature = _choose_memory(method.curvature, n, memory, hess_inv0)
    if isinstance(curvature, Dense | TwoSided):
        # The matrix, its update and the returned copy exist at once.
        refuse_beyond_memory(
            3 * n * n * jnp.dtype(dtype).itemsize,
            f"A dense H for {n:,} unknowns",
            "Use limited memory: `memory=10`, with a method of the BFGS family.",
        )
    return method.replace(curvature=curvature, stopping=stop.replace(maxiter=maxiter, maxfev=maxfev))


def in_precision(method: Method, dtype: Any) -> Method:
    """The method's numbers as arrays of the solver's dtype, so that none of them changes the state's types."""
    stop = method.stopping
    method = jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), method)
    counts = {name: jnp.asarray(getattr(stop, name)).astype(jnp.int32) for name in ("maxiter", "maxfev")}
    return method.replace(stopping=method.stopping.replace(**counts))


def first_curvature(model: Curvature, hess_inv0: Any, x: Array) -> Any:
    """`hess_inv0` in the model's stored form; None for the usual start."""
    if hess_inv0 is None:
        return None
    if isinstance(hess_inv0, InverseHessian):
        if hess_inv0.shape != (x.size, x.size):
            raise ValueError(f"`hess_inv0` has shape {hess_inv0.shape}, but there are {x.size} unknowns.")
        blank = model.init(x)
        if jax.tree.map(jnp.shape, hess_inv0.stored) == jax.tree.map(jnp.shape, blank):
            return jax.tree.map(lambda given, like: given.astype(like.dtype), hess_inv0.stored, blank)
        hess_inv0 = hess_inv0.todense()
    H = jnp.asarray(hess_inv0).astype(x.dtype)
    return model.reset(model.init(x), H) if H.ndim == 0 else model.from_matrix((H + H.T) / 2)


def checked_hess_inv0(hess_inv0: Any, n: int) -> Any:
    """The argument as an operator, a scalar or a matrix."""
    if hess_inv0 is None or isinstance(hess_inv0, InverseHessian):
        return hess_inv0
    H = np.asarray(hess_inv0) if isinstance(hess_inv0, list | tuple) else hess_inv0
    if np.shape(H) not in ((), (n, n)):
        raise ValueError(f"`hess_inv0` must be a scalar or have shape {(n, n)}, not {np.shape(H)}.")
    positive: Callable[[Any], Any] = lambda H: np.isfinite(H).all() and np.linalg.eigvalsh(np.atleast_2d(H + H.T)) > 0  # noqa: E731
    require("hess_inv0", H, positive, "positive definite", rank=2)
    return H


def refuse_beyond_memory(size: int, what: str, remedy: str) -> None:
    """Raise at once, instead of letting an allocation of `size` bytes bring the process down."""
    available = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if available is None and hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    if available is not None and size > available:
        raise ValueError(f"{what} needs {size / 2**30:,.0f} GiB, and the device has {available / 2**30:,.0f}. {remedy}")


def _count(budget: Any) -> Any:
    return budget if isinstance(budget, jax.core.Tracer) else int(min(budget, _MOST_STEPS))


def _choose_memory(own: Curvature | None, n: int, memory: Memory, hess_inv0: Any) -> Curvature:
    pairs = isinstance(memory, numbers.Integral) and not isinstance(memory, bool) and memory >= 1
    if not (pairs or memory is None or (isinstance(memory, str) and memory == "dense")):
        raise ValueError(f"`memory` must be None, 'dense' or a positive number of pairs, not {memory!r}.")
    if own is not None and (memory is None or isinstance(own, Identity)):
        return own
    if pairs:
        if isinstance(own, Dense | TwoSided):
            raise ValueError(
                f"`memory={memory}` asks for limited-memory BFGS, but this method's update needs a dense H."
            )
        return LimitedMemory(int(memory))  # type: ignore[arg-type]
    if memory is not None:
        return own if isinstance(own, Dense | TwoSided) else Dense()
    # A first H is kept in the form that it came in.
    if isinstance(hess_inv0, InverseHessian) and isinstance(hess_inv0.model, LimitedMemory):
        return hess_inv0.model
    matrix = isinstance(hess_inv0, InverseHessian) or np.ndim(hess_inv0) == 2
    if matrix or n <= _DENSE_UP_TO:
        return Dense()
    return LimitedMemory(min(max(_PAIR_ENTRIES // n, _FEWEST_PAIRS), _MOST_PAIRS))
