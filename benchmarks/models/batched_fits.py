"""Four curves that are fitted by the thousand, with the spread of their true parameters and their noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Curve(NamedTuple):
    formula: Callable[..., Any]  # of (library, p, x), so that SciPy can have it in NumPy
    x: np.ndarray
    p0: tuple[float, ...]
    lowest: tuple[float, ...]  # the true parameters are uniform between these two
    highest: tuple[float, ...]
    noise: float

    def model(self, p: Any, x: Any) -> Any:
        return self.formula(jnp, p, x)

    def draw(self, lanes: int) -> np.ndarray:
        """The measurements of that many curves, in float32."""
        rng = np.random.default_rng(0)
        truths = rng.uniform(self.lowest, self.highest, (lanes, len(self.p0)))
        values = np.asarray(jax.vmap(self.model, (0, None))(truths, self.x))
        return (values + self.noise * rng.normal(size=values.shape)).astype(np.float32)


def decay(library: Any, p: Any, t: Any) -> Any:
    return p[0] * library.exp(-p[1] * t) + p[2]


def dose_response(library: Any, p: Any, log_dose: Any) -> Any:
    return p[0] + (p[1] - p[0]) / (1 + library.exp(-p[2] * (log_dose - p[3])))


def resonance(library: Any, p: Any, frequency: Any) -> Any:
    return p[0] / (1 + ((frequency - p[1]) / p[2]) ** 2) + p[3]


def spot(library: Any, p: Any, pixels: Any) -> Any:
    return p[0] * library.exp(-((pixels[0] - p[1]) ** 2 + (pixels[1] - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def _between(first: float, last: float, count: int) -> np.ndarray:
    return np.linspace(first, last, count, dtype=np.float32)


_PIXELS = np.mgrid[-5:6, -5:6].reshape(2, -1).astype(np.float32)

CURVES = {
    "decay": Curve(decay, _between(0, 4, 32), (80, 1, 5), (50, 0.5, 2), (150, 2, 10), 2),
    "dose response": Curve(dose_response, _between(-4, 4, 16), (5, 90, 1.2, 0.1), (0, 80, 1, -1), (10, 110, 2, 1), 2),
    "resonance": Curve(resonance, _between(-5, 5, 64), (10, 0.1, 1, 1), (5, -1, 0.5, 0), (15, 1, 1.5, 2), 0.3),
    "spot": Curve(spot, _PIXELS, (400, 0.1, 0.1, 1.4, 8), (300, -1, -1, 1, 5), (600, 1, 1, 2, 15), 5),
}
