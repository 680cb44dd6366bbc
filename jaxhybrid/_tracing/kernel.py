"""Compile a small loop as one CPU kernel, which spares it the dispatch of every operation in every pass.

XLA does this by itself for some loops only, but takes the request as an undocumented attribute on a call. The
emitter behind it lacks scatter, sort, FFT, library calls, matrix products and collectives, and fails on them. So the
request is made only for a whole program built from operations known to work, in a series of JAX that they were
tested with. All else compiles the ordinary way.

Setting the environment variable JAXHYBRID_SINGLE_KERNEL=0 turns this off.
"""

import contextvars
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxhybrid._arrays.for_xla import FOR_MANY_SOLVES, IN_KERNEL
from jaxhybrid._arrays.sharding import is_on_cpu, is_on_one_device
from jaxhybrid._tracing.guards import unguarded
from jaxhybrid._tracing.jaxprs import equations
from jaxhybrid._tracing.platforms import by_platform
from jaxhybrid._util import unofficial
from jaxhybrid._util.trees import is_traced, setting

# XLA hands a product or sum over more entries than this to a library, which the emitter cannot call.
_MOST_ENTRIES = 4095
# Whether one kernel may loop over all lanes of a batch. From JAX 0.12.2 on, XLA silently declines a kernel with large
# arrays, which then takes up to ten times as long. There each block of lanes is a kernel. With one for each lane, XLA
# spreads the writes of every lane's results over its threads, which can cost more than the solve.
HOLDS_A_BATCH = jax.__version_info__[:3] < (0, 12, 2)
# A block saves a lane about 5 µs: half of its time with 2 unknowns, a tenth with 29. It adds half a second of compiling
# up to 15 unknowns, and one or two beyond (Raydan, 16,384 lanes). So a lane with a longer axis keeps its own kernel.
_LONGEST_IN_A_BLOCK = 15
# From this many lanes on, long data do not count as such an axis. A block saves a third of a curve fit's time.
_MANY_LANES = 10_000
_OPERATIONS = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh bitcast_convert_type broadcast_in_dim cbrt ceil clamp
    closed_call concatenate cond convert_element_type copy cos cosh custom_jvp_call custom_vmap_call digamma div
    dot_general dynamic_slice dynamic_update_slice empty2 eq erf erfc eval_jaxpr exp exp2 expm1 floor ge gt
    integer_pow iota is_finite jit le lgamma log log1p logistic lt max min mul ne neg not one_minus_square
    optimization_barrier or pad platform_index polynomial pow reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem remat2 reshape rev round rsqrt scan select_n sign sin sinh slice split sqrt square
    squeeze stack stop_gradient sub tan tanh tile transpose unstack while xor
"""
# These only move entries, so they may be of any size, as a history or the results of a batch are.
_MOVES = """
    broadcast_in_dim cond custom_vmap_call dynamic_slice dynamic_update_slice jit optimization_barrier scan squeeze
    while
