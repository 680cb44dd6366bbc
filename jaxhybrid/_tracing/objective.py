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
import numpy as np
from jax import Array
from jax.extend.core import jaxprs_in_params

from jaxhybrid._arrays import xp
from jaxhybrid._arrays.for_xla import computed_once
from jaxhybrid._arrays.sharding import is_on_cpu
from jaxhybrid._tracing import cache, footprint, guards, kernel, lapack
from jaxhybrid._tracing.arguments import Binding, first_that_works
from jaxhybrid._tracing.fingerprint import of_closed
from jaxhybrid._tracing.gradient import Convention, scalar_and_aux, value_and_gradient
from jaxhybrid._tracing.jaxprs import calls_host, equations, flops, rewritten
from jaxhybrid._tracing.layout import Layout, conjugate
from jaxhybrid._tracing.program import Parameters, Program, Trace, evaluated
from jaxhybrid._tracing.rules import has_outside_rules
from jaxhybrid._util.trees import has_tracer, is_key, setting
from jaxhybrid._util.unofficial import body_of, is_staging, layers, times_differentiated, uses_named_axis


@dataclasses.dataclass(frozen=True)
class Objective:
    """(x, params) → (f, g, aux)."""

    layout: Layout = dataclasses.field(compare=False)
    value: Any = dataclasses.field(compare=False)  # a Program for (f, …, aux), with no derivative and no guards
    with_gradient: Any = dataclasses.field(compare=False)  # a Program for (f, gradient leaves, aux)
    kept: bool  # whether a later call can find this objective again, so that its compiled solves are worth keeping
    preconditioner: Any = dataclasses.field(default=None, compare=False)  # a Program for the leaves of Pv
    identity: object = dataclasses.field(default_factory=object)  # shared by objectives that compute the same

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
        return all(kernel.fits(program.jaxpr) for program in self._programs)

    @functools.cached_property
    def calls_lapack(self) -> bool:
        return any(lapack.is_called(jaxpr) for jaxpr in self._jaxprs)

    @functools.cached_property
    def calls_host(self) -> bool:
        return any(calls_host(e) for jaxpr in self._jaxprs for e in equations(jaxpr))

    @functools.cached_property
    def needs_caller(self) -> bool:
        """Whether it must run in the caller's own thread and transformations: it has a named axis, a ref or a check."""
        steps = (e for jaxpr in self._jaxprs for e in equations(jaxpr))
        return any(e.effects and not calls_host(e) and not any(jaxprs_in_params(e.params)) for e in steps)

    @functools.cached_property
    def operations(self) -> int:
        return sum(1 for jaxpr in self._jaxprs for _ in equations(jaxpr))

    @functools.cached_property
    def flops(self) -> float:
        return sum(map(flops, self._jaxprs))

    def bytes_per_lane(self, shared: frozenset[footprint.Shape]) -> int:
        """The memory of an evaluation in a batch, whose lanes share the parameters of these shapes."""
        if shared not in self._bytes_per_lane:
            self._bytes_per_lane[shared] = sum(footprint.bytes_per_lane(jaxpr, shared) for jaxpr in self._jaxprs)
        return self._bytes_per_lane[shared]

    @functools.cached_property
    def _bytes_per_lane(self) -> dict[frozenset[footprint.Shape], int]:
        return {}

    @functools.cached_property
    def has_opaque_aux(self) -> bool:
        """Whether the auxiliary output holds what NumPy cannot, such as a random key."""
        return any(map(is_key, jax.tree.leaves(self.outputs[2])))

    @functools.cached_property
    def has_named_axes(self) -> bool:
        return any(map(uses_named_axis, self._jaxprs))

    @property
    def has_refs(self) -> bool:
        return any(isinstance(var.aval, jax.ref.AbstractRef) for jaxpr in self._jaxprs for var in jaxpr.invars)

    @functools.cached_property
    def _jaxprs(self) -> list[Any]:
        """Its program in plain operations, if it has been traced."""
        return [] if self.value is None else [rewritten(each.jaxpr, guards.unguarded) for each in self._programs]

    @property
    def _programs(self) -> list[Any]:
        """What a pass runs."""
        return [self.with_gradient] if self.preconditioner is None else [self.with_gradient, self.preconditioner]

    def ravel(self, leaves: Sequence[Array]) -> Array:
        return self.layout.ravel(leaves, self.dtype)

    def no_aux(self) -> Any:
        """Zeros of the auxiliary output's types."""
        return jax.tree.map(lambda a: xp.zeros(a.shape, a.dtype), self.outputs[2])

    def as_seen(self, x: Array) -> Array:
        """x, rounded to the dtypes of its leaves."""
        return self.ravel(self.layout.unravel(x)) if self._rounds_x else x

    @functools.cached_property
    def _rounds_x(self) -> bool:
        return any(jnp.finfo(dtype).dtype != self.dtype for dtype in self.layout.dtypes)

    def __call__(self, x: Array, params: Sequence[Any]) -> tuple[Array, Array, Array, Any]:
        """x as rounded to the leaves' dtypes, and f, g and aux there."""
        leaves = self.layout.unravel(x)
        f, gradient, aux = self.with_gradient(leaves, params)
        # Two copies of the formula of f could round differently, and a tie would then pass for a decrease.
        return self.ravel(leaves), computed_once(jnp.asarray(f, self.dtype)), self.ravel(conjugate(gradient)), aux

    def preconditioned(self, v: Array, params: Sequence[Any]) -> Array:
        """Pv. The caller's function gets entries of at most 1, in case it has a tolerance or squares them."""
        size = jnp.max(abs(v), initial=0)
        unit = v / jnp.where(size > 0, size, 1)
        return jnp.where(size > 0, size * self.ravel(self.preconditioner(self.layout.unravel(unit), params)), 0)

    def packed(self, x: Array, params: Sequence[Any]) -> tuple[Array, Any]:
        """An evaluation for the host, with few arrays since each transfer has a fixed cost. aux has a loop's types."""
        _, f, g, aux = self(x, params)
        return jnp.append(g, f), jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), aux, self.outputs[2])

    def unpacked(self, x: Any, packed: tuple[Array, Any]) -> tuple[Any, Any, Any, Any]:
        """That evaluation in NumPy, given x `as_seen`."""
        numbers = np.asarray(packed[0])
        return x, numbers[-1], numbers[:-1], packed[1]

    def remembered(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """`build()`, worked out once for this objective and key."""
        return cache.COMPILED.get((self, key), build) if self.kept else build()

    def compiled(self, driver: Callable[..., Any], *static: Hashable) -> Any:
        """`driver(*static, ...)` under `jit`. This objective must be among `static`, or within one of them."""
        program = cache.jitted(driver, *static, keep=self.kept)

        def to_the_end(*arguments: Any) -> Any:
            """A callback must run while the variables that it reads are as the caller left them."""
            results = program(*arguments)
            jax.block_until_ready([layers(leaf)[-1] for leaf in jax.tree.leaves(results)])
            return results

        return to_the_end if self.calls_host else program


def trace(
    fun: Callable[..., Any],
    layout: Layout,
    x: Sequence[Any],
    args: Any,
    convention: Convention,
    order: int = 1,
    preconditioner: Callable[..., Any] | None = None,
) -> tuple[Objective, list[Any]]:
    """The objective, and its parameters: everything that `fun` reads, in `args` or elsewhere.

    `x` and the arrays in `args` may be `jax.ShapeDtypeStruct`s. `order` is the highest derivative in x to be taken.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {fun!r}.")
    if preconditioner is not None and not callable(preconditioner):
        raise TypeError(
            f"`preconditioner` must be a function `apply(v, *args)`, not a {type(preconditioner).__name__}. "
            "A diagonal or a matrix goes in `hess_inv0`."
        )
    structure = layout.holding(())

    def attempt(binding: Binding) -> tuple[_Call, tuple[Objective, list[Any]]]:
        call = _Call(binding, structure, list(x), convention, preconditioner)
        return call, call.objective(order)

    call, found = first_that_works(attempt, fun, args, layout.arrays)
    call.binding.check_precision(call.constants)
    return found


@dataclasses.dataclass
class _Call:
    binding: Binding
    layout: Layout
    x: list[Any]
    convention: Convention
    preconditioner: Callable[..., Any] | None
    constants: Sequence[Any] = ()  # what its last trace closed over

    def objective(self, order: int) -> tuple[Objective, list[Any]]:
        layout, convention, staging = self.layout, self.convention, is_staging()
        if setting("jax_disable_jit") and not has_tracer((self.x, self.binding.data)) and not staging:
            outputs = self._with_gradient(self.x, self.binding.data)
            if not has_tracer(outputs):  # else the function closes over a value that is being differentiated
                untraced = _Untraced(self._with_gradient, jax.eval_shape(lambda: outputs))
                as_it_is = self.preconditioner and _Untraced(self._preconditioned, self.x)
                return Objective(layout, None, untraced, kept=False, preconditioner=as_it_is), self.binding.data

        params = Parameters()

        def traced(function: Callable[..., Any]) -> Trace:
            # A new lambda, since JAX would remember a function that it has seen.
            closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(self.x, self.binding.data)
            self.constants = closed.consts
            return Trace(closed, outputs, self.binding.data, params, vary_numbers=not staging)

        apply = None if self.preconditioner is None else traced(self._preconditioned)
        value = traced(self._with_gradient if convention.value_and_grad else self._value)
        # JAX's own rules follow from the program. Another's may read anything, so they must be run to be seen.
        outside_rules = has_outside_rules(value.jaxpr)
        both = value if convention.value_and_grad else traced(self._with_gradient) if outside_rules else None

        def build(kept: bool = True) -> Objective:
            program = value.program()
            with_gradient = both.program().with_guards() if both else self._derived(program, params)
            return Objective(layout, program, with_gradient, kept, apply and apply.program().with_guards())

        # The caller's `jit` keeps what is compiled. And a rule for a third derivative would not show in the key.
        if outside_rules and (staging or order + max(map(times_differentiated, params), default=0) > 2):
            return build(kept=False), list(params)
        key: Any = value.key, both and both.key, apply and apply.key, layout, convention, cache.settings()
        if not outside_rules:
            return cache.OBJECTIVES.get(key, build), list(params)
        # What is compiled from now on runs this call's rules: those of an earlier call may read other values by now.
        objective = build()
        if order > 1 or has_tracer(list(params)):
            key = key, _further_derivatives(objective, self.x, list(params))
        return dataclasses.replace(objective, identity=cache.OBJECTIVES.get(key, object)), list(params)

    def _value(self, x: list[Array], data: list[Any]) -> tuple[Array, Any]:
        return scalar_and_aux(self.binding.call(self.layout, x, data), self.convention.has_aux)

    def _with_gradient(self, x: list[Array], data: list[Any]) -> tuple[Array, list[Array], Any]:
        return value_and_gradient(lambda x: self.binding.call(self.layout, x, data), self.layout, x, self.convention)

    def _preconditioned(self, v: list[Array], data: list[Any]) -> list[Array]:
        assert self.preconditioner is not None
        product = self.binding.call_on_direction(self.preconditioner, self.layout, v, data)
        leaves = self.layout.picked(product)
        if leaves is None or tuple(getattr(leaf, "shape", None) for leaf in leaves) != self.layout.shapes:
            raise ValueError(
                f"`preconditioner` must return a pytree like x, whose unknowns have the shapes {self.layout.shapes}. "
                f"It returns {jax.tree.map(jnp.shape, product)}."
            )
        return [leaf.astype(dtype) for leaf, dtype in zip(leaves, self.layout.dtypes, strict=True)]

    def _derived(self, value: Program, params: Parameters) -> "_Closed":
        """The gradient of the traced value, which spares the user's function a second run."""
        convention = dataclasses.replace(self.convention, has_aux=True)

        def both(x: list[Array], params: list[Any]) -> Any:
            return value_and_gradient(lambda x: value(x, params), self.layout, x, convention)

        closed, outputs = jax.make_jaxpr(both, return_shape=True)(self.x, list(params))
        return _Closed(guards.guarded(closed), outputs)


@dataclasses.dataclass(frozen=True, eq=False)
class _Closed:
    """Like a `Program`, for one whose inputs are x and all of the parameters, and whose constants are JAX's own."""

    closed: Any
    outputs: Any

    @property
    def jaxpr(self) -> Any:
        return body_of(self.closed)

    def __call__(self, x: Sequence[Any], params: Sequence[Any]) -> Any:
        return evaluated(self.jaxpr, self.closed.consts, [*x, *params], self.outputs)


@dataclasses.dataclass(frozen=True, eq=False)
class _Untraced:
    """Like a `Program`, under `jax.disable_jit()`: the user's function itself runs at every evaluation."""

    function: Callable[..., Any]
    outputs: Any

    def __call__(self, x: Sequence[Any], params: Sequence[Any]) -> Any:
        chosen = setting("jax_default_matmul_precision")
        with jax.default_matmul_precision(chosen if is_on_cpu(x) else chosen or "highest"):  # as `guards` would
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
