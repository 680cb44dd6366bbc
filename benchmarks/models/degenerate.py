"""Fits that meet a singular Hessian: saddles of higher order, plateaus, flat directions and long valleys."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.stats
from jax import Array
from jax.scipy import stats

from benchmarks.models import regressions
from benchmarks.models.model import Draw, Model, table, with_intercept


def mixture(p: Array, y: Array) -> Array:
    logits, means, log_sds = p.reshape(3, 2)
    densities = stats.norm.logpdf(y[:, None], means[None], jnp.exp(log_sds)[None])
    return -jnp.sum(jax.nn.logsumexp(jax.nn.log_softmax(logits)[None] + densities, axis=1))


def twins(rng: np.random.Generator) -> Draw:
    """Two equal groups. From zeros the components stay alike, and meet a saddle of fourth order."""
    return np.zeros(6), (rng.normal(np.repeat([0.0, 6.0], 500)),)


def skew_normal(p: Array, y: Array) -> Array:
    location, scale, shape = p
    z = (y - location) / scale
    return -jnp.sum(jnp.log(2 / scale) + stats.norm.logpdf(z) + stats.norm.logcdf(shape * z))


def skewed(rng: np.random.Generator) -> Draw:
    """The likelihood has an inflection at shape 0, in a curved valley. Half of the runs begin there."""
    y = scipy.stats.skewnorm.rvs(rng.choice([-4, 4]), size=300, random_state=rng)
    return np.array([y.mean(), y.std(), rng.integers(2)]), (y,)


def _skewed_truth(y: np.ndarray) -> np.ndarray:
    return np.array([0, 1, 4 * np.sign(np.mean(y))])


_CONSTANT = 1e6
_TIMES = np.linspace(0, 5, 100)
_DECAYS = np.array([100.0, 1, 100, 3])


def decays_and_constant(p: Array, t: Array, y: Array) -> Array:
    return _CONSTANT + jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2) / 2


def two_decays(rng: np.random.Generator) -> Draw:
    """On its way the run meets the best single decay, which is a plateau."""
    y = _DECAYS[::2] @ np.exp(-np.outer(_DECAYS[1::2], _TIMES)) + rng.normal(size=_TIMES.size)
    return np.array([500, 0.5, 300, 2]), (_TIMES, y)


def hierarchy(p: dict[str, Array], columns: Array, firm: Array, invest: Array) -> Array:
    """Minus the log posterior of a regression with an intercept for each firm, with its scales as logarithms."""
    tau = jnp.exp(p["log_tau"])
    sigma = jnp.exp(p["log_sigma"])
    density = stats.norm.logpdf(p["mu"], 0, 100) + stats.norm.logpdf(p["log_tau"], 4, 1)
    density += jnp.sum(stats.norm.logpdf(p["a"], p["mu"], tau)) + jnp.sum(stats.norm.logpdf(p["slopes"]))
    density += np.log(2) + stats.norm.logpdf(sigma, 0, 100) + p["log_sigma"]
    return -(density + jnp.sum(stats.norm.logpdf(invest, p["a"][firm] + columns @ p["slopes"], sigma)))


def firms(rng: np.random.Generator) -> Draw:
    """Grunfeld's investment data, from a start in [−2, 2] as NumPyro draws it."""
    data = table("grunfeld")
    shapes = {"a": 11, "mu": (), "log_tau": (), "slopes": 2, "log_sigma": ()}
    firm = np.unique(data["firm"].values.astype(str), return_inverse=True)[1]
    start = {name: rng.uniform(-2, 2, shape) for name, shape in shapes.items()}
    return start, (data[["value", "capital"]].values, firm, data["invest"].values)


_PEAK = np.array([2.0, 550, 20])


def peak(p: Array, wavelengths: Array, y: Array) -> Array:
    return jnp.sum((p[0] * jnp.exp(-(((wavelengths - p[1]) / p[2]) ** 2) / 2) - y) ** 2)


def spectrum(rng: np.random.Generator) -> Draw:
    """The start puts the peak so far from the data that f responds to no unknown."""
    wavelengths = np.linspace(400, 700, 301)
    y = _PEAK[0] * np.exp(-(((wavelengths - _PEAK[1]) / _PEAK[2]) ** 2) / 2) + rng.normal(0, 0.1, 301)
    return np.ones(3), (wavelengths, y)


