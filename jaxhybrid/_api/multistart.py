"""`multistart`: one objective, solved from many starts or for many data sets."""

import dataclasses
import functools
import operator
import typing
from collections.abc import Callable
from typing import Any, Literal, Unpack

import jax
import jax.numpy as jnp
from jax import lax

from jaxhybrid._api.call import Recording, as_args, flat_result, prepare_call, with_pytrees
from jaxhybrid._api.options import Options
from jaxhybrid._api.result import Result
from jaxhybrid._batch.in_program import in_program
from jaxhybrid._batch.meshes import mesh_of, on_one_of, over_mesh
from jaxhybrid._batch.minima import XTOL, Basin, distinct
from jaxhybrid._batch.schedules import Batch, Best, Schedule, choose_schedule
from jaxhybrid._batch.starts import one_lane_of, share_one_start, split_args, split_starts
from jaxhybrid._batch.threads import over_threads
from jaxhybrid._drivers.implicit import with_derivatives
from jaxhybrid._drivers.loop import Inputs, Outcome
from jaxhybrid._drivers.watch import Callback, check_callback
from jaxhybrid._formats.records import stored
from jaxhybrid._tracing.sharding import is_on_cpu
from jaxhybrid._util.checks import refuse_beyond_memory
from jaxhybrid._util.trees import is_traced, setting


