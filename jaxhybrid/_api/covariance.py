"""`covariance`: the standard errors of a fit, from the exact Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._api.call import as_args
from jaxhybrid._api.multistart import MultiResult
from jaxhybrid._api.result import Result
from jaxhybrid._batch.starts import one_lane_of, split_args
from jaxhybrid._drivers.modes import has_forward, has_reverse
from jaxhybrid._drivers.uncertainty import Product, Solution, inverse_and_deviations
from jaxhybrid._formats.records import stored
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.gradient import Convention
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.objective import Objective, trace
from jaxhybrid._tracing.sharding import is_on_cpu
from jaxhybrid._util.checks import refuse_beyond_memory

# Runs that an accelerator works on at once: enough to keep it busy, without memory for every run of a large batch.
_ACCELERATOR_RUNS = 64
# The linear algebra of one run holds about this many matrices.
_WORKING_MATRICES = 6


@stored
class Covariance(NamedTuple):
    """The inverse of the Hessian at a solution. For a batch of runs, both fields have a leading axis.

    Attributes:
        matrix: n × n, over the leaves of x in tree order; a complex leaf as its real and then its imaginary parts.
        stderr: The square roots of its diagonal, as a pytree like x.
    """

    matrix: Array
    stderr: Any


class _Point(NamedTuple):
    """Where a run ended."""

    x: list[Array]
    status: Array
    asymptote: Array
    active: Array | None


def covariance(
    fun: Callable[..., Any],
    res: Result,
    args: Any = (),
    *,
    args_axes: Any = None,
    has_aux: bool = False,
    autodiff: Literal["reverse", "forward"] = "reverse",
    value_and_grad: bool = False,
) -> Covariance:
    """The inverse of the exact Hessian of `fun(x, *args)` at `res.x`, as `matrix`, and `stderr` as a pytree like x.

    These are standard errors if f is a negative log-likelihood, summed over the data. For a plain sum of squares of m
    residuals in n unknowns, multiply `matrix` by 2 · res.fun / (m − n), and `stderr` by the square root of that.

    An unknown that f does not determine (not identified, or on an asymptote) has the standard error inf. One on a
    bound has NaN, and is held fixed for the others. A run whose status is neither `CONVERGED` nor `PRECISION` has NaN
    throughout. It works under `jit`, `vmap` and `grad`.

    Args:
        res: What `minimize` returned, or the `best` or the `runs` of `multistart`.
        args_axes: With `runs`, which of `args` differ from run to run, as in `multistart`.
        has_aux: As in `minimize`.
        autodiff: As in `minimize`.
        value_and_grad: As in `minimize`.
    """
    lanes = _lanes_of(res, args_axes)
    layout, leaves = _layout_of(res.x, lanes)
    one_x, one_args, batched = leaves, as_args(args), dict[int, Array]()
    if lanes is not None:
        one_x = list(map(one_lane_of, leaves))
        one_args, batched = split_args(one_args, args_axes, lanes, "runs")
    objective, params = trace(fun, layout, one_x, one_args, Convention(has_aux, autodiff, value_and_grad))

    # On a CPU one run after another is twice as fast, and batched factorisations in f can deadlock there.
    at_once = None if is_on_cpu((leaves, params)) else _ACCELERATOR_RUNS
    matrices = (lanes or 0) + _WORKING_MATRICES * min(lanes or 1, at_once or 1)
    size = matrices * layout.size**2 * objective.dtype.itemsize
    refuse_beyond_memory(size, f"The covariance of {layout.size:,} unknowns", "Pass the others through `args`.")

    point = _Point(leaves, res.status, jnp.broadcast_to(res.asymptote, jnp.shape(res.status)), res._active)
    if lanes is None:
        matrix, stderr = objective.compiled(_of_run, objective)(point, params)
    else:
        own = {i: batched[id(param)] for i, param in enumerate(params) if id(param) in batched}
        shared = [None if i in own else param for i, param in enumerate(params)]
        matrix, stderr = objective.compiled(_of_runs, objective, at_once)(point, own, shared)
    return Covariance(matrix, layout.tree(stderr, carry=False))


def _lanes_of(res: Any, args_axes: Any) -> int | None:
    """The number of runs in `res`, or None if it is a single one."""
    if not isinstance(res, Result):
        advice = "Pass its `best` or its `runs`." if isinstance(res, MultiResult) else "Pass what `minimize` returned."
        raise TypeError(f"`res` must be a Result, not a {type(res).__name__}. {advice}")
    shape = jnp.shape(res.status)
    if len(shape) > 1:
        raise ValueError(f"`res` has the batch axes {shape}. Put `covariance` under `jax.vmap` for all but one.")
    if not shape and jax.tree.leaves(args_axes):
        raise ValueError("`args_axes` is for a batch of runs, but `res` is a single run. Pass its own data as `args`.")
    return shape[0] if shape else None


def _layout_of(x: Any, lanes: int | None) -> tuple[Layout, list[Array]]:
    """The layout of one run's x, and the leaves of all."""
    # Inside a dict, a tuple of scalars stays the tuple that the solve gave to `fun`.
    layout, leaves = Layout.of({"x": x}, "res")
    shapes = tuple(shape if lanes is None else shape[1:] for shape in layout.shapes)
    return dataclasses.replace(layout, treedef=jax.tree.structure(x), shapes=shapes), leaves


def _of_runs(
    objective: Objective, at_once: int | None, points: _Point, own: dict[int, Array], shared: list[Any]
) -> Any:
    def one(lane: tuple[_Point, dict[int, Array]]) -> Any:
        point, data = lane
        return _of_run(objective, point, [data.get(i, param) for i, param in enumerate(shared)])

    return lax.map(one, jax.tree.map(_gathered, (points, own)), batch_size=at_once)


def _gathered(batch: Array) -> Array:
    """`lax.map` cannot go along an axis that is explicitly sharded."""
    sharding = jax.typeof(batch).sharding
    if not sharding.spec or sharding.spec[0] is None:
        return batch
    return jax.reshard(batch, sharding.update(spec=jax.P(None, *sharding.spec[1:])))


def _of_run(objective: Objective, point: _Point, params: list[Any]) -> tuple[Array, list[Array]]:
    x = objective.ravel(point.x)
    if not x.size:
        return jnp.zeros((0, 0), x.dtype), point.x

    def gradient(x: Array) -> Array:
        return objective(x, params)[2]

    converged = (point.status == int(Status.CONVERGED)) | (point.status == int(Status.PRECISION))
    free = jnp.broadcast_to(converged, x.shape) if point.active is None else converged & ~point.active
    product = _hessian_product(gradient, x)
    _, f, g, _ = objective(x, params)
    matrix, deviations = inverse_and_deviations(product, Solution(x, f, g, free, point.asymptote), objective.eps)
    return matrix, objective.layout.unravel(deviations)


def _hessian_product(gradient: Callable[[Array], Array], like: Array) -> Product:
    """The Hessian is symmetric, so either mode gives its product."""
    if has_forward(gradient, like):
        return lambda x, v: jax.jvp(gradient, (x,), (v,))[1]
    if has_reverse(gradient, like):
        return lambda x, v: jax.vjp(gradient, x)[1](v)[0]
    raise TypeError(
        "`covariance` needs second derivatives of `fun`, but JAX cannot differentiate its gradient, "
        "as when a callback supplies it. Write the gradient in JAX, or give it a `jax.custom_jvp`."
    )
