"""An inverse problem with 36,864 unknowns: find the heat sources in a plate from its noisy temperatures.

Heat smooths out every detail, so the problem is very ill-conditioned. A preconditioner undoes that.

    python examples/heat_sources.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxhybrid as jh

LOSS_LENGTH = 0.1  # the distance over which the plate loses its heat, as a share of its width
NOISE = 1e-3
PENALTY = 3e-6  # on the squares of the sources


def response(side: int) -> np.ndarray:
    """The temperature that a source of each spatial frequency causes, on a plate whose edges wrap around."""
    rows = 2 * np.pi * np.fft.fftfreq(side, 1 / side)
    columns = 2 * np.pi * np.fft.rfftfreq(side, 1 / side)
    return 1 / (1 + LOSS_LENGTH**2 * (rows[:, None] ** 2 + columns[None, :] ** 2))


def filtered(field: Array, gains: np.ndarray) -> Array:
    return jnp.fft.irfft2(gains * jnp.fft.rfft2(field), field.shape)


def misfit(sources: Array, measured: Array, weights: Array) -> Array:
    residuals = filtered(sources, response(len(sources))) - measured
    return jnp.sum(weights * residuals**2 + PENALTY * sources**2) / 2


def preconditioner(v: Array, measured: Array, weights: Array) -> Array:
    """The inverse Hessian as it would be if all sensors had the same weight."""
    return filtered(v, 1 / (jnp.mean(weights) * response(len(v)) ** 2 + PENALTY))


def simulate(side: int) -> tuple[np.ndarray, Array, np.ndarray]:
    """The true sources, the measured temperatures, and their weights. The sensors on the right are noisier."""
    rows, columns = np.mgrid[:side, :side] / side
    ring = abs(np.hypot(rows - 0.4, columns - 0.35) - 0.18) < 0.035
    bar = (abs(rows - 0.75) < 0.04) & (abs(columns - 0.6) < 0.25)
    sources = ring + 1.5 * bar + 2.0 * (np.hypot(rows - 0.25, columns - 0.78) < 0.05)
    deviations = 1 + columns
    noise = NOISE * deviations * np.random.default_rng(0).normal(size=sources.shape)
    return sources, filtered(sources, response(side)) + noise, 1 / deviations**2


def draw(picture: str, fields: dict[str, Array], runs: dict[str, jh.Result]) -> None:
    figure, (*panels, curves) = plt.subplots(1, 4, figsize=(12, 3), layout="constrained")
    for panel, (title, field) in zip(panels, fields.items(), strict=True):
        panel.imshow(field, cmap="inferno")
        panel.set(title=title, xticks=[], yticks=[])
    lowest = min(res.fun for res in runs.values())
    for name, res in runs.items():
        curves.loglog(res.history.nfev, np.maximum(res.history.fun / lowest - 1, 1e-6), label=name)
    curves.set(xlabel="evaluations", ylabel="f / lowest f − 1")
    curves.legend()
    figure.savefig(picture, dpi=90)
    plt.close(figure)


def main(picture: str | None = None, side: int = 192) -> dict[str, jh.Result]:
    sources, measured, weights = simulate(side)
    runs = {
        name: jh.minimize(misfit, np.zeros((side, side)), (measured, weights), preconditioner=apply, history=True)
        for name, apply in (("plain", None), ("preconditioned", preconditioner))
    }
    for name, res in runs.items():
        print(f"{name}: f = {res.fun:.6g} after {res.nfev} evaluations. {res.message}")
    if picture:
        found = jax.device_get(runs["preconditioned"].x)
        draw(picture, {"True sources": sources, "Measured temperatures": measured, "Found sources": found}, runs)
    return runs


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
