"""Likelihoods of survival times and of time series."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.models.model import Draw, Model, resample, table


def weibull(p: Array, days: Array, died: Array, age: Array) -> Array:
    """Censored survival times, whose scale depends on age."""
    shape, scale = jnp.exp(p[0]), jnp.exp(p[1] + p[2] * age)
    log_hazard = jnp.log(shape / scale) + (shape - 1) * jnp.log(days / scale)
    return jnp.sum((days / scale) ** shape - died * log_hazard)


def transplants(rng: np.random.Generator) -> Draw:
    """Miller's 69 Stanford heart transplants."""
    return np.zeros(3), resample(rng, *table("heart")[["survival", "censors", "age"]].values.T)


def garch(p: Array, returns: Array) -> Array:
    """GARCH(1, 1) in its raw parameters, of which omega is about 1e-6. A negative variance gives NaN."""
    mean, omega, alpha, beta = p
    squares = (returns - mean) ** 2
    _, variances = lax.scan(lambda v, square: (omega + alpha * square + beta * v, v), jnp.var(returns), squares)
    return 0.5 * jnp.sum(jnp.log(2 * jnp.pi * variances) + squares / variances)


def daily_returns(rng: np.random.Generator) -> Draw:
    """Four years of a share that moves by 1% a day."""
    variance, returns = 1e-4, rng.normal(size=1000)
    for day in range(len(returns)):
        returns[day] *= np.sqrt(variance)
        variance = 2e-6 + 0.1 * returns[day] ** 2 + 0.88 * variance
    return np.array([0, 0.1 * returns.var(), 0.1, 0.8]), (returns + 3e-4,)


def local_level(log_variances: Array, y: Array) -> Array:
    """A random walk seen through noise, by the Kalman filter."""
    noise, drift = jnp.exp(log_variances)

    def update(state: tuple[Array, Array], seen: Array) -> tuple[tuple[Array, Array], Array]:
        level, variance = state
        error, total = seen - level, variance + noise
        gain = variance / total
        return (level + gain * error, variance * (1 - gain) + drift), jnp.log(2 * jnp.pi * total) + error**2 / total

    return 0.5 * jnp.sum(lax.scan(update, (y[0], noise + drift), y[1:])[1])


def nile(rng: np.random.Generator) -> Draw:
    """Fifty years of the Nile's flow (Cobb, 1978). After the drop of 1898 the drift's best variance is often 0."""
    first = rng.integers(51)
    flow = table("nile")["volume"].values[first : first + 50]
    return np.log(flow.var() * rng.uniform(0.1, 1, 2)), (flow,)


MODELS = {
    "weibull": Model(weibull, transplants),
    "garch": Model(garch, daily_returns),
    "local-level": Model(local_level, nile),
}
