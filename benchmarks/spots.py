"""A million Gaussian spots, each fitted and given standard errors; and how long a wide pool's lanes stand idle."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxhybrid as jh
from benchmarks import figures
from benchmarks.figures import Figures, Table
from jaxhybrid._batch import pool

BRIGHT = 500.0
DIM = 20.0
MILLION = 1_000_000
_DIM_SPOTS = 50_000
_SEEDS = (0, 1, 2, 3)
_ROWS, _COLUMNS = (axis.ravel() for axis in np.mgrid[:5, :5])


class Spots(NamedTuple):
    truth: np.ndarray  # the height, the centre's row and column, the width and the background
    starts: np.ndarray
    counts: np.ndarray


def brightness(p: Any) -> Array:
    """The expected counts of 5 × 5 pixels."""
    height, row, column, width, background = p
    distances = (_ROWS.astype(p.dtype) - row) ** 2 + (_COLUMNS.astype(p.dtype) - column) ** 2
    return height * jnp.exp(-distances / (2 * width**2)) + background


def squares(p: Array, counts: Array) -> Array:
    return jnp.sum((brightness(p) - counts) ** 2)


def draw(lanes: int, height: float, seed: int = 0) -> Spots:
    """Poisson counts, and starts within a fifth of the truth. All are float32."""
    rng = np.random.default_rng(seed)
    truth = np.array([height, 2, 2, 1, 10], np.float32)
    counts = rng.poisson(np.asarray(brightness(truth)), (lanes, _ROWS.size))
    starts = truth * rng.uniform(0.8, 1.2, (lanes, truth.size))
    return Spots(truth, starts.astype(np.float32), counts.astype(np.float32))


def passes_of_lanes(spots: Spots) -> tuple[int, jh.Result]:
    """The passes that a wide pool makes in all its slots, idle ones included; and the runs."""
    made: list[int] = []
    after_passes = pool._Pool._after_passes

    def counted(self: Any, slots: Any) -> Any:
        slots, passes = after_passes(self, slots)
        jax.debug.callback(lambda total: made.append(int(total)), passes * len(slots.rows))
        return slots, passes

    jax.clear_caches()
    with mock.patch.object(pool._Pool, "_after_passes", counted):
        runs = jh.multistart(squares, spots.starts, (spots.counts,), args_axes=0, schedule="wide").runs
        jax.block_until_ready(runs)
        jax.effects_barrier()
    jax.clear_caches()
    return sum(made), runs


def _idling() -> Table:
    def row(seed: int) -> list[Any]:
        passes, runs = passes_of_lanes(draw(_DIM_SPOTS, DIM, seed))
        nfev = np.asarray(runs.nfev)
        ratios = (nfev.max() / nfev.mean(), passes / nfev.sum())
        return [seed, f"{nfev.mean():.0f}", f"{nfev.max():,}", *(f"{ratio:.1f}" for ratio in ratios)]

    header = (
        f"{_DIM_SPOTS:,} dim spots, seed",
        "Evaluations: mean",
        "most",
        'Passes ÷ evaluations: `"vmap"`',
        '`"wide"`',
    )
    return figures.table(header, map(row, _SEEDS))


def _million() -> Table:
    spots = draw(MILLION, BRIGHT)

    def row(title: str, **options: Any) -> list[str]:
        began = time.perf_counter()
        runs = jh.multistart(squares, spots.starts, (spots.counts,), args_axes=0, **options).runs
        jax.block_until_ready(runs)
        fitted = time.perf_counter()
        stderr = np.asarray(jh.covariance(squares, runs, (spots.counts,), args_axes=0).stderr)
        ended = time.perf_counter()
        succeeded = np.sum(np.asarray(runs.success))
        have_errors = np.sum(np.isfinite(stderr).all(axis=1))
        jax.clear_caches()
        return [title, f"{fitted - began:.0f}", f"{succeeded:,}", f"{ended - fitted:.0f}", f"{have_errors:,}"]

    header = "A million bright spots", "`multistart`: s", "Successes", "`covariance`: s", "With finite errors"
    return figures.table(header, [row("The default"), row('`schedule="wide"`', schedule="wide")])


def main() -> Iterator[Figures]:
    with jax.enable_x64(False):
        tables = _million(), _idling()
    yield Figures("spots", tables)
