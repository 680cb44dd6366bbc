"""Models with 30 to 2,000 unknowns, on which the default H is chosen. A third are held out from that choice."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.models import TUNING as SMALL
from benchmarks.models import large, learning, physics, regressions
from benchmarks.models.model import Draw, Objective, integrate, labelled, with_intercept


class Task(NamedTuple):
    """It is done once ‖∇f‖₂ is `gtol`, or has fallen by 1e-6 if there is none; or once f is `loss`, if there is one."""

    fun: Objective
    draw: Callable[[np.random.Generator], Draw]
    seeds: int = 5
    gtol: float | None = None
    loss: float | None = None


def loose_cluster(rng: np.random.Generator) -> Draw:
    """The 38 points of a cubic grid that are nearest to a random centre, each shaken by up to a third of a bond."""
    grid = 1.1 * np.indices((7, 7, 7)).reshape(3, -1).T
    nearest = np.argsort(np.linalg.norm(grid - rng.uniform(2.8, 3.8, 3), axis=1))[:38]
    return grid[nearest] + rng.uniform(-0.38, 0.38, (38, 3)), ()


def crowded_ball(rng: np.random.Generator) -> Draw:
    """38 atoms anywhere in a ball that would just hold them, so that some nearly touch."""
    directions = rng.normal(size=(38, 3))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True) * 2.2 * rng.random((38, 1)) ** (1 / 3), ()


def surrogate(layers: Any, inputs: Array, y: Array) -> Array:
    return jnp.mean((learning.forward(layers, inputs)[:, 0] - y) ** 2)


def exact_surface(rng: np.random.Generator) -> Draw:
    inputs = rng.uniform(-1, 1, (300, 2))
    return learning.random_layers(rng, 2, 10, 10, 1), (inputs, np.sin(3 * inputs[:, 0]) * np.cos(2 * inputs[:, 1]))


def raw_wines(rng: np.random.Generator) -> Draw:
    """Thirteen measurements, from about 0.3 to 700."""
    features, labels = labelled("wine")
    rows = rng.integers(len(labels), size=len(labels))
    return np.zeros((14, 3)), (with_intercept(features[rows]), labels[rows])


def penalised_softmax(w: Array, design: Array, labels: Array) -> Array:
    return regressions.softmax(w, design, labels) + 0.005 * jnp.sum(w**2)


def oscillator(layers: Any, t: Array) -> Array:
    """A physics-informed network for u″ + u′ + 30 u = 0, with u(0) = 1 and u′(0) = 0."""

    def derivative(u: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda t: jax.jvp(u, (t,), (jnp.ones_like(t),))[1]

    def u(t: Array) -> Array:
        return 1 + t**2 * learning.forward(layers, t)

    return jnp.mean(((derivative(derivative(u))(t) + derivative(u)(t)) / 30 + u(t)) ** 2)


def times(rng: np.random.Generator) -> Draw:
    return learning.random_layers(rng, 1, 12, 12, 1), (np.linspace(0, 2, 100)[:, None],)


def thomson(points: Array) -> Array:
    """Equal charges on a sphere."""
    i, j = np.triu_indices(len(points), 1)
    on_sphere = points / jnp.linalg.norm(points, axis=1, keepdims=True)
    return jnp.sum(1 / jnp.linalg.norm(on_sphere[i] - on_sphere[j], axis=1))


def charges(rng: np.random.Generator) -> Draw:
    return rng.normal(size=(60, 3)), ()


def stress(places: Array, distances: Array) -> Array:
    """Multidimensional scaling."""
    i, j = np.triu_indices(len(places), 1)
    return jnp.sum((jnp.linalg.norm(places[i] - places[j], axis=1) - distances[i, j]) ** 2)


def wine_distances(rng: np.random.Generator) -> Draw:
    features = labelled("wine")[0]
    features = (features / features.std(axis=0))[rng.permutation(len(features))[:120]]
    return rng.normal(size=(120, 2)), (np.linalg.norm(features[:, None] - features, axis=2),)


def swing_up(torques: Array, start: Array) -> Array:
    """Optimal control by shooting: bring a pendulum upright in eight seconds."""

    def step(u: Array, torque: Array) -> tuple[Array, None]:
        return integrate(lambda u: jnp.array([u[1], torque - jnp.sin(u[0]) - 0.1 * u[1]]), u, 0.1, 1)[0], None

    end = jax.lax.scan(step, start, torques)[0]
    return 100 * ((end[0] - jnp.pi) ** 2 + end[1] ** 2) + 0.1 * torques @ torques + jnp.sum(jnp.diff(torques) ** 2)


def hanging(rng: np.random.Generator) -> Draw:
    return np.zeros(80), (0.3 * rng.normal(size=2),)


def ising(couplings: Array, spins: Array) -> Array:
    """The pseudolikelihood, with a ridge. The fields are on the diagonal."""
    upper = jnp.zeros((spins.shape[1],) * 2).at[np.triu_indices(spins.shape[1])].set(couplings)
    pairs = jnp.triu(upper, 1)
    return jnp.sum(jnp.logaddexp(0, -2 * spins * (spins @ (pairs + pairs.T) + jnp.diag(upper)))) + couplings @ couplings


def inked_pixels(rng: np.random.Generator) -> Draw:
    pixels = labelled("digits")[0]
    return np.zeros(300), (np.where(pixels[:, rng.permutation(64)[:24]] > 7, 1.0, -1.0),)


def latent_counts(whitened: Array, root: Array, counts: Array) -> Array:
    """The mode of a Gaussian process behind Poisson counts."""
    log_rate = root @ whitened
    return jnp.sum(jnp.exp(log_rate) - counts * log_rate) + whitened @ whitened / 2


def counted_days(rng: np.random.Generator) -> Draw:
    lags = np.abs(np.arange(700.0)[:, None] - np.arange(700)) / 30
    root = np.linalg.cholesky((1 + lags) * np.exp(-lags))
    return np.zeros(700), (root, rng.poisson(np.exp(1 + root @ rng.normal(size=700))).astype(float))


def autoencoder(layers: Any, inputs: Array) -> Array:
    error = jnp.mean((learning.forward(layers, inputs) - inputs) ** 2)
    return error + 1e-3 * sum(jnp.sum(w**2) for w, _ in layers)


def tumours(rng: np.random.Generator) -> Draw:
    features = labelled("breast_cancer")[0]
    return learning.random_layers(rng, 30, 8, 30), ((features - features.mean(axis=0)) / features.std(axis=0),)


def smoothing(weights: Array, basis: Array, y: Array) -> Array:
    """A robust smoother on bumps, whose second differences are penalised."""
    return jnp.sum(jnp.log1p((basis @ weights - y) ** 2 / 0.1)) + 10 * jnp.sum(jnp.diff(weights, 2) ** 2)


def uneven_record(rng: np.random.Generator) -> Draw:
    t = rng.beta(1, 2, 500)
    basis = np.exp(-0.5 * ((t[:, None] - np.linspace(0, 1, 50)) * 50) ** 2)
    return np.zeros(50), (basis, np.sin(12 * t) + 0.2 * rng.standard_t(3, 500))


TUNING: dict[str, Task] = {
    "38 atoms, shaken": Task(physics.lennard_jones, loose_cluster, seeds=20, gtol=0.01),
    "38 atoms, at random": Task(physics.lennard_jones, crowded_ball, seeds=20, gtol=0.01),
    "surrogate": Task(surrogate, exact_surface, loss=1e-6),
    "oscillator": Task(oscillator, times, loss=1e-8),
    "raw softmax": Task(penalised_softmax, raw_wines),
    **{name: Task(*SMALL[name][:2]) for name in ("factor-analysis", "classifier", "low-rank", "morse", "network")},
    **{name: Task(*large.FITS[name], seeds=1) for name in ("logistic", "softmax", "grouped-poisson", "item-response")},
    "digit network": Task(*large.FITS["network"], seeds=3),
}
HELD_OUT: dict[str, Task] = {
    "thomson": Task(thomson, charges),
    "scaling": Task(stress, wine_distances),
    "swing-up": Task(swing_up, hanging),
    "ising": Task(ising, inked_pixels),
    "latent counts": Task(latent_counts, counted_days),
    "autoencoder": Task(autoencoder, tumours),
    "smoother": Task(smoothing, uneven_record),
    "denoising": Task(*SMALL["photon-denoising"][:2], seeds=3),
}
