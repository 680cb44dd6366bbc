"""Spreading a batch over CPU cores, with threads."""

import concurrent.futures
import threading
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._batch import schedules
from jaxhybrid._batch.batch import Batch, Best
from jaxhybrid._batch.room import cores
from jaxhybrid._drivers.bar import Bar
from jaxhybrid._drivers.clock import Clock, Timer, next_stretch
from jaxhybrid._drivers.loop import Inputs
from jaxhybrid._solver.protocol import Outcome

_MOST_ENTRIES_PER_CHUNK = 2**18


def over_threads(batch: Batch, inputs: Inputs, progress: bool, timer: Timer | None) -> tuple[Outcome, Best]:
    """From Python: each thread takes chunks of about a tenth of a second, so that Ctrl-C is answered promptly.

    A single lane may take far longer. Only with a `timer` can it be ended.
    """
    lanes, n = inputs.start.shape
    threads = min(cores(), lanes)
    plan = batch.plan
    capacity = min(-(-lanes // threads), max(_MOST_ENTRIES_PER_CHUNK // (n + 4 * batch.loop.rows + 1), plan.width))
    # A pool that is not refilled several times over is no better than `vmap`.
    least = min(capacity, 4 * plan.width if plan.schedule == "pool" else plan.width)
    if plan.takes_all_lanes:
        threads, capacity, least = 1, lanes, lanes
    leaves, treedef = jax.tree.flatten(inputs)
    types = tuple(
        (leaf.shape, leaf.dtype, jax.typeof(leaf).weak_type, leaf.sharding if leaf.committed else None)
        for leaf in leaves
    )
    chunk = batch.loop.objective.remembered(
        (batch, capacity, treedef, types, timer is None), lambda: _Chunk(batch, capacity, treedef, types, timer)
    )
    if timer is not None:
        timer.start()
    runs = jax.tree.map(lambda a: np.empty((lanes, *a.shape[1:]), a.dtype), chunk.run.out_info[0])
    x64, bar = jnp.result_type(float) == jnp.float64, Bar("run", lanes) if progress else None
    lock, cancelled = threading.Lock(), threading.Event()
    taken = finished = 0
    leader: Any = (np.inf, -1, None)

    def work() -> None:
        nonlocal taken, finished, leader
        while not cancelled.is_set():
            with lock:
                # Chunks shrink so that the threads end together, but stay long beside the millisecond that each costs.
                share = max(least, (lanes - taken) // threads, chunk.pace // 6)
                first, count = taken, min(max(chunk.pace, least), capacity, share, lanes - taken)
                taken += count
            if count == 0:
                return
            began = time.perf_counter()
            # The first lane is evaluated however late it is, so that there is a best run.
            clock = timer and Clock.of(timer, int(first == 0 or timer.left > 0))
            with jax.enable_x64(x64):  # a setting of the caller's thread
                rows, best, rank = chunk.run(inputs, np.int32(first), np.int32(count), clock)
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
    except BaseException:
        if timer is not None:
            timer.abandon()
        raise
    finally:
        cancelled.set()
        pool.shutdown(wait=False)
        if bar is not None:
            bar.close()
    return runs, leader[2]


class _Chunk:
    """The program for up to `capacity` lanes, compiled before the threads start; and how many lanes fill a stretch."""

    def __init__(self, batch: Batch, capacity: int, treedef: Any, types: tuple[Any, ...], timer: Timer | None) -> None:
        def run(inputs: Inputs, first: Array, count: Array, clock: Clock | None) -> tuple[Outcome, Best, Array]:
            runs, best, _ = schedules.run(batch, inputs, first, count, capacity, clock)
            return runs, best, best.rank

        leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak, sharding=at) for shape, dtype, weak, at in types]
        clock = timer and Clock.of(timer, 0)
        self.run = jax.jit(run).lower(treedef.unflatten(leaves), np.int32(0), np.int32(0), clock).compile()
        self.pace = 1