def double_well(x: Array, depth: Array) -> Array:
    return jnp.sum(x**4 - depth * x**2)


def hilltop(rng: np.random.Generator) -> Draw:
    """Both f and its gradient are zero at the start."""
    return np.zeros(2), (rng.lognormal(size=2),)


def shares(z: Array, counts: Array) -> Array:
    return -counts @ jax.nn.log_softmax(z)


def three_counts(rng: np.random.Generator) -> Draw:
    return np.zeros(3), (1.0 * rng.multinomial(150, np.ones(3) / 3),)


def logit(w: Array, design: Array, y: Array) -> Array:
    z = design @ w
    return jnp.sum(jax.nn.softplus(z) - y * z)


def dummy_trap(rng: np.random.Generator) -> Draw:
    """An intercept beside all three dummies, and a column that is far from centred."""
    columns = np.eye(3)[rng.integers(3, size=2000)], rng.normal(size=2000), rng.normal(50, 2, 2000)
    design = with_intercept(np.column_stack(columns))
    return np.zeros(6), (design, 1.0 * (rng.logistic(design @ [-1, -0.5, 0, 0.8, 1, 0.02]) > 0))


def energy(u: Array, load: Array) -> Array:
    """Of −u″ = load on [0, 1], with u = 0 at both ends."""
    cells = len(u) + 1
    return cells * jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2 - load @ u / cells


def string(rng: np.random.Generator) -> Draw:
    return np.zeros(999), (np.full(999, rng.uniform(0.5, 2)),)


def _least_energy(load: np.ndarray) -> float:
    cells = len(load) + 1
    bands = np.outer([-cells, 2 * cells], np.ones(len(load)))
    return -load @ scipy.linalg.solveh_banded(bands, load / cells) / cells / 2


def portfolio(v: Array, means: Array, covariances: Array) -> Array:
    """The weights are v / Σv, so f is the same all along any ray from zero."""
    weights = v / jnp.sum(v)
    return 2 * weights @ covariances @ weights - means @ weights


def assets(rng: np.random.Generator) -> Draw:
    loadings = rng.normal(0, 0.1, (50, 3))
    return np.ones(50), (rng.normal(0.06, 0.03, 50), loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.09, 50)))


def _best_portfolio(means: Array, covariances: Array) -> float:
    means, covariances = np.asarray(means), np.asarray(covariances)

    def both(w: np.ndarray) -> tuple[float, np.ndarray]:
        return 2 * w @ covariances @ w - means @ w, 4 * covariances @ w - means

    whole = scipy.optimize.LinearConstraint(np.ones(50), 1, 1)
    return scipy.optimize.minimize(both, np.ones(50) / 50, jac=True, bounds=[(0, 1)], constraints=whole, tol=1e-14).fun


def underdispersed(rng: np.random.Generator) -> Draw:
    """Counts whose variance is below their mean, so that the best negative binomial has an infinite size."""
    return np.zeros(2), (np.ones((200, 1)), 1.0 * rng.binomial(rng.integers(10, 30), 0.2, 200))


MODELS = {
    "twin-mixture": Model(mixture, twins, truth=lambda y: np.array([0, 0, 0, 6, 0, 0.0])),
    "skew-normal": Model(skew_normal, skewed, truth=_skewed_truth),
    "hidden-plateau": Model(decays_and_constant, two_decays, truth=lambda t, y: _DECAYS, constant=_CONSTANT),
    "hierarchy": Model(hierarchy, firms),
    "distant-peak": Model(peak, spectrum, truth=lambda wavelengths, y: _PEAK),
    "hilltop": Model(double_well, hilltop, least=lambda depth: -np.sum(depth**2) / 4),
    "shares": Model(shares, three_counts, seeds=100),
    "dummy-trap": Model(logit, dummy_trap),
    "string": Model(energy, string, seeds=2, least=_least_energy),
    "portfolio": Model(portfolio, assets, options={"lower": 0.0}, least=_best_portfolio),
    "underdispersed": regressions.MODELS["negative-binomial"]._replace(draw=underdispersed),
}
