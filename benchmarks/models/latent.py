"""Models with hidden structure: a Gaussian process, a mixture and a factorisation."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import linalg, stats

from benchmarks.models.model import Draw, Model, labelled, resample, table


def gaussian_process(logs: Array, t: Array, y: Array) -> Array:
    """The marginal likelihood under a squared-exponential kernel. Its Cholesky factor makes f noisy."""
    size, length, noise = jnp.exp(logs)
    kernel = size**2 * jnp.exp(-0.5 * ((t[:, None] - t) / length) ** 2) + noise**2 * jnp.eye(len(t))
    factor = jnp.linalg.cholesky(kernel)
    white = linalg.solve_triangular(factor, y, lower=True)
    return 0.5 * white @ white + jnp.sum(jnp.log(jnp.diag(factor))) + 0.5 * len(t) * jnp.log(2 * jnp.pi)


def carbon_dioxide(rng: np.random.Generator) -> Draw:
    """Sixty weekly readings at Mauna Loa (Keeling and Whorf), in ppm about their mean, against years."""
    ppm = table("co2")["co2"].values
    weeks = np.flatnonzero(np.isfinite(ppm))
    weeks = weeks[rng.integers(len(weeks) - 60) :][:60]
    return np.zeros(3), (weeks / 52, ppm[weeks] - ppm[weeks].mean())


def mixture(p: dict[str, Array], y: Array) -> Array:
    densities = stats.norm.logpdf(y[:, None], p["mean"], jnp.exp(p["log_sd"]))
    return -jnp.sum(jax.nn.logsumexp(densities + jax.nn.log_softmax(p["logit"]), axis=1))


def petals(rng: np.random.Generator) -> Draw:
    """Three Gaussians for the petal lengths of 60 of Anderson's irises, from means at three of the readings."""
    (y,) = resample(rng, labelled("iris")[0][:, 2], rows=60)
    return {"mean": rng.choice(np.unique(y), 3, replace=False), "log_sd": np.zeros(3), "logit": np.zeros(3)}, (y,)


def _has_collapsed(p: dict[str, np.ndarray]) -> bool:
    """The readings are 0.1 apart, so a Gaussian a hundred times narrower holds one value, and gains by shrinking."""
    weights = np.exp(p["logit"] - p["logit"].max())
    return bool(np.any((p["log_sd"] < np.log(1e-3)) & (weights > np.exp(p["log_sd"]))))  # else its peak is too low


def low_rank(factors: tuple[Array, Array], matrix: Array) -> Array:
    return jnp.sum((factors[0] @ factors[1] - matrix) ** 2)


def noisy_rank_two(rng: np.random.Generator) -> Draw:
    """The usual small random start lies beside the saddle at 0."""
    matrix = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 15)) + 0.1 * rng.normal(size=(20, 15))
    return (1e-3 * rng.normal(size=(20, 2)), 1e-3 * rng.normal(size=(2, 15))), (matrix,)


MODELS = {
    "gaussian-process": Model(gaussian_process, carbon_dioxide),
    "mixture": Model(mixture, petals, bottomless=_has_collapsed),
    "low-rank": Model(low_rank, noisy_rank_two),
}
