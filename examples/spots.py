"""Locate every spot of a simulated microscope image to a fraction of a pixel: one fit for each, all in one call.

Each fit maximises a Poisson likelihood, and `covariance` gives its standard errors.

    python examples/spots.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
from jax import Array

import jaxhybrid as jh

SPACING = 12  # between the spots, in pixels
REACH = 3  # a fit sees this many pixels to each side of a spot's brightest
BACKGROUND = 10.0

Spots = dict[str, np.ndarray]


def glow(spot: Spots, rows: Array, columns: Array) -> Array:
    """The photons that one spot sends to these pixels."""
    squared_distance = (rows - spot["row"]) ** 2 + (columns - spot["column"]) ** 2
    return spot["height"] * jnp.exp(-squared_distance / (2 * spot["width"] ** 2))


def negative_log_likelihood(spot: Spots, rows: Array, columns: Array, counts: Array) -> Array:
    """Of Poisson counts, less a constant that keeps it small."""
    expected = glow(spot, rows, columns) + spot["background"]
    return jnp.sum(jax.scipy.special.kl_div(counts, expected))


def simulate(across: int) -> tuple[Spots, np.ndarray]:
    """The true spots, which lie roughly on a grid, and their image."""
    rng = np.random.default_rng(0)
    count = across**2
    corners = SPACING * np.mgrid[:across, :across].reshape(2, count)
    row, column = corners + SPACING / 2 + rng.uniform(-1.5, 1.5, (2, count))
    truth = {
        "row": row,
        "column": column,
        "height": np.exp(rng.uniform(np.log(80), np.log(800), count)),
        "width": rng.uniform(0.9, 1.2, count),
        "background": np.full(count, BACKGROUND),
    }
    tiles = corners[:, :, None, None] + np.mgrid[:SPACING, :SPACING][:, None]
    light = np.full((across * SPACING, across * SPACING), BACKGROUND)
    light[tiles[0], tiles[1]] += jax.vmap(glow)(truth, *tiles)
    return truth, rng.poisson(light).astype(float)


def brightest_pixels(image: np.ndarray) -> np.ndarray:
    """The row and column of each spot's peak, in reading order."""
    smooth = scipy.ndimage.gaussian_filter(image, 1.0)
    is_peak = (smooth == scipy.ndimage.maximum_filter(smooth, 2 * REACH + 1)) & (smooth > 2 * np.median(image))
    peaks = np.array(np.nonzero(is_peak))
    return peaks[:, np.lexsort(peaks[::-1] // SPACING)]


def fit(image: np.ndarray) -> tuple[jh.Result, Spots]:
    """A run for each spot, and the standard errors."""
    peaks = brightest_pixels(image)
    rows, columns = peaks[:, :, None, None] + np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1][:, None]
    ones = np.ones(peaks.shape[1])
    starts = {
        "row": peaks[0] * ones,
        "column": peaks[1] * ones,
        "height": image[peaks[0], peaks[1]],
        "width": ones,
        "background": np.median(image) * ones,
    }
    data = rows, columns, image[rows, columns]
    runs = jh.multistart(negative_log_likelihood, starts, data, args_axes=0).runs
    return runs, jh.covariance(negative_log_likelihood, runs, data, args_axes=0).stderr


def draw(picture: str, image: np.ndarray, truth: Spots, found: Spots, stderr: Spots) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.8), layout="constrained")
    left.imshow(image, cmap="gray", norm="log")
    left.plot(found["column"], found["row"], "+", color="tab:red")
    corner = 5 * SPACING
    left.set(xlim=(-0.5, corner), ylim=(corner, -0.5), title="A corner, with the fitted centres")

    right.plot(truth["height"], found["row"] - truth["row"], ".", markersize=2, label="fitted less true")
    right.plot(truth["height"], 2 * stderr["row"], ".", markersize=2, color="tab:red", label="± 2 standard errors")
    right.plot(truth["height"], -2 * stderr["row"], ".", markersize=2, color="tab:red")
    right.set(xlabel="height, in photons", ylabel="row, in pixels", title="All spots")
    right.legend(markerscale=5)
    figure.savefig(picture, dpi=90)
    plt.close(figure)


def main(picture: str | None = None, across: int = 60) -> tuple[Spots, jh.Result, Spots]:
    truth, image = simulate(across)
    runs, stderr = fit(image)
    print(runs)
    misses = np.abs(runs.x["row"] - truth["row"])
    print(f"The median spot's row is off by {np.median(misses):.3f} pixels.")
    print(f"{np.mean(misses < 2 * stderr['row']):.1%} of the rows are within two standard errors of the truth.")
    if picture:
        draw(picture, image, truth, runs.x, stderr)
    return truth, runs, stderr


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
