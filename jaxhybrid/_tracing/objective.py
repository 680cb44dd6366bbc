"""The user's function as a program that gives the value and gradient of a flat vector."""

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
from jaxhybrid._tracing import cache, footprint, guards, kernel, lapack
from jaxhybrid._tracing.constraints import Constraints
from jaxhybrid._tracing.jaxprs import calls_host, equations, flops, rewritten
from jaxhybrid._tracing.layout import Layout, conjugate
from jaxhybrid._util.trees import is_key
from jaxhybrid._util.unofficial import layers, uses_named_axis


@dataclasses.dataclass(frozen=True)
class Objective:
    """(x, params) → (f, g, aux)."""

    layout: Layout = dataclasses.field(compare=False)
    value: Any = dataclasses.field(compare=False)  # a Program for (f, …, aux), with no derivative and no guards
    with_gradient: Any = dataclasses.field(compare=False)  # a Program for (f, gradient leaves, aux)
    kept: bool  # whether a later call can find this objective again, so that its compiled solves are worth keeping
    preconditioner: Any = dataclasses.field(default=None, compare=False)  # a Program for the leaves of Pv
    with_jacobian: Any = dataclasses.field(default=None, compare=False)  # a Program for what `squares` says
    constraints: Constraints | None = dataclasses.field(default=None, compare=False)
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
        of_constraints = [] if self.constraints is None else jax.tree.leaves(self.constraints.value.outputs)
        values = [self.outputs[0], *(leaf for leaf in of_constraints if leaf.size)]
        return [jnp.finfo(dtype) for dtype in (*self.layout.dtypes, *(value.dtype for value in values))]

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
        if self.with_jacobian is not None:
            return [self.with_jacobian]
        if self.constraints is not None:
            return [self.with_gradient, *self.constraints.programs]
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

    def evaluation(self, x: Array, params: Sequence[Any]) -> tuple[Any, ...]:
        """What a pass tells the solver: the same, or with a Jacobian its rows and the roots in the place of f and g.

        The values of constraints follow, and their Jacobian if they have one.
        """
        if self.constraints is not None:
            found = self.constraints.evaluated(self.layout.unravel(x), params)
            return *self(x, params), *(array.astype(self.dtype) for array in found if array is not None)
        if self.with_jacobian is None:
            return self(x, params)
        leaves = self.layout.unravel(x)
        rows, roots, aux = self.with_jacobian(leaves, params)
        return self.ravel(leaves), rows.astype(self.dtype), None if roots is None else roots.astype(self.dtype), aux

    @property
    def has_operator(self) -> bool:
        """Whether each evaluation ends with a `product`."""
        return self.preconditioner is not None or (self.constraints and self.constraints.transposed) is not None

    def product(self, x: Array, v: Array, params: Sequence[Any]) -> Array:
        """Of v with the preconditioner, or with the transposed Jacobian of the constraints at x."""
        if self.constraints is None:
            return self.preconditioned(v, params)
        weights = v.astype(self.constraints.evaluated.outputs[0].dtype)
        return self.constraints.transposed([*self.layout.unravel(x), weights], params).astype(self.dtype)

    def preconditioned(self, v: Array, params: Sequence[Any]) -> Array:
        """Pv. The caller's function gets entries of at most 1, in case it has a tolerance or squares them."""
        size = jnp.max(abs(v), initial=0)
        unit = v / jnp.where(size > 0, size, 1)
        return jnp.where(size > 0, size * self.ravel(self.preconditioner(self.layout.unravel(unit), params)), 0)

    def packed(self, x: Array, params: Sequence[Any]) -> tuple[Any, ...]:
        """An evaluation for the host, with few arrays since each transfer has a fixed cost. aux has a loop's types."""
        _, first, second, aux, *of_constraints = self.evaluation(x, params)
        aux = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), aux, self.outputs[2])
        return jnp.append(second, first) if self.with_jacobian is None else (first, second), aux, *of_constraints

    def unpacked(self, x: Any, packed: tuple[Any, ...]) -> tuple[Any, ...]:
        """That evaluation in NumPy, given x `as_seen`."""
        numbers, aux, *of_constraints = packed
        if self.with_jacobian is not None:
            return x, np.asarray(numbers[0]), None if numbers[1] is None else np.asarray(numbers[1]), aux
        numbers = np.asarray(numbers)
        return x, numbers[-1], numbers[:-1], aux, *map(np.asarray, of_constraints)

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
