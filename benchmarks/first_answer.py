"""The first answer: the seconds from the call to its result, in a new process that has its imports and its data.

It is in float32 with default settings, as most first calls are. The peers get what their manuals suggest.
"""

import functools
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optimistix as optx
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jaxhybrid as jh
from benchmarks import figures, peers
from benchmarks.figures import Figures, Table
from benchmarks.models import cast, problem
from benchmarks.models.large import FITS

SMALL = ("michaelis-menten", "gaussian-process", "garch", "lotka-volterra", "logistic", "lennard-jones", "network")
LARGE = ("softmax", "localisation", "volatility")
ROUNDS = 3
# The peers' loops stop once ‖g‖ has fallen by this factor, or x and f change by less; or after this many evaluations.
TOLERANCE, BUDGET = 1e-5, 1000
# An answer counts if f has made all but this share of the largest fall that any solver found.
LEFT = 1e-4


def in_new_process(function: Callable[..., Any], *args: Any) -> Any:
    """The process is forked from one that has only made the imports."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *args).result()


def _optimistix(fun: Any, x0: Any, args: Any, gnorm: float) -> Any:
    solver = (optx.BFGS if x0.size <= 500 else optx.LBFGS)(TOLERANCE, TOLERANCE)
    return optx.minimise(lambda x, args: fun(x, *args), solver, x0, args, max_steps=BUDGET, throw=False).value


def _optax(fun: Any, x0: Any, args: Any, gnorm: float) -> Any:
    return jax.jit(lambda x0, args: peers.optax_lbfgs(lambda x: fun(x, *args), x0, TOLERANCE * gnorm, BUDGET))(
        x0, args
    )[0]


def _scipy(fun: Any, x0: Any, args: Any, gnorm: float) -> Any:
    both, args = jax.jit(jax.value_and_grad(fun)), jax.device_put(args)
    evaluate = lambda x: tuple(np.asarray(part, float) for part in both(x.astype(x0.dtype), *args))  # noqa: E731
    return scipy.optimize.minimize(evaluate, x0, jac=True, method="BFGS" if x0.size <= 500 else "L-BFGS-B").x


SOLVERS = {
    "jaxhybrid": lambda fun, x0, args, gnorm: jh.minimize(fun, x0, args).x,
    "optax": _optax,
    "optimistix": _optimistix,
    "SciPy": _scipy,
}


def _on_vector(fun: Any, like: Any, x: Any, *args: Any) -> Any:
    leaves, treedef = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = [x[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)]
    return fun(treedef.unflatten(parts), *args)


def _timed(solver: str, *task: Any) -> tuple[float, np.ndarray]:
    jax.devices()
    began = time.perf_counter()
    x = np.asarray(SOLVERS[solver](*task))
    return time.perf_counter() - began, x


def _measure(name: str) -> tuple[int, dict[str, float], dict[str, bool]]:
    """The unknowns; and each solver's seconds, and whether its answer counts."""
    if name in LARGE:
        fun, like, args = FITS[name][0], *cast(FITS[name][1](np.random.default_rng(0)), "float32")
    else:
        fun, like, args = problem(name, 0, "float32")
    fun, x0 = functools.partial(_on_vector, fun, like), np.asarray(ravel_pytree(like)[0])
    exact = lambda x: jax.value_and_grad(fun)(np.asarray(x, float), *cast(args, "float64"))  # noqa: E731
    first, gradient = exact(x0)
    task = fun, x0, args, float(np.linalg.norm(gradient))
    rounds = [{solver: in_new_process(_timed, solver, *task) for solver in SOLVERS} for _ in range(ROUNDS)]
    values = {solver: float(exact(x)[0]) for solver, (_, x) in rounds[0].items()}
    lowest = np.nanmin(list(values.values()))
    seconds = {solver: float(np.median([found[solver][0] for found in rounds])) for solver in SOLVERS}
    return x0.size, seconds, {solver: f - lowest <= LEFT * (first - lowest) for solver, f in values.items()}


def models() -> Table:
    rows, ratios = [], []
    for name in (*SMALL, *LARGE):
        n, seconds, right = _measure(name)
        ours = seconds["jaxhybrid"]
        ratios.append((min(seconds["optax"], seconds["optimistix"]) / ours, ours / seconds["SciPy"]))
        cells = (f"{t:.2f}{'' if right[solver] else ' †'}" for solver, t in seconds.items())
        rows.append([name, f"{n:,}", *cells, *(f"{ratio:.1f}" for ratio in ratios[-1])])
    means = (f"{mean:.1f}" for mean in np.exp(np.mean(np.log(ratios), axis=0)))
    header = "Seconds", "Unknowns", *SOLVERS, "Quicker of optax and optimistix ÷ jaxhybrid", "jaxhybrid ÷ SciPy"
    return figures.table(header, [*rows, ["Geometric mean", *[""] * (1 + len(SOLVERS)), *means]])


_TUTORIAL = """
import time, jax, jax.numpy as jnp, numpy as np, jaxhybrid as jh
seconds = np.linspace(0, 0.01, 200)
data = seconds, np.random.default_rng(0).poisson(500 * np.exp(-300 * seconds))
nll = lambda p, t, counts: -jnp.sum(jax.scipy.stats.poisson.logpmf(counts, p["size"] * jnp.exp(-p["rate"] * t)))
jax.devices()
began = time.perf_counter()
jax.block_until_ready(jh.covariance(nll, jh.minimize(nll, {"size": 400.0, "rate": 100.0}, data), data))
print(time.perf_counter() - began)
"""


def tutorial() -> str:
    def seconds() -> float:
        return float(subprocess.check_output([sys.executable, "-c", _TUTORIAL], cwd=Path(__file__).parent.parent))

    median = np.median([seconds() for _ in range(ROUNDS)])
    return f"The guide's fit of a likelihood and its standard errors take {median:.2f} s."


def main() -> Iterator[Figures]:
    left = f"† stopped with more than {LEFT:g} of the fall of f still to go."
    yield Figures("first-answer", [models(), left, tutorial()])