@stored
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class MultiResult:
    """The run with the lowest finite value, and all runs along a leading axis."""

    best: Result
    runs: Result

    def minima(self, xtol: float = XTOL, *, by: Literal["x", "value"] = "x", atol: float | None = None) -> list[Basin]:
        """The distinct minima of the successful runs, lowest first, each with the runs that reached it.

        Args:
            xtol: By "x", two runs found the same minimum if each unknown agrees to xtol · (1 + its size).
            by: "value" compares f instead of x, which merges the symmetric copies of a minimum.
            atol: By "value", the most by which f may differ within one minimum. None allows for rounding.
        """
        return distinct(self.runs, by, xtol, atol)

    def __repr__(self) -> str:
        return f"best\n{self.best}\nall\n{self.runs}"


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    schedule: Schedule | None = None,
    mesh: jax.sharding.Mesh | None = None,
    keep_hess_inv: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
    history: Recording = False,
    hess_inv0: Any = None,
    **options: Unpack[Options],
) -> MultiResult:
    """Minimise `fun(x, *args)` from each of `starts`. Keywords not listed here are those of `minimize`.

    A lane is one run of the batch. Called outside `jit` on a CPU it uses every core, and Ctrl-C stops it.

    Args:
        starts: An array or a pytree whose leading axis is the batch; or a `Box` to draw them from.
            A leading axis of 1 is one start for every data set that `args_axes` marks.
        args_axes: Which of `args` differ from lane to lane, as `in_axes` of `jax.vmap`. None shares them all.
        schedule: "sequential" (one lane after another), "pool" (several at once, refilled as they finish)
            or "vmap" (all at once). None chooses by device, size and batch.
        mesh: Spread the lanes over these devices. The default is the mesh that `starts` is sharded over, if any.
        keep_hess_inv: Keep `hess_inv` for every run, not only for the best.
        callback: As in `minimize`. The lanes then run in order, and a true value stops only its own lane.
        progress: Show a bar that counts finished runs, with the best f and its ‖g‖.
    """
    check_callback(callback)
    if schedule not in (None, *typing.get_args(Schedule)):
        raise ValueError(f"`schedule` must be None or one of {typing.get_args(Schedule)}, not {schedule!r}.")
    if not isinstance(mesh, jax.sharding.Mesh | None):
        raise TypeError(f"`mesh` must be None or a mesh from `jax.make_mesh`, not {mesh!r}.")
    layout, leaves, lanes = split_starts(starts)
    if lanes == 1:
        leaves, lanes = share_one_start(leaves, as_args(args), args_axes)
    mesh = mesh_of(leaves) if mesh is None else mesh
    if callback is not None and (schedule not in (None, "sequential") or mesh is not None):
        raise ValueError("A `callback` needs the lanes in order: leave `schedule` and `mesh` at None.")
    if progress and mesh is not None:
        raise ValueError("`progress` cannot be shown with a `mesh`, whose devices do not report until they finish.")

    one_x = list(map(one_lane_of, leaves))
    one_args, batched = split_args(as_args(args), args_axes, lanes)
    spread = leaves, list(batched.values())
    with on_one_of(mesh):
        loop, inputs = prepare_call(
            fun, layout, one_x, one_args, options, hess_inv0=hess_inv0, history=history, lanes=lanes, others=spread
        )
    per_lane = tuple(id(param) in batched for param in inputs.params)
    inputs = inputs._replace(start=leaves, params=[batched.get(id(param), param) for param in inputs.params])

    on_cpu = is_on_cpu(inputs)
    chosen, width = choose_schedule(loop, inputs.method, lanes, on_cpu)
    batch = Batch(loop, per_lane, "sequential" if callback else schedule or chosen, width, keep_hess_inv, callback)
    if keep_hess_inv or batch.schedule == "vmap":
        size = 2 * lanes * loop.stored_entries(inputs.method) * loop.objective.dtype.itemsize
        remedy = "Leave `keep_hess_inv` and `schedule` unset, or use fewer pairs as `memory`."
        refuse_beyond_memory(size // (mesh.size if mesh else 1), f"An H for each of {lanes:,} runs", remedy)

    compiled, eager = loop.objective.compiled, not (is_traced(inputs) or setting("jax_disable_jit"))
    if mesh is not None:
        found = compiled(_solve_on, batch, mesh)(inputs)
    elif eager and on_cpu and callback is None and batch.schedule != "vmap":
        runs, best = over_threads(batch, compiled(_prepare, batch)(inputs), progress)
        found = compiled(_finish, batch, ())(inputs, runs, best)
    else:
        found = compiled(_solve, batch, (), progress)(inputs)
    return MultiResult(*(with_pytrees(layout, result) for result in found))


def _prepare(batch: Batch, inputs: Inputs) -> Inputs:
    axes = Inputs(0, None, None, None)  # type: ignore[arg-type]
    return jax.vmap(batch.loop.prepare, (axes,), axes)(inputs)


def _solve(batch: Batch, axes: tuple[Any, ...], progress: bool, inputs: Inputs) -> tuple[Result, Result]:
    return _finish(batch, axes, inputs, *in_program(batch, _prepare(batch, inputs), progress))


def _solve_on(batch: Batch, mesh: jax.sharding.Mesh, inputs: Inputs) -> tuple[Result, Result]:
    return over_mesh(batch, mesh, functools.partial(_solve, batch, mesh.axis_names, False), inputs)


def _finish(batch: Batch, axes: tuple[Any, ...], inputs: Inputs, runs: Outcome, best: Best) -> tuple[Result, Result]:
    """`best` gets its own derivative rule, so that no failed lane enters its derivative.

    The devices along `axes` meet only here, to compare their best runs.
    """
    objective, params = batch.loop.objective, inputs.params
    in_axes = [0 if per_lane else None for per_lane in batch.per_lane]
    runs = jax.vmap(lambda params, run: with_derivatives(objective, params, run, inputs.limits), (in_axes, 0))(
        params, runs
    )

    data = {i: jnp.take(params[i], best.lane, axis=0) for i in range(len(params)) if batch.per_lane[i]}
    if axes:
        best, data = lax.all_gather((best, data), axes)
        best, data = jax.tree.map(operator.itemgetter(jnp.argmin(best.rank)), (best, data))
    outcome = with_derivatives(
        objective, [data.get(i, param) for i, param in enumerate(params)], best.outcome, inputs.limits
    )
    return flat_result(batch.loop, inputs.method, outcome), flat_result(batch.loop, inputs.method, runs)
