"""A training step of meta-learning, whose loss depends on many small inner solves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

TASKS = 256
FEATURES = 8
INPUTS = 5
ROWS = 20

Solve = Callable[[Callable[..., Array], Array, tuple[Array, Array]], Array]  # (fun, x0, args) → the minimiser


def draw(dtype: Any) -> tuple[Array, tuple[Array, Array]]:
    """The weights of the shared features; and for each task, the inputs and labels of twice `ROWS` examples."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(TASKS, 2 * ROWS, INPUTS))
    labels = np.sign(np.einsum("tri,ti->tr", inputs, rng.normal(size=(TASKS, INPUTS))))
    weights = rng.normal(size=(INPUTS, FEATURES)) / INPUTS**0.5
    return jnp.asarray(weights, dtype), (jnp.asarray(inputs, dtype), jnp.asarray(labels, dtype))


def logistic_loss(head: Array, features: Array, labels: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-labels * (features @ head)))


def inner(head: Array, features: Array, labels: Array) -> Array:
    return logistic_loss(head, features, labels) + 0.005 * head @ head


def outer(solve: Solve, weights: Array, tasks: tuple[Array, Array]) -> Array:
    """Each task fits a head to its first rows, and is judged on the others."""

    def of_task(inputs: Array, labels: Array) -> Array:
        features = jnp.tanh(inputs @ weights)
        head = solve(inner, jnp.zeros(FEATURES, weights.dtype), (features[:ROWS], labels[:ROWS]))
        return logistic_loss(head, features[ROWS:], labels[ROWS:])

    return jnp.mean(jax.vmap(of_task)(*tasks))
