"""Whether the default device gives the right answers in float32. NumPy and SciPy supply them, in float64."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxhybrid as jh

# Errors are relative to the largest entry. On a CPU they are a hundredth of this or less.
_TOLERANCE = 1e-4
# Active bounds leave f so large that its rounding hides a move of 3e-4.
_TOLERANCE_WITH_BOUNDS = 1e-3
_ROWS = 500
_COLUMNS = 16


class Fits(NamedTuple):
    """Linear fits that share a design matrix, so that a batch multiplies matrices."""

    design: np.ndarray
    outcomes: np.ndarray

    @staticmethod
    def draw(lanes: int) -> "Fits":
        rng = np.random.default_rng(0)
        design = rng.normal(size=(_ROWS, _COLUMNS))
        outcomes = rng.normal(size=(lanes, _COLUMNS)) @ design.T + 0.1 * rng.normal(size=(lanes, _ROWS))
        return Fits(design.astype(np.float32), outcomes.astype(np.float32))

    @property
    def pseudoinverse(self) -> np.ndarray:
        return np.linalg.pinv(self.design.astype(float))

    @property
    def solutions(self) -> np.ndarray:
        return self.outcomes @ self.pseudoinverse.T

    def solved(self, **options: Any) -> jh.Result:
        starts = np.zeros((1, _COLUMNS), np.float32)
        return jh.multistart(_half_squares, starts, tuple(self), args_axes=(None, 0), jit=True, **options).runs


class Finding(NamedTuple):
    ended_well: Any  # for each run, whether it has the status that it should
    found: Any
    expected: np.ndarray
    tolerance: float = _TOLERANCE

    @property
    def error(self) -> float:
        return float(np.max(np.abs(np.asarray(self.found) - self.expected)) / np.max(np.abs(self.expected)))

    @property
    def holds(self) -> bool:
        return bool(np.all(self.ended_well)) and self.error <= self.tolerance


def _half_squares(w: Array, design: Array, outcome: Array) -> Array:
    return jnp.sum((design @ w - outcome) ** 2) / 2


def _products(fits: Fits) -> Finding:
    runs = fits.solved()
    return Finding(runs.success, runs.x, fits.solutions)


def _bounds(fits: Fits) -> Finding:
    runs = fits.solved(lower=0.0)
    expected = [scipy.optimize.nnls(fits.design.astype(float), outcome)[0] for outcome in fits.outcomes.astype(float)]
    return Finding(runs.success, runs.x, np.array(expected), _TOLERANCE_WITH_BOUNDS)


def _derivatives(fits: Fits) -> Finding:
    def total(outcomes: Array) -> tuple[Array, Array]:
        runs = fits._replace(outcomes=outcomes).solved()
        return jnp.sum(runs.x), runs.success

    slopes, success = jax.jit(jax.grad(total, has_aux=True))(fits.outcomes)
    return Finding(success, slopes, np.broadcast_to(fits.pseudoinverse.sum(axis=0), slopes.shape))


def _covariance(fits: Fits) -> Finding:
    runs = fits.solved()
    matrices = jh.covariance(_half_squares, runs, tuple(fits), args_axes=(None, 0), jit=True).matrix
    return Finding(runs.success, matrices, np.broadcast_to(fits.pseudoinverse @ fits.pseudoinverse.T, matrices.shape))


def _curve_fits(fits: Fits) -> Finding:
    start = np.zeros(_COLUMNS, np.float32)
    found = jh.fit(lambda w, design: design @ w, start, fits.design, fits.outcomes, 1.0, True, batched="y", jit=True)
    errors = np.broadcast_to(np.linalg.norm(fits.pseudoinverse, axis=1), fits.solutions.shape)
    return Finding(
        found.success, np.stack([found.x, found.stderr / errors]), np.stack([fits.solutions, np.ones_like(errors)])
    )


def _time_limit(fits: Fits) -> Finding:
    in_time = fits.solved(max_time=600.0)
    cut_short = fits.solved(max_time=0.0, gtol=0.0)
    return Finding(in_time.success & (cut_short.status == jh.Status.MAXTIME), in_time.x, fits.solutions)


def _callback(fits: Fits) -> Finding:
    seen: list[Any] = []

    def solve(design: Array, outcome: Array) -> jh.Result:
        start = jnp.zeros(_COLUMNS)
        return jh.minimize(_half_squares, start, (design, outcome), callback=lambda at: seen.append(np.array(at.x)))

    res = jax.block_until_ready(jax.jit(solve)(fits.design, fits.outcomes[0]))
    return Finding(res.success & (len(seen) == res.nit), seen[-1], fits.solutions[0])


def _hopping(fits: Fits) -> Finding:
    """On Rastrigin's function, moved so that its lowest minimum is at `centre`."""
    centre = np.array([0.7, -1.3])

    def rastrigin(x: Array) -> Array:
        z = x - centre
        return 1 + jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z)))

    starts = np.random.default_rng(0).uniform(-5, 5, (len(fits.outcomes), 2))
    best = jh.basinhopping(rastrigin, starts, hops=30).best
    return Finding(best.success, best.x, centre)


CHECKS: dict[str, Callable[[Fits], Finding]] = {
    "A batch with products of matrices": _products,
    "Bounds": _bounds,
    "Derivatives": _derivatives,
    "`covariance`": _covariance,
    "`fit`, with its errors": _curve_fits,
    "`max_time`": _time_limit,
    "A callback": _callback,
    "`basinhopping`": _hopping,
}
