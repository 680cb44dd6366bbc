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

from jaxhybrid._layout import Layout, conjugate, is_array, is_number


@dataclasses.dataclass(frozen=True)
class Convention:
    """What the user's function returns, and how to differentiate it."""

    has_aux: bool = False
    autodiff: str = "reverse"
    value_and_grad: bool = False

    def __post_init__(self) -> None:
        if self.autodiff not in ("reverse", "forward"):
            raise ValueError(f"`autodiff` must be 'reverse' or 'forward', not {self.autodiff!r}.")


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
        return _value_and_gradient(lambda x: fun(self.layout.tree(x), *args), self.layout, x, self.convention)


def _watch(value: Any, key: Any) -> Any:
    """A reference that keeps `id(value)` valid while `key` is in the cache."""
    try:
        return weakref.ref(value, lambda _, cache=_TRACED: cache.pop(key, None))  # type: ignore[misc]
    except TypeError:
        return value


def _value_and_gradient(
    fun: Callable[[list[Array]], Any], layout: Layout, x: list[Array], convention: Convention
) -> tuple[Array, list[Array], Any]:
    if convention.value_and_grad:
        output, gradient = _pair(fun(x), "With `value_and_grad=True`, `fun` must return (value, gradient)")
        f, aux = _scalar_and_aux(output, convention.has_aux)
        given, leaves = Layout.of(gradient, "gradient")
        if given.shapes != layout.shapes or not (layout.carried or given.treedef == layout.treedef):
            raise ValueError(
                f"With `value_and_grad=True` the gradient must be shaped like `x0`: {layout.tree(layout.shapes)}, "
                f"not {given.tree(given.shapes)}."
            )
        return f, [leaf.astype(dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True)], aux

    def scalar(x: list[Array]) -> tuple[Array, Any]:
        return _scalar_and_aux(fun(x), convention.has_aux)

    if convention.autodiff == "forward":

        def of_flat(flat: Array) -> tuple[Array, tuple[Array, Any]]:
            f, aux = scalar(layout.unravel(flat))
            return f, (f, aux)

        finest = max((jnp.finfo(t).dtype for t in (*layout.dtypes, jnp.float32)), key=lambda t: t.itemsize)
        g, (f, aux) = jax.jacfwd(of_flat, has_aux=True)(layout.ravel(x, finest))
        return f, conjugate(layout.unravel(g)), aux
    try:
        (f, aux), gradient = jax.value_and_grad(scalar, has_aux=True)(x)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
        raise ValueError('`fun` holds a `while_loop`, which has no reverse mode. Pass autodiff="forward".') from error
    return f, gradient, aux


def _pair(output: Any, rule: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"{rule}, but it returned {output!r}.")
    return output[0], output[1]


def _scalar_and_aux(output: Any, has_aux: bool) -> tuple[Array, Any]:
    f, aux = _pair(output, "With `has_aux=True`, `fun` must return (value, aux)") if has_aux else (output, None)
    if not (is_array(f) or is_number(f)):
        hint = " If the second item is auxiliary, pass `has_aux=True`." if isinstance(f, tuple) else ""
        raise TypeError(f"`fun` must return a real scalar, not a {type(f).__name__}.{hint}")
    f = jnp.asarray(f)
    if f.size != 1:
        raise ValueError(f"`fun` must return a scalar, not an array of shape {f.shape}. Sum it, or sum its squares.")
    if jnp.iscomplexobj(f):
        raise TypeError("`fun` must return a real scalar, not a complex one. Take its real part or its modulus.")
    return f.reshape(()).astype(f.dtype if jnp.issubdtype(f.dtype, jnp.floating) else float), aux
