"""An objective that cannot be traced: its calls, their count, its finite differences and its precision."""

import contextlib
import dataclasses
import math
import multiprocessing
import numbers
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxhybrid._solver.descent.bounds import Bounds
from jaxhybrid.interop._scipy.bounds import neighbours

_EPS64, _EPS32 = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)


@dataclasses.dataclass(frozen=True)
class _WithArgs:
    """`fun(x, *args)` as a function of x that other processes can unpickle."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: np.ndarray) -> Any:
        return self.fun(x.copy(), *self.args)


@contextlib.contextmanager
def mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    """SciPy's `workers` option as a function like `map`."""
    if callable(workers):
        yield workers
    elif workers is None or workers == 1:
        yield map
    elif isinstance(workers, numbers.Integral) and (int(workers) > 1 or workers == -1):
        # JAX runs threads, so its process must not be forked.
        with ProcessPoolExecutor(None if workers == -1 else int(workers), multiprocessing.get_context("spawn")) as pool:
            yield pool.map
    else:
        raise ValueError(f"`workers` must be a function like `map`, a number of processes or -1, not {workers!r}.")


class HostObjective:
    """x → (f, g) in float64. `nfev` and `njev` count as SciPy does: differences add to both."""

    def __init__(
        self,
        fun: Any,
        jac: Any,
        args: tuple[Any, ...],
        box: Bounds,
        step: Any,
        relative_step: Any,
        map_: Callable[..., Any],
    ) -> None:
        self._fun, self._jac = _WithArgs(fun, args), None if jac is None else _WithArgs(jac, args)
        self._step, self._relative_step, self._map = step, relative_step, map_
        self.box = box
        self._last: tuple[np.ndarray, float, np.ndarray] | None = None
        self.nfev = self.njev = 0
        self.eps = _EPS64  # of the coarsest dtype that the functions have returned
        # A cast to a Python float hides the dtype, but not that every value ends after 24 bits.
        self._all_fit_float32, self._some_fill_float32 = True, False

    @property
    def is_coarse(self) -> bool:
        """Whether the objective has shown itself to compute in less than float64."""
        return self.eps > _EPS64 or (self._all_fit_float32 and self._some_fill_float32)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last is None or not np.array_equal(x, self._last[0]):
            f = self._value(self._fun(x))
            self._last = x, f, self._gradient(x, f) if math.isfinite(f) else np.full_like(x, np.nan)
        return self._last[1:]

    def _real(self, output: Any, name: str) -> np.ndarray:
        try:
            array = np.asarray(output)
        except ValueError as error:
            hint = " If it returns (value, gradient), pass `jac=True`." if name == "fun" else ""
            raise ValueError(f"`{name}` returned a ragged sequence.{hint}") from error
        if output is None or np.iscomplexobj(array):
            raise ValueError(f"`{name}` must return real numbers, not {output!r}.")
        if jnp.issubdtype(array.dtype, jnp.floating):
            self.eps = max(self.eps, float(jnp.finfo(array.dtype).eps))
        return array.astype(np.float64)

    def _value(self, output: Any) -> float:
        self.nfev += 1
        array = self._real(output, "fun")
        if array.size != 1:
            raise ValueError(
                f"The user-provided objective function must return a scalar value, not shape {array.shape}."
            )
        f = array.item()
        if math.isfinite(f):
            mantissa = math.frexp(f)[0]
            self._all_fit_float32 &= (mantissa * 2**24).is_integer()
            self._some_fill_float32 |= not ((mantissa * 2**18).is_integer() or f.is_integer())
        return f

    def _gradient(self, x: np.ndarray, f: float) -> np.ndarray:
        self.njev += 1
        if self._jac is not None:
            g = self._real(self._jac(x), "jac")
            if g.size != x.size:
                raise ValueError(f"`jac` must return {x.size} numbers, one for each unknown, not shape {g.shape}.")
            return g.ravel()
        g = self._differences(x, f, self.eps)
        if self._all_fit_float32 and self.eps == _EPS64 and (self._some_fill_float32 or not g.any()):
            # The steps may have been lost in a hidden float32. Longer ones tell.
            longer = self._differences(x, f, _EPS32)
            if self.is_coarse:
                self.eps, g = _EPS32, longer
        return g

    def _differences(self, x: np.ndarray, f: float, eps: float) -> np.ndarray:
        """One-sided differences inside the box, and zero for a fixed unknown.

        A step that x would absorb gives way to one relative to x.
        """
        size = np.where(x < 0, -1, 1) * np.maximum(1, np.abs(x))
        if self._relative_step is not None:
            h = self._relative_step * x
        elif self._step is not None:
            h = self._step
        else:
            h = eps**0.5 if eps == _EPS64 else eps**0.5 * size
        with np.errstate(over="ignore", invalid="ignore"):
            ahead = neighbours(self.box, x, np.where(x + h == x, x + eps**0.5 * size, x + h))
        g, free = np.zeros_like(x), np.flatnonzero(~self.box.fixed)
        points = (np.where(np.arange(x.size) == i, ahead, x) for i in free)
        values = np.array([self._value(output) for output in self._map(self._fun, points)])
        with np.errstate(over="ignore", invalid="ignore"):
            g[free] = (values - f) / (ahead - x)[free]
        return g
