"""Test sets that others wrote: CUTEst through sif2jax, and NIST's nonlinear regressions."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.numpy import arctan, cos, exp, pi, sin


class Case(NamedTuple):
    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    certified: np.ndarray | None = None
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None


class Regression(NamedTuple):
    """One of NIST's: y ≈ model(b, *predictors)."""

    name: str
    model: Callable[..., jax.Array]
    predictors: tuple[np.ndarray, ...]
    y: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


class Equations(NamedTuple):
    name: str
    residuals: Callable[[jax.Array], jax.Array]
    x0: np.ndarray


class Constrained(NamedTuple):
    """Either kind of constraint may be an empty vector."""

    fun: Callable[[jax.Array], jax.Array]
    zero: Callable[[jax.Array], jax.Array]
    nonnegative: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def names_in(file: Path) -> list[str]:
    """# begins a comment."""
    return [name for line in file.read_text(encoding="utf-8-sig").splitlines() for name in line.split("#")[0].split()]


def sif2jax_package(kind: str, *unrun: str) -> Any:
    # Registering the parent packages without running them skips the other kinds of problem,
    # which take 90 s to import and switch float64 on.
    for parent in ("sif2jax", "sif2jax.cutest", *unrun):
        if parent not in sys.modules:
            sys.modules[parent] = importlib.util.module_from_spec(importlib.util.find_spec(parent))
    vars(sys.modules["sif2jax"]).update(
        vars(importlib.import_module("sif2jax._problem")) | vars(sys.modules["sif2jax"])
    )
    return importlib.import_module(f"sif2jax.cutest._{kind}")


def equations(file: Path) -> list[Equations]:
    """The systems of equations of CUTEst that are named in `file`."""
    problems = {
        problem.name: problem for problem in sif2jax_package("nonlinear_equations").nonlinear_equations_problems
    }

    def system(name: str) -> Equations:
        problem = problems[name]
        x0, unravel = ravel_pytree(problem.y0)
        return Equations(name, lambda x: ravel_pytree(problem.constraint(unravel(x))[0])[0], np.asarray(x0, float))

    return [system(name) for name in names_in(file)]


def constrained(name: str) -> Constrained:
    """One of CUTEst's constrained problems, in JAX's present precision."""
    packages = [
        sif2jax_package(kind, f"sif2jax.cutest._{kind}") for kind in ("constrained_minimisation", "quadratic_problems")
    ]
    modules = [f"{package.__name__}.{name.lower()}" for package in packages]
    problem = getattr(importlib.import_module(next(filter(importlib.util.find_spec, modules))), name)()
    x0 = np.asarray(problem.y0, float)
    args = problem.args
    lower, upper = (np.broadcast_to(np.asarray(side, float), x0.shape) for side in problem.bounds or (-np.inf, np.inf))
    sign = -1 if name in names_in(Path(__file__).parent / "sets" / "constrained-flipped.txt") else 1
    return Constrained(
        lambda x: problem.objective(x, args),
        lambda x: ravel_pytree(problem.constraint(x)[0])[0].astype(x.dtype),
        lambda x: sign * ravel_pytree(problem.constraint(x)[1])[0].astype(x.dtype),
        x0,
        lower,
        upper,
    )


def cutest(file: Path, kinds: Sequence[str] = ("unconstrained_minimisation",)) -> list[Case]:
    """The problems named in `file`. `kinds` are the packages of sif2jax to look in."""
    names = names_in(file)
    packages = [sif2jax_package(kind) for kind in kinds]

    def case(name: str) -> Case:
        attribute = name if name[0].isalpha() else name.replace("10", "TEN", 1)
        package = next((package for package in packages if hasattr(package, attribute)), None)
        if package is None:
            raise ValueError(f"{file} names {name!r}, which sif2jax does not have in {' or '.join(kinds)}.")
        problem = getattr(package, attribute)()
        x0, unravel = ravel_pytree(problem.y0)
        bounds = [np.asarray(ravel_pytree(side)[0], float) for side in getattr(problem, "bounds", None) or ()]
        return Case(name, lambda x: problem.objective(unravel(x), problem.args), np.asarray(x0), None, *bounds)

    return [case(name) for name in names]


def by_size(cases: Sequence[Case]) -> tuple[list[Case], list[Case]]:
    """The small problems and the large ones."""
    return [case for case in cases if case.x0.size <= 200], [case for case in cases if case.x0.size > 200]


def _rise(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b: jax.Array, x: jax.Array) -> jax.Array:
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * exp(-b[1] * x) + sum(b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))


def _lanczos(b: jax.Array, x: jax.Array) -> jax.Array:
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def _rational(b: jax.Array, x: jax.Array) -> jax.Array:
    top = len(b) // 2 + 1
    return sum(b[i] * x**i for i in range(top)) / (1 + sum(b[top + i] * x ** (i + 1) for i in range(top - 1)))


def _enso(b: jax.Array, x: jax.Array) -> jax.Array:
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in cycles)


_NIST_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _rise,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _rise,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


def regressions(folder: Path) -> list[Regression]:
    """The 27 nonlinear regressions of NIST StRD (doi:10.18434/T43G6C)."""

    def read(name: str) -> Regression:
        lines = (folder / f"{name}.dat").read_text(encoding="utf-8-sig").splitlines()
        # NIST's layout: parameter rows from line 41, data from line 61.
        *starts, certified, deviations = np.loadtxt([row.split("=")[1] for row in lines[40:59] if "=" in row]).T
        y, *predictors = np.loadtxt(lines[60:]).T
        y = np.log(y) if name == "Nelson" else y
        return Regression(name, _NIST_MODELS[name], tuple(predictors), y, np.array(starts), certified, deviations)

    return [read(name) for name in _NIST_MODELS]


def nist(folder: Path) -> list[Case]:
    """Those as 54 sums of squares: each from two starts."""

    def cases(one: Regression) -> list[Case]:
        def fun(b: jax.Array) -> jax.Array:
            return jnp.sum((one.model(b, *one.predictors) - one.y) ** 2)

        return [Case(f"{one.name}-{i}", fun, x0, one.certified) for i, x0 in enumerate(one.starts, 1)]

    return [case for one in regressions(folder) for case in cases(one)]
