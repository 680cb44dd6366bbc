"""`multistart`: one objective, solved from many starts or for many data sets."""

from collections.abc import Callable
from typing import Any, Unpack

import jax

from jaxhybrid._api.batch_call import BatchOptions, run_batch
from jaxhybrid._api.call import Recording
from jaxhybrid._api.multi_result import MultiResult
from jaxhybrid._api.options import Options
from jaxhybrid._batch.plan import Schedule
from jaxhybrid._drivers.watch import Callback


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
    max_time: float | None = None,
    jit: bool | None = None,
    **options: Unpack[Options],
) -> MultiResult:
    """Minimise `fun(x, *args)` from each of `starts`. Keywords not listed here are those of `minimize`.

    A lane is one run of the batch. Called outside `jit` on a CPU it uses every core, and Ctrl-C stops it.
    An array in `lower`, `upper` or `fixed` that has one more axis than its leaf has a row for each lane.

    Args:
        starts: An array or a pytree whose leading axis is the batch; or a `Box` to draw them from.
            A leading axis of 1 is one start for every data set that `args_axes` marks, or every row of bounds.
        args_axes: Which of `args` differ from lane to lane, as `in_axes` of `jax.vmap`. None shares them all.
        schedule: "sequential" (one lane after another), "pool" (several at once, refilled as they finish),
            "wide" (an accelerator's pool, on any device) or "vmap" (all at once).
            None chooses by device, size and batch.
        mesh: Spread the lanes over these devices. The default is the mesh that `starts`, or the lanes' own `args`, are
            sharded over. Data that all lanes share stays sharded, if it leaves an axis of the mesh to the lanes.
        keep_hess_inv: Keep `hess_inv` for every run, not only for the best.
        callback: As in `minimize`. The lanes then run in order, and a true value stops only its own lane.
        progress: Show a bar that counts finished runs, with the best f and its ‖g‖.
        max_time: The most seconds for the whole batch. Unfinished runs end with `Status.MAXTIME`. One that has not
            begun stays at its start, with `nfev` 0 and `fun` inf.
        jit: As in `minimize`. With None, a `schedule` or a mesh asks for the compiled batch.
    """
    keywords = BatchOptions(
        args_axes=args_axes,
        schedule=schedule,
        mesh=mesh,
        keep_hess_inv=keep_hess_inv,
        callback=callback,
        progress=progress,
        history=history,
        hess_inv0=hess_inv0,
        max_time=max_time,
        jit=jit,
        **options,
    )
    return run_batch(fun, starts, args, keywords)
