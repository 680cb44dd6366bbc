"""Five degenerate models that no constant of the solver was chosen on. Do not look at their single results."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from jax import Array, lax

from benchmarks.models.model import Draw, Model

_LOADINGS = np.array([0.9, 0.8, -0.7, 0.6, 0.5])
_STEP = np.array([3.0, 2, 0.5])
_HARMONIC = np.array([1.5, 2.0, 0])


def one_factor(p: Array, sample: Array) -> Array:
    """The Gaussian likelihood of a sample's covariances, in five loadings and five log variances."""
    covariances = jnp.outer(p[:5], p[:5]) + jnp.diag(jnp.exp(p[5:]))
    return 150 * (jnp.linalg.slogdet(covariances)[1] + jnp.trace(jnp.linalg.solve(covariances, sample)))


def scores(rng: np.random.Generator) -> Draw:
    """Loadings of zero have no slope, whatever the variances are."""
    data = np.outer(rng.normal(size=300), _LOADINGS) + rng.normal(0, 0.7, (300, 5))
    return np.zeros(10), (np.cov(data.T),)


def step_response(p: Array, t: Array, y: Array) -> Array:
    height, steepness, centre = p
    return jnp.sum((height * jnp.tanh(steepness * (t - centre)) - y) ** 2)


def switch(rng: np.random.Generator) -> Draw:
    """From zeros, each unknown matters only once another has moved."""
    t = np.linspace(-2, 3, 60)
    return np.zeros(3), (t, _STEP[0] * np.tanh(_STEP[1] * (t - _STEP[2])) + rng.normal(0, 0.3, 60))


def two_way_table(p: dict[str, Array], counts: Array) -> Array:
    """A Poisson model with a mean, and an effect for every row and column: two directions are flat."""
    logs = p["mean"] + p["rows"][:, None] + p["columns"][None]
    return jnp.sum(jnp.exp(logs) - counts * logs + jax.scipy.special.gammaln(counts + 1))


def tallies(rng: np.random.Generator) -> Draw:
    counts = rng.poisson(40 * np.outer(rng.lognormal(0, 0.5, 4), rng.lognormal(0, 0.5, 6)))
    return {"mean": np.array(0.0), "rows": np.zeros(4), "columns": np.zeros(6)}, (1.0 * counts,)


def arma(p: Array, y: Array) -> Array:
    """The conditional sum of squares of an ARMA(1, 1) series."""

    def innovation(last: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        error = pair[1] - jnp.tanh(p[0]) * pair[0] - jnp.tanh(p[1]) * last
        return error, error

    return jnp.sum(lax.scan(innovation, jnp.zeros((), y.dtype), (y[:-1], y[1:]))[1] ** 2)


def nearly_white(rng: np.random.Generator) -> Draw:
    """The two roots all but cancel, which leaves a long and curved valley."""
    return np.zeros(2), (scipy.signal.lfilter([1, -0.4], [1, -0.5], rng.normal(size=400)),)


def wave(p: Array, t: Array, y: Array) -> Array:
    """The amplitude is a square, to keep it positive."""
    root, phase, offset = p
    return jnp.sum((root**2 * jnp.cos(t - phase / 4) + offset - y) ** 2)


def tide(rng: np.random.Generator) -> Draw:
    t = np.linspace(0, 12, 80)
    return np.zeros(3), (t, _HARMONIC[0] ** 2 * np.cos(t - _HARMONIC[1] / 4) + rng.normal(1, 0.5, 80))


MODELS = {
    "one-factor": Model(one_factor, scores, truth=lambda sample: np.append(_LOADINGS, np.full(5, -0.7))),
    "step-response": Model(step_response, switch, truth=lambda t, y: _STEP),
    "two-way-table": Model(two_way_table, tallies),
    "cancelling-roots": Model(arma, nearly_white),
    "squared-amplitude": Model(wave, tide, truth=lambda t, y: _HARMONIC),
}
