"""Regressions on raw columns: nothing is centred or scaled."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jax.scipy.special import gammaln

from benchmarks.models.model import Draw, Model, labelled, resample, table, with_intercept


def logistic(w: Array, design: Array, y: Array) -> Array:
    z = design @ w
    return jnp.sum(jnp.logaddexp(0, z) - y * z)


def tumours(rng: np.random.Generator) -> Draw:
    """Wolberg, Street and Mangasarian's breast cancer data: ten columns, of sizes from 0.06 to 650."""
    features, benign = labelled("breast_cancer")
    return np.zeros(11), resample(rng, with_intercept(features[:, :10]), benign.astype(float))


def grades(rng: np.random.Generator) -> Draw:
    """Spector and Mazzeo's 32 students. Some resamples are separated, wholly or in part."""
    return np.zeros(4), resample(rng, with_intercept(table("spector").values[:, :3]), table("spector").values[:, 3])


def softmax(w: Array, design: Array, labels: Array) -> Array:
    """Every class has free weights, which leaves flat directions."""
    return -jnp.mean(jax.nn.log_softmax(design @ w)[jnp.arange(len(labels)), labels])


def irises(rng: np.random.Generator) -> Draw:
    """Anderson's irises, from Fisher's paper. One species is always separated, and in some resamples all are."""
    features, species = labelled("iris")
    return np.zeros((5, 3)), resample(rng, with_intercept(features), species)


def poisson(w: Array, design: Array, counts: Array) -> Array:
    z = design @ w
    return jnp.sum(jnp.exp(z) - counts * z + gammaln(counts + 1))


def visits(rng: np.random.Generator) -> Draw:
    """Visits to a doctor in the RAND Health Insurance Experiment: 1,000 people."""
    data = table("randhie").values
    design, counts = resample(rng, data[:, 1:], data[:, 0], rows=1000)
    return np.zeros(10), (with_intercept(design), counts)


def negative_binomial(p: Array, design: Array, counts: Array) -> Array:
    """The textbook's form, in the log of the size r. Its terms cancel as r grows."""
    mean, r = jnp.exp(design @ p[:-1]), jnp.exp(p[-1])
    ways = gammaln(counts + r) - gammaln(r) - gammaln(counts + 1)
    return -jnp.sum(ways + r * jnp.log(r / (r + mean)) + counts * jnp.log(mean / (r + mean)))


_MOST_COUNTED = 40  # far above any count of mean 5 or less


def _stable_negative_binomial(p: Array, design: Array, counts: Array) -> Array:
    """Γ(y + r) / Γ(r) is written out as a product, and rʸ is taken out of it."""
    z, r, k = design @ p[:-1], jnp.exp(p[-1]), jnp.arange(_MOST_COUNTED)
    ways = jnp.sum(jnp.where(k < counts[:, None], jnp.log1p(k / r), 0), axis=1) - gammaln(counts + 1)
    return -jnp.sum(ways + counts * z - (r + counts) * jnp.log1p(jnp.exp(z) / r))


def claims(rng: np.random.Generator) -> Draw:
    """Poisson counts against age. About half the samples are underdispersed, and their best r is infinite."""
    age = rng.uniform(20, 70, 150)
    return np.zeros(3), (with_intercept(age), rng.poisson(np.exp(0.2 + 0.02 * age)).astype(float))


def student(p: dict[str, Array], design: Array, y: Array) -> Array:
    """Errors from Student's t with four degrees of freedom, a usual choice for a robust fit."""
    return -jnp.sum(stats.t.logpdf(y, 4, design @ p["w"], jnp.exp(p["log_scale"])))


def diabetes(rng: np.random.Generator) -> Draw:
    """Efron, Hastie, Johnstone and Tibshirani's diabetes data, whose blood measurements are nearly collinear."""
    features, progress = labelled("diabetes", scaled=False)
    return {"w": np.zeros(11), "log_scale": np.log(progress.std())}, resample(rng, with_intercept(features), progress)


MODELS = {
    "logistic": Model(logistic, tumours),
    "small-logistic": Model(logistic, grades, vanishes=True),
    "softmax": Model(softmax, irises, vanishes=True),
    "poisson": Model(poisson, visits),
    "negative-binomial": Model(negative_binomial, claims, stable=_stable_negative_binomial),
    "student": Model(student, diabetes),
}