"""
_DTYPES = frozenset(map(jnp.dtype, ("bool", "int32", "int64", "float32", "float64")))


def is_allowed(arrays: Any) -> bool:
    """Whether a program on these arrays may ask for a kernel: one that several devices share may not."""
    if os.environ.get("JAXHYBRID_SINGLE_KERNEL") == "0" or _kernel is None or not unofficial.has_single_kernels():
        return False
    if not is_on_cpu(arrays) or setting("jax_disable_jit"):
        return False
    if jax.device_count() == 1 or _each_device_runs_its_own():
        return True
    # A caller's `jit` may shard any traced value, and nothing shows that until it compiles.
    return not is_traced(arrays) and is_on_one_device(arrays)


def _each_device_runs_its_own() -> bool:
    mesh = jax.sharding.get_abstract_mesh()
    return not mesh.empty and mesh.are_all_axes_manual


def is_small(entries: Any) -> bool:
    """Whether a product or sum over this many entries fits. A symbolic size does not."""
    return isinstance(entries, int) and entries <= _MOST_ENTRIES


def lanes_per_block(lanes: int, inputs: list[tuple[int, ...]], results: list[tuple[int, ...]]) -> int:
    """The size of equal blocks whose arrays are small, given the shapes of one lane's inputs and results."""
    shapes = inputs + results
    if not all(isinstance(length, int) for shape in shapes for length in shape):
        return 1
    if any(length > _LONGEST_IN_A_BLOCK for shape in (results if lanes >= _MANY_LANES else shapes) for length in shape):
        return 1
    most = max(1, _MOST_ENTRIES // max(1, *map(math.prod, shapes)))
    return math.ceil(lanes / math.ceil(lanes / most))


def fits(jaxpr: Any) -> bool:
    """Whether this program is safe to compile as one kernel."""
    known, moves = set(_OPERATIONS.split()), set(_MOVES.split())
    for equation in map(unguarded, equations(jaxpr)):
        name, types = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
        if name not in known or any(getattr(t, "dtype", None) not in _DTYPES for t in types):
            return False
        if name not in moves and not all(is_small(math.prod(t.shape)) for t in types):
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


def single_kernel(function: Callable[..., Any], many_solves: bool = False) -> Callable[..., Any]:
    """`function` as one kernel, if its whole program `fits`; whoever wrote its parts.

    `many_solves` says that one call of the program makes many, so that the cost of a call does not matter.
    """

    def run(*args: Any) -> Any:
        context = contextvars.copy_context()
        context.run(IN_KERNEL.set, True)
        context.run(FOR_MANY_SOLVES.set, many_solves)
        closed, outputs = context.run(jax.make_jaxpr(lambda *args: function(*args), return_shape=True), *args)

        program, leaves = _opened(closed), [*closed.consts, *jax.tree.leaves(args)]
        if fits(unofficial.body_of(closed)):
            _show_to_checkify(program, leaves)
            results = _kernel.bind(*leaves, program=program, types=tuple(closed.out_avals))
        else:
            results = program(*leaves)
        return jax.tree.unflatten(jax.tree.structure(outputs), results)

    return run


def _show_to_checkify(program: Callable[..., list[Any]], leaves: list[Any]) -> None:
    """`checkify` cannot see into a kernel, so the plain program stands beside it. Unused, it is not compiled.

    To batch it would take as long as all other tracing. So `vmap` leaves it one lane, and `_batched` shows the rest.
    """
    program(*_first_lane(*leaves))


@jax.custom_batching.custom_vmap
def _first_lane(*leaves: Any) -> list[Any]:
    return list(leaves)


@_first_lane.def_vmap
def _(size: Any, mapped: list[bool], *leaves: Any) -> tuple[list[Any], list[bool]]:
    if size == 0:
        return list(leaves), list(mapped)
    first = [leaf[0] if is_mapped else leaf for leaf, is_mapped in zip(leaves, mapped, strict=True)]
    return _first_lane(*first), [False] * len(leaves)


def _opened(closed: Any) -> Callable[..., list[Any]]:
    """A program as a function of its constants and its inputs."""
    jaxpr, count = unofficial.body_of(closed), len(closed.consts)
    return lambda *leaves: unofficial.run_program(jaxpr, leaves[:count], *leaves[count:])


def _plainly(*leaves: Any, program: Callable[..., list[Any]], types: Any) -> list[Any]:
    return program(*leaves)


def _requested(*leaves: Any, program: Callable[..., list[Any]], types: Any) -> list[Any]:
    # The emitter aborts the process on an argument that XLA has optimised out of the call. So an empty array
    # is no argument, and every other one feeds `witness`. One barrier hides the values of the arguments from
    # constant folding, and another keeps the witness alive.
    def call(*given: Any) -> Any:
        rest = iter(given)
        whole = [next(rest) if jnp.size(leaf) else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        corners = [lax.reshape(lax.slice(a, (0,) * a.ndim, (1,) * a.ndim), ()) for a in given]
        witness = functools.reduce(lax.bitwise_xor, [lax.eq(a, lax.full_like(a, 0)) for a in corners])
        return program(*whole), witness

    with jax.enable_x64(setting("jax_enable_x64") or any(leaf.dtype.itemsize == 8 for leaf in leaves)):
        out, witness = jax.jit(call)(*lax.optimization_barrier([leaf for leaf in leaves if jnp.size(leaf)]))
        witness = unofficial.as_single_kernel(witness)
        return [lax.optimization_barrier((leaf, witness))[0] for leaf in out]


def _batched(leaves: Any, axes: Any, *, program: Callable[..., list[Any]], types: Any) -> list[Any]:
    """On a CPU, a loop over the lanes: inside one kernel, or inside one for each block of them."""
    leaves = [leaf if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(leaves, axes, strict=True)]
    mapped = [i for i, axis in enumerate(axes) if axis is not None]
    together = jax.vmap(program, tuple(None if axis is None else 0 for axis in axes))
    size = leaves[mapped[0]].shape[0]

    def in_turn(solve: Callable[..., list[Any]], *leaves: Any) -> list[Any]:
        lane = lambda own: solve(*(own.get(i, leaf) for i, leaf in enumerate(leaves)))  # noqa: E731
        return lax.map(lane, {i: leaves[i] for i in mapped})

    def in_one_kernel(*leaves: Any) -> list[Any]:
        loop = functools.partial(in_turn, program)
        return _kernel.bind(*leaves, program=loop, types=tuple(jax.make_jaxpr(loop)(*leaves).out_avals))

    def in_blocks(*leaves: Any) -> list[Any]:
        width = lanes_per_block(size, [leaves[i].shape[1:] for i in mapped], [result.shape for result in types])
        if width in (1, size):
            return in_turn(functools.partial(_kernel.bind, program=program, types=types), *leaves)
        blocks = math.ceil(size / width)
        lanes = jnp.minimum(jnp.arange(blocks * width), size - 1).reshape(blocks, width)  # the last lane fills up
        results = in_turn(in_one_kernel, *(leaf[lanes] if i in mapped else leaf for i, leaf in enumerate(leaves)))
        return [result.reshape(lanes.size, *result.shape[2:])[:size] for result in results]

    if isinstance(size, int) and size > 0 and is_allowed(leaves):
        _show_to_checkify(functools.partial(in_turn, program), leaves)
        return by_platform(in_one_kernel if HOLDS_A_BATCH else in_blocks, together, *leaves)
    return together(*leaves)


_kernel: Any = unofficial.new_operation(
    "single_kernel", _plainly, lambda *_, program, types: (types, set()), {None: _plainly, "cpu": _requested}, _batched
)
