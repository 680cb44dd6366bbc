"""Batches whose lanes advance together, as on every accelerator: their time, and what a pass costs by count."""

import collections
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import Array

import jaxhybrid as jh
from benchmarks import figures, peers
from benchmarks.figures import Figures, Table
from benchmarks.objectives import rosenbrock, starts
from benchmarks.speed import compiled_job, race
from jaxhybrid._arrays import lockstep

EVALUATIONS, LANES, GTOL = 60, 1024, 1e-5
SIZES = ((1024, 20), (32, 200))  # lanes and unknowns
PEER = "optimistix BFGS under `vmap`"


def _ways(n: int) -> dict[str, Callable[[Array], Array]]:
    fun = rosenbrock(n)

    def scheduled(**options: Any) -> Callable[[Array], Array]:
        return lambda x0: jh.multistart(fun, x0, schedule="vmap", maxfev=EVALUATIONS, **options).runs.x

    return {
        PEER: jax.vmap(lambda x0: peers.COMPILED["optimistix BFGS"](fun, x0, 0.0, EVALUATIONS)[0]),
        '`schedule="vmap"`': scheduled(),
        '`schedule="vmap"`, with a `gtol`': scheduled(gtol=0.0),
        "`vmap(minimize)`": jax.vmap(lambda x0: jh.minimize(fun, x0, maxfev=EVALUATIONS).x),
    }


def times() -> Table:
    columns = [
        race({name: compiled_job(way, starts(lanes, n)) for name, way in _ways(n).items()}, 9)[0] for lanes, n in SIZES
    ]
    header = [f"{EVALUATIONS} evaluations"]
    for lanes, n in SIZES:
        header += [f"{lanes:,} lanes of n = {n}: ms", "Times faster"]

    def row(name: str) -> list[str]:
        return [name, *(cell for s in columns for cell in (f"{1e3 * s[name]:.0f}", f"{s[PEER] / s[name]:.1f}"))]

    return figures.table(header, map(row, columns[0]))


def to_solution() -> Table:
    """The peer gets just the steps that solve 99% of the lanes. Ours has its defaults, and solves them all."""

    def row(n: int) -> list[Any]:
        fun, x0, solve = rosenbrock(n), starts(LANES, n), peers.COMPILED["optimistix BFGS"]
        needed = jax.jit(jax.vmap(lambda x0: solve(fun, x0, GTOL, 5000)[2]))(x0)
        steps = int(np.quantile(np.asarray(needed), 0.99, method="higher"))
        ways = {
            "ours": lambda x0: jh.multistart(fun, x0, schedule="vmap").runs.x,
            "peer": jax.vmap(lambda x0: solve(fun, x0, GTOL, steps)[0]),
        }
        seconds, points = race({name: compiled_job(way, x0) for name, way in ways.items()}, 9)
        solved = (np.mean(np.linalg.norm(jax.vmap(jax.grad(fun))(points[name]), axis=1) <= GTOL) for name in ways)
        cells = (f"{1e3 * seconds[name]:.0f} ({share:.1%})" for name, share in zip(ways, solved, strict=True))
        return [n, *cells, f"{seconds['peer'] / seconds['ours']:.1f}"]

    header = f"{LANES:,} lanes to solution, n =", '`schedule="vmap"`: ms (solved)', PEER, "Times faster"
    return figures.table(header, map(row, (8, 20)))


def _is_on_the_platform(case: Any) -> bool:
    """JAX 0.10 leaves a case on a constant, and one with the single branch that it chooses. XLA removes both."""
    return len(case.regions) == 1 or getattr(case.operands[0].owner, "name", "") == "stablehlo.constant"


def waits_per_pass(solve: Callable[..., Any], *args: Any) -> collections.Counter[str]:
    """The conditionals and inner loops that every pass meets, in the program lowered for CUDA."""
    module = jax.jit(solve).trace(*args).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {op.name.value: op for op in module.body.operations if op.operation.name == "func.func"}

    def met(op: Any) -> Iterator[Any]:
        """What runs whenever `op` does, through calls but not into branches or loops."""
        for inner in (inner for region in op.regions for block in region for inner in block):
            if inner.operation.name == "func.call":
                yield from met(functions[inner.attributes["callee"].value])
            elif inner.operation.name == "stablehlo.case" and _is_on_the_platform(inner):
                yield from met(inner)
            else:
                yield inner

    def loops(op: Any) -> Iterator[Any]:
        for inner in met(op):
            if inner.operation.name == "stablehlo.while":
                yield inner
            elif inner.operation.name == "stablehlo.case":  # on the platform
                yield from loops(inner)

    names = max(([op.operation.name for op in met(loop)] for loop in loops(functions["main"])), key=len)
    kinds = {"stablehlo.case": "conditionals", "stablehlo.if": "conditionals", "stablehlo.while": "loops"}
    return collections.Counter(kinds[name] for name in names if name in kinds)


def counts() -> Table:
    def row(lanes: int, n: int, name: str) -> tuple[Any, ...]:
        x0 = starts(lanes, n)
        waits = waits_per_pass(_ways(n)[name], x0)
        jax.clear_caches()
        # XLA counts a loop's body once, with the costlier side of each branch. The usual pass takes no rare branch.
        with mock.patch.object(lockstep, "if_any", lambda condition, function, tree: tree):
            cost = jax.jit(_ways(n)[name]).lower(x0).compile().cost_analysis()
        jax.clear_caches()
        entries = lanes * n * n
        flops, traffic = cost["flops"] / entries, cost["bytes accessed"] / (entries * x0.dtype.itemsize)
        return f"{name}, n = {n}", f"{flops:.0f}", f"{traffic:.1f}", waits["conditionals"], waits["loops"]

    header = "One pass", "Flops / entry of H", "Bytes / bytes of H", "Conditionals", "Inner loops"
    rows = [row(lanes, n, name) for lanes, n in SIZES for name in (PEER, '`schedule="vmap"`')]
    # One product and a rank-two update, with H read and written once; with deferred updates, the product alone.
    least = [("The least, if H is updated", 6, 2, 0, 0), ("The least, if its updates wait", 2, 1, 0, 0)]
    return figures.table(header, [*rows, *least])


def main() -> Iterator[Figures]:
    yield Figures("lockstep", [to_solution(), times()])
    yield Figures("lockstep-counts", [counts()])
