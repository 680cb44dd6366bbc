"""The first call: the time to trace and compile a solve of chained Rosenbrock, beside an optax L-BFGS loop."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxhybrid as jh
from benchmarks import figures, peers
from benchmarks.figures import Figures
from benchmarks.objectives import Fun, rosenbrock, starts
from benchmarks.speed import BUDGET, GTOL, race

SIZES = (2, 10, 100, 1000)
_SOLVERS: dict[str, Callable[[Fun, Array], Any]] = {
    "optax": lambda fun, x0: peers.optax_lbfgs(fun, x0, GTOL, BUDGET),
    "default": jh.minimize,
    "`gtol`": functools.partial(jh.minimize, gtol=GTOL),
}


def _afresh(solve: Callable[[Fun, Array], Any], x0: Array) -> None:
    jax.clear_caches()
    jax.jit(functools.partial(solve, rosenbrock(x0.size))).lower(x0).compile()


def main() -> Iterator[Figures]:
    def row(n: int) -> list[str]:
        jobs = {name: functools.partial(_afresh, solve, starts(n)) for name, solve in _SOLVERS.items()}
        peer, *ours = race(jobs, 3, np.inf)[0].values()
        return [f"{n:,}", *(f"{t:.1f}" for t in (peer, *ours)), *(f"{peer / t:.2f}" for t in ours)]

    header = "Unknowns", *(f"{name} (s)" for name in _SOLVERS), *(f"optax ÷ {name}" for name in list(_SOLVERS)[1:])
    yield Figures("compilation", [figures.table(header, map(row, SIZES))])
