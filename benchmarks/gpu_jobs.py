"""The work that is timed on a GPU, each with a judge that computes in float64 and knows no solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jax import Array

from benchmarks import spots
from benchmarks.models.batched_fits import spot

# An answer is right if its f exceeds the least by no more than this share.
_EXCESS = 1e-4
# The first lanes of a batch stand for the rest, which are drawn alike.
_JUDGED = 1000
_SMOOTHING = 25.0
PIXELS = np.mgrid[:5, :5].reshape(2, -1).astype(np.float32)


class Job(NamedTuple):
    title: str
    fun: Callable[[Array, Array], Array]  # of x and the data
    start: np.ndarray
    data: np.ndarray
    share_solved: Callable[[Any], float]
    model: Callable[[Array, Array], Array] | None = None  # of x and `PIXELS`, if the job is to be a curve fit

    @property
    def is_batch(self) -> bool:
        return self.start.ndim == 2


def batches(counts: tuple[int, ...]) -> list[Job]:
    """Bright Gaussian spots, as scalar objectives and as curve fits. Each batch begins with the same lanes."""
    _, starts, pixels = spots.draw(max(counts), spots.BRIGHT)
    judged = min(_JUDGED, *counts)

    def residuals(p: np.ndarray, lane: int) -> np.ndarray:
        return spot(np, p, PIXELS.astype(float)) - pixels[lane]

    fits = (scipy.optimize.least_squares(residuals, starts[i].astype(float), args=(i,)) for i in range(judged))
    least = np.array([2 * fit.cost for fit in fits])

    def share_solved(x: Any) -> float:
        with np.errstate(all="ignore"):
            values = [np.sum(residuals(p, lane) ** 2) for lane, p in enumerate(np.asarray(x[:judged], float))]
        return float(np.mean(np.array(values) <= (1 + _EXCESS) * least))

    return [
        Job(f"{count:,} {title}", spots.squares, starts[:count], pixels[:count], share_solved, model)
        for title, model in (("spots", None), ("curve fits", functools.partial(spot, jnp)))
        for count in counts
    ]


def _roughness(x: Any, signal: Any) -> Any:
    """For NumPy's arrays and JAX's alike."""
    return ((x - signal) ** 2).sum() + _SMOOTHING * ((x[1:] - x[:-1]) ** 2).sum()


def large_solve(unknowns: int) -> Job:
    """Whittaker's smoother of a noisy wave, whose solution is that of a banded system."""
    noise = np.random.default_rng(0).normal(size=unknowns)
    signal = (np.sin(np.arange(unknowns) / 30) + 0.3 * noise).astype(np.float32)
    diagonal = np.full(unknowns, 1 + 2 * _SMOOTHING)
    diagonal[[0, -1]] -= _SMOOTHING
    bands = np.stack([np.full(unknowns, -_SMOOTHING), diagonal])
    least = _roughness(scipy.linalg.solveh_banded(bands, signal.astype(float)), signal)

    def share_solved(x: Any) -> float:
        return float(_roughness(np.asarray(x, float), signal) <= (1 + _EXCESS) * least)

    return Job(f"One solve of {unknowns:,} unknowns", _roughness, np.zeros_like(signal), signal, share_solved)
