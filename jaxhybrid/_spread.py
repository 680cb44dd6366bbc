"""Spreading a batch over CPU cores, with threads, or over devices, with `shard_map`."""

import concurrent.futures
import contextlib
import os
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhybrid._algebra import norm
from jaxhybrid._loop import Inputs, Outcome
from jaxhybrid._schedules import Batch, Best
from jaxhybrid._watch import Bar, next_stretch

_MOST_ENTRIES_PER_CHUNK = 2**18
_UPDATES_OF_A_BAR = 20


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def over_threads(batch: Batch, inputs: Inputs, progress: bool) -> tuple[Outcome, Best]:
    """From Python: each thread takes chunks of about a tenth of a second, so that Ctrl-C is answered promptly."""
    lanes, n = inputs.start.shape
    threads = min(cores(), lanes) if jax.default_backend() == "cpu" else 1
    room = min(-(-lanes // threads), max(_MOST_ENTRIES_PER_CHUNK // (n + 4 * batch.loop.rows + 1), batch.width))
    # A pool that is not refilled several times over is no better than `vmap`.
    least = min(room, 4 * batch.width if batch.schedule == "pool" else 1)
    leaves, treedef = jax.tree.flatten(inputs)
    types = tuple((leaf.shape, leaf.dtype, leaf.weak_type, leaf.sharding) for leaf in leaves)
    chunk = batch.loop.objective.remembered(_Chunk, batch, room, treedef, types)
    runs = jax.tree.map(lambda a: np.empty((lanes, *a.shape[1:]), a.dtype), chunk.run.out_info[0])
    x64, bar = jnp.result_type(float) == jnp.float64, Bar("run", lanes) if progress else None
    lock, cancelled = threading.Lock(), threading.Event()
    taken = finished = 0
    leader: Any = (np.inf, -1, None)

    def work() -> None:
        nonlocal taken, finished, leader
        while not cancelled.is_set():
            with lock:
                share = max(least, (lanes - taken) // threads, min(chunk.pace, room) // 8)
                first, count = taken, min(max(chunk.pace, least), room, share, lanes - taken)
                taken += count
            if count == 0:
                return
            began = time.perf_counter()
            with jax.enable_x64(x64):  # a setting of the caller's thread
                rows, best, rank = chunk.run(inputs, np.int32(first), np.int32(count))
            for all_, part in zip(jax.tree.leaves(runs), jax.tree.leaves(rows), strict=True):
                all_[first : first + count] = np.asarray(part)[:count]
            chunk.pace = next_stretch(count, time.perf_counter() - began)
            with lock:
                finished += count
                leader = min(leader, (float(rank), first, best), key=lambda entry: entry[:2])
                if bar is not None:
                    bar.show(finished, leader[2].outcome.fun, np.linalg.norm(np.asarray(leader[2].outcome.g)))

    pool = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        for worker in concurrent.futures.as_completed([pool.submit(work) for _ in range(threads)]):
            worker.result()
    finally:
        cancelled.set()
        pool.shutdown(wait=False)
        if bar is not None:
            bar.close()
    return runs, leader[2]


class _Chunk:
    """The program for up to `room` lanes, compiled before the threads start; and how many lanes fill a stretch."""

    def __init__(self, batch: Batch, room: int, treedef: Any, types: tuple[Any, ...]) -> None:
        def run(inputs: Inputs, first: Array, count: Array) -> tuple[Outcome, Best, Array]:
            runs, best = batch.run(inputs, first, count, room)
            return runs, best, best.rank

        leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak, sharding=at) for shape, dtype, weak, at in types]
        self.run = jax.jit(run).lower(treedef.unflatten(leaves), np.int32(0), np.int32(0)).compile()
        self.pace = 1


def in_program(batch: Batch, inputs: Inputs, progress: bool) -> tuple[Outcome, Best]:
    """Inside one compiled program; in parts, if a bar is to be updated between them."""
    lanes = len(inputs.start)
    if not progress:
        return batch.run(inputs, 0, lanes, lanes)
    room, bar = -(-lanes // _UPDATES_OF_A_BAR), Bar("run", lanes)

    def part(best: Best, first: Array) -> tuple[Best, Outcome]:
        count = jnp.minimum(room, lanes - first)
        runs, found = batch.run(inputs, first, count, room)
        best = best.or_better(found)
        show = lambda done, fun, gnorm: bar.show(done, fun, gnorm, last=done == lanes)  # noqa: E731
        jax.debug.callback(show, first + count, best.outcome.fun, norm(best.outcome.g))
        return best, runs

    best, runs = lax.scan(part, batch.blanks(inputs, 0)[1], jnp.arange(0, lanes, room, dtype=jnp.int32))
    return jax.tree.map(lambda a: a.reshape(len(a) * room, *a.shape[2:])[:lanes], runs), best


def on_one_of(mesh: jax.sharding.Mesh | None) -> Any:
    """The context of `shard_map`'s body. A program traced outside it cannot run inside it."""
    if mesh is None:
        return contextlib.nullcontext()
    manual = dict.fromkeys(mesh.axis_names, jax.sharding.AxisType.Manual)
    return jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update_axis_types(manual))


def over_mesh(batch: Batch, mesh: jax.sharding.Mesh, solve: Callable[[Inputs], Any], inputs: Inputs) -> Any:
    """`solve` on each device's share of the lanes. It returns what all devices agree on, and its own runs."""
    lanes, split, whole = len(inputs.start[0]), jax.P(mesh.axis_names), jax.P()
    extra = -lanes % mesh.size

    def placed(spec: jax.P, tree: Any) -> Any:
        """Only explicit axes need to be told; the compiler sees to the others."""
        explicit = jax.NamedSharding(mesh.abstract_mesh, jax.P(mesh.explicit_axes) if spec else whole)
        return jax.reshard(tree, explicit) if mesh.explicit_axes else tree

    def shared_out(spec: jax.P, tree: Any) -> Any:
        if spec and extra:  # the last lane is run again as padding
            tree = jax.tree.map(lambda a: jnp.concatenate([a, *[a[-1:]] * extra]), placed(whole, tree))
        return placed(spec, tree)

    specs = Inputs(split, [split if own else whole for own in batch.own], whole, whole)  # type: ignore[arg-type]
    on_devices = jax.shard_map(solve, mesh=mesh, in_specs=(specs,), out_specs=(whole, split), check_vma=False)
    best, runs = on_devices(jax.tree.map(shared_out, specs, inputs))
    return best, jax.tree.map(lambda a: a[:lanes], placed(whole, runs)) if extra else runs
