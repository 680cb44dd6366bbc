"""The user's function as a program that gives the value and gradient of a flat vector.

It is traced at every call, so a solve always sees the function as it is now. What is compiled is found again by the
traced program, never by the identity of Python objects.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid._tracing import cache, kernel
from jaxhybrid._tracing.arguments import Binding, first_that_works
from jaxhybrid._tracing.fingerprint import has_outside_rules, of_closed
from jaxhybrid._tracing.gradient import Convention, scalar_and_aux, value_and_gradient
from jaxhybrid._tracing.layout import Layout, conjugate
from jaxhybrid._tracing.program import Parameters, Program, Trace
from jaxhybrid._util.trees import has_tracer, is_staging, setting


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """(x, params) → (f, g, aux)."""

    layout: Layout
    value: Any  # a Program for (f, …, aux) that asks for no derivative
    with_gradient: Any  # a Program for (f, gradient leaves, aux)
    kept: bool  # whether a later call can find this objective again, so that its compiled solves are worth keeping

    @property
    def outputs(self) -> Any:
        """The shapes and dtypes of (f, gradient leaves, aux)."""
        return self.with_gradient.outputs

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

    @functools.cached_property
    def fits_kernel(self) -> bool:
        return kernel.fits(self.with_gradient.jaxpr)

    def ravel(self, leaves: Sequence[Array]) -> Array:
        return self.layout.ravel(leaves, self.dtype)

    def no_aux(self) -> Any:
        """Zeros of the auxiliary output's types."""
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), self.outputs[2])

    def __call__(self, x: Array, params: Sequence[Any]) -> tuple[Array, Array, Array, Any]:
        """x as rounded to the leaves' dtypes, and f, g and aux there."""
        leaves = self.layout.unravel(x)
        f, gradient, aux = self.with_gradient(leaves, params)
        return self.ravel(leaves), jnp.asarray(f, self.dtype), self.ravel(conjugate(gradient)), aux

    def remembered(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """`build()`, worked out once for this objective and key."""
        return cache.COMPILED.get((self, key), build) if self.kept else build()

    def compiled(self, driver: Callable[..., Any], *static: Hashable) -> Any:
        """`driver(*static, ...)` under `jit`. This objective must be among `static`, or within one of them."""
        return cache.jitted(driver, *static, keep=self.kept)


def trace(
    fun: Callable[..., Any], layout: Layout, x: Sequence[Any], args: Any, convention: Convention
) -> tuple[Objective, list[Any]]:
    """The objective, and its parameters: everything that `fun` reads, in `args` or elsewhere.

    `x` and the arrays in `args` may be `jax.ShapeDtypeStruct`s.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {fun!r}.")
    return first_that_works(lambda binding: _Call(binding, layout, list(x), convention).objective(), fun, args)


@dataclasses.dataclass
class _Call:
    binding: Binding
    layout: Layout
    x: list[Any]
    convention: Convention

    def objective(self) -> tuple[Objective, list[Any]]:
        layout, convention, staging = self.layout, self.convention, is_staging()
        if setting("jax_disable_jit") and not has_tracer((self.x, self.binding.data)) and not staging:
            outputs = self._with_gradient(self.x, self.binding.data)
            if not has_tracer(outputs):  # else the function closes over a value that is being differentiated
                untraced = _Untraced(self._with_gradient, jax.eval_shape(lambda: outputs))
                return Objective(layout, None, untraced, kept=False), self.binding.data

        params = Parameters()

        def traced(function: Callable[..., Any]) -> Trace:
            # A new lambda, since JAX would remember a function that it has seen.
            closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(self.x, self.binding.data)
            return Trace(closed, outputs, self.binding.data, params, vary_numbers=not staging)

        value = traced(self._with_gradient if convention.value_and_grad else self._value)
        # JAX's own rules follow from the program. Another's may read anything, so they must be run to be seen.
        outside_rules = has_outside_rules(value.jaxpr)
        both = value if convention.value_and_grad else traced(self._with_gradient) if outside_rules else None

        def build(kept: bool = True) -> Objective:
            program = value.program()
            return Objective(layout, program, both.program() if both else self._derived(program, params), kept)

        if outside_rules and staging:  # the caller's `jit` keeps what is compiled
            return build(kept=False), list(params)
        context = jnp.result_type(float), setting("jax_threefry_partitionable"), jax.sharding.get_abstract_mesh()
        key: Any = value.key, both and both.key, layout, convention, context
        if outside_rules and has_tracer(list(params)):
            key = key, _further_derivatives(build(), self.x, list(params))
        return cache.OBJECTIVES.get(key, build), list(params)

    def _value(self, x: list[Array], data: list[Any]) -> tuple[Array, Any]:
        return scalar_and_aux(self.binding.call(self.layout.tree(x), data), self.convention.has_aux)

    def _with_gradient(self, x: list[Array], data: list[Any]) -> tuple[Array, list[Array], Any]:
        return value_and_gradient(
            lambda x: self.binding.call(self.layout.tree(x), data), self.layout, x, self.convention
        )

    def _derived(self, value: Program, params: Parameters) -> "_Closed":
        """The gradient of the traced value, which spares the user's function a second run."""
        convention = dataclasses.replace(self.convention, has_aux=True)

        def both(x: list[Array], params: list[Any]) -> Any:
            return value_and_gradient(lambda x: value(x, params), self.layout, x, convention)

        return _Closed(*jax.make_jaxpr(both, return_shape=True)(self.x, list(params)))


@dataclasses.dataclass(frozen=True, eq=False)
class _Closed:
    """Like a `Program`, for one whose inputs are x and all of the parameters, and whose constants are JAX's own."""

    closed: Any
    outputs: Any

    @property
    def jaxpr(self) -> Any:
        return self.closed.jaxpr

    def __call__(self, x: Sequence[Any], params: Sequence[Any]) -> Any:
        flat = jax.core.eval_jaxpr(self.jaxpr, self.closed.consts, *x, *params)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), flat)


@dataclasses.dataclass(frozen=True, eq=False)
class _Untraced:
    """Like a `Program`, under `jax.disable_jit()`: the user's function itself runs at every evaluation."""

    function: Callable[..., Any]
    outputs: Any

    def __call__(self, x: Sequence[Any], params: Sequence[Any]) -> Any:
        return self.function(list(x), list(params))


def _further_derivatives(objective: Objective, x: list[Any], params: list[Any]) -> Hashable:
    """A fingerprint of the derivatives that a solution's own are made of, for custom rules that only they run."""
    varying = [i for i, p in enumerate(params) if has_tracer(p) and jnp.issubdtype(p.dtype, jnp.inexact)]

    def derivative(program: Any, index: int, mode: str, x: list[Array], params: list[Any]) -> Any:
        def part(x: list[Array], theta: dict[int, Array]) -> Any:
            return program(x, [theta.get(i, param) for i, param in enumerate(params)])[index]

        primals = x, {i: params[i] for i in varying}
        if mode == "forward":
            return jax.jvp(part, primals, primals)
        output, pullback = jax.vjp(part, *primals)
        return pullback(output)

    found = []
    for program, index in ((objective.value, 0), (objective.with_gradient, 1)):
        for mode in ("reverse", "forward"):
            try:
                found.append(of_closed(jax.make_jaxpr(functools.partial(derivative, program, index, mode))(x, params)))
                break
            except Exception:  # the function has no such derivative, so no rule of it can go stale
                continue
    return tuple(varying), *found
