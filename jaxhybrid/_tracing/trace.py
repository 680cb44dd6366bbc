"""From the user's function to an `Objective`.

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

from jaxhybrid._arrays.sharding import is_on_cpu
from jaxhybrid._tracing import cache, guards, jacobians
from jaxhybrid._tracing.arguments import Binding, first_that_works
from jaxhybrid._tracing.constraints import KINDS, Constraints, Form, Functions, checked_values
from jaxhybrid._tracing.fingerprint import of_closed
from jaxhybrid._tracing.gradient import Convention, scalar_and_aux, value_and_gradient
from jaxhybrid._tracing.jaxprs import equations
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._tracing.program import Parameters, Program, Trace, evaluated
from jaxhybrid._tracing.rules import has_outside_rules
from jaxhybrid._tracing.squares import SumOfSquares, with_jacobian
from jaxhybrid._util.checks import device_memory
from jaxhybrid._util.trees import has_tracer, setting
from jaxhybrid._util.unofficial import body_of, is_staging, times_differentiated

# A Jacobian is used if it takes no more than this share of the device's memory. Factorising it may take three copies.
_SHARE_FOR_JACOBIAN = 1 / 8
# That of constraints is used up to this size. The quadratic programme goes over it several times for each active row.
_MOST_ENTRIES_OF_CONSTRAINTS = 200_000


def trace(
    fun: Callable[..., Any],
    layout: Layout,
    x: Sequence[Any],
    args: Any,
    convention: Convention,
    order: int = 1,
    preconditioner: Callable[..., Any] | None = None,
    wants_jacobian: bool = False,
    constraints: Functions | None = None,
) -> tuple[Objective, list[Any]]:
    """The objective, and its parameters: everything that `fun` reads, in `args` or elsewhere.

    `x` and the arrays in `args` may be `jax.ShapeDtypeStruct`s. `order` is the highest derivative in x to be taken.
    If it `wants_jacobian`, a sum of squares gets one, provided that it has a forward mode and the room. With
    `constraints`, those get it instead, unless it is large.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be a function, not {fun!r}.")
    if preconditioner is not None and not callable(preconditioner):
        raise TypeError(
            f"`preconditioner` must be a function `apply(v, *args)`, not a {type(preconditioner).__name__}. "
            "A diagonal or a matrix goes in `hess_inv0`."
        )
    is_squares = isinstance(fun, SumOfSquares)
    if isinstance(fun, SumOfSquares):
        if convention.value_and_grad:
            raise ValueError("`value_and_grad` is not for a sum of squares. Give the residuals a `jax.custom_jvp`.")
        fun = dataclasses.replace(fun, has_aux=convention.has_aux or fun.has_aux)
        convention = dataclasses.replace(convention, has_aux=fun.has_aux)
    structure = layout.holding(())

    def attempt(binding: Binding) -> tuple[_Call, tuple[Objective, list[Any]]]:
        call = _Call(binding, structure, list(x), convention, preconditioner, constraints, is_squares, wants_jacobian)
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
    constraints: Functions | None
    is_squares: bool
    wants_jacobian: bool
    constants: Sequence[Any] = ()  # what its traces have closed over

    def objective(self, order: int) -> tuple[Objective, list[Any]]:
        layout, convention, staging = self.layout, self.convention, is_staging()
        if setting("jax_disable_jit") and not has_tracer((self.x, self.binding.data)) and not staging:
            outputs = self._with_gradient(self.x, self.binding.data)
            if not has_tracer(outputs):  # else the function closes over a value that is being differentiated
                untraced = _Untraced(self._with_gradient, jax.eval_shape(lambda: outputs))
                as_it_is = self.preconditioner and _Untraced(self._preconditioned, self.x)
                found = self._with_jacobian(self._value, self.binding.data)
                jacobian = found and _Untraced(functools.partial(self._jacobian_of, self._value), found.outputs)
                plain = self._untraced_constraints() if self.constraints else None
                return Objective(layout, None, untraced, False, as_it_is, jacobian, plain), self.binding.data

        params = Parameters()

        def traced(function: Callable[..., Any]) -> Trace:
            # A new lambda, since JAX would remember a function that it has seen.
            closed, outputs = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(self.x, self.binding.data)
            self.constants = (*self.constants, *closed.consts)
            return Trace(closed, outputs, self.binding.data, params, vary_numbers=not staging)

        apply = None if self.preconditioner is None else traced(self._preconditioned)
        rows = traced(self._constraint_values) if self.constraints else None
        value = traced(self._with_gradient if convention.value_and_grad else self._value)
        # JAX's own rules follow from the program. Another's may read anything, so they must be run to be seen.
        outside_rules = has_outside_rules(value.jaxpr)
        both = value if convention.value_and_grad else traced(self._with_gradient) if outside_rules else None

        # The derivative rules of constraints are not compared, so a solve that has some of another's is not kept.
        has_own_rules = rows is not None and has_outside_rules(rows.jaxpr)

        def build(kept: bool = True) -> Objective:
            program = value.program()
            with_gradient = both.program().with_guards() if both else self._derived(program, params)
            preconditioner = apply and apply.program().with_guards()
            jacobian = self._with_jacobian(program, params)
            constraints = None if rows is None else self._traced_constraints(rows.program(), params)
            return Objective(layout, program, with_gradient, kept, preconditioner, jacobian, constraints)

        # The caller's `jit` keeps what is compiled. And a rule for a third derivative would not show in the key.
        if has_own_rules:
            return build(kept=False), list(params)
        if outside_rules and (staging or order + max(map(times_differentiated, params), default=0) > 2):
            return build(kept=False), list(params)
        key: Any = (
            value.key,
            both and both.key,
            apply and apply.key,
            rows and rows.key,
            layout,
            convention,
            self.wants_jacobian and (self.is_squares or rows is not None),
            cache.settings(),
        )
        if not outside_rules:
            return cache.OBJECTIVES.get(key, build), list(params)
        # What is compiled from now on runs this call's rules: those of an earlier call may read other values by now.
        objective = build()
        if order > 1 or has_tracer(list(params)):
            key = key, _further_derivatives(objective, self.x, list(params))
        return dataclasses.replace(objective, identity=cache.OBJECTIVES.get(key, object)), list(params)

    def _value(self, x: list[Array], data: list[Any]) -> tuple[Any, ...]:
        """f and aux. A sum of squares has its residuals between them."""
        if self.is_squares:
            return self.binding.call(self.layout, x, data, method="in_full")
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

    def _constraint_values(self, x: list[Array], data: list[Any]) -> tuple[Any, ...]:
        """The pytree of each kind, or None."""
        functions = self.constraints or {}
        return tuple(
            checked_values(kind, self.binding.call_other(functions[kind], self.layout, x, data))
            if kind in functions
            else None
            for kind in KINDS
        )

    def _constraint_programs(self, value: Any, params: list[Any], as_program: Callable[..., Any]) -> Constraints | None:
        """`as_program(function, x, params)` makes each. None if there turns out to be no constraint."""
        layout = self.layout
        count = Form.of(value.outputs).size
        if not count:
            return None
        forward = self.convention.autodiff == "forward"
        if self.wants_jacobian and count * layout.size <= _MOST_ENTRIES_OF_CONSTRAINTS:
            has_both_modes = isinstance(value, Program) and not has_outside_rules(value.jaxpr)
            forward = forward or (has_both_modes and layout.size < count)
            both = functools.partial(jacobians.with_jacobian, value, layout, forward)
            return Constraints(value, as_program(both, self.x, params), None)
        evaluated = as_program(functools.partial(jacobians.alone, value), self.x, params)
        weights = jnp.zeros(count, evaluated.outputs[0].dtype)
        transposed = functools.partial(jacobians.transposed, value, layout, forward)
        return Constraints(value, evaluated, as_program(transposed, [*self.x, weights], params))

    def _traced_constraints(self, value: Program, params: Parameters) -> Constraints | None:
        def as_program(function: Callable[..., Any], *arguments: Any) -> _Closed:
            closed, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
            return _Closed(guards.guarded(closed), outputs)

        return self._constraint_programs(value, list(params), as_program)

    def _untraced_constraints(self) -> Constraints | None:
        def as_program(function: Callable[..., Any], *arguments: Any) -> _Untraced:
            outputs = function(*arguments)
            return _Untraced(function, jax.eval_shape(lambda: outputs))

        value = as_program(self._constraint_values, self.x, self.binding.data)
        return self._constraint_programs(value, self.binding.data, as_program)

    def _derived(self, value: Program, params: Parameters) -> "_Closed":
        """The gradient of the traced value, which spares the user's function a second run."""
        convention = dataclasses.replace(self.convention, has_aux=True)
        if self.is_squares and any(equation.primitive.name == "while" for equation in equations(value.jaxpr)):
            convention = dataclasses.replace(convention, autodiff="forward")  # as its Jacobian is

        def both(x: list[Array], params: list[Any]) -> Any:
            def f_and_aux(x: list[Array]) -> tuple[Array, Any]:
                f, *_, aux = value(x, params)
                return f, aux

            return value_and_gradient(f_and_aux, self.layout, x, convention)

        closed, outputs = jax.make_jaxpr(both, return_shape=True)(self.x, list(params))
        return _Closed(guards.guarded(closed), outputs)

    def _jacobian_of(self, value: Callable[..., Any], x: list[Array], params: list[Any]) -> Any:
        return with_jacobian(lambda x: value(x, params), self.layout, x)

    def _with_jacobian(self, value: Callable[..., Any], params: list[Any]) -> "_Closed | None":
        if not (self.wants_jacobian and self.is_squares) or self.constraints:
            return None
        trace = jax.make_jaxpr(functools.partial(self._jacobian_of, value), return_shape=True)
        try:
            closed, outputs = trace(self.x, list(params))
        except (TypeError, ValueError, NotImplementedError):  # each operation without a forward mode has its own error
            return None
        rows = outputs[0]
        has_forward_mode = all(equation.primitive.name != "custom_lin" for equation in equations(body_of(closed)))
        has_room = (
            isinstance(rows.size, int) and rows.size * rows.dtype.itemsize <= _SHARE_FOR_JACOBIAN * device_memory()
        )
        return _Closed(guards.guarded(closed), outputs) if has_forward_mode and has_room else None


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
