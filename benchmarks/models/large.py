"""Twelve fits with 501 to 100,000 unknowns. Each has one data set, and its x is a flat vector, as every solver takes.

Penalties are Gaussian priors of the size that a user would choose. They also give each fit a finite minimiser.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.spatial
from jax import Array

from benchmarks.models import learning, regressions
from benchmarks.models.model import Draw, Objective, labelled, with_intercept


def _coins(rng: np.random.Generator, logits: np.ndarray) -> np.ndarray:
    return (rng.logistic(size=logits.shape) < logits).astype(float)


def _log_loss(logits: Array, y: Array) -> Array:
    return jnp.sum(jnp.logaddexp(0, logits) - y * logits)


def _zipf(rng: np.random.Generator, kinds: int, *shape: int) -> np.ndarray:
    """Indices whose frequency falls as 1 / rank, like that of words."""
    weights = 1 / np.arange(1, kinds + 1)
    return rng.choice(kinds, shape, p=weights / weights.sum())


def ridge_logistic(w: Array, design: Array, y: Array) -> Array:
    return _log_loss(design @ w, y) + 0.5 * w @ w


def raw_columns(rng: np.random.Generator) -> Draw:
    """Correlated columns whose units differ by a factor of 30."""
    units = np.geomspace(0.1, 3, 600)
    columns = rng.normal(size=(1500, 600)) + 0.3 * rng.normal(size=(1500, 5)) @ rng.normal(size=(5, 600))
    return np.zeros(601), (with_intercept(columns * units), _coins(rng, columns @ rng.normal(0, 0.05, 600)))


def ridge_softmax(w: Array, design: Array, labels: Array) -> Array:
    return regressions.softmax(w.reshape(-1, 10), design, labels) + 0.005 * w @ w


def digits(_: np.random.Generator) -> Draw:
    """Alpaydin and Kaynak's handwritten digits, in raw pixel counts from 0 to 16."""
    pixels, labels = labelled("digits")
    return np.zeros(650), (with_intercept(pixels), labels)


def sparse_logistic(w: Array, words: Array, y: Array) -> Array:
    return _log_loss(jnp.sum(w[words], axis=1), y) + 0.5 * w @ w


def documents(rng: np.random.Generator) -> Draw:
    words = _zipf(rng, 20_000, 8000, 20)
    return np.zeros(20_000), (words, _coins(rng, rng.normal(0, 0.5, 20_000)[words].sum(axis=1)))


def deblurring(pixels: Array, seen: Array) -> Array:
    return learning.deblurring(pixels.reshape(seen.shape), seen)


def blurred(rng: np.random.Generator) -> Draw:
    x0, args = learning.blurred_patch(rng, 160)
    return x0.ravel(), args


def bratu(u: Array, strength: Array) -> Array:
    """The energy of −Δu = strength · eᵘ on the unit square, with u = 0 on its edge."""
    side = round(len(u) ** 0.5)
    grid = jnp.pad(u.reshape(side, side), 1)
    stretch = sum(jnp.sum(jnp.diff(grid, axis=axis) ** 2) for axis in (0, 1))
    return 0.5 * stretch - strength * jnp.sum(jnp.exp(u)) / (side + 1) ** 2


def cold_plate(_: np.random.Generator) -> Draw:
    """A solution exists up to a strength of 6.8."""
    return np.zeros(64 * 64), (np.array(5.0),)


def completion(x: Array, users: Array, films: Array, ratings: Array) -> Array:
    """One row of five factors for each user and each film."""
    factors = x.reshape(-1, 5)
    return jnp.sum((jnp.sum(factors[users] * factors[films], axis=1) - ratings) ** 2) + x @ x


def rated_films(rng: np.random.Generator) -> Draw:
    """700 users rate 300 films, some far more often than others."""
    truth = rng.normal(size=(1000, 5))
    users, films = rng.integers(700, size=20_000), 700 + _zipf(rng, 300, 20_000)
    ratings = np.sum(truth[users] * truth[films], axis=1) + 0.3 * rng.normal(size=20_000)
    return 0.3 * rng.normal(size=5000), (users, films, ratings)


def grouped_poisson(x: Array, design: Array, groups: Array, counts: Array) -> Array:
    slopes, effects = jnp.split(x, [design.shape[1]])
    z = design @ slopes + effects[groups]
    return jnp.sum(jnp.exp(z) - counts * z) + 0.5 * effects @ effects


