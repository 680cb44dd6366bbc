"""Many unknowns: a picture and a small network."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.models.model import Draw, Model, labelled, patch, resample, simulate


def blur(image: Array) -> Array:
    """The 3 × 3 binomial filter, with repeated edges."""
    padded = jnp.pad(image, 1, mode="edge")
    rows = padded[:-2] + 2 * padded[1:-1] + padded[2:]
    return (rows[:, :-2] + 2 * rows[:, 1:-1] + rows[:, 2:]) / 16


def deblurring(image: Array, seen: Array) -> Array:
    """Total variation, rounded off below steps of 0.01, and weighted for noise of that size."""
    down, across = jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]
    return 0.5 * jnp.sum((blur(image) - seen) ** 2) + 0.003 * jnp.sum(jnp.sqrt(down**2 + across**2 + 0.01**2))


def blurred_patch(rng: np.random.Generator, side: int = 32) -> Draw:
    seen = simulate(blur, patch(rng, side)) + 0.01 * rng.normal(size=(side, side))
    return seen, (seen,)


def forward(layers: Any, inputs: Array) -> Array:
    """A network of tanh layers, whose last layer is linear."""
    for weights, bias in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + bias)
    return inputs @ layers[-1][0] + layers[-1][1]


def random_layers(rng: np.random.Generator, *widths: int) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(rng.normal(size=(m, n)) / m**0.5, np.zeros(n)) for m, n in itertools.pairwise(widths)]


def network(layers: Any, inputs: Array, y: Array) -> Array:
    """Squared error with weight decay, which spares the biases as usual."""
    return jnp.mean((forward(layers, inputs)[:, 0] - y) ** 2) + 1e-2 * sum(jnp.sum(w**2) for w, _ in layers)


def standardised_diabetes(rng: np.random.Generator) -> Draw:
    """Five hidden units for 150 patients of Efron, Hastie, Johnstone and Tibshirani."""
    features, y = labelled("diabetes")
    data = resample(rng, features / features.std(axis=0), (y - y.mean()) / y.std(), rows=150)
    return random_layers(rng, 10, 5, 1), data


MODELS = {
    "deblurring": Model(deblurring, blurred_patch, seeds=10),
    "network": Model(network, standardised_diabetes, seeds=10),
}
