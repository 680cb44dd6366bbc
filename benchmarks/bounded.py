"""Box bounds: CUTEst beside SciPy's L-BFGS-B, a batch of fits, and what bounds add to a pass."""

import contextlib
import functools
import importlib.util
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from tqdm import tqdm

import jaxhybrid as jh
from benchmarks import cutest, figures, outside_sets
from benchmarks.figures import Figures, Part
from benchmarks.objectives import rosenbrock, starts
from benchmarks.outside_sets import Case
from benchmarks.speed import compiled_job, race, warmed_job

NAMES = Path(__file__).parent / "sets" / "bounded.txt"
OURS, SCIPY = "jaxhybrid", "SciPy L-BFGS-B"
FITS, UNKNOWNS, ROWS, FIT_TOLERANCE = 4096, 10, 30, 1e-5
# A loop over SciPy is timed on this many of the fits.
_SCIPY_FITS = 256


def residual(x: Any, g: Any, lower: Any, upper: Any) -> Any:
    """‖x − P(x − g)‖₂, by which every solver is judged; inf outside the box."""
    x, g = np.asarray(x), np.asarray(g)
    inside = np.all((lower <= x) & (x <= upper), axis=-1)
    return np.where(inside, np.linalg.norm(x - np.clip(x - g, lower, upper), axis=-1), np.inf)


class _SolvedError(Exception):
    pass


def _evaluations(case: Case) -> dict[str, float]:
    """jaxhybrid is judged at the point that it returns. SciPy is stopped at its first point that passes."""
    both, box = jax.jit(jax.value_and_grad(case.fun)), (case.lower, case.upper)
    x0 = np.clip(case.x0.astype(float), *box)
    ceiling, nfev, costs = both(x0)[0], 0, {SCIPY: np.inf}

    def passes(x: Any, f: Any, g: Any) -> bool:
        return bool(residual(x, g, *box) <= cutest.GTOL and f <= ceiling)

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal nfev
        f, g = map(np.array, both(x))
        nfev += 1
        if nfev <= cutest.BUDGET and passes(x, f, g):
            costs[SCIPY] = nfev
            raise _SolvedError
        return float(f), g

    with contextlib.suppress(_SolvedError), np.errstate(all="ignore"):
        options = {"ftol": 0, "gtol": 0, "maxfun": cutest.BUDGET}
        scipy.optimize.minimize(evaluate, x0, jac=True, bounds=scipy.optimize.Bounds(*box), options=options)
    res = jh.minimize(case.fun, x0, lower=case.lower, upper=case.upper, gtol=cutest.GTOL, maxfev=cutest.BUDGET)
    costs[OURS] = int(res.nfev) if passes(res.x, *both(res.x)) else np.inf
    jax.clear_caches()
    return costs


def on_cutest(cases: Sequence[Case]) -> list[Part]:
    found = [_evaluations(case) for case in tqdm(cases, leave=False, disable=None)]
    return [cutest.summary({name: [costs[name] for costs in found] for name in (SCIPY, OURS)}, cases, SCIPY)]


def _poisson(x: Array, X: Array, y: Array) -> Array:
    return jnp.sum(jnp.exp(X @ x) - y * (X @ x))


def batch() -> list[Part]:
    """Poisson regressions whose coefficients lie in [0, 1]. About half of those end on a bound."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(FITS, ROWS, UNKNOWNS)) / 2
    y = 1.0 * rng.poisson(np.exp(np.einsum("kij,kj->ki", X, rng.uniform(-0.5, 1, (FITS, UNKNOWNS)))))
    x0, data, both = np.full(UNKNOWNS, 0.5), jax.device_put((X, y)), jax.jit(jax.value_and_grad(_poisson))

    def ours() -> Array:
        return jh.multistart(_poisson, x0[None], data, args_axes=0, lower=0, upper=1, gtol=FIT_TOLERANCE).runs.x

    def with_scipy() -> np.ndarray:
        options = {"ftol": 0, "gtol": FIT_TOLERANCE / UNKNOWNS**0.5}
        solve = functools.partial(scipy.optimize.minimize, both, x0, jac=True, bounds=[(0, 1)] * UNKNOWNS)
        return np.array([solve(args=jax.device_put((X[k], y[k])), options=options).x for k in range(_SCIPY_FITS)])

    jobs = {"`multistart`": warmed_job(ours), f"A loop over {SCIPY}": warmed_job(with_scipy)}
    if importlib.util.find_spec("jaxopt"):
        jobs["jaxopt LBFGSB under `vmap`"] = compiled_job(jax.vmap(_jaxopt(x0)), *data)
    seconds, points = race(jobs, 5)
    each = {name: seconds[name] / len(points[name]) for name in jobs}

    def row(name: str) -> tuple[Any, ...]:
        x = points[name]
        errors = residual(x, jax.vmap(both)(x, X[: len(x)], y[: len(x)])[1], 0, 1)
        unsolved = f"{np.mean(~(errors <= FIT_TOLERANCE)):.1%}"
        return name, f"{1e6 * each[name]:,.0f}", f"{each[name] / each['`multistart`']:.0f}", unsolved

    header = f"{FITS:,} bounded Poisson regressions, n = {UNKNOWNS}", "µs per fit", "÷ `multistart`", "Unsolved"
    return [figures.table(header, map(row, jobs))]


def _jaxopt(x0: np.ndarray) -> Callable[[Array, Array], Array]:
    with warnings.catch_warnings(action="ignore"):  # that it is no longer maintained
        import jaxopt

    solver = jaxopt.LBFGSB(_poisson, tol=FIT_TOLERANCE / UNKNOWNS**0.5, maxiter=100)
    return lambda X, y: solver.run(x0, (np.zeros_like(x0), np.ones_like(x0)), X, y).params


def per_pass() -> list[Part]:
    def row(n: int, lanes: int, budget: int) -> tuple[Any, ...]:
        def passes(x0: Array, **bounds: Any) -> Array:
            return jax.lax.map(lambda x: jh.minimize(fun, x, gtol=0, maxfev=budget, **bounds).nfev, x0).sum()

        fun, x0 = rosenbrock(n), starts(lanes, n)
        boxed = functools.partial(passes, lower=-3, upper=np.where(np.arange(n) % 5 == 4, 0.8, 3))
        seconds, nfev = race({"free": compiled_job(passes, x0), "boxed": compiled_job(boxed, x0)}, 9)
        free, bounded = (seconds[name] / int(nfev[name]) for name in seconds)
        return f"{n:,}", f"{1e6 * free:,.1f}", f"{1e6 * bounded:,.1f}", f"{bounded / free:.2f}"

    header = "Rosenbrock's unknowns", "µs per pass", "With bounds", "Ratio"
    return [figures.table(header, (row(*case) for case in ((10, 512, 30), (200, 4, 100), (100_000, 1, 60))))]


def main() -> Iterator[Figures]:
    cases = outside_sets.cutest(NAMES, ("bounded_minimisation", "quadratic_problems"))
    yield Figures("bounded", [*on_cutest(cases), *batch(), *per_pass()])
