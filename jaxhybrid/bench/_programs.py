"""Compile as few programs as possible, and time single solves of them.

A method enters its program as an argument, so its numbers and the start may change freely. Methods that differ
only in their direction rule also share a program, which branches to the rule: compiling costs far more than solving.
"""

import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxhybrid._api.minimize import minimize
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.status import Status
from jaxhybrid.directions import Direction, Step
from jaxhybrid.problems import Problem

# A solve shorter than this is timed several times, since one reading of it is mostly noise.
_SHORT_SECONDS = 0.02
_READINGS = 3


class _OneOf(Direction):
    """The rule at `index`. The others are not evaluated."""

    index: Any
    rules: tuple[Direction, ...]

    def __call__(self, k: Step, Hg: Array) -> Array:
        return lax.switch(self.index.astype("int32"), [rule.__call__ for rule in self.rules], k, Hg)


def shared(methods: Mapping[str, Method]) -> dict[str, Method]:
    """Equivalent methods, with one pytree structure wherever they differ only in numbers and direction rules."""
    structure: Any = jax.tree.structure
    groups: dict[Any, list[str]] = {}
    for label, method in methods.items():
        if _can_share(method.direction):
            groups.setdefault(structure(method.replace(direction=Direction())), []).append(label)
    merged = dict(methods)
    for labels in groups.values():
        rules = {structure(methods[label].direction): methods[label].direction for label in labels}
        for label in labels if len(rules) > 1 else ():
            own = methods[label].direction
            choice = _OneOf(list(rules).index(structure(own)), tuple((rules | {structure(own): own}).values()))
            merged[label] = methods[label].replace(direction=choice)
    return merged


def _can_share(rule: Direction) -> bool:
    """A rule with a veto changes the loop itself, and a faulty rule must not fail the others."""
    v = jax.ShapeDtypeStruct((2,), np.float64)
    try:
        d, veto = jax.eval_shape(lambda v: (rule(Step(v, v, v, v[0]), v), rule.veto(v, v, v)), v)
        return veto is None and (d.shape, d.dtype) == (v.shape, v.dtype)
    except Exception:
        return False


class Measurement(NamedTuple):
    status: str
    nit: int
    nfev: int
    seconds: float
    fun: float
    gnorm: float


class Programs:
    """The compiled solvers of one problem. They are released with this object."""

    def __init__(self, problem: Problem) -> None:
        self._fun = problem.fun
        self._judge = jax.jit(jax.value_and_grad(lambda x: problem.fun(x)))
        self._compiled: dict[Any, Any] = {}

    def solve(self, method: Method, x0: np.ndarray) -> Measurement:
        arguments = _on_device(method, x0)
        program = self._program(method, x0)
        readings: list[float] = []
        while not readings or (sum(readings) < _SHORT_SECONDS and len(readings) < _READINGS):
            began = time.perf_counter()
            x, status, nit, nfev = jax.block_until_ready(program(*arguments))
            readings.append(time.perf_counter() - began)
        f, g = self._judge(x)
        with np.errstate(over="ignore"):
            gnorm = float(np.hypot.reduce(np.abs(np.asarray(g))))
        return Measurement(
            status=Status(int(status)).name,
            nit=int(nit),
            nfev=int(nfev),
            seconds=min(readings),
            fun=float(f),
            gnorm=gnorm,
        )

    def _program(self, method: Method, x0: np.ndarray) -> Any:
        key = jax.tree.structure(method)
        if key not in self._compiled:
            fun = self._fun

            def solve(method: Method, x0: Array) -> tuple[Array, ...]:
                result = minimize(fun, x0, method=method)
                return result.x, result.status, result.nit, result.nfev

            # The first call of a program is slow, so it is made here, for one iteration.
            brief = _on_device(method.replace(stopping=method.stopping.replace(maxiter=1)), x0)
            self._compiled[key] = jax.jit(solve).lower(*brief).compile()
            jax.block_until_ready(self._compiled[key](*brief))
        return self._compiled[key]


def _on_device(method: Method, x0: np.ndarray) -> Any:
    """With one dtype for every number, `eta=0` and `eta=0.5` fit the same program."""
    return jax.block_until_ready(jax.device_put(jax.tree.map(lambda v: np.asarray(v, np.float64), (method, x0))))
