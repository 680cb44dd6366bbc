"""General constraints beside SciPy's SLSQP, on small problems of CUTEst."""

import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxhybrid as jh
from benchmarks import figures, outside_sets
from benchmarks.figures import Figures
from benchmarks.outside_sets import Constrained

SET = Path(__file__).parent / "sets" / "constrained.txt"
BUDGET = 3000
# An answer is right if it is feasible to this, and either stationary to ten times this or as low as tight SLSQP's.
TOLERANCE = 1e-6
TOLERANCE_IN_FLOAT32 = 1e-3
# The judge lets a constraint have a multiplier if its slack is below this share of x.
_NEAR = 1e-3
BASELINE = "SciPy SLSQP"


class Answer(NamedTuple):
    x: np.ndarray
    success: bool
    nfev: int


class Units(NamedTuple):
    x: Any = 1.0
    f: Any = 1.0
    zero: Any = 1.0
    nonnegative: Any = 1.0


def _ours(problem: Constrained, units: Units, copies: int = 1, **options: Any) -> Answer:
    res = jh.minimize(
        lambda x, units: units.f * problem.fun(x / units.x),
        problem.x0 * units.x,
        (units,),
        zero=lambda x, units: [units.zero * problem.zero(x / units.x)] * copies,
        nonnegative=lambda x, units: [units.nonnegative * problem.nonnegative(x / units.x)] * copies,
        lower=problem.lower * units.x,
        upper=problem.upper * units.x,
        maxfev=BUDGET,
        jit=False,
        **options,
    )
    return Answer(np.asarray(res.x, float) / units.x, bool(res.success), int(res.nfev))


class Judge:
    """It knows the problem in float64, and no solver."""

    def __init__(self, problem: Constrained) -> None:
        def stacked(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            values = jnp.hstack([problem.fun(x), problem.zero(x), problem.nonnegative(x)])
            return values, values

        self.problem = problem
        self._linearised = jax.jit(jax.jacfwd(stacked, has_aux=True))
        self.equalities = jax.eval_shape(problem.zero, problem.x0).size
        self.inequalities = jax.eval_shape(problem.nonnegative, problem.x0).size

    def part(self, rows: slice | int, is_slope: bool) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: np.array(self._linearised(x)[0 if is_slope else 1])[rows]

    def by_slsqp(self, **options: float) -> Answer:
        problem = self.problem
        middle = 1 + self.equalities
        kinds = ("eq", slice(1, middle), self.equalities), ("ineq", slice(middle, None), self.inequalities)
        constraints = [
            {"type": kind, "fun": self.part(rows, False), "jac": self.part(rows, True)} for kind, rows, m in kinds if m
        ]
        with warnings.catch_warnings(action="ignore"):
            res = scipy.optimize.minimize(
                self.part(0, False),
                np.clip(problem.x0, problem.lower, problem.upper),
                method="SLSQP",
                jac=self.part(0, True),
                bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
                constraints=constraints,
                options={"maxiter": BUDGET // 3, **options},
            )
        return Answer(res.x, res.success, res.nfev)

    def measured(self, x: np.ndarray) -> tuple[float, float, float]:
        """f, the violation and the error of the conditions for a minimum. Steep rows are scaled to slope 1."""
        slopes, values = map(np.asarray, self._linearised(x))
        if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
            return math.inf, math.inf, math.inf
        equalities = slice(1, 1 + self.equalities)
        normals = np.vstack([slopes[1:], -slopes[equalities], np.eye(x.size), -np.eye(x.size)])
        slacks = np.hstack([values[1:], -values[equalities], x - self.problem.lower, self.problem.upper - x])
        steepness = np.maximum(abs(normals).max(axis=1), 1)
        normals = normals / steepness[:, None]
        slacks = slacks / steepness

        is_near = slacks <= _NEAR * max(abs(x).max(), 1)
        size_of_g = max(abs(slopes[0]).max(), 1)
        wanted = np.append(slopes[0] / size_of_g, 0)
        complementarity = np.maximum(slacks[is_near], 0) * size_of_g / max(abs(values[0]), 1)
        columns = np.vstack([normals[is_near].T, complementarity])
        explained = columns @ scipy.optimize.nnls(columns, wanted, maxiter=10**5)[0] if is_near.any() else 0
        return values[0], max(-slacks.min(), 0), abs(wanted - explained).max()

    def is_right(self, x: np.ndarray, reference: np.ndarray, tolerance: float) -> bool:
        f, violation, error = self.measured(x)
        known, its_violation, _ = self.measured(reference)
        is_as_low = its_violation <= TOLERANCE and abs(f - known) <= tolerance * max(abs(known), 1)
        return violation <= tolerance and (error <= 10 * tolerance or is_as_low)


def answers_to(name: str, judge: Judge) -> dict[str, Answer]:
    problem = judge.problem
    rng = np.random.default_rng(0)
    sizes = problem.x0.size, judge.equalities, judge.inequalities
    of_x, of_zero, of_nonnegative = (10.0 ** rng.choice([-3, 3], size) for size in sizes)
    plain = Units(np.ones_like(of_x), 1.0, np.ones_like(of_zero), np.ones_like(of_nonnegative))
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):  # some problems ask for float64
        in_float32 = _ours(outside_sets.constrained(name), Units())
    return {
        "jaxhybrid": _ours(problem, plain),
        "With each constraint given twice": _ours(problem, plain, copies=2),
        "With f × 10⁶, and constraints × 10^±3": _ours(problem, Units(plain.x, 1e6, of_zero, of_nonnegative)),
        "With unknowns × 10^±3": _ours(problem, plain._replace(x=of_x)),
        "In float32": in_float32,
        "By the augmented Lagrangian": _ours(problem, plain, memory="dense"),
        BASELINE: judge.by_slsqp(),
    }


def main() -> Iterator[Figures]:
    names = outside_sets.names_in(SET)
    costs: dict[str, list[float]] = {}
    false_successes: dict[str, int] = {}
    for name in names:
        judge = Judge(outside_sets.constrained(name))
        reference = judge.by_slsqp(ftol=1e-12).x
        for title, answer in answers_to(name, judge).items():
            is_right = judge.is_right(answer.x, reference, TOLERANCE_IN_FLOAT32 if "float32" in title else TOLERANCE)
            costs.setdefault(title, []).append(answer.nfev if is_right else math.inf)
            false_successes[title] = false_successes.get(title, 0) + (answer.success and not is_right)
        jax.clear_caches()
    rows = [
        (
            title,
            np.isfinite(own).sum(),
            false_successes[title],
            f"{figures.relative(np.array(own), np.array(costs[BASELINE])):.2f}",
        )
        for title, own in costs.items()
    ]
    header = "", f"Solved, of {len(names)}", "False successes", "Evaluations, relative to SLSQP"
    yield Figures("constraints", [figures.table(header, rows)])
