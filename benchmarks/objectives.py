"""The objectives of the speed benchmark, at any size."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

Fun = Callable[[Array], Array]


def rosenbrock(n: int) -> Fun:
    """Chained."""
    return lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def raydan(n: int) -> Fun:
    """Raydan's first function: strictly convex, with condition number n at its minimum."""
    return lambda x: jnp.sum(jnp.arange(1, n + 1) / 10 * (jnp.exp(x) - x))


def regression(n: int) -> Fun:
    """A robust linear fit to simulated data with outliers, and a ridge that differs from weight to weight."""
    rng, rows = np.random.default_rng(n), 100 if n <= 2000 else 4
    features = rng.normal(size=(rows, n)) / n**0.5
    outcome = jnp.asarray(features @ rng.normal(size=n) + 0.1 * rng.standard_t(2, rows))
    design, ridge = jnp.asarray(features), jnp.geomspace(1e-4, 1, n)
    return lambda w: jnp.sum(jnp.sqrt(1 + (design @ w - outcome) ** 2)) + jnp.sum(ridge * w**2)


OBJECTIVES = {"Rosenbrock": rosenbrock, "Raydan": raydan, "regression": regression}


def starts(*shape: int) -> Array:
    return jnp.asarray(np.random.default_rng(0).uniform(-3, 3, shape))
