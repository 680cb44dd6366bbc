"""The way in and out of every batch: checking the call, and choosing how its lanes run."""

import dataclasses
import functools
import operator
import typing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxhybrid._api.call import Recording, as_args, flat_result, prepare_call, refuse_long_history, with_pytrees
from jaxhybrid._api.multi_result import MultiResult
from jaxhybrid._api.options import Options
from jaxhybrid._api.result import Result
from jaxhybrid._arrays import on_numpy
from jaxhybrid._arrays.sharding import everywhere, is_on_cpu, is_on_one_device, spans_processes
from jaxhybrid._batch.batch import Batch, Best
from jaxhybrid._batch.box import refuse_batch
from jaxhybrid._batch.groups import in_groups, only_for_derivatives
from jaxhybrid._batch.in_program import in_program
from jaxhybrid._batch.in_turn import in_turn
from jaxhybrid._batch.meshes import Spread, from_every_device, on_one_of, over_mesh, seen_inside, share_count, spread_of
from jaxhybrid._batch.plan import Schedule, for_searches, for_solves
from jaxhybrid._batch.room import Room, evaluation_bytes, lanes_that_fit, sizes_are_known
from jaxhybrid._batch.starts import (
    lanes_of_limits,
    one_lane_of,
    share_one_start,
    split_args,
    split_carried,
    split_starts,
)
from jaxhybrid._batch.threads import over_threads
from jaxhybrid._drivers import costs, eager
from jaxhybrid._drivers.clock import Clock, Timer, check_max_time
from jaxhybrid._drivers.loop import Inputs
from jaxhybrid._drivers.watch import Callback, check_callback
from jaxhybrid._sensitivity import hessian, kkt
from jaxhybrid._sensitivity.implicit import differentiable, with_derivatives, with_differentiable
from jaxhybrid._solver.protocol import Outcome
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.platforms import by_platform
from jaxhybrid._tracing.program import snapshot
from jaxhybrid._util.checks import refuse_beyond_memory
from jaxhybrid._util.transfers import on_device_of, on_host
from jaxhybrid._util.trees import is_traced, setting


class BatchOptions(Options, total=False):
    """The keywords of `multistart`."""

    args_axes: Any
    schedule: Schedule | None
    mesh: jax.sharding.Mesh | None
    keep_hess_inv: bool
    callback: Callback | None
    progress: bool
    history: Recording
    hess_inv0: Any
    max_time: float | None
    jit: bool | None


