"""Problems with many local minima. The twelve standard ones are as Surjanovic and Bingham's library states them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp


class Rugged(NamedTuple):
    fun: Callable[[Array], Array]
    lower: Any
    upper: Any
    near: Any  # a point in the basin of the global minimum

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.lower + np.zeros(len(self.near)), self.upper + np.zeros(len(self.near))


def rastrigin(x: Array) -> Array:
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * x)))


def schwefel(x: Array) -> Array:
    return jnp.sum(418.9829 - x * jnp.sin((x**2 + 1e-12) ** 0.25))


def ackley(x: Array) -> Array:
    """The tip of its cone is rounded off at 0.01, which makes it smooth."""
    return -20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2) + 1e-4)) - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))


def griewank(x: Array) -> Array:
    return 1 + x @ x / 4000 - jnp.prod(jnp.cos(x / np.sqrt(np.arange(1, x.size + 1))))


def levy(x: Array) -> Array:
    w = (x - 1) / 4
    inner = jnp.sum(w[:-1] ** 2 * (1 + 10 * jnp.sin(jnp.pi * w[:-1] + 1) ** 2))
    return jnp.sin(jnp.pi * w[0]) ** 2 + inner + w[-1] ** 2 * (1 + jnp.sin(2 * jnp.pi * w[-1]) ** 2)


def shekel(x: Array) -> Array:
    centres = np.tile([[4, 1, 8, 6, 3, 2, 5, 8, 6, 7], [4, 1, 8, 6, 7, 9, 3, 1, 2, 3.6]], (2, 1))
    return -jnp.sum(1 / (jnp.sum((x[:, None] - centres) ** 2, axis=0) + np.array([1, 2, 2, 4, 4, 6, 3, 7, 5, 5]) / 10))


def hartmann(x: Array) -> Array:
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    distances = jnp.sum(np.array(widths) * (x[None, :] - np.array(centres) / 1e4) ** 2, axis=1)
    return -np.array([1, 1.2, 3, 3.2]) @ jnp.exp(-distances)


def michalewicz(x: Array) -> Array:
    return -jnp.sum(jnp.sin(x) * jnp.sin(np.arange(1, x.size + 1) * x**2 / jnp.pi) ** 20)


def styblinski_tang(x: Array) -> Array:
    return jnp.sum(x**4 - 16 * x**2 + 5 * x) / 2


def shubert(x: Array) -> Array:
    k = np.arange(1.0, 6)[:, None]
    return jnp.prod(jnp.sum(k * jnp.cos((k + 1) * x[None, :] + k), axis=0))


def eggholder(x: Array) -> Array:
    u, v = x[0], x[1] + 47
    return -v * jnp.sin(((v + u / 2) ** 2 + 1e-12) ** 0.25) - u * jnp.sin(((u - v) ** 2 + 1e-12) ** 0.25)


def drop_wave(x: Array) -> Array:
    return -(1 + jnp.cos(12 * jnp.sqrt(x @ x + 1e-12))) / (x @ x / 2 + 2)


_RNG = np.random.default_rng(0)
_MEANS = np.array([-20.0, -12, -8, 0, 4, 8, 19])
_SAMPLE = np.repeat(_MEANS, [8, 30, 12, 40, 10, 20, 6]) + 0.7 * _RNG.normal(size=126)
_TIMES = np.sort(_RNG.uniform(0, 10, 80))
_SIGNAL = np.sin(3.1 * _TIMES) + 0.6 * np.cos(7.3 * _TIMES) + 0.4 * np.sin(12.2 * _TIMES) + 0.2 * _RNG.normal(size=80)


def mixture(means: Array) -> Array:
    """Seven narrow clusters of uneven sizes."""
    return -jnp.sum(logsumexp(-((_SAMPLE[:, None] - means[None, :]) ** 2), axis=1))


def frequencies(x: Array) -> Array:
    """Three waves, each with a frequency and two amplitudes."""
    angles = _TIMES[:, None] * x[None, :3]
    return jnp.sum((jnp.sin(angles) @ x[3:6] + jnp.cos(angles) @ x[6:] - _SIGNAL) ** 2)


PROBLEMS = {
    "Rastrigin": Rugged(rastrigin, -5.12, 5.12, [0.0] * 5),
    "Schwefel": Rugged(schwefel, -500, 500, [421.0] * 5),
    "Ackley": Rugged(ackley, -32.768, 32.768, [0.0] * 5),
    "Griewank": Rugged(griewank, -600, 600, [0.0] * 10),
    "Levy": Rugged(levy, -10, 10, [1.0] * 10),
    "Shekel": Rugged(shekel, 0, 10, [4.0] * 4),
    "Hartmann": Rugged(hartmann, 0, 1, [0.2, 0.15, 0.48, 0.28, 0.31, 0.66]),
    "Michalewicz": Rugged(michalewicz, 0, np.pi, [2.2, 1.57, 1.28, 1.92, 1.72]),
    "Styblinski-Tang": Rugged(styblinski_tang, -5, 5, [-2.9] * 10),
    "Shubert": Rugged(shubert, -10, 10, [-1.425, -0.8]),
    "Eggholder": Rugged(eggholder, -512, 512, [512, 404.2]),
    "Drop-wave": Rugged(drop_wave, -5.12, 5.12, [0.0, 0.0]),
    "mixture": Rugged(mixture, -25, 25, _MEANS),
    "frequencies": Rugged(
        frequencies, np.repeat([0, -2], [3, 6]), np.repeat([15, 2], [3, 6]), [3.1, 7.3, 12.2, 1, 0, 0.4, 0, 0.6, 0]
    ),
}
