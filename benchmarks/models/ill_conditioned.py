"""Large problems that are ill-conditioned, each with a preconditioner that its user would have at hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Problem(NamedTuple):
    fun: Callable[..., Array]
    x0: np.ndarray
    args: tuple[Any, ...]
    preconditioner: Callable[..., Array]
    bounds: dict[str, float]  # some of which are active at the solution


def membrane(side: int = 192) -> Problem:
    """A loaded membrane that stiffens as it stretches. The preconditioner inverts the Laplacian by sine transforms."""
    h = 1 / (side + 1)
    grid = h * np.arange(1, side + 1)
    stiffness = 1 + 0.5 * np.sin(5 * np.linspace(0, 1, side + 1))[:, None] * np.cos(3 * np.linspace(0, 1, side + 1))
    load = 10 * np.exp(-20 * ((grid[:, None] - 0.4) ** 2 + (grid - 0.6) ** 2))
    sines = np.sqrt(2 * h) * np.sin(np.pi * np.outer(grid, np.arange(1, side + 1)))
    eigenvalues = 2 - 2 * np.cos(np.pi * grid)

    def energy(u: Array, stiffness: Array, load: Array) -> Array:
        u = jnp.pad(u, 1)
        squared_slope = (jnp.diff(u, axis=0)[:, :-1] ** 2 + jnp.diff(u, axis=1)[:-1] ** 2) / h**2
        stored = stiffness * (squared_slope / 2 + squared_slope**2 / 4)
        return h**2 * (jnp.sum(stored) - jnp.sum(load * u[1:-1, 1:-1]))

    def inverse_laplacian(v: Array, *_: Any) -> Array:
        return sines @ (sines @ v @ sines / (eigenvalues[:, None] + eigenvalues[None, :])) @ sines

    return Problem(energy, np.zeros((side, side)), (stiffness, load), inverse_laplacian, {"upper": 0.15})


def trend(n: int = 20_000) -> Problem:
    """A smooth, periodic log-rate of Poisson counts. The preconditioner is exact for a constant rate."""
    phase = 2 * np.pi * np.arange(n) / n
    counts = np.random.default_rng(0).poisson(np.exp(2 + 0.6 * np.sin(3 * phase) + 0.4 * np.cos(11 * phase)))
    smoothness = 1e6
    spectrum = (2 - 2 * np.cos(phase[: n // 2 + 1])) ** 2

    def posterior(x: Array, counts: Array) -> Array:
        bends = jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1)
        return jnp.sum(jnp.exp(x) - counts * x) + smoothness * jnp.sum(bends**2) / 2

    def by_fourier(v: Array, counts: Array) -> Array:
        return jnp.fft.irfft(jnp.fft.rfft(v) / (jnp.mean(counts) + smoothness * spectrum), n)

    return Problem(posterior, np.zeros(n), (1.0 * counts,), by_fourier, {"upper": 2.7})


def deblurring(side: int = 256) -> Problem:
    """An image under a wide blur, with a robust loss. The preconditioner is exact for the loss of least squares."""
    rng = np.random.default_rng(0)
    rows, columns = np.mgrid[:side, :side] / side
    image = sum(
        np.hypot(rows - a, columns - b) < r for a, b, r in rng.uniform([0.2, 0.2, 0.03], [0.8, 0.8, 0.2], (8, 3))
    )
    frequencies = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    blur = np.exp(-200 * frequencies)
    noise = 1e-3
    weight = 1e-5
    seen = np.fft.irfft2(blur * np.fft.rfft2(image)) + noise * rng.standard_t(5, (side, side))

    def filtered(x: Array, gains: Any) -> Array:
        return jnp.fft.irfft2(gains * jnp.fft.rfft2(x), x.shape)

    def misfit(x: Array, seen: Array) -> Array:
        scale = 3 * noise
        losses = scale**2 * (jnp.sqrt(1 + ((filtered(x, blur) - seen) / scale) ** 2) - 1)
        return jnp.sum(losses) + weight * jnp.sum(x**2) / 2

    def wiener(v: Array, *_: Any) -> Array:
        return filtered(v, 1 / (blur**2 + weight))

    return Problem(misfit, seen, (seen,), wiener, {"lower": 0.0})


PROBLEMS: dict[str, Callable[..., Problem]] = {"membrane": membrane, "trend": trend, "deblurring": deblurring}