def run_batch(
    fun: Callable[..., Any], starts: Any, args: Any, keywords: BatchOptions, hopping: Callable[..., Any] | None = None
) -> MultiResult:
    """A lane is one solve, or a search for which `hopping(loop, inputs, context)` gives a `Hopper` and its `Hops`."""
    options: Any = dict(keywords)  # what is left of these belongs to each solve
    args_axes, schedule, mesh, jit = (options.pop(name, None) for name in ("args_axes", "schedule", "mesh", "jit"))
    callback, max_time, hess_inv0 = (options.pop(name, None) for name in ("callback", "max_time", "hess_inv0"))
    progress, history, keep_hess_inv = (options.pop(name, False) for name in ("progress", "history", "keep_hess_inv"))
    check_callback(callback)
    check_max_time(max_time)
    eager.check_jit(jit)
    if schedule not in (None, *typing.get_args(Schedule)):
        raise ValueError(f"`schedule` must be None or one of {typing.get_args(Schedule)}, not {schedule!r}.")
    if not isinstance(mesh, jax.sharding.Mesh | None):
        raise TypeError(f"`mesh` must be None or a mesh from `jax.make_mesh`, not {mesh!r}.")
    layout, leaves, lanes = split_starts(starts, options.get("fixed"))
    if lanes == 1:
        leaves, lanes = share_one_start(leaves, as_args(args), args_axes, lanes_of_limits(layout, options))
    one_args, batched = split_args(as_args(args), args_axes, lanes)
    layout, one_layout, carried = split_carried(layout, lanes)
    batched |= carried
    own = [*leaves, *batched.values()]
    # A callback or a bar keeps the lanes in one queue, unless the starts themselves say otherwise.
    spread = spread_of(mesh, leaves if callback or progress else own, (fun, one_args))
    if callback is not None and (schedule not in (None, "sequential") or spread is not None):
        raise ValueError("A `callback` needs the lanes in order: leave `schedule` and `mesh` at None.")
    if progress and spread is not None:
        raise ValueError("`progress` cannot be shown with a `mesh`, whose devices do not report until they finish.")

    one_x = list(map(one_lane_of, leaves))
    (fun, one_args), shared = seen_inside(spread, (fun, one_args))
    copies = lanes if keep_hess_inv or schedule == "vmap" else 1
    with on_one_of(spread):
        loop, inputs = prepare_call(
            fun,
            one_layout,
            one_x,
            one_args,
            options,
            hess_inv0=hess_inv0,
            history=history,
            copies=copies,
            others=own,
            starts=leaves,
        )
    refuse_long_history(loop, lanes)
    per_lane = tuple(id(param) in batched for param in inputs.params)
    inputs = inputs._replace(start=leaves, params=[(batched | shared).get(id(p), p) for p in inputs.params])
    own_limits = inputs.limits is not None and inputs.limits.differ_by_lane(layout)
    if own_limits:
        inputs = inputs._replace(limits=inputs.limits.for_each_lane(layout, lanes))

    refuse_batch(
        lanes // share_count(spread), layout.size * loop.objective.dtype.itemsize, f"A batch of {lanes:,} runs"
    )

    hopper = None
    if hopping is not None:
        hopper, hops = hopping(loop, inputs, on_one_of(spread))
        loop = hopper.loop
        inputs = inputs._replace(hops=hops)

    def planned(on_cpu: bool) -> Batch:
        share = -(-lanes // share_count(spread))
        room = Room(loop, inputs.solver, inputs.params, per_lane, share)
        plan = for_solves(loop, inputs.solver, room, share, "sequential" if callback else schedule, on_cpu)
        if hopper is not None:
            plan = for_searches(plan, room, share, schedule, shares_time=max_time is not None)
        return Batch(
            loop, per_lane, plan, keep_H=keep_hess_inv, callback=callback, hopper=hopper, own_limits=own_limits
        )

    if keep_hess_inv or schedule == "vmap":
        size = 2 * lanes * loop.stored_entries(inputs.solver) * loop.objective.dtype.itemsize
        remedy = "Leave `keep_hess_inv` and `schedule` unset, or use fewer pairs as `memory`."
        refuse_beyond_memory(size // share_count(spread), f"An H for each of {lanes:,} runs", remedy)

    found = _run(planned, inputs, spread, True if jit is None and schedule else jit, progress, max_time)
    lowest = with_pytrees(_layout_of_best(layout, *found), found[0])
    each = with_pytrees(layout, found[1])
    if not spans_processes(each):
        return MultiResult(lowest, each, _starts=leaves)
    scalars = dataclasses.replace(each, x=None, jac=None, hess_inv=None, aux=None, history=None)
    return MultiResult(everywhere(lowest), each, everywhere(scalars), leaves)


def _layout_of_best(layout: Layout, best: Result, runs: Result) -> Layout:
    """With the carried arrays of the first lane that ended as `best` did."""
    if not layout.arrays:
        return layout
    is_best = jnp.ones(runs.fun.shape, bool)
    for one, every in zip([best.fun, *best.x], [runs.fun, *runs.x], strict=True):
        agrees = (every == one[None]) | (jnp.isnan(every) & jnp.isnan(one[None]))
        is_best &= agrees.reshape(len(every), -1).all(axis=1)
    return layout.holding(jnp.asarray(array)[jnp.argmax(is_best)] for array in layout.arrays)


def _run(
    planned: Callable[[bool], Batch],
    inputs: Inputs,
    spread: Spread | None,
    jit: bool | None,
    progress: bool,
    max_time: Any,
) -> Any:
    """The best run and all runs, by the quickest way that these arrays allow. `planned(on_cpu)` gives the batch."""
    planned = functools.cache(planned)
    batch = planned(is_on_cpu(inputs))
    objective, compiled = batch.loop.objective, batch.loop.objective.compiled
    timer = None if max_time is None else Timer(max_time)
    clock = timer and Clock.of(timer, 1)
    # In a caller's program, or over a mesh, only the lowering knows the platform.
    if spread is not None:
        return compiled(_solve_on, planned(True), planned(False), spread)(inputs, clock)
    if is_traced(inputs) or objective.has_named_axes:
        return compiled(_solve, planned(True), planned(False), (), progress)(inputs, clock)
    if (jit := eager.choice(objective, inputs, jit, batch.loop.own_code)) is not True:
        with eager.unchecked():
            if (found := in_turn(batch, inputs, jit, progress, timer)) is not None:
                return on_device_of(inputs, _results_on_numpy(batch, inputs, *found))
    solves = batch.plan.width * (1 if inputs.hops is None else int(inputs.hops.count) + 2)
    may_last = costs.may_last(batch.loop, inputs, solves)
    if not _suits_threads(batch, inputs) or (batch.plan.takes_all_lanes and not may_last):
        return compiled(_solve, batch, batch, (), progress)(inputs, timer and Clock.of(timer, 1))
    timer = timer or (Timer(None) if may_last else None)
    runs, best = over_threads(batch, compiled(_prepare, batch)(inputs), progress, timer)
    return compiled(_finish, batch, ())(inputs, runs, best)


def _results_on_numpy(batch: Batch, inputs: Inputs, runs: Outcome, best: Best) -> tuple[Result, Result]:
    with on_numpy():
        solver = batch.loop.solver_of(inputs._replace(solver=on_host(inputs.solver)))
        return flat_result(batch.loop, solver, best.outcome), flat_result(batch.loop, solver, runs)


def _suits_threads(batch: Batch, inputs: Inputs) -> bool:
    """Threads leave the caller's transformations behind, and would let devices that share a lane get out of step."""
    objective = batch.loop.objective
    if batch.callback is not None or objective.needs_caller:
        return False
    if objective.has_opaque_aux:  # the threads gather their runs in NumPy
        return False
    return is_on_cpu(inputs) and is_on_one_device(inputs) and not setting("jax_disable_jit")


def _prepare(batch: Batch, inputs: Inputs) -> Inputs:
    axes = Inputs(0, None, None, limits=0 if batch.own_limits else None)  # type: ignore[arg-type]
    return jax.vmap(batch.loop.prepare, (axes,), axes)(inputs)


def _solve(
    on_cpu: Batch, elsewhere: Batch, axes: tuple[Any, ...], progress: bool, inputs: Inputs, clock: Clock | None
) -> tuple[Result, Result]:
    """The two batches differ at most in their plans."""
    if axes and inputs.hops is not None:  # a lane's random numbers do not depend on the device that it is given to
        inputs = inputs._replace(hops=inputs.hops._replace(lane=lax.axis_index(axes) * len(inputs.start[0])))
    ways = [functools.partial(in_program, batch, progress) for batch in (on_cpu, elsewhere)]
    solve = ways[0] if on_cpu.plan == elsewhere.plan else functools.partial(by_platform, *ways)
    return _finish(on_cpu, axes, inputs, *solve(_prepare(on_cpu, inputs), clock))


def _solve_on(
    on_cpu: Batch, elsewhere: Batch, spread: Spread, inputs: Inputs, clock: Clock | None
) -> tuple[Result, Result]:
    return over_mesh(on_cpu, spread, functools.partial(_solve, on_cpu, elsewhere, spread.axes, False), inputs, clock)


def _finish(batch: Batch, axes: tuple[Any, ...], inputs: Inputs, runs: Outcome, best: Best) -> tuple[Result, Result]:
    """`best` gets its own derivative rule, so that no failed lane enters its derivative.

    The devices along `axes` meet only here, to compare their best runs.
    """
    loop = batch.loop
    inputs = inputs._replace(params=snapshot(inputs.params))
    runs = _with_derivatives(batch, inputs, runs)

    own = jax.tree.map(lambda array: jnp.take(array, best.lane, axis=0), _own_data(batch, inputs))
    if axes:
        best, own = jax.tree.map(lambda leaf: from_every_device(leaf, axes), (best, own))
        best, own = jax.tree.map(operator.itemgetter(jnp.argmin(best.rank)), (best, own))
    solver = loop.solver_of(inputs)
    return flat_result(loop, solver, _of_lane(batch, inputs, own, best.outcome)), flat_result(loop, solver, runs)


def _own_data(batch: Batch, inputs: Inputs) -> tuple[dict[int, Any], Any]:
    """The parameters and the limits that have a row for each lane."""
    params = {i: param for i, param in enumerate(inputs.params) if batch.per_lane[i]}
    return params, inputs.limits if batch.own_limits else None


def _of_lane(batch: Batch, inputs: Inputs, own: tuple[dict[int, Any], Any], run: Outcome) -> Outcome:
    """A lane's run with its derivative rule, given its row of `_own_data`."""
    own_params, own_limits = own
    params = [own_params.get(i, param) for i, param in enumerate(inputs.params)]
    loop = batch.loop
    return with_derivatives(loop.objective, params, run, own_limits or inputs.limits, loop.inexact_derivatives)


def _with_derivatives(batch: Batch, inputs: Inputs, runs: Outcome) -> Outcome:
    """`runs`, with a derivative rule for each. It works on as many lanes at once as there is room for."""
    objective = batch.loop.objective
    lanes = runs.status.shape[0]
    most = lanes
    if sizes_are_known(objective, inputs.params, lanes):
        evaluation = evaluation_bytes(objective, inputs.params, batch.per_lane)
        size = objective.layout.size + (0 if objective.constraints is None else objective.constraints.form.size)
        is_formed = objective.constraints is not None and size <= kkt.FORM_UP_TO
        most = lanes_that_fit(
            (hessian.bytes_to_form if is_formed else hessian.bytes_to_solve)(size, objective.dtype, evaluation)
        )
    all_fit = most >= lanes

    def solutions(params: list[Any], runs: Outcome, limits: Any) -> tuple[Any, ...]:
        given = inputs._replace(params=params, limits=limits)

        def solution(lane: tuple[Any, Outcome]) -> tuple[Any, ...]:
            return differentiable(_of_lane(batch, given, *lane))

        each_lane = _own_data(batch, given), runs
        # The reverse mode would keep what every group has computed, unless told to compute it again.
        return jax.vmap(solution)(each_lane) if all_fit else in_groups(jax.checkpoint(solution), each_lane, most)

    arguments = inputs.params, runs._replace(H=None, history=None), inputs.limits
    if all_fit:
        return with_differentiable(runs, solutions(*arguments))
    # The groups would copy every run, even if no one differentiates.
    return with_differentiable(runs, only_for_derivatives(solutions, arguments, value=differentiable(runs)))
