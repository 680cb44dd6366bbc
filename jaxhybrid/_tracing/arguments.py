"""How `args`, and the arrays that a `fun` or an x carries, are handed to the user's function."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.rounding import is_list_of_floats, refuse_rounded, refuse_rounded_constants
from jaxhybrid._util.trees import is_array, is_number, is_series, setting

Found = TypeVar("Found")

# What a function raises when it needs an argument in another form. JAX's errors about tracers are among them.
_WRONG_FORM = (TypeError, IndexError, ValueError, AttributeError)
_NEEDS_NUMPY = (
    "`fun` or a constraint turned a traced value into a NumPy array or a Python number, so JAX cannot differentiate "
    "it. Write it with `jax.numpy` in place of `numpy` and `math`, and `jnp.where` in place of `if`. Or leave it as it "
    "is, and call `scipy.optimize.minimize(fun, x0, method=jaxhybrid.as_scipy())`."
)


class Binding(NamedTuple):
    """`fun`, `args` and the arrays of x that are no unknowns, with some of their leaves marked to be traced."""

    treedef: Any
    leaves: list[Any]
    traced: list[bool]
    at_once: bool = False  # JAX works on untraced values at once, so that Python can branch on the results

    @property
    def data(self) -> list[Any]:
        return [leaf for leaf, traced in zip(self.leaves, self.traced, strict=True) if traced]

    def call(self, layout: Layout, leaves: list[Any], data: list[Any], method: str | None = None) -> Any:
        """`fun(x, *args)`, or that method of `fun`."""
        fun, args, carried = self._with(data)
        return self._run(fun if method is None else getattr(fun, method), layout.holding(carried).tree(leaves), args)

    def call_other(self, function: Any, layout: Layout, leaves: list[Any], data: list[Any]) -> Any:
        """`function(x, *args)`."""
        _, args, carried = self._with(data)
        return self._run(function, layout.holding(carried).tree(leaves), args)

    def call_on_direction(self, function: Any, layout: Layout, leaves: list[Any], data: list[Any]) -> Any:
        """`function(v, *args)`. Like a gradient, v has None for what x carries; but zeros for its arrays of floats."""
        _, args, carried = self._with(data)
        zeros = (jnp.zeros_like(array) if jnp.issubdtype(array.dtype, jnp.inexact) else None for array in carried)
        only_arrays = dataclasses.replace(layout, carried=tuple((position, None) for position, _ in layout.carried))
        filling = [next(zeros) if value is None else None for _, value in layout.carried]
        return self._run(function, only_arrays.holding(filling).tree(leaves), args)

    def _with(self, data: list[Any]) -> Any:
        values = iter(data)
        merged = [next(values) if traced else leaf for leaf, traced in zip(self.leaves, self.traced, strict=True)]
        return self.treedef.unflatten(merged)

    def _run(self, function: Any, x: Any, args: Any) -> Any:
        if not self.at_once:
            return function(x, *args)
        with jax.ensure_compile_time_eval():
            return function(x, *args)

    def check_precision(self, constants: Sequence[Any]) -> None:
        """Refuse data that 32 bits would spoil. `constants` are the arrays that a trace has closed over."""
        if setting("jax_enable_x64"):
            return
        parts = list(zip(("fun", "args", "x0"), self.treedef.unflatten(self.leaves), strict=True))
        for name, part in () if self.at_once else parts:
            for path, leaf in jax.tree.leaves_with_path(part, is_leaf=is_list_of_floats):
                if not is_series(leaf):  # which pandas works on, until it meets a JAX array
                    refuse_rounded(name + jax.tree_util.keystr(path), leaf)
        refuse_rounded_constants(constants, parts)


def first_that_works(attempt: Callable[[Binding], Found], fun: Any, args: tuple[Any, ...], carried: Any) -> Found:
    """`attempt` with the first of these bindings that the function can work with.

    1. Arrays and floats are traced. A Python int stays one, since a traced int32 would overflow.
    2. A pandas Series is an array too.
    3. Everything is as the caller gave it, for code like `if lam > 0` or `y[y > 0]`.
    4. Ints are traced too, for code that takes them for arrays.
    """
    leaves, treedef = jax.tree.flatten((fun, args, carried))
    abstract = [isinstance(leaf, jax.ShapeDtypeStruct | jax.core.Tracer) for leaf in leaves]

    def binding(leaves: list[Any], ints: bool = False) -> Binding:
        data = [is_array(leaf) or (is_number(leaf) and (ints or not isinstance(leaf, int))) for leaf in leaves]
        return Binding(treedef, leaves, [a or b for a, b in zip(abstract, data, strict=True)])

    usual, as_given = binding(leaves), Binding(treedef, leaves, abstract, at_once=True)
    bindings = [usual]
    if any(map(is_series, leaves)):
        bindings.append(binding([np.asarray(leaf) if is_series(leaf) else leaf for leaf in leaves]))
    bindings.append(as_given)
    if any(is_number(leaf) and isinstance(leaf, int) for leaf in leaves):
        bindings.append(binding(leaves, ints=True))

    errors = []
    for candidate in bindings:
        try:
            return attempt(candidate)
        except _WRONG_FORM as error:
            errors.append(error)
    # An error that is not about tracers is the function's own, whichever binding let it get that far.
    about_tracers = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
    for other in errors:
        if not isinstance(other, about_tracers):
            raise other
    errors[0].args = (f"{_NEEDS_NUMPY}\n\n{errors[0]}",)
    raise errors[0]