def grouped_counts(rng: np.random.Generator) -> Draw:
    """600 groups of very unequal size."""
    design, groups = with_intercept(rng.normal(size=(12_000, 5))), _zipf(rng, 600, 12_000)
    counts = rng.poisson(np.exp(design @ rng.normal(0, 0.3, 6) + rng.normal(size=600)[groups]))
    return np.zeros(606), (design, groups, counts.astype(float))


def network(x: Array, pixels: Array, labels: Array) -> Array:
    """Twelve tanh units between 64 pixels, with a constant, and ten classes."""
    hidden = jnp.tanh(pixels @ x[:780].reshape(65, 12))
    return regressions.softmax(x[780:].reshape(12, 10), hidden, labels) + 0.005 * x @ x


def scaled_digits(rng: np.random.Generator) -> Draw:
    pixels, labels = labelled("digits")
    return 0.1 * rng.normal(size=900), (with_intercept(pixels[:600] / 16), labels[:600])


def item_response(x: Array, answers: Array) -> Array:
    """Each person has an ability, and each question a difficulty and a sharpness."""
    people, questions = answers.shape
    ability, difficulty, log_sharpness = jnp.split(x, [people, people + questions])
    return _log_loss(jnp.exp(log_sharpness) * (ability[:, None] - difficulty), answers) + 0.5 * x @ x


def examination(rng: np.random.Generator) -> Draw:
    logits = rng.lognormal(0, 0.3, 40) * (rng.normal(size=(1000, 1)) - rng.normal(size=40))
    return np.zeros(1080), (_coins(rng, logits),)


def volatility(log_variance: Array, returns: Array) -> Array:
    """The likeliest path of a log variance that walks by 0.1 a day."""
    walk = jnp.sum((jnp.diff(log_variance) / 0.1) ** 2)
    return 0.5 * (walk + jnp.sum(log_variance + returns**2 * jnp.exp(-log_variance)))


def forty_years(rng: np.random.Generator) -> Draw:
    returns = 0.01 * np.exp(np.sin(np.cumsum(rng.normal(0, 0.07, 10_000)))) * rng.normal(size=10_000)
    return np.full(10_000, np.log(returns.var())), (returns,)


def bradley_terry(skill: Array, first: Array, second: Array, won: Array) -> Array:
    return _log_loss(skill[first] - skill[second], won) + 0.5 * skill @ skill


def games(rng: np.random.Generator) -> Draw:
    """A few of the 100,000 players play very often."""
    skill, first, second = rng.normal(size=100_000), _zipf(rng, 100_000, 100_000), rng.integers(100_000, size=100_000)
    return np.zeros(100_000), (first, second, _coins(rng, skill[first] - skill[second]))


def localisation(x: Array, neighbours: Array, distances: Array, rough: Array) -> Array:
    """Places from distances between neighbours, good to 0.1 m, and from satellite fixes, good to 3 m."""
    places = x.reshape(-1, 2)
    misfit = jnp.linalg.norm(places[:, None] - places[neighbours], axis=2) - distances
    return 0.5 * jnp.sum((misfit / 0.1) ** 2) + 0.5 * jnp.sum(((places - rough) / 3) ** 2)


def sensors(rng: np.random.Generator) -> Draw:
    """A thousand sensors, about 30 m apart, each of which hears its eight nearest."""
    places = 30 * np.indices((40, 25)).reshape(2, -1).T + rng.uniform(-8, 8, (1000, 2))
    distances, neighbours = scipy.spatial.KDTree(places).query(places, range(2, 10))  # the nearest of all is itself
    rough = places + 3 * rng.normal(size=places.shape)
    return rough.ravel(), (neighbours, distances + 0.1 * rng.normal(size=distances.shape), rough)


FITS: dict[str, tuple[Objective, Callable[[np.random.Generator], Draw]]] = {
    "logistic": (ridge_logistic, raw_columns),
    "softmax": (ridge_softmax, digits),
    "sparse-logistic": (sparse_logistic, documents),
    "deblurring": (deblurring, blurred),
    "bratu": (bratu, cold_plate),
    "completion": (completion, rated_films),
    "grouped-poisson": (grouped_poisson, grouped_counts),
    "network": (network, scaled_digits),
    "item-response": (item_response, examination),
    "volatility": (volatility, forty_years),
    "bradley-terry": (bradley_terry, games),
    "localisation": (localisation, sensors),
}
