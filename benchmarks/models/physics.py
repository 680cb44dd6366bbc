"""A molecule, and a fit through a differential equation."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.models.model import Draw, Model, integrate, simulate


def lennard_jones(atoms: Array) -> Array:
    """Moving or turning the whole cluster changes nothing: six flat directions."""
    i, j = np.triu_indices(len(atoms), 1)
    inverse_sixth = jnp.sum((atoms[i] - atoms[j]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)


def shaken_cube(rng: np.random.Generator) -> Draw:
    """Eight atoms near the corners of a cube."""
    return 1.2 * np.indices((2, 2, 2)).reshape(3, -1).T + 0.2 * rng.normal(size=(8, 3)), ()


def _populations(logs: Array) -> Array:
    """Prey and predators, each half year for twenty years."""
    birth, loss, death, gain = jnp.exp(logs[:4])
    return integrate(lambda u: u * jnp.array([birth - loss * u[1], gain * u[0] - death]), jnp.exp(logs[4:]), 0.5, 40)


def lotka_volterra(logs: Array, counted: Array) -> Array:
    return jnp.sum((jnp.log(_populations(logs)) - jnp.log(counted)) ** 2)


def pelts(rng: np.random.Generator) -> Draw:
    """Cycles of about ten years, counted to 20%."""
    truth = np.log([0.55, 0.028, 0.8, 0.024, 33, 6])
    counted = simulate(_populations, truth) * rng.lognormal(0, 0.2, (40, 2))
    return truth + 0.2 * rng.normal(size=6), (counted,)


MODELS = {"lennard-jones": Model(lennard_jones, shaken_cube), "lotka-volterra": Model(lotka_volterra, pelts)}
