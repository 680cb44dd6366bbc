"""The user's function, traced once into a program that gives the value and gradient of a flat vector.

Everything that the function reads, in `args` or in its closure, becomes an explicit parameter of that program.
So one compiled solve serves all data of one shape, and derivatives reach closed-over values too.
"""

import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid._tracing.gradient import Convention, value_and_gradient
from jaxhybrid._tracing.layout import Layout, conjugate
from jaxhybrid._util.trees import is_array, is_number


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """(x, params) → (f, g, aux). It owns the solves compiled for it, and lives as long as the user's function."""

    jaxpr: Any
    layout: Layout
    outputs: Any  # the shapes and dtypes of (f, gradient leaves, aux)
    forward: bool
    _memo: dict[Any, Any] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def dtype(self) -> Any:
        """What the solver computes in: the finest precision among x and f, and at least float32."""
        return max((info.dtype for info in (*self._precisions, jnp.finfo(jnp.float32))), key=lambda t: t.itemsize)

    @functools.cached_property
    def eps(self) -> float:
        return max(float(info.eps) for info in self._precisions)

    @property
    def _precisions(self) -> list[Any]:
        return [jnp.finfo(dtype) for dtype in (*self.layout.dtypes, self.outputs[0].dtype)]

    def ravel(self, leaves: Sequence[Array]) -> Array:
        return self.layout.ravel(leaves, self.dtype)

    def no_aux(self) -> Any:
        """Zeros of the auxiliary output's types."""
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), self.outputs[2])

    def __call__(self, x: Array, params: Sequence[Any]) -> tuple[Array, Array, Array, Any]:
        """x as rounded to the leaves' dtypes, and f, g and aux there."""
        leaves, split = self.layout.unravel(x), len(self.jaxpr.constvars)
        flat = jax.core.eval_jaxpr(self.jaxpr, params[:split], *leaves, *params[split:])
        f, gradient, aux = jax.tree.unflatten(jax.tree.structure(self.outputs), flat)
        return self.ravel(leaves), jnp.asarray(f, self.dtype), self.ravel(conjugate(gradient)), aux

    def remembered(self, function: Callable[..., Any], *static: Any) -> Any:
        """`function(*static)`, worked out once for this objective."""
        key = (function, *static)
        if key not in self._memo:
            self._memo[key] = function(*static)
        return self._memo[key]

    def compiled(self, driver: Callable[..., Any], *static: Any) -> Any:
        """`driver(*static, ...)` under `jit`."""
        return self.remembered(_jit, driver, *static)


def _jit(driver: Callable[..., Any], *static: Any) -> Any:
    return jax.jit(functools.partial(driver, *static))


def trace(
    fun: Callable[..., Any], layout: Layout, x: Sequence[Any], args: Any, convention: Convention
) -> tuple[Objective, list[Any]]:
    """The objective and its parameters: what `fun` closes over, then the numbers in `fun` and `args`.

    `x` and the arrays in `args` may be `jax.ShapeDtypeStruct`s.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {fun!r}.")
    leaves, treedef = jax.tree.flatten((fun, args))
    # A Python int is data, unless the function turns out to need its value, as a shape or a loop count.
    whole = [isinstance(leaf, int) for leaf in leaves]
    data = [is_array(leaf) or is_number(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves]
    choices = dict.fromkeys([tuple(data), tuple(d and not w for d, w in zip(data, whole, strict=True))])
    calls = [_Call(treedef, leaves, traced, layout, x, convention) for traced in choices]

    for call in calls:
        if call.key in _TRACED:
            objective, consts, _ = _TRACED[call.key]
            return objective, [*consts, *call.data]
    for call in calls[:-1]:
        try:
            return call.trace()
        except (TypeError, IndexError, ValueError):
            continue
    return calls[-1].trace()


# An entry goes when the function, or any other object that it was traced with, is collected.
_TRACED: dict[Any, tuple[Objective, list[Any], list[Any]]] = {}
_MOST_TRACED = 512


class _Call:
    """One way to split `fun` and `args` into traced data and fixed structure."""

    def __init__(
        self,
        treedef: Any,
        leaves: list[Any],
        traced: tuple[bool, ...],
        layout: Layout,
        x: Sequence[Any],
        convention: Convention,
    ) -> None:
        self.treedef, self.leaves, self.traced = treedef, leaves, traced
        self.layout, self.x, self.convention = layout, x, convention
        self.data = [leaf for leaf, is_data in zip(leaves, traced, strict=True) if is_data]
        fixed = [leaf for leaf, is_data in zip(leaves, traced, strict=True) if not is_data]
        # A bound method is a new object at every mention; its two halves are not.
        self.fixed = [
            p for leaf in fixed for p in ((leaf.__func__, leaf.__self__) if inspect.ismethod(leaf) else (leaf,))
        ]
        names = tuple((type(leaf), leaf) if isinstance(leaf, str | bytes | int) else id(leaf) for leaf in self.fixed)
        types = tuple(jax.typeof(leaf) for leaf in (*x, *self.data))
        context = (jnp.result_type(float), jax.default_matmul_precision.value, jax.sharding.get_abstract_mesh())
        self.key = (treedef, traced, names, layout, types, convention, context)

    def trace(self) -> tuple[Objective, list[Any]]:
        closed, outputs = jax.make_jaxpr(self._evaluate, return_shape=True)(list(self.x), self.data)
        objective = Objective(closed.jaxpr, self.layout, outputs, self.convention.autodiff == "forward")
        consts = list(closed.consts)
        if not any(isinstance(const, jax.core.Tracer) for const in consts):
            if len(_TRACED) >= _MOST_TRACED:
                _TRACED.pop(next(iter(_TRACED)), None)
            _TRACED[self.key] = objective, consts, [_watch(leaf, self.key) for leaf in self.fixed]
        return objective, [*consts, *self.data]

    def _evaluate(self, x: list[Array], data: list[Any]) -> tuple[Array, list[Array], Any]:
        values = iter(data)
        merged = [next(values) if is_data else leaf for leaf, is_data in zip(self.leaves, self.traced, strict=True)]
        fun, args = self.treedef.unflatten(merged)
        return value_and_gradient(lambda x: fun(self.layout.tree(x), *args), self.layout, x, self.convention)


def _watch(value: Any, key: Any) -> Any:
    """A reference that keeps `id(value)` valid while `key` is in the cache."""
    try:
        return weakref.ref(value, lambda _, cache=_TRACED: cache.pop(key, None))  # type: ignore[misc]
    except TypeError:
        return value
