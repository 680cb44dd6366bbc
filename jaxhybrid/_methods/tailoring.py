"""Tailoring a method to a problem: `minimize`'s keywords, the choice of memory, and the default budgets."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp

from jaxhybrid._arrays import xp
from jaxhybrid._methods.flavours import resolve
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.own import is_built_in
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._util.checks import MOST_COUNTED, refuse_beyond_memory
from jaxhybrid.curvature import Curvature, Dense, LimitedMemory
from jaxhybrid.curvature._preconditioned import Preconditioned
from jaxhybrid.curvature._rescaled import Rescaled

# A dense H solves more than limited memory does (docs/appendix/tables.md). Up to here it takes at most 2 MB.
_DENSE_UP_TO = 500
# Beyond, it is chosen where its product costs no more than an evaluation does, up to 128 MB in float64.
_MOST_ENTRIES = 4000**2
# With fewer unknowns the first steps explore every direction, and rescaling loses problems of CUTEst and NIST.
RESCALED_FROM = 30
# More pairs solve more as well. They cost little while they fit a CPU's cache: this many entries in each of S and Y.
_PAIR_ENTRIES, _FEWEST_PAIRS, _MOST_PAIRS = 200_000, 10, 40

Memory = int | Literal["dense"] | None
First = Literal["diagonal", "preconditioner"] | None


def tailor(
    method: str | Method,
    n: int,
    dtype: Any,
    eps: float,
    memory: Memory = None,
    inherited: Curvature | None = None,
    cost: Callable[[], float] | None = None,
    split: bool = False,
    first: First = None,
    **limits: Any,
) -> Method:
    """`method` with everything decided for n unknowns.

    `inherited` is the model of an H that the run starts from, and `cost` counts the operations of one evaluation,
    where that may decide on H. x is `split` if its type spreads it over devices, which no matrix can follow.
    `first` says what the caller has given as the first H, if the model must be made for that.
    `limits` are fields of `Stopping`; None defers to the method.
    """
    costly = cost is not None and n > _DENSE_UP_TO and cost() >= n * n
    if isinstance(method, str) and not split and all(v is None for v in (inherited, memory, first, *limits.values())):
        return _with_defaults(method, n, dtype, eps, costly)
    method = resolve(method)
    given = {name: value for name, value in limits.items() if value is not None}
    if given.keys() & {"gtol", "rtol"}:  # either one replaces the method's definition of success
        given = {"gtol": None, "rtol": None} | given
    stop = method.stopping.replace(eps=eps, **given)
    maxiter = min(20_000 + 20 * n, 1_000_000) if stop.maxiter is None else _count(stop.maxiter)
    maxfev = _count(stop.maxfev) if stop.maxfev is not None else 100_000_000
    suits_dense = not split and (n <= _DENSE_UP_TO or (costly and method.rescaled))
    if first == "preconditioner":
        curvature = _preconditioned(method, n, memory, inherited)
    elif isinstance(inherited, Preconditioned):
        raise ValueError("The H that this run is to start from was made with a `preconditioner`. Pass that too.")
    else:
        curvature = _choose_memory(method, n, memory, inherited, suits_dense)
    if first == "diagonal" and type(curvature) is LimitedMemory:
        curvature = curvature.replace(diagonal=True)
    if curvature.is_dense and split:
        raise ValueError(
            "`x0` is sharded along an explicit axis, which a dense H cannot follow. Replicate it, or use limited "
            "memory: leave `memory` unset, with a method of the BFGS family."
        )
    if curvature.is_dense:
        # The matrix, its update and the returned copy exist at once.
        refuse_beyond_memory(
            3 * n * n * jnp.dtype(dtype).itemsize,
            f"A dense H for {n:,} unknowns",
            "Use limited memory: `memory=10`, with a method of the BFGS family.",
        )
    elif isinstance(curvature, LimitedMemory | Preconditioned) and isinstance(n, int):
        size = 2 * curvature.size(n) * jnp.dtype(dtype).itemsize  # the run's and the result's
        refuse_beyond_memory(size, f"An H of {curvature.pairs:,} pairs", "Lower `memory`: 10 to 40 pairs are usual.")
    return method.replace(curvature=curvature, stopping=stop.replace(maxiter=maxiter, maxfev=maxfev))


@functools.lru_cache(maxsize=128)
def _with_defaults(name: str, n: int, dtype: Any, eps: float, costly: bool) -> Method:
    """The usual call, for which tailoring would be a tenth of the cost of a small eager solve."""
    return tailor(resolve(name), n, dtype, eps, cost=lambda: costly * n * n)


def may_be_dense(n: int, copies: int) -> bool:
    """Whether this many matrices are within the limit for an H that is chosen by the objective's cost."""
    return isinstance(copies * n, int) and copies * n * n <= _MOST_ENTRIES


def refuse_published(method: Method) -> None:
    """For a call with bounds."""
    if not method.safeguarded:
        raise ValueError(
            "No paper states bounds, so `as_published` methods take none, no fixed entries and no constraints. "
            "Give its name."
        )


def in_precision(method: Method, dtype: Any) -> Method:
    """The method's numbers as arrays of the solver's dtype, so that none of them changes the state's types."""
    parts = jax.tree.map(lambda leaf: xp.asarray(leaf).astype(dtype), method.replace(stopping=Stopping()))
    return parts.replace(stopping=stopping_in_precision(method.stopping, dtype))


def stopping_in_precision(stop: Stopping, dtype: Any) -> Stopping:
    counts = {name: xp.asarray(getattr(stop, name)).astype(jnp.int32) for name in ("maxiter", "maxfev")}
    tolerances = jax.tree.map(lambda leaf: xp.asarray(leaf).astype(dtype), stop.replace(**dict.fromkeys(counts)))
    return tolerances.replace(**counts)


def _count(budget: Any) -> Any:
    return budget if isinstance(budget, jax.core.Tracer) else int(min(budget, MOST_COUNTED))


def _preconditioned(method: Method, n: int, memory: Memory, inherited: Curvature | None) -> Curvature:
    """With as many pairs as limited memory would have."""
    if inherited is not None and not isinstance(inherited, Preconditioned):
        raise ValueError("The H that this run is to start from was made without a `preconditioner`. Give one of them.")
    limited = _choose_memory(method, n, inherited.pairs if inherited and memory is None else memory, None, False)
    if type(limited) is not LimitedMemory or not method.safeguarded:
        raise ValueError(
            "A `preconditioner` is the first H of limited memory. Leave `memory` unset or give a number of pairs, "
            "and name a method of the BFGS family."
        )
    return Preconditioned(limited.pairs, limited.conjugate)


def _choose_memory(method: Method, n: int, memory: Memory, inherited: Curvature | None, suits_dense: bool) -> Curvature:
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
    if stated is not None and not is_built_in(stated):
        raise ValueError(f"`memory={memory!r}` asks for a built-in model, not the method's `{type(stated).__name__}`.")
    if pairs:
        return limited.replace(pairs=int(memory))  # type: ignore[arg-type]
    # Where it takes the place of limited memory, the opening of a dense H has that model's options.
    rescaled = Rescaled(method.conjugate and n > _DENSE_UP_TO, method.diagonal and n > _DENSE_UP_TO)
    if inherited is not None and (memory is None or inherited.is_dense):
        return rescaled if type(inherited) is Rescaled else inherited
    if memory is not None or suits_dense:
        return rescaled if method.rescaled and n >= RESCALED_FROM else Dense()
    return limited.replace(pairs=min(max(_PAIR_ENTRIES // n, _FEWEST_PAIRS), _MOST_PAIRS))
