"""A training step through many inner solves, in float32, beside optimistix."""

import functools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import optimistix as optx

import jaxhybrid as jh
from benchmarks import figures
from benchmarks.figures import Figures
from benchmarks.first_answer import in_new_process
from benchmarks.models import layer
from benchmarks.speed import compiled_job, race

ROUNDS = 3
# Each of our settings is compared with the loosest of these tolerances at which optimistix is at least as accurate.
# If there is none, it is compared with the most accurate.
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
OURS: dict[str, dict[str, float]] = {"the default": {}, "`rtol=1e-4`": {"rtol": 1e-4}, "`gtol=1e-4`": {"gtol": 1e-4}}


class Way(NamedTuple):
    """Ours with these options; or if it has a tolerance, optimistix's BFGS."""

    options: dict[str, float]
    tolerance: float | None = None

    def solve(self, fun: Any, x0: Any, args: Any) -> Any:
        if self.tolerance is None:
            return jh.minimize(fun, x0, args, **self.options).x
        solver = optx.BFGS(self.tolerance, self.tolerance)
        return optx.minimise(lambda x, args: fun(x, *args), solver, x0, args, max_steps=256, throw=False).value

    @property
    def step(self) -> Any:
        return jax.jit(jax.grad(functools.partial(layer.outer, self.solve)))


def _seconds_to_compile(way: Way) -> float:
    with jax.enable_x64(False):
        data = jax.block_until_ready(layer.draw("float32"))
        began = time.perf_counter()
        way.step.lower(*data).compile()
        return time.perf_counter() - began


def main() -> Iterator[Figures]:
    exact = np.asarray(Way({}).step(*layer.draw("float64")))
    ways = {name: Way(options) for name, options in OURS.items()} | {tol: Way({}, tol) for tol in TOLERANCES}
    with jax.enable_x64(False):
        data = layer.draw("float32")
        seconds, gradients = race({name: compiled_job(way.step, *data) for name, way in ways.items()}, 25)
    errors = {name: np.linalg.norm(found - exact) / np.linalg.norm(exact) for name, found in gradients.items()}

    rows = []
    for name in OURS:
        peer = next((tol for tol in TOLERANCES if errors[tol] <= errors[name]), min(TOLERANCES, key=errors.get))
        rounds = [[in_new_process(_seconds_to_compile, ways[key]) for key in (name, peer)] for _ in range(ROUNDS)]
        ours, theirs = np.median(rounds, axis=0)
        rows.append(
            [
                name,
                f"{errors[name]:.0e} ({errors[peer]:.0e})",
                f"{1e3 * seconds[name]:.1f} ({1e3 * seconds[peer]:.1f})",
                f"{seconds[peer] / seconds[name]:.1f}",
                f"{ours:.1f} ({theirs:.1f})",
                f"{theirs / ours:.2f}",
            ]
        )
    header = "jaxhybrid (optimistix)", "Error of the gradient", "One step (ms)", "Times faster"
    yield Figures("layer", [figures.table((*header, "Trace and compile (s)", "optimistix ÷ ours"), rows)])
