"""Ordinary fits that are awkward to stop: unknowns far from their first size, flat directions, and NaN on a bound."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from benchmarks.models import series
from benchmarks.models.model import Draw, Model, table, with_intercept
from benchmarks.models.regressions import logistic


def squares(w: Array, design: Array, y: Array) -> Array:
    return jnp.sum((design @ w - y) ** 2)


def _least_squares(design: np.ndarray, y: np.ndarray) -> float:
    basis = np.linalg.qr(design)[0]
    return float(np.sum((basis @ (basis.T @ y) - y) ** 2))


def _parabola(rng: np.random.Generator, x: np.ndarray) -> Draw:
    u = (x - x[0]) / np.ptp(x)
    return np.zeros(3), (
        np.vander(x, 3, increasing=True),
        rng.normal([2, 3, 8], 2) @ [u**0, u, u**2] + rng.normal(0, 0.6, 30),
    )


def microns(rng: np.random.Generator) -> Draw:
    """A parabola over a tenth of a millimetre, in metres."""
    return _parabola(rng, np.linspace(0, 1e-4, 30))


def years(rng: np.random.Generator) -> Draw:
    """A parabola in calendar years, whose curvature float32 can hardly resolve."""
    return _parabola(rng, np.arange(1990.0, 2020))


def households(rng: np.random.Generator) -> Draw:
    columns = np.column_stack([rng.uniform(20, 70, 2000), rng.lognormal(10.3, 0.4, 2000), rng.random(2000) < 0.4])
    design = with_intercept(columns)
    return np.zeros(4), (design, 1.0 * (rng.logistic(design @ [-3, 0.03, 4e-5, 0.8]) > 0))


def all_dummies(rng: np.random.Generator) -> Draw:
    """An intercept beside all three dummies, which leaves a flat direction."""
    design = with_intercept(np.column_stack([rng.normal(size=2000), np.eye(3)[rng.integers(3, size=2000)]]))
    return np.zeros(5), (design, 1.0 * (rng.logistic(design @ [0.3, 1, -0.5, 0, 0.8]) > 0))


def profile(s: Array, within: Array, between: Array) -> Array:
    """The profile likelihood of a random effect's relative deviation. It is even in s, often with a maximum at 0."""
    return jnp.sum(25 * jnp.log(within + between / (1 + 5 * s**2)) + 5 * jnp.log(1 + 5 * s**2))


def groups(rng: np.random.Generator) -> Draw:
    y = rng.normal(0, 0.6, (10, 1)) + rng.normal(size=(10, 5))
    return rng.choice([1.0, 2, 5], 1), (50 * y.var(axis=1).mean(), 50 * y.mean(axis=1).var())


def _least_profile(within: np.ndarray, between: np.ndarray) -> float:
    return float(profile(np.sqrt(max(0.8 * between / within - 0.2, 0)), within, between))


def raw_level(variances: Array, y: Array) -> Array:
    return series.local_level(jnp.log(variances), y)


def whole_nile(rng: np.random.Generator) -> Draw:
    """Both variances start near 1, and end in the thousands."""
    return rng.lognormal(0, 0.3, 2), (table("nile")["volume"].values,)


def binomial(p: Array, hits: Array) -> Array:
    return -jnp.sum(xlogy(hits, p) + xlogy(100 - hits, 1 - p))


def shots(rng: np.random.Generator) -> Draw:
    """Some groups hit every time, or never."""
    return rng.uniform(0.2, 0.8, 4), (1.0 * rng.binomial(100, [0.999, 0.5, 0.99, 0.005]),)


def rates(rate: Array, counts: Array) -> Array:
    return jnp.sum(rate - xlogy(counts, rate))


def sparse_bins(rng: np.random.Generator) -> Draw:
    return np.ones(12), (1.0 * rng.poisson(np.geomspace(0.1, 20, 12)),)


def entropy(x: Array, costs: Array) -> Array:
    return jnp.sum(xlogy(x, x) - x + costs * x)


def plain_entropy(x: Array, costs: Array) -> Array:
    """The same, but NaN on the bound."""
    return jnp.sum(x * jnp.log(x) - x + costs * x)


def costs(rng: np.random.Generator) -> Draw:
    return np.full(10, 0.1), (rng.uniform(0, 30, 10),)


def _least_entropy(costs: np.ndarray) -> float:
    return -float(np.sum(np.exp(-costs)))


def power_law(p: Array, t: Array, y: Array) -> Array:
    """The slope in the exponent is NaN wherever t is below the centre."""
    height, centre, exponent, floor = p
    return jnp.sum((height * (t - centre) ** exponent + floor - y) ** 2)


def bowl(rng: np.random.Generator) -> Draw:
    t = np.linspace(-2, 3, 40)
    return np.array([1.0, 0, 2, 0]), (t, 1.5 * (t - 0.7) ** 2 - 1 + 0.2 * rng.normal(size=40))


_SQUARE = {"lower": [None, None, 2, None], "upper": [None, None, 2, None]}
MODELS = {
    "microns": Model(squares, microns, least=_least_squares),
    "years": Model(squares, years, least=_least_squares),
    "households": Model(logistic, households, options={"rtol": 1e-2}),
    "dummies": Model(logistic, all_dummies),
    "random-effect": Model(profile, groups, least=_least_profile),
    "bounded-effect": Model(profile, groups, options={"lower": 0}, least=_least_profile),
    "raw-level": Model(raw_level, whole_nile),
    "binomial": Model(binomial, shots, options={"lower": 0, "upper": 1}, least=lambda k: float(binomial(k / 100, k))),
    "empty-bins": Model(rates, sparse_bins, options={"lower": 0}, least=lambda k: float(rates(k, k))),
    "entropy": Model(entropy, costs, options={"lower": 0}, least=_least_entropy),
    "plain-entropy": Model(plain_entropy, costs, options={"lower": 0}, least=_least_entropy),
    "fixed-power": Model(power_law, bowl, options=_SQUARE, least=lambda t, y: _least_squares(np.vander(t, 3), y)),
}
