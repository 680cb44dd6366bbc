"""Five models that no constant of the solver was chosen on. Do not look at their single results while tuning it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import stats

from benchmarks.models.model import Draw, Model, resample, table


def ordered_logit(p: dict[str, Array], design: Array, level: Array) -> Array:
    """The gaps between the cut points are given by their logarithms."""
    cuts = jnp.cumsum(jnp.concatenate([p["first"][None], jnp.exp(p["log_gaps"])]))
    below = jnp.pad(jax.nn.sigmoid(cuts - (design @ p["w"])[:, None]), ((0, 0), (1, 1)), constant_values=(0, 1))
    return -jnp.sum(jnp.log(jnp.diff(below, axis=1)[jnp.arange(len(level)), level]))


def leanings(rng: np.random.Generator) -> Draw:
    """Party identification in seven steps, for 300 people in the American National Election Study of 1996."""
    data = table("anes96")
    drawn = resample(rng, data[["age", "educ", "income", "selfLR"]].values, data["PID"].values.astype(int), rows=300)
    return {"first": np.array(-2.0), "log_gaps": np.zeros(5), "w": np.zeros(4)}, drawn


def oral_dose(p: Array, hours: Array, seen: Array) -> Array:
    """Bateman's curve for a dose of 320 mg, in its rates per hour and its volume in litres."""
    absorption, elimination, volume = p
    both = jnp.exp(-elimination * hours) - jnp.exp(-absorption * hours)
    return jnp.sum((320 / volume * absorption / (absorption - elimination) * both - seen) ** 2)


def blood_samples(rng: np.random.Generator) -> Draw:
    hours = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    absorption, elimination, volume = [1.5, 0.08, 32] * rng.lognormal(0, 0.3, 3)
    both = np.exp(-elimination * hours) - np.exp(-absorption * hours)
    seen = 320 / volume * absorption / (absorption - elimination) * both * rng.lognormal(0, 0.1, 10)
    return np.array([1, 0.1, 20]), (hours, seen)


def regimes(p: dict[str, Array], y: Array) -> Array:
    """A hidden Markov chain of two states with their own means and a common deviation, by the forward algorithm."""
    moves = jax.nn.log_softmax(p["moves"], axis=1)
    densities = stats.norm.logpdf(y[:, None], p["mean"], jnp.exp(p["log_sd"]))

    def step(logs: Array, density: Array) -> tuple[Array, None]:
        return jax.nn.logsumexp(logs[:, None] + moves, axis=0) + density, None

    return -jax.nn.logsumexp(lax.scan(step, densities[0], densities[1:])[0])


def growth_rates(rng: np.random.Generator) -> Draw:
    """Thirty years of the quarterly growth of real GDP in the United States, in percent."""
    growth = 100 * np.diff(np.log(table("macrodata")["realgdp"].values))
    start = {"moves": np.eye(2), "mean": np.array([-0.5, 1]), "log_sd": np.array(0.0)}
    return start, (growth[rng.integers(len(growth) - 120) :][:120],)


def league(strength: Array, winner: Array, loser: Array) -> Array:
    """Bradley and Terry's model. Only differences count, and a team that never loses has no finite strength."""
    return jnp.sum(jnp.logaddexp(0, strength[loser] - strength[winner]))


def season(rng: np.random.Generator) -> Draw:
    first, second = np.triu_indices(10, 1)
    strength = rng.normal(size=10)
    won = rng.logistic(strength[first] - strength[second]) > 0
    return np.zeros(10), (np.where(won, first, second), np.where(won, second, first))


def hill(p: Array, molar: Array, response: Array) -> Array:
    """A dose-response curve with four parameters, of which the midpoint is in mol/l."""
    bottom, top, midpoint, slope = p
    return jnp.mean((bottom + (top - bottom) / (1 + (midpoint / molar) ** slope) - response) ** 2)


def plate(rng: np.random.Generator) -> Draw:
    molar = np.repeat(np.geomspace(1e-9, 1e-4, 8), 3)
    response = 800 + 24_000 / (1 + (10 ** rng.uniform(-7.5, -5.5) / molar) ** 1.2) + 900 * rng.normal(size=24)
    return np.array([response.min(), response.max(), 1e-6, 1]), (molar, response)


MODELS = {
    "ordered-logit": Model(ordered_logit, leanings),
    "oral-dose": Model(oral_dose, blood_samples),
    "regimes": Model(regimes, growth_rates),
    "league": Model(league, season),
    "dose-response": Model(hill, plate),
}
