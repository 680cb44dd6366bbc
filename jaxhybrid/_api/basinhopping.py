"""`basinhopping`: a search for the lowest minimum, in which each lane of a batch hops from one minimum to the next."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhybrid._api.batch_call import BatchOptions, run_batch
from jaxhybrid._api.constraints import refuse_constraints
from jaxhybrid._api.multi_result import MultiResult
from jaxhybrid._batch.box import Box, check_key
from jaxhybrid._batch.hopping import Hopper, Hops, referee
from jaxhybrid._batch.spread import regions_of
from jaxhybrid._batch.starts import split_starts
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._tracing.layout import Layout, as_typed
from jaxhybrid._tracing.limits import Limits, per_leaf
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._tracing.program import Parameters, Trace
from jaxhybrid._util.checks import MOST_COUNTED, require, require_count
from jaxhybrid._util.trees import is_array, is_series

_SAMPLE = 256  # the starts of a `Box` from which its spread is taken, however few lanes it has


def basinhopping(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    hops: int = 100,
    key: Array | None = None,
    step: Any = None,
    temperature: float | Array | None = None,
    **options: Unpack[BatchOptions],
) -> MultiResult:
    """Search for the lowest minimum of `fun(x, *args)`. Keywords not listed here are those of `multistart`.

    Each lane solves from its start. Then it hops: it moves its minimum at random, solves again, and keeps or rejects
    what it finds. A hop that is not finite, runs off or uses up its budget is rejected. The result holds each lane's
    best minimum, solved to the full tolerance, and its `nfev` counts the evaluations of all the lane's solves.

    `maxiter`, `maxfev` and `callback` apply to each solve; `nit`, `history` and `hess_inv` belong to that of the best
    minimum. The search is compiled unless `jit=False`, and one key gives one result on any number of threads.
    The lanes share a `max_time`, by hopping in turns.

    Args:
        starts: As in `multistart`, so a single start is `x0[None]`. A bare vector is refused. How far apart the starts
            lie is the unit of the moves. For a single start that is its own size, or the bounds. If those are
            far wider, a lane takes each in turn.
        hops: How many each lane makes.
        key: A random key. None is `jax.random.key(0)`.
        step: None adapts the moves to the problem. A number, a pytree like x or a prefix of one moves every unknown
            uniformly by up to that much. A function `step(key, x)` of JAX returns the moved x.
        temperature: A hop to a minimum that is higher by Δ is kept with the chance exp(−Δ / temperature). None adapts
            it to the rises that the lane has seen; with `step=None` too, a lane that is stuck then begins afresh.
    """
    require_count("hops", hops)
    require("hops", hops, lambda v: v < MOST_COUNTED, f"less than {MOST_COUNTED:,}")
    _refuse_one_vector(starts)
    require("temperature", temperature, lambda v: (v >= 0) & (v < np.inf), "a finite number that is not negative")
    key = jax.random.key(0) if key is None else key
    check_key(key)
    sample = None
    if isinstance(starts, Box):
        _, sample, _ = split_starts(dataclasses.replace(starts, count=_SAMPLE), options.get("fixed"))

    def hopping(loop: Loop, inputs: Inputs, tracing: Any) -> tuple[Hopper, Hops]:
        objective, read = loop.objective, Parameters()
        hopper, widths = Hopper(dataclasses.replace(loop, referee=referee)), None
        if callable(step):
            with tracing:
                move = _traced(step, objective.layout, read)
            hopper = Hopper(hopper.loop, move.key, move.program().with_guards())
        elif step is not None:
            widths = _widths(step, objective.layout)
        numbers = objective.compiled(_numbers, objective)(
            key, sample or inputs.start, inputs.limits, widths, temperature
        )
        count = hops.astype(jnp.int32) if isinstance(hops, jax.Array) else np.int32(hops)
        return hopper, numbers._replace(count=count, move=list(read))

    refuse_constraints("basinhopping", options, "Use `multistart`.")
    if options.get("jit") is None:  # NumPy rounds differently, which would soon lead a chain elsewhere
        options["jit"] = True
    return run_batch(fun, starts, args, options, hopping)


def _refuse_one_vector(starts: Any) -> None:
    """SciPy's `basinhopping` takes one start. Here that would be a lane for each entry, which many a `fun` accepts."""
    starts = as_typed(starts)
    if (is_array(starts) or is_series(starts)) and starts.ndim == 1:
        raise ValueError(
            f"`starts` is a vector of {len(starts)} numbers, but its first axis counts the lanes. For one start of "
            f"{len(starts)} unknowns, write `x0[None]`. For as many starts of one unknown, write `starts[:, None]`."
        )


def _widths(step: Any, layout: Layout) -> list[Any]:
    widths = per_leaf(layout, step, "step", 0.0)
    for width, name in widths:
        require(name, width, lambda v: (v >= 0) & (v < np.inf), "finite and not negative", rank=width.ndim)
    return [width for width, _ in widths]


def _traced(step: Callable[..., Any], layout: Layout, read: Parameters) -> Trace:
    """The caller's move as it is now, from the data of a key and the leaves of x to the leaves of the moved x."""

    def move(seed: Array, leaves: list[Array]) -> list[Array]:
        other, moved = Layout.of(step(jax.random.wrap_key_data(seed, impl="threefry2x32"), layout.tree(leaves)), "step")
        if not layout.fits(other):
            raise ValueError(f"`step` must return a pytree like x, of the shapes {layout.shapes}, not {other.shapes}.")
        return [leaf.astype(dtype) for leaf, dtype in zip(moved, layout.dtypes, strict=True)]

    types = jax.ShapeDtypeStruct((2,), jnp.uint32), list(map(jax.ShapeDtypeStruct, layout.shapes, layout.dtypes))
    return Trace(*jax.make_jaxpr(move, return_shape=True)(*types), [], read, vary_numbers=True)


def _numbers(objective: Objective, key: Array, *given: Any) -> Hops:
    starts, limits, widths, temperature = lax.stop_gradient(given)
    layout, dtype = objective.layout, objective.dtype
    flat = jax.vmap(functools.partial(layout.ravel, dtype=dtype))(starts)
    if limits is not None and limits.differ_by_lane(layout):  # the search is sized by the box around them all
        limits = Limits([low.min(axis=0) for low in limits.lower], [high.max(axis=0) for high in limits.upper])
    regions = regions_of(flat, None if limits is None else limits.flat(layout, dtype))
    if widths is not None:  # a complex unknown moves as far in both its parts
        parts = (1 + 1j if jnp.issubdtype(kind, jnp.complexfloating) else 1 for kind in layout.dtypes)
        leaves = zip(widths, parts, layout.shapes, layout.dtypes, strict=True)
        widths = objective.ravel([jnp.full(shape, width, kind) * both for width, both, shape, kind in leaves])
    temperature = None if temperature is None else jnp.asarray(temperature).astype(dtype)
    seed = jax.random.bits(key, (2,), jnp.uint32)
    return Hops(seed, lane=jnp.int32(0), count=None, regions=regions, step=widths, temperature=temperature, move=[])
