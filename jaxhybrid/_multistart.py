"""`multistart`: one objective, solved from many starts or for many data sets."""

import dataclasses
import functools
import operator
import typing
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import lax

from jaxhybrid import _door, _implicit, _schedules, _spread, _watch
from jaxhybrid._algebra import is_traced
from jaxhybrid._loop import Inputs, Outcome
from jaxhybrid._minima import Basin, distinct
from jaxhybrid._options import Options, refuse_beyond_memory
from jaxhybrid._part import require
from jaxhybrid._result import Result
from jaxhybrid._schedules import Batch, Best, Schedule
from jaxhybrid._starts import split_args, split_starts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class MultiResult:
    """The run with the lowest finite value, and all runs along a leading axis."""

    best: Result
    runs: Result

    def minima(self, xtol: float = 1e-3) -> list[Basin]:
        """The distinct minima of the successful runs, lowest first, each with the runs that reached it.

        Two runs found the same minimum if each unknown agrees to xtol · (1 + its size).
        """
        require("xtol", xtol, lambda v: v >= 0, "a number that is not negative")
        return distinct(self.runs, xtol)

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
    callback: _watch.Callback | None = None,
    progress: bool = False,
    history: _door.Recording = False,
    hess_inv0: Any = None,
    **options: Unpack[Options],
) -> MultiResult:
    """Minimise `fun(x, *args)` from each of `starts`. Keywords not listed here are those of `minimize`.

    Called outside `jit` on a CPU it uses every core, and Ctrl-C stops it.

    Args:
        starts: An array or a pytree whose leading axis is the batch; or a `Box` to draw them from.
        args_axes: Which of `args` differ from lane to lane, as `in_axes` of `jax.vmap`. None shares them all.
        schedule: "sequential" (one lane after another), "pool" (several at once, refilled as they finish)
            or "vmap" (all at once). None chooses by backend, size and batch.
        mesh: Spread the lanes over these devices. The default is the mesh that `starts` is sharded over, if any.
        keep_hess_inv: Keep `hess_inv` for every run, not only for the best.
        callback: As in `minimize`. The lanes then run in order, and a true value stops only its own lane.
        progress: Show a bar that counts finished runs, with the best f and its ‖g‖.
    """
    _watch.check(callback)
    if schedule not in (None, *typing.get_args(Schedule)):
        raise ValueError(f"`schedule` must be None or one of {typing.get_args(Schedule)}, not {schedule!r}.")
    if not isinstance(mesh, jax.sharding.Mesh | None):
        raise TypeError(f"`mesh` must be None or a mesh from `jax.make_mesh`, not {mesh!r}.")
    layout, leaves, lanes = split_starts(starts)
    mesh = _mesh_of(leaves) if mesh is None else mesh
    if callback is not None and (schedule not in (None, "sequential") or mesh is not None):
        raise ValueError("A `callback` needs the lanes in order: leave `schedule` and `mesh` at None.")
    if progress and mesh is not None:
        raise ValueError("`progress` cannot be shown with a `mesh`, whose devices do not report until they finish.")

    one_x = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in zip(layout.shapes, layout.dtypes, strict=True)]
    one_args, batched = split_args(_door.as_args(args), args_axes, lanes)
    with _spread.on_one_of(mesh):
        loop, inputs = _door.enter(
            fun, layout, one_x, one_args, options, hess_inv0=hess_inv0, history=history, lanes=lanes
        )
    own = tuple(id(param) in batched for param in inputs.params)
    inputs = inputs._replace(start=leaves, params=[batched.get(id(param), param) for param in inputs.params])

    chosen, width = _schedules.choose(loop, inputs.method, lanes)
    batch = Batch(loop, own, "sequential" if callback else schedule or chosen, width, keep_hess_inv, callback)
    if keep_hess_inv or batch.schedule == "vmap":
        size = 2 * lanes * loop.stored_entries(inputs.method) * loop.objective.dtype.itemsize
        remedy = "Leave `keep_hess_inv` and `schedule` unset, or use fewer pairs as `memory`."
        refuse_beyond_memory(size // (mesh.size if mesh else 1), f"An H for each of {lanes:,} runs", remedy)

    compiled = loop.objective.compiled
    if mesh is not None:
        found = compiled(_solve_on, batch, mesh)(inputs)
    elif callback is None and batch.schedule != "vmap" and not is_traced(inputs):
        runs, best = _spread.over_threads(batch, compiled(_prepare, batch)(inputs), progress)
        found = compiled(_finish, batch, ())(inputs, runs, best)
    else:
        found = compiled(_solve, batch, (), progress)(inputs)
    return MultiResult(*(_door.leave(layout, result) for result in found))


def _mesh_of(leaves: list[Any]) -> Any:
    shardings = [getattr(leaf, "sharding", None) for leaf in leaves if not isinstance(leaf, jax.core.Tracer)]
    meshes = [s.mesh for s in shardings if isinstance(s, jax.NamedSharding)]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in leaves]
    return next((mesh for mesh in meshes if mesh.size > 1 and not mesh.manual_axes), None)


def _prepare(batch: Batch, inputs: Inputs) -> Inputs:
    axes = Inputs(0, None, None, None)  # type: ignore[arg-type]
    return jax.vmap(batch.loop.prepare, (axes,), axes)(inputs)


def _solve(batch: Batch, axes: tuple[Any, ...], progress: bool, inputs: Inputs) -> tuple[Result, Result]:
    return _finish(batch, axes, inputs, *_spread.in_program(batch, _prepare(batch, inputs), progress))


def _solve_on(batch: Batch, mesh: jax.sharding.Mesh, inputs: Inputs) -> tuple[Result, Result]:
    return _spread.over_mesh(batch, mesh, functools.partial(_solve, batch, mesh.axis_names, False), inputs)


def _finish(batch: Batch, axes: tuple[Any, ...], inputs: Inputs, runs: Outcome, best: Best) -> tuple[Result, Result]:
    """`best` gets its own derivative rule, so that no failed lane enters its derivative.

    The devices along `axes` meet only here, to compare their best runs.
    """
    objective, params = batch.loop.objective, inputs.params
    in_axes = [0 if own else None for own in batch.own]
    runs = jax.vmap(lambda params, run: _implicit.attach(objective, params, run), (in_axes, 0))(params, runs)

    own = {i: jnp.take(params[i], best.lane, axis=0) for i in range(len(params)) if batch.own[i]}
    if axes:
        best, own = lax.all_gather((best, own), axes)
        best, own = jax.tree.map(operator.itemgetter(jnp.argmin(best.rank)), (best, own))
    outcome = _implicit.attach(objective, [own.get(i, param) for i, param in enumerate(params)], best.outcome)
    return _door.unflatten(batch.loop, inputs.method, outcome), _door.unflatten(batch.loop, inputs.method, runs)
