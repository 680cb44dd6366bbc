"""A small eager batch: its lanes one after another on NumPy, for as long as that is sooner than compiling."""

import collections
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxhybrid._arrays import norm, on_numpy
from jaxhybrid._batch.batch import Batch, Best
from jaxhybrid._batch.hopping import Chain
from jaxhybrid._batch.room import cores
from jaxhybrid._drivers import costs
from jaxhybrid._drivers.bar import Bar
from jaxhybrid._drivers.clock import Timer
from jaxhybrid._drivers.eager import Run
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._drivers.watch import Watcher
from jaxhybrid._solver.protocol import Outcome, on_bounds
from jaxhybrid._tracing.cache import types_of
from jaxhybrid._util.transfers import on_device_of, on_host

# What a lane is taken to need before any has run. Few need less.
_FEWEST_PASSES = 15
# Compiling a batch takes this many times as long as compiling one run.
_DEARER = 1.2

Solve = Callable[[Inputs], Outcome]


def in_turn(batch: Batch, inputs: Inputs, jit: bool | None, progress: bool, timer: Timer | None) -> Any:
    """The runs and the best, in NumPy. None as soon as the whole batch promises to be done sooner by compiling it."""
    loop, lanes = batch.loop, len(inputs.start[0])
    # With a callback the lanes must take turns in any case, and each moves into the compiled loop by itself.
    forecast = _Forecast(batch, inputs) if jit is None and batch.callback is None else None
    if forecast is not None and forecast.favours_compiling(lanes):
        return None
    shared = on_device_of(
        inputs, [None if is_own else p for p, is_own in zip(inputs.params, batch.per_lane, strict=True)]
    )
    params = [own if is_own else p for own, p, is_own in zip(inputs.params, shared, batch.per_lane, strict=True)]
    inputs = batch.with_own(inputs._replace(params=params), on_host)
    bar, watcher = Bar("run", lanes) if progress else None, batch.callback and Watcher(loop, batch.callback, False)
    outcomes, best = [], None

    def inputs_of(lane: int) -> Inputs:
        hops = inputs.hops and inputs.hops._replace(lane=np.int32(lane))
        return batch.with_own(inputs, lambda array: array[lane])._replace(hops=hops)

    def solve(inputs: Inputs) -> Outcome:
        return on_host(Run(loop, inputs, jit).finish(Loop.end, watcher, timer))

    each_lane = map(inputs_of, range(lanes))
    try:
        for lane, ended in enumerate((_searches if batch.hopper else _solves)(batch, each_lane, solve, timer)):
            outcomes.append(batch.kept(ended))
            with on_numpy():
                found = Best(np.int32(lane), ended)
                best = found if best is None else best.or_better(found)
                gnorm = norm(best.outcome.g)
            if bar is not None:
                bar.show(lane + 1, best.outcome.fun, gnorm)
            if forecast is not None and forecast.after(int(ended.nfev)).favours_compiling(lanes - lane - 1, timer):
                return None
    finally:
        if bar is not None:
            bar.close()
    runs = jax.tree.map(lambda *rows: np.stack(rows), *outcomes)
    if len(outcomes) < lanes:
        waiting = batch.with_own(inputs, lambda array: array[len(outcomes) :])
        rest = batch.kept(_unbegun(batch, waiting))
        runs = jax.tree.map(lambda *parts: np.concatenate(parts), runs, rest)
    return runs, best


def _is_late(timer: Timer | None) -> bool:
    return timer is not None and timer.left <= 0


def _solves(batch: Batch, lanes: Iterator[Inputs], solve: Solve, timer: Timer | None) -> Iterator[Outcome]:
    """The outcomes of the lanes that begin in time. The first always does, so that there is a best run."""
    for inputs in lanes:
        yield solve(inputs)
        if _is_late(timer):
            return


def _searches(batch: Batch, lanes: Iterator[Inputs], solve: Solve, timer: Timer | None) -> Iterator[Outcome]:
    """The same for searches. Under a time limit, each of a group makes a round before any makes its next."""
    assert batch.hopper is not None
    while group := list(itertools.islice(lanes, batch.plan.width if timer else 1)):
        turns = collections.deque(enumerate(batch.hopper.from_python(inputs, solve) for inputs in group))
        chains: dict[int, Chain] = {}
        while turns and not (chains and _is_late(timer)):
            i, search = turns.popleft()
            chains[i] = next(search)
            if not chains[i].done:
                turns.append((i, search))
        with on_numpy():
            outcomes = [chain.outcome for chain in chains.values()]
        yield from outcomes
        if _is_late(timer):
            return


def _unbegun(batch: Batch, inputs: Inputs) -> Outcome:
    """The outcomes of lanes whose turn never came, all at once: they differ only in their starts and their limits."""
    loop = batch.loop
    layout = loop.objective.layout
    lanes = len(inputs.start[0])
    first = on_host(batch.with_own(inputs, lambda array: array[0])._replace(params=[], hops=None))
    with on_numpy():
        one = loop.prepare(first)
        runs = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (lanes, *np.shape(leaf))), loop.unbegun(one))
        x = layout.ravel(inputs.start, loop.objective.dtype, lanes)
        limits = inputs.limits.rounded(layout).flat(layout, x.dtype, lanes) if batch.own_limits else one.limits
    if limits is None:
        return runs._replace(x=x)
    x = np.clip(x, *limits)
    return runs._replace(x=x, on_bounds=on_bounds(x, *limits))


class _Forecast:
    """What the rest of a batch would cost on NumPy, going by its lanes so far."""

    def __init__(self, batch: Batch, inputs: Inputs) -> None:
        loop, key = batch.loop, (_Forecast, batch, types_of(inputs))
        self.account = loop.objective.remembered(key, lambda: costs.Account(_DEARER * costs.of_compiling(loop, inputs)))
        # The compiled batch would also share the evaluations among the cores.
        self.pass_cost = costs.of_pass(loop, inputs) + costs.of_evaluation(loop.objective) * (cores() > 1) / 2
        self.lanes = self.passes = 0

    def after(self, passes: int) -> "_Forecast":
        self.lanes, self.passes = self.lanes + 1, self.passes + passes
        self.account.spent += costs.RUN + passes * self.pass_cost
        return self

    def favours_compiling(self, lanes_left: int, timer: Timer | None = None) -> bool:
        account = self.account
        each = costs.RUN + self.pass_cost * (self.passes / self.lanes if self.lanes else _FEWEST_PASSES)
        # Between calls the account decides. Within one, what has been spent is gone either way.
        too_dear = lanes_left * each > account.price if self.lanes else account.affords(each) < lanes_left
        if not too_dear or (timer is not None and not account.fits_into(timer.left)):
            return False
        account.settle()
        return True
