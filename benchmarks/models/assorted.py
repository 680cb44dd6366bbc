"""Ten more models, from all the families."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import linalg, stats

from benchmarks.models.learning import forward, random_layers
from benchmarks.models.model import Draw, Model, integrate, labelled, patch, resample, simulate, table, with_intercept


def zero_inflated(p: dict[str, Array], design: Array, counts: Array) -> Array:
    """Poisson counts with extra zeros, both by regression."""
    log_mean, logit = design @ p["count"], design @ p["zero"]
    counted = jax.nn.log_sigmoid(-logit) + stats.poisson.logpmf(counts, jnp.exp(log_mean))
    return -jnp.sum(jnp.where(counts == 0, jnp.logaddexp(jax.nn.log_sigmoid(logit), counted), counted))


def news(rng: np.random.Generator) -> Draw:
    """Days a week of television news, for 200 people in the American National Election Study of 1996."""
    data = table("anes96")
    design = with_intercept(data[["age", "educ", "income", "vote"]].values)
    return {"count": np.zeros(5), "zero": np.zeros(5)}, resample(rng, design, data["TVnews"].values, rows=200)


def cox(w: Array, design: Array, died: Array) -> Array:
    """The partial likelihood. The rows are sorted, the longest survival first."""
    risk = design @ w
    return -jnp.sum(died * (risk - jnp.log(jnp.cumsum(jnp.exp(risk)))))


def trial(rng: np.random.Generator) -> Draw:
    """Age, blood pressure, platelets per µl and a rare marker. If no carrier dies, its weight has no finite best."""
    design = np.column_stack([rng.normal([60, 130, 250e3], [10, 15, 60e3], (120, 3)), np.arange(120) < 4])
    death = rng.exponential(np.exp(-(design - design.mean(axis=0)) @ [0.04, 0.01, -3e-6, -1]))
    left = rng.exponential(1, 120)
    order = np.argsort(-np.minimum(death, left))
    return np.zeros(4), (design[order], (death < left)[order].astype(float))


def arma(p: Array, y: Array) -> Array:
    """The conditional likelihood of ARMA(2, 1)."""
    constant, first, second, moving, log_sd = p
    surprises = y[2:] - constant - first * y[1:-1] - second * y[:-2]
    _, errors = lax.scan(lambda last, new: (new - moving * last,) * 2, jnp.zeros_like(moving), surprises)
    return -jnp.sum(stats.norm.logpdf(errors, 0, jnp.exp(log_sd)))


def sunspots(rng: np.random.Generator) -> Draw:
    """A century and a half of yearly sunspot numbers, from the National Geophysical Data Center."""
    numbers = table("sunspots")["SUNACTIVITY"].values
    y = numbers[rng.integers(len(numbers) - 150) :][:150]
    return np.array([y.mean(), 0, 0, 0, np.log(y.std())]), (y,)


def relevance(logs: Array, inputs: Array, y: Array) -> Array:
    """A Gaussian process with a length for each input. That of a useless input grows for ever."""
    scaled = inputs / jnp.exp(logs[2:])
    kernel = jnp.exp(2 * logs[0] - 0.5 * jnp.sum((scaled[:, None] - scaled) ** 2, axis=2))
    factor = linalg.cho_factor(kernel + jnp.exp(2 * logs[1]) * jnp.eye(len(y)))
    return 0.5 * y @ linalg.cho_solve(factor, y) + jnp.sum(jnp.log(jnp.diag(factor[0])))


def patients(rng: np.random.Generator) -> Draw:
    """Four raw columns for 50 diabetes patients of Efron, Hastie, Johnstone and Tibshirani."""
    features, progress = labelled("diabetes", scaled=False)
    rows = rng.choice(len(progress), 50, replace=False)
    inputs, y = features[rows][:, [0, 2, 3, 4]], progress[rows] - progress[rows].mean()
    return np.log([y.std(), y.std() / 2, *inputs.std(axis=0)]), (inputs, y)


def factor_analysis(p: dict[str, Array], standardised: Array) -> Array:
    """The loadings are free to rotate, and a variable's own variance may tend to 0."""
    fitted = p["loadings"] @ p["loadings"].T + jnp.diag(jnp.exp(p["log_own"]))
    factor = jnp.linalg.cholesky(fitted)
    white = linalg.solve_triangular(factor, standardised.T, lower=True)
    return 0.5 * jnp.sum(white**2) + len(standardised) * jnp.sum(jnp.log(jnp.diag(factor)))


