"""Compile a small loop as one CPU kernel, which spares it the dispatch of every operation in every pass.

XLA does this by itself for some loops only, but takes the request as an undocumented attribute on a call. The
emitter behind it lacks scatter, sort, FFT, library calls and matrix products, and fails on them. So the request
is made only for a program built from operations known to work, and all else compiles the ordinary way.

Setting the environment variable JAXHYBRID_SINGLE_KERNEL=0 turns this off.
"""

import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from jaxhybrid._util.algebra import IN_KERNEL

# XLA hands a product or sum over more entries than this to a library, which the emitter cannot call.
_MOST_ENTRIES = 4095
_OPERATIONS = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp concatenate cond
    convert_element_type copy cos cosh custom_jvp_call digamma div dot_general dynamic_slice dynamic_update_slice eq
    erf erfc exp exp2 expm1 floor ge gt integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne
    neg not or pad pow reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round
    rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose
    unstack while xor
"""
_DTYPES = frozenset(map(jnp.dtype, ("bool", "int32", "int64", "float32", "float64")))


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def on_one_device(arrays: Any) -> bool:
    """A program over several devices may be given collectives, unless each device runs its own."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
    return all(mesh.size <= 1 or mesh.are_all_axes_manual for mesh in meshes)


def available(entries: int) -> bool:
    """Whether a kernel can be had here, with products of up to this many entries."""
    wanted = jax.default_backend() == "cpu" and os.environ.get("JAXHYBRID_SINGLE_KERNEL") != "0"
    return wanted and entries <= _MOST_ENTRIES


def fits(jaxpr: Any) -> bool:
    """Whether this program is safe to compile as one kernel."""
    known = set(_OPERATIONS.split())
    for equation in _equations(jaxpr):
        name, types = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
        if name not in known or any(getattr(t, "dtype", None) not in _DTYPES for t in types):
            return False
        if any(math.prod(t.shape) > _MOST_ENTRIES for t in types):
            return False
        if name == "dot_general" and _multiplies_matrices(equation):
            return False
    return True


def _multiplies_matrices(equation: Any) -> bool:
    """XLA hands even a small product of two matrices to a library; never one with a vector, nor an outer product."""
    (summed, _), (batched, _) = equation.params["dimension_numbers"]
    left, right = (v.aval for v in equation.invars)
    inner, batch = (math.prod(left.shape[axis] for axis in axes) for axes in (summed, batched))
    return inner > 1 and min(left.size, right.size) > inner * batch


def single_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose program `fits`, as one kernel. On a CPU, `vmap` of it is a kernel that loops over lanes."""

    @jax.custom_batching.custom_vmap
    def kernel(*args: Any) -> Any:
        leaves, treedef = jax.tree.flatten(args)

        # The emitter aborts the process on an argument that XLA has optimised out of the call. So an empty array
        # is no argument, and every other one feeds `witness`. One barrier hides the values of the arguments from
        # constant folding, and another keeps the witness alive.
        def call(*given: Any) -> Any:
            rest = iter(given)
            whole = [next(rest) if jnp.size(leaf) else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
            corners = [lax.reshape(lax.slice(a, (0,) * a.ndim, (1,) * a.ndim), ()) for a in given]
            witness = functools.reduce(lax.bitwise_xor, [lax.eq(a, lax.full_like(a, 0)) for a in corners])
            context = contextvars.copy_context()
            context.run(IN_KERNEL.set, True)
            return context.run(function, *jax.tree.unflatten(treedef, whole)), witness

        out, witness = jax.jit(call)(*lax.optimization_barrier([leaf for leaf in leaves if jnp.size(leaf)]))
        witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.map(lambda leaf: lax.optimization_barrier((leaf, witness))[0], out)

    @kernel.def_vmap
    def batched(size: int, mapped: Any, *args: Any) -> tuple[Any, Any]:
        leaves, treedef = jax.tree.flatten(args)
        flags = jax.tree.leaves(mapped)
        axes = [0 if flag else None for flag in flags]

        def lane(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(treedef, leaves))

        def in_turn(*leaves: Any) -> Any:
            pick = lambda i: [leaf[i] if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]  # noqa: E731
            return lax.map(lambda i: lane(*pick(i)), jnp.arange(size))

        if size == 0 or not on_one_device(leaves):
            out = jax.vmap(lane, axes)(*leaves)
        else:
            out = lax.platform_dependent(*leaves, cpu=single_kernel(in_turn), default=jax.vmap(lane, axes))
        return out, jax.tree.map(lambda _: True, out)

    return kernel
