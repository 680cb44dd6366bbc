"""`covariance`: the standard errors of a fit, from the exact Hessian."""

import functools
import operator
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhybrid._api.call import as_args
from jaxhybrid._api.constrained_errors import Pull, Reduced
from jaxhybrid._api.covariance_result import Covariance
from jaxhybrid._api.multi_result import MultiResult
from jaxhybrid._api.result import Result
from jaxhybrid._arrays import floats_of, on_jax, on_numpy, xp
from jaxhybrid._arrays.sharding import is_on_cpu
from jaxhybrid._batch.groups import in_groups
from jaxhybrid._batch.room import evaluation_bytes, lanes_that_fit, sizes_are_known
from jaxhybrid._batch.starts import one_lane_of, split_args, split_carried
from jaxhybrid._drivers import costs, eager, engines
from jaxhybrid._sensitivity.hessian import PRODUCTS_AT_ONCE, WORKING_MATRICES, bytes_to_form
from jaxhybrid._sensitivity.modes import hessian_product
from jaxhybrid._sensitivity.propagation import Spread
from jaxhybrid._sensitivity.uncertainty import Solution, inverse_and_deviations
from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.constraints import as_vector, checked_functions
from jaxhybrid._tracing.gradient import Convention
from jaxhybrid._tracing.guards import with_guards
from jaxhybrid._tracing.layout import Layout, conjugate
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._tracing.program import snapshot
from jaxhybrid._tracing.trace import trace
from jaxhybrid._util.checks import refuse_beyond_memory
from jaxhybrid._util.transfers import on_device_of, on_host
from jaxhybrid._util.trees import is_traced

# A CPU is twice as quick on a group of small runs that stays within this many bytes of its cache. If fewer than this
# many runs do, it is quicker on one after another.
_CPU_GROUP_BYTES = 2**24
_FEWEST_IN_A_CPU_GROUP = 128
# Enough to keep an accelerator busy, and within the 65,535 blocks that a CUDA grid has along its batch axes.
_MOST_IN_A_GROUP = 2**15

Errors = tuple[Array, list[Array], Spread]  # the matrix, the leaves of the standard errors, and the directions


class _Point(NamedTuple):
    """Where a run ended."""

    x: list[Array]
    status: Array
    asymptote: Array
    active: Array | None
    reported: tuple[Array, list[Array], Array] | None  # f, its gradient and its noise
    pull: Pull | None = None


def covariance(
    fun: Callable[..., Any],
    res: Result,
    args: Any = (),
    *,
    args_axes: Any = None,
    zero: Callable[..., Any] | None = None,
    nonnegative: Callable[..., Any] | None = None,
    has_aux: bool = False,
    autodiff: Literal["reverse", "forward"] = "reverse",
    value_and_grad: bool = False,
    jit: bool | None = None,
) -> Covariance:
    """The inverse of the exact Hessian of `fun(x, *args)` at `res.x`, as `matrix`, and `stderr` as a pytree like x.

    These are standard errors if f is a negative log-likelihood, summed over the data. For a plain sum of squares of m
    residuals in n unknowns, multiply `matrix` by 2 · res.fun / (m − n), and `stderr` by the square root of that.

    An unknown that f does not determine (not identified, or on an asymptote) has the standard error inf. One on a
    bound has NaN, and is held fixed for the others. A run whose status is neither `CONVERGED` nor `PRECISION` has NaN
    throughout, and so has one whose x does not minimise this f, as when `args` are not the data of the fit. It works
    under `jit`, `vmap` and `grad`.

    Args:
        res: What `minimize` returned, or the `best` or the `runs` of `multistart`.
        args_axes: With `runs`, which of `args` differ from run to run, as in `multistart`.
        zero: The equality constraints of the fit. The errors are then those along the constraints that are active.
        nonnegative: Its inequality constraints, likewise.
        has_aux: As in `minimize`.
        autodiff: As in `minimize`.
        value_and_grad: As in `minimize`.
        jit: As in `minimize`. On NumPy, only the products with the Hessian are compiled.
    """
    eager.check_jit(jit)
    lanes = _lanes_of(res, args_axes)
    layout, leaves = Layout.of_result(res.x, res.jac, is_batch=lanes is not None)
    one_x, one_args, batched = leaves, as_args(args), dict[int, Array]()
    if lanes is not None:
        one_x = list(map(one_lane_of, leaves))
        one_args, batched = split_args(one_args, args_axes, lanes, "runs")
        _, layout, carried = split_carried(layout, lanes)
        batched |= carried
    convention = Convention(has_aux, autodiff, value_and_grad)
    constraints = checked_functions(zero, nonnegative)
    objective, params = trace(fun, layout, one_x, one_args, convention, order=2, constraints=constraints)
    params = snapshot(params)

    reported = None if res.jac is None else (res.fun, jax.tree.leaves(res.jac), res.noise)
    point = _Point(leaves, res.status, res.asymptote, res._active, reported, _pull_of(res, objective))
    own = {i: batched[id(param)] for i, param in enumerate(params) if id(param) in batched}
    shared = [None if i in own else param for i, param in enumerate(params)]

    size = ((lanes or 0) + WORKING_MATRICES) * layout.size**2 * objective.dtype.itemsize
    refuse_beyond_memory(size, f"The covariance of {layout.size:,} unknowns", "Pass the others through `args`.")
    if _suits_numpy(objective, (point, own, shared), lanes, jit):
        matrix, stderr, spread = _on_numpy(objective, lanes, point, own, shared)
    elif lanes is None:
        matrix, stderr, spread = objective.compiled(_of_run, objective)(point, params)
    else:
        widths = _widths(objective, lanes, point, own, shared)
        matrix, stderr, spread = objective.compiled(_of_runs, objective, *widths)(point, own, shared)
    return Covariance._at(res.x, matrix, layout.tree(stderr, carry=False), spread)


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