def wines(rng: np.random.Generator) -> Draw:
    """Four factors for the 13 measurements of Forina's wines."""
    (features,) = resample(rng, labelled("wine")[0])
    standardised = (features - features.mean(axis=0)) / features.std(axis=0)
    return {"loadings": 0.1 * rng.normal(size=(13, 4)), "log_own": np.zeros(13)}, (standardised,)


def morse(atoms: Array) -> Array:
    """A copper cluster, in electronvolts and ångströms."""
    i, j = np.triu_indices(len(atoms), 1)
    decay = jnp.exp(-1.36 * (jnp.linalg.norm(atoms[i] - atoms[j], axis=1) - 2.87))
    return 0.343 * jnp.sum(decay**2 - 2 * decay)


def thirteen_atoms(rng: np.random.Generator) -> Draw:
    return rng.uniform(0, 7, (13, 3)), ()


def _ill(logs: Array) -> Array:
    """The number ill on each of 60 days, in a town of 100,000."""
    contact, recovery, first = jnp.exp(logs)

    def slope(u: Array) -> Array:
        infections = contact * u[0] * u[1] / 1e5
        return jnp.array([-infections, infections - recovery * u[1]])

    return integrate(slope, jnp.array([1e5 - first, first]), 1.0, 60)[:, 1]


def epidemic(logs: Array, cases: Array) -> Array:
    """The Poisson likelihood of an SIR model, without its large constant."""
    expected = _ill(logs)
    return jnp.sum(expected - cases * jnp.log(expected))


def outbreak(rng: np.random.Generator) -> Draw:
    truth = np.log([0.45, 0.15, 10])
    return truth + 0.3 * rng.normal(size=3), (rng.poisson(simulate(_ill, truth)).astype(float),)


def diode(p: Array, amperes: Array, volts: Array) -> Array:
    """Shockley's law with a series resistance, at a thermal voltage of 25.85 mV."""
    saturation, ideality, ohms = p
    return jnp.sum((ideality * 0.02585 * jnp.log1p(amperes / saturation) + ohms * amperes - volts) ** 2)


def diode_curve(rng: np.random.Generator) -> Draw:
    """Measured to 1 mV. The first guess of the saturation current is a round nanoampere."""
    amperes = np.geomspace(1e-6, 0.1, 30)
    volts = 1.8 * 0.02585 * np.log1p(amperes / (3e-9 * rng.lognormal())) + 0.6 * amperes + 1e-3 * rng.normal(size=30)
    return np.array([1e-9, 1.5, 1]), (amperes, volts)


def photon_denoising(log_image: Array, photons: Array) -> Array:
    """Poisson counts, with a Cauchy prior on the steps between pixels, which is not convex."""
    steps = sum(jnp.sum(jnp.log1p((jnp.diff(log_image, axis=axis) / 0.3) ** 2)) for axis in (0, 1))
    return jnp.sum(jnp.exp(log_image) - photons * log_image) + steps


def dim_patch(rng: np.random.Generator) -> Draw:
    photons = rng.poisson(2 + 50 * patch(rng, 32)).astype(float)
    return np.full((32, 32), np.log(photons.mean())), (photons,)


def classifier(layers: Any, inputs: Array, labels: Array) -> Array:
    """A tanh network under cross-entropy, with weight decay."""
    chosen = jax.nn.log_softmax(forward(layers, inputs))[jnp.arange(len(labels)), labels]
    return -jnp.mean(chosen) + 1e-3 * sum(jnp.sum(w**2) for w, _ in layers)


def standardised_wines(rng: np.random.Generator) -> Draw:
    """Four hidden units tell the cultivar of Forina's wines."""
    features, cultivar = labelled("wine")
    inputs = (features - features.mean(axis=0)) / features.std(axis=0)
    return random_layers(rng, 13, 4, 3), resample(rng, inputs, cultivar)


MODELS = {
    "zero-inflated": Model(zero_inflated, news),
    "cox": Model(cox, trial),
    "arma": Model(arma, sunspots),
    "relevance": Model(relevance, patients),
    "factor-analysis": Model(factor_analysis, wines),
    "morse": Model(morse, thirteen_atoms),
    "epidemic": Model(epidemic, outbreak),
    "diode": Model(diode, diode_curve),
    "photon-denoising": Model(photon_denoising, dim_patch, seeds=10),
    "classifier": Model(classifier, standardised_wines, seeds=10),
}
