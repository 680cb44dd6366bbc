"""NIST's nonlinear regressions: how many runs find four correct digits, and how well `covariance` agrees."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxhybrid as jh
from benchmarks import figures, outside_sets
from benchmarks.figures import Figures, Table
from benchmarks.outside_sets import _NIST_MODELS, Case


def _ours(**options: Any) -> Callable[[Case], Any]:
    return lambda case: jh.minimize(case.fun, case.x0, **options)


def _scipy(**options: float) -> Callable[[Case], Any]:
    def solve(case: Case) -> Any:
        fun = jax.jit(jax.value_and_grad(case.fun))
        with np.errstate(all="ignore"):
            return scipy.optimize.minimize(fun, case.x0, jac=True, method="BFGS", options=options)

    return solve


def _through_scipy(case: Case) -> Any:
    return scipy.optimize.minimize(jax.jit(jax.value_and_grad(case.fun)), case.x0, jac=True, method=jh.as_scipy())


_SOLVERS = {
    "jaxhybrid, `gtol=1e-12`": _ours(gtol=1e-12),
    "SciPy BFGS, `gtol=1e-12`": _scipy(gtol=1e-12, maxiter=100_000),
    "jaxhybrid, defaults": _ours(),
    "`as_scipy`, defaults": _through_scipy,
    "SciPy BFGS, defaults": _scipy(),
}


def _solutions(cases: Sequence[Case]) -> Table:
    rows = []
    for name, solve in _SOLVERS.items():
        wrong, unnoticed = [], []
        for case in cases:
            res = solve(case)
            if not np.allclose(res.x, case.certified, rtol=1e-4, atol=0):
                wrong.append(case.name)
                unnoticed += [case.name] if res.success else []
        rows.append((name, len(cases) - len(wrong), " ".join(wrong), " ".join(unnoticed)))
        jax.clear_caches()
    return figures.table(("", f"Right, of {len(cases)}", "Wrong", "Wrong, but reported success"), rows)


def _errors_of_deviations(file: Path) -> tuple[float, float] | None:
    """The largest relative error of the Gauss-Newton deviations, and of the exact Hessian's. None if the fit is wrong.

    NIST certifies the first kind. That is the exact Hessian for data that lie on the fitted curve.
    """
    lines = file.read_text(encoding="utf-8-sig").splitlines()
    _, near, certified, deviations = np.array([row.split()[2:] for row in lines[40:59] if "=" in row], float).T
    y, *predictors = np.loadtxt(lines[60:], unpack=True)
    y = np.log(y) if file.stem == "Nelson" else y

    def curve(b: jax.Array) -> jax.Array:
        return _NIST_MODELS[file.stem](b, *predictors)

    def squares(b: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((curve(b) - y) ** 2)

    res = jh.minimize(squares, near, (y,))
    if not (res.success and np.all(np.abs(res.x - certified) <= np.maximum(deviations / 10, 1e-6 * np.abs(certified)))):
        return None
    factor = np.sqrt(2 * res.fun / (len(y) - len(near)))
    found = (factor * jh.covariance(squares, res, (data,)).stderr for data in (np.asarray(curve(res.x)), y))
    gauss_newton, exact = (float(np.max(np.abs(stderr / deviations - 1))) for stderr in found)
    return gauss_newton, exact


def _deviations(folder: Path) -> Table:
    """From the nearer start, with no options. A fit is right within a tenth of a deviation, or to six digits."""

    def row(dtype: str) -> list[Any]:
        with jax.enable_x64(dtype == "float64"):
            found = {name: _errors_of_deviations(folder / f"{name}.dat") for name in _NIST_MODELS}
        jax.clear_caches()
        names, errors = zip(*((name, errors) for name, errors in found.items() if errors), strict=True)
        gauss_newton, exact = np.transpose(errors)
        ours = f"{np.median(gauss_newton):.0e}", f"{gauss_newton.max():.0e}", names[gauss_newton.argmax()]
        return [dtype, len(names), *ours, f"{np.median(exact):.0%}", f"{exact.max():.0%}"]

    header = "", f"Fits that are right, of {len(_NIST_MODELS)}", "Median error", "Largest error", "On"
    header += "Exact Hessian: median", "Exact Hessian: largest"
    return figures.table(header, map(row, ("float64", "float32")))


def main(folder: Path) -> Iterator[Figures]:
    yield Figures("nist", [_solutions(outside_sets.nist(folder))])
    yield Figures("nist-deviations", [_deviations(folder)])