def _pull_of(res: Result, objective: Objective) -> Pull | None:
    expected = None if objective.constraints is None else objective.constraints.form.size
    if expected != (None if res._standing is None else res._standing.is_active.shape[-1]):
        raise ValueError(
            "Give `covariance` the same `zero` and `nonnegative` as the fit had. The errors depend on them."
        )
    return None if expected is None else Pull(as_vector(res.multipliers, res.status.shape), res._standing.is_active)


def _suits_numpy(objective: Objective, arrays: Any, lanes: int | None, jit: bool | None) -> bool:
    if is_traced(arrays) or objective.has_named_axes or objective.constraints is not None:
        return False
    if (jit := eager.choice(objective, arrays, jit)) is not None:
        return not jit
    price, cost = costs.of_errors(objective)
    account = objective.remembered((covariance, lanes), lambda: costs.Account(price))
    return account.favours_numpy(cost, lanes or 1)


def _on_numpy(objective: Objective, lanes: int | None, *arrays: Any) -> Any:
    program = engines.for_numpy(_with_products, objective, objective.layout.size // 4)

    def one(point: _Point, params: list[Any]) -> Any:
        def evaluate(x: Array, rows: Any) -> Any:
            with on_jax():
                return on_host(program(x, rows, params))

        with on_numpy():
            return _inverse_and_errors(
                objective, point, evaluate, lambda x: evaluate(x, np.eye(x.size, dtype=x.dtype))[1]
            )

    with eager.unchecked():
        (points, own), shared = on_host(arrays[:2]), on_device_of(arrays, arrays[2])
        if lanes is None:
            return on_device_of(arrays, one(points, shared))
        points = points._replace(asymptote=np.broadcast_to(points.asymptote, lanes))
        each = (jax.tree.map(operator.itemgetter(i), (points, own)) for i in range(lanes))
        found = [one(point, _merged(data, shared)) for point, data in each]
        return on_device_of(arrays, jax.tree.map(lambda *rows: np.stack(rows), *found))


def _merged(own: dict[int, Any], shared: list[Any]) -> list[Any]:
    return [own.get(i, param) for i, param in enumerate(shared)]


def _widths(
    objective: Objective, lanes: int, point: _Point, own: dict[int, Array], shared: list[Any]
) -> tuple[int, int]:
    """How many runs to work on at once: on a CPU, and elsewhere. Both are the same if the platform is known."""
    params = _merged(own, shared)
    if not sizes_are_known(objective, params, lanes):
        return 1, 1
    evaluation = evaluation_bytes(objective, params, per_lane=[i in own for i in range(len(params))])
    each = max(bytes_to_form(objective.layout.size, objective.dtype, evaluation), 1)
    in_cache = _CPU_GROUP_BYTES // each
    on_cpu = min(in_cache, lanes) if min(in_cache, lanes) >= _FEWEST_IN_A_CPU_GROUP else 1
    elsewhere = min(lanes_that_fit(each), _MOST_IN_A_GROUP, lanes)
    if is_traced((point, params)):
        return on_cpu, elsewhere
    return (on_cpu, on_cpu) if is_on_cpu((point, params)) else (elsewhere, elsewhere)


def _of_runs(
    objective: Objective, on_cpu: int, elsewhere: int, points: _Point, own: dict[int, Array], shared: list[Any]
) -> Any:
    points = points._replace(asymptote=jnp.broadcast_to(points.asymptote, points.status.shape))
    lanes = jax.tree.map(_gathered, (points, own))
    of_lane = jax.jit(lambda lane: _of_run(objective, lane[0], _merged(lane[1], shared)))  # traced once for both

    def at_once(width: int) -> Callable[[], Any]:
        return lambda: in_groups(of_lane, lanes, width)

    if on_cpu == elsewhere:
        return at_once(on_cpu)()
    return lax.platform_dependent(cpu=at_once(on_cpu), default=at_once(elsewhere))


def _gathered(batch: Array) -> Array:
    """`lax.map` cannot go along an axis that is explicitly sharded."""
    sharding = jax.typeof(batch).sharding
    if not sharding.spec or sharding.spec[0] is None:
        return batch
    return jax.reshard(batch, sharding.update(spec=jax.P(None, *sharding.spec[1:])))


def _of_run(objective: Objective, point: _Point, params: list[Any]) -> Errors:
    if point.pull is not None:
        return with_guards(lambda: _along_constraints(objective, point, params))()
    evaluate = jax.jit(lambda x, rows: _with_products(objective, x, rows, params))  # traced once for its five uses
    return with_guards(lambda: _inverse_and_errors(objective, point, evaluate, lambda x: objective(x, params)[2]))()


def _along_constraints(objective: Objective, point: _Point, params: list[Any]) -> Errors:
    assert point.pull is not None and point.reported is not None
    layout = objective.layout
    reduced = Reduced(objective, params, objective.ravel(point.x), point.pull, point.active)
    fun, jac, noise = point.reported
    jac = conjugate(layout.unravel(reduced.along(objective.ravel(conjugate(jac)))))
    point = point._replace(active=reduced.is_held, reported=(fun, jac, noise))
    *_, spread = _inverse_and_errors(objective, point, jax.jit(reduced.with_products), reduced.gradient)
    matrix, deviations, spread = reduced.of_all_unknowns(spread)
    return matrix, layout.unravel(deviations), spread


def _inverse_and_errors(objective: Objective, point: _Point, evaluate: Any, gradient: Any) -> Errors:
    x = objective.ravel(point.x)
    if not x.size:
        empty = xp.zeros((0, 0), x.dtype)
        return empty, point.x, Spread(empty, empty)
    converged = xp.is_among(point.status, (Status.CONVERGED, Status.PRECISION))
    free = xp.broadcast_to(converged, x.shape) if point.active is None else converged & ~point.active
    # A curvature goes as 1 / x², which overflows long before x does. So it is taken along steps of √|x|.
    steps = xp.constant(xp.where(x == 0, 1, xp.sqrt(abs(x))))
    f, g, columns = evaluate(x, xp.diag(steps))

    def products(x: Array, rows: Array) -> Array:
        exact = evaluate(x, rows)[2]
        if point.active is None:
            return exact
        # A slope that is NaN in a held unknown spoils the exact products of the others too: 0 · NaN is NaN.
        return xp.when(xp.any_of(xp.isnan(g)), lambda _: by_differences(x, xp.where(free[None, :], rows, 0)), exact)

    def by_differences(x: Array, rows: Array) -> Array:
        def one(v: Array) -> Array:
            h = objective.eps ** (1 / 3) / xp.maximum(xp.largest(v / xp.where(x == 0, 1, x)), floats_of(x.dtype).tiny)
            return (gradient(x + h * v) - gradient(x - h * v)) / (2 * h)

        return xp.each_column(one, rows.T).T

    if point.active is not None:
        columns = products(x, xp.diag(steps))
    own_fun, own_jac, noise = point.reported or (f, conjugate(objective.layout.unravel(g)), xp.zeros_like(f))
    at = Solution(
        x,
        fun=f,
        g=g,
        units=xp.sqrt(steps) / xp.sqrt(abs(xp.constant(xp.diag(columns)))),
        own_fun=own_fun.astype(x.dtype),
        own_g=objective.ravel(conjugate(own_jac)),
        noise=xp.where(xp.isfinite(noise), noise, 0).astype(x.dtype),
        free=free,
        has_converged=converged,
        asymptote=xp.asarray(point.asymptote),
    )
    matrix, deviations, spread = inverse_and_deviations(products, at, objective.eps)
    return matrix, objective.layout.unravel(deviations), spread


def _with_products(objective: Objective, x: Array, rows: Array, params: list[Any]) -> tuple[Array, Array, Array]:
    """f, g, and the product of the Hessian with each row."""

    def gradient(x: Array) -> Array:
        return objective(x, params)[2]

    def evaluate() -> tuple[Array, Array, Array]:
        product = hessian_product(gradient, x)
        if product is None:
            raise TypeError(
                "`covariance` needs second derivatives of `fun`, but JAX cannot differentiate its gradient, "
                "as when a callback supplies it. Write the gradient in JAX, or give it a `jax.custom_jvp`."
            )
        return *objective(x, params)[1:3], in_groups(functools.partial(product, gradient, x), rows, PRODUCTS_AT_ONCE)

    return with_guards(evaluate)()
