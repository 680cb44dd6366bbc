"""Curve fits with their errors, in float32: large batches, a first answer, and the memory of one large fit."""

import functools
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize
from jax import lax

import jaxhybrid as jh
from benchmarks import figures
from benchmarks.figures import Figures, Table
from benchmarks.first_answer import in_new_process
from benchmarks.models.batched_fits import CURVES, Curve
from benchmarks.scaling import peak_bytes
from benchmarks.speed import compiled_job, race, warmed_job

LANES = 50_000
LANES_FOR_SCIPY = 500
# A fit is right if its sum of squares, in float64, is within this share of the lowest that any solver found.
RIGHT = 1e-4
# optimistix gets the loosest of these tolerances at which as many of its fits are right as of ours, or else the last.
TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-4)
BLOCK = 128
ROUNDS = 3
POINTS = 10**7


def _with_optimistix(curve: Curve, tolerance: float, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    def residuals(p: jax.Array, _: Any = None) -> jax.Array:
        return curve.model(p, curve.x) - y

    solver = optx.LevenbergMarquardt(tolerance, tolerance)
    p = optx.least_squares(residuals, solver, jnp.array(curve.p0, float), max_steps=50, throw=False).value
    J = jax.jacfwd(residuals)(p)
    variance = jnp.sum(residuals(p) ** 2) / (y.size - p.size)
    return p, jnp.sqrt(variance * jnp.diag(jnp.linalg.inv(J.T @ J)))


def _with_scipy(curve: Curve, Y: np.ndarray) -> tuple[np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        fits = [scipy.optimize.curve_fit(lambda x, *p: curve.formula(np, p, x), curve.x, y, curve.p0) for y in Y]
    return (np.array([p for p, _ in fits]),)


def _with_ours(curve: Curve, Y: Any, **options: Any) -> tuple[jax.Array, jax.Array]:
    fits = jh.fit(curve.model, curve.p0, curve.x, Y, **options)
    return fits.x, fits.stderr


def _squares(curve: Curve, estimates: Any, Y: np.ndarray) -> np.ndarray:
    p = np.asarray(estimates, float).T[:, :, None]
    return np.sum((curve.formula(np, p, curve.x.astype(float)) - Y[: len(estimates)]) ** 2, axis=1)


def _batch(curve: Curve) -> tuple[list[str], float, float]:
    Y = curve.draw(LANES)
    on_device = jnp.asarray(Y)
    ours = warmed_job(functools.partial(_with_ours, curve, batched="y"), on_device)
    our_squares = _squares(curve, ours()[0], Y)
    for tolerance in TOLERANCES:
        one = functools.partial(_with_optimistix, curve, tolerance)
        their_squares = _squares(curve, jax.jit(jax.vmap(one))(on_device)[0], Y)
        lowest = np.fmin(our_squares, their_squares)
        right = [np.mean(squares <= (1 + RIGHT) * lowest) for squares in (our_squares, their_squares)]
        if right[1] >= right[0]:
            break
    ways = jax.vmap(one), functools.partial(lax.map, one), functools.partial(lax.map, one, batch_size=BLOCK)
    jobs = {"ours": ours, "SciPy": functools.partial(_with_scipy, curve, Y[:LANES_FOR_SCIPY])}
    seconds, _ = race(jobs | {f"optimistix {i}": compiled_job(way, on_device) for i, way in enumerate(ways)}, ROUNDS)

    own = seconds.pop("ours") / LANES
    of_scipy = seconds.pop("SciPy") / LANES_FOR_SCIPY
    of_optimistix = min(seconds.values()) / LANES
    cells = [
        f"{1e6 * own:.1f} ({right[0]:.2%})",
        f"{1e6 * of_optimistix:.1f} ({right[1]:.2%})",
        f"{1e6 * of_scipy:.0f}",
    ]
    return cells, of_optimistix / own, of_scipy / own


def _first_answer(name: str, is_ours: bool) -> float:
    curve = CURVES[name]
    noise = curve.noise * np.random.default_rng(0).normal(size=curve.x.shape[-1])
    y = (curve.formula(np, np.mean([curve.lowest, curve.highest], axis=0), curve.x) + noise).astype(np.float32)
    solve = (
        functools.partial(_with_ours, curve) if is_ours else jax.jit(functools.partial(_with_optimistix, curve, 1e-3))
    )
    with jax.enable_x64(False):
        jax.devices()
        began = time.perf_counter()
        jax.block_until_ready(solve(y))
        return time.perf_counter() - began


def _peaks(p: Any, x: Any, library: Any = jnp) -> Any:
    return p[0] + p[1] * x + sum(p[i] * library.exp(-(((x - p[i + 1]) / p[i + 2]) ** 2)) for i in (2, 5))


def _memory_of_large_fit() -> float:
    """By how much the process grows, in units of the data."""
    truth = np.array([1, 0.5, 3, 0.3, 0.05, 2, 0.7, 0.1], np.float32)
    x = np.linspace(0, 1, POINTS, dtype=np.float32)
    y = np.random.default_rng(0).standard_normal(POINTS, np.float32)
    for piece in np.split(np.arange(POINTS), 100):
        y[piece] += _peaks(truth, x[piece], np)
    with jax.enable_x64(False):
        jh.fit(_peaks, 1.05 * truth, x[::10_000], y[::10_000])
        before = peak_bytes()
        fit = jh.fit(_peaks, 1.05 * truth, x, y)
    assert fit.success and np.all(abs(fit.x - truth) < 5 * fit.stderr)
    return 1 + (peak_bytes() - before) / (x.nbytes + y.nbytes)


def _batches() -> Table:
    with jax.enable_x64(False):
        found = {name: _batch(curve) for name, curve in CURVES.items()}
    rows = [
        [f"{name}, {len(CURVES[name].p0)}, {CURVES[name].x.shape[-1]}", *cells, f"{first:.1f}", f"{second:.0f}"]
        for name, (cells, first, second) in found.items()
    ]
    first, second = np.exp(np.mean(np.log([ratios for _, *ratios in found.values()]), axis=0))
    header = "Curve, unknowns, points", "jaxhybrid: µs a fit (right)", "optimistix", "SciPy's `curve_fit`"
    header += "Times faster than optimistix", "Than SciPy"
    return figures.table(header, [*rows, ["Geometric mean", "", "", "", f"{first:.1f}", f"{second:.0f}"]])


def main() -> Iterator[Figures]:
    batches = _batches()
    seconds = [
        np.median(
            [[in_new_process(_first_answer, name, is_ours) for is_ours in (True, False)] for _ in range(ROUNDS)], 0
        )
        for name in CURVES
    ]
    ours, theirs = np.exp(np.mean(np.log(seconds), axis=0))
    first = (
        f"In a new process, one such fit with its errors takes {ours:.2f} s, "
        f"which is {theirs / ours:.1f} times sooner than optimistix's."
    )
    memory = (
        f"One fit of {POINTS:,} points with 8 unknowns takes {in_new_process(_memory_of_large_fit):.0f} times "
        "the memory of its data, at its peak."
    )
    yield Figures("curve-fits", [batches, first, memory])
