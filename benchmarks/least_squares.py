"""The trust region beside SciPy's `least_squares`, on NIST's regressions and CUTEst's systems of equations."""

import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxhybrid as jh
from benchmarks import figures, outside_sets
from benchmarks.figures import Figures, Table
from benchmarks.outside_sets import Regression

EQUATIONS = Path(__file__).parent / "sets" / "equations.txt"
BUDGET = 3000
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": BUDGET}
BASELINE = "SciPy `trf`, tolerances of 1e-15"

Residuals = Callable[[jax.Array], jax.Array]


class Route(NamedTuple):
    """The points that a run has reached, each with its f and the passes that it took."""

    x: np.ndarray
    fun: np.ndarray
    passes: np.ndarray
    last: int  # which of them is the answer


def _ours(residuals: Residuals, x0: np.ndarray) -> Route:
    history = jax.device_get(jh.least_squares(residuals, x0, history="x", jit=False, maxfev=BUDGET).history)
    return Route(history.x, history.fun, history.nfev, last=-1)


def _scipy(residuals: Residuals, x0: np.ndarray, **options: Any) -> Route:
    value = jax.jit(residuals)
    jacobian = jax.jit(jax.jacfwd(residuals))
    points = []
    values = []

    def noted(x: np.ndarray) -> np.ndarray:
        r = np.asarray(value(x))
        points.append(x.copy())
        values.append(r @ r / 2)
        return r

    with warnings.catch_warnings(action="ignore"):
        scipy.optimize.least_squares(noted, x0, lambda x: np.asarray(jacobian(x)), **options)
    return Route(np.array(points), np.array(values), 1 + np.arange(len(points)), last=int(np.nanargmin(values)))


_SOLVERS: dict[str, Callable[[Residuals, np.ndarray], Route]] = {
    "jaxhybrid, defaults": _ours,
    BASELINE: functools.partial(_scipy, **TIGHT),
    "SciPy, defaults": _scipy,
}


def _passes(path: Route, is_right: np.ndarray) -> float:
    """Until the first point that is right; inf if the answer is not."""
    return float(path.passes[np.argmax(is_right)]) if is_right[path.last] else math.inf


def _on_regression(one: Regression, x0: np.ndarray) -> list[float]:
    paths = [solve(lambda b: one.model(b, *one.predictors) - one.y, x0) for solve in _SOLVERS.values()]
    return [_passes(path, np.isclose(path.x, one.certified, rtol=1e-4, atol=0).all(axis=1)) for path in paths]


def _on_equations(system: outside_sets.Equations) -> list[float]:
    paths = [solve(system.residuals, system.x0) for solve in _SOLVERS.values()]
    least = min(path.fun[path.last] for path in paths)
    enough = (1 + 1e-6) * least + 1e-12 * min(1, paths[0].fun[0])
    return [_passes(path, path.fun <= enough) for path in paths]


def _solutions(regressions: Sequence[Regression]) -> Table:
    on_nist = np.array([_on_regression(one, x0) for one in regressions for x0 in one.starts]).T
    on_equations = np.array([_on_equations(system) for system in outside_sets.equations(EQUATIONS)]).T
    both = np.hstack([on_nist, on_equations])
    baseline = both[list(_SOLVERS).index(BASELINE)]
    rows = [
        (name, np.isfinite(nist).sum(), np.isfinite(equations).sum(), f"{figures.relative(passes, baseline):.2f}")
        for name, nist, equations, passes in zip(_SOLVERS, on_nist, on_equations, both, strict=True)
    ]
    header = "", f"NIST, of {on_nist.shape[1]}", f"Equations, of {on_equations.shape[1]}", "Passes, relative to `trf`"
    return figures.table(header, rows)


def _fitted(one: Regression, x0: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray, bool]:
    predictors = tuple(column.astype(dtype) for column in one.predictors)
    with jax.enable_x64(dtype is np.float64):
        fit = jh.fit(lambda b, x: one.model(b, *x), x0, predictors, one.y.astype(dtype), jit=False, maxfev=BUDGET)
    return np.asarray(fit.x, float), np.asarray(fit.stderr, float), bool(fit.success)


def _fits(regressions: Sequence[Regression]) -> str:
    with_right_errors = 0
    right_in_float32 = 0
    false_successes = 0
    for one in regressions:
        for x0 in one.starts:
            _, stderr, _ = _fitted(one, x0, np.float64)
            with_right_errors += np.allclose(stderr, one.deviations, rtol=0.01, atol=0)
            x, _, success = _fitted(one, x0, np.float32)
            is_right = np.all(abs(x - one.certified) <= np.maximum(one.deviations / 10, 1e-4 * abs(one.certified)))
            right_in_float32 += is_right
            false_successes += success and not is_right
    return (
        f"`fit` gives NIST's certified errors to 1% in {with_right_errors} runs. In float32, {right_in_float32} runs "
        f"are right, and {false_successes} of the others report success."
    )


def main(folder: Path) -> Iterator[Figures]:
    regressions = outside_sets.regressions(folder)
    yield Figures("least-squares", [_solutions(regressions), _fits(regressions)])
