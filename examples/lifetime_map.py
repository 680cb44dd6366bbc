"""Make a map of fluorescence lifetimes: one curve fit for each pixel of a simulated movie, all in one call.

python examples/lifetime_map.py [picture.png]
"""

import sys

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxhybrid as jh

NANOSECONDS = np.linspace(0, 12, 32)
NOISE = 4.0  # of the camera, in each frame


def decay(p: dict[str, Array], nanoseconds: Array) -> Array:
    return p["brightness"] * jnp.exp(-nanoseconds / p["lifetime"]) + p["background"]


def simulate(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The true lifetimes, of a cell with a nucleus, and the frames of each pixel. The light falls off to the edges."""
    rows, columns = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    is_cell = np.hypot(rows / 0.6, columns / 0.85) < 1
    is_nucleus = np.hypot(rows - 0.1, columns + 0.3) < 0.25
    lifetimes = np.select([is_nucleus, is_cell], [3.2, 2.2 + 0.4 * columns], 1.2)
    brightness = 300 * np.exp(-(rows**2 + columns**2) / 1.5)
    frames = brightness[..., None] * np.exp(-NANOSECONDS / lifetimes[..., None]) + 10
    return lifetimes, frames + NOISE * np.random.default_rng(0).normal(size=frames.shape)


def draw(picture: str, first_frame: np.ndarray, lifetimes: Array, errors: Array) -> None:
    maps = {"The first frame": first_frame, "Fitted lifetime, ns": lifetimes, "Its standard error, ns": errors}
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for ax, (title, values) in zip(axes, maps.items(), strict=True):
        figure.colorbar(ax.imshow(values.reshape(first_frame.shape)))
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture, dpi=80)
    plt.close(figure)


def main(picture: str | None = None, side: int = 256) -> tuple[np.ndarray, jh.Fit]:
    truth, movie = simulate(side)
    guess = {"brightness": 200.0, "lifetime": 2.0, "background": 0.0}
    fits = jh.fit(decay, guess, NANOSECONDS, movie.reshape(side**2, -1), batched="y")
    print(fits)
    if picture:
        draw(picture, movie[..., 0], fits.x["lifetime"], fits.stderr["lifetime"])
    return truth.ravel(), fits


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
