"""Fitting a method to a problem: `minimize`'s keywords, the choice of memory, and the default budgets."""

import functools
import numbers
from typing import Any, Literal

import jax
import jax.numpy as jnp

from jaxhybrid._methods.flavours import resolve
from jaxhybrid._methods.method import Method
from jaxhybrid._util.checks import refuse_beyond_memory
from jaxhybrid._util.doubts import warn
from jaxhybrid.curvature import Curvature, Dense, LimitedMemory

# A dense H solves more than limited memory does (docs/robustness.md). Up to here it takes at most 2 MB.
_DENSE_UP_TO = 500
# More pairs solve more as well. They cost little while they fit a CPU's cache: this many entries in each of S and Y.
_PAIR_ENTRIES, _FEWEST_PAIRS, _MOST_PAIRS = 200_000, 10, 40
_MOST_STEPS = 2**31 - 1

Memory = int | Literal["dense"] | None


def fit(
    method: str | Method,
    n: int,
    dtype: Any,
    eps: float,
    memory: Memory = None,
    inherited: Curvature | None = None,
    **limits: Any,
) -> Method:
    """`method` with everything decided for n unknowns.

    `inherited` is the model of an H that the run starts from. `limits` are fields of `Stopping`; None defers to the
    method.
    """
    if isinstance(method, str) and inherited is None and memory is None and all(v is None for v in limits.values()):
        return _with_defaults(method, n, dtype, eps)
    method = resolve(method)
    given = {name: value for name, value in limits.items() if value is not None}
    if given.keys() & {"gtol", "rtol"}:  # either one replaces the method's definition of success
        given = {"gtol": None, "rtol": None} | given
    stop = method.stopping.replace(eps=eps, **given)
    maxiter = min(20_000 + 20 * n, 1_000_000) if stop.maxiter is None else _count(stop.maxiter)
    maxfev = _count(stop.maxfev) if stop.maxfev is not None else 100_000_000
    curvature = _choose_memory(method, n, memory, inherited)
    if curvature.is_dense:
        # The matrix, its update and the returned copy exist at once.
        refuse_beyond_memory(
            3 * n * n * jnp.dtype(dtype).itemsize,
            f"A dense H for {n:,} unknowns",
            "Use limited memory: `memory=10`, with a method of the BFGS family.",
        )
    return method.replace(curvature=curvature, stopping=stop.replace(maxiter=maxiter, maxfev=maxfev))


@functools.lru_cache(maxsize=128)
def _with_defaults(name: str, n: int, dtype: Any, eps: float) -> Method:
    """The usual call, for which fitting would be a tenth of the cost of a small eager solve."""
    return fit(resolve(name), n, dtype, eps)


def refuse_published(method: Method) -> None:
    """For a call with bounds."""
    if not method.safeguarded:
        raise ValueError("No paper states bounds, so `as_published` methods take none. Give the method by its name.")


def in_precision(method: Method, dtype: Any) -> Method:
    """The method's numbers as arrays of the solver's dtype, so that none of them changes the state's types."""
    stop = method.stopping
    method = jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), method)
    counts = {name: jnp.asarray(getattr(stop, name)).astype(jnp.int32) for name in ("maxiter", "maxfev")}
    return method.replace(stopping=method.stopping.replace(**counts))


def _count(budget: Any) -> Any:
    return budget if isinstance(budget, jax.core.Tracer) else int(min(budget, _MOST_STEPS))


def _choose_memory(method: Method, n: int, memory: Memory, inherited: Curvature | None) -> Curvature:
    """The method's own model, unless it has none or `memory` asks for another kind."""
    pairs = isinstance(memory, numbers.Integral) and not isinstance(memory, bool) and memory >= 1
    if not (pairs or memory is None or (isinstance(memory, str) and memory == "dense")):
        raise ValueError(f"`memory` must be None, 'dense' or a positive number of pairs, not {memory!r}.")
    stated = method.curvature
    if pairs and stated is not None and stated.is_dense:
        raise ValueError(f"`memory={memory}` asks for limited-memory BFGS, but this method's update needs a dense H.")

    limited = stated if type(stated) is LimitedMemory else LimitedMemory(1, method.conjugate, method.diagonal)
    if type(inherited) is LimitedMemory:  # its stored form decides
        limited = limited.replace(diagonal=inherited.diagonal)
        inherited = limited.replace(pairs=inherited.pairs)
    if stated is not None and (memory is None or not stated.learns or stated.is_dense):
        return limited if type(stated) is LimitedMemory else stated
    if stated is not None and not type(stated).__module__.startswith("jaxhybrid."):
        warn(f"`memory={memory!r}` replaces the method's `{type(stated).__name__}` by a built-in curvature model.")
    if pairs:
        return limited.replace(pairs=int(memory))  # type: ignore[arg-type]
    if memory is None and inherited is not None:
        return inherited
    if memory is not None or n <= _DENSE_UP_TO:
        return Dense()
    return limited.replace(pairs=min(max(_PAIR_ENTRIES // n, _FEWEST_PAIRS), _MOST_PAIRS))


def as_in_format(method: str | Method, version: int | None) -> Method:
    """`method` as it was when states of that format were written."""
    method = resolve(method)
    return method.replace(conjugate=False, diagonal=False) if version == 1 else method
