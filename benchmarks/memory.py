"""What to store: how many pairs, and up to what size a dense H. Measured in time to solution, in float64."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks import figures, fits, objectives
from benchmarks.figures import Figures, Part, Table

PAIRS = (10, 20, 40)
SIZES = (100, 300, 1000)


def _cheap(n: int) -> fits.Case:
    return fits.Case("cheap", objectives.raydan(n), objectives.starts(n), (), 1e-5)


def _costly(n: int) -> fits.Case:
    """Logistic regression on 2,000 rows of correlated columns, whose scales span two decades."""
    rng = np.random.default_rng(n)
    columns = rng.normal(size=(2000, n)) + rng.normal(size=(2000, 10)) @ rng.normal(size=(10, n)) / 2
    y = rng.random(2000) < 1 / (1 + np.exp(-columns @ rng.normal(size=n) / n**0.5))

    def loss(w: Array, design: Array, y: Array) -> Array:
        return jnp.sum(jnp.logaddexp(0, design @ w) - y * (design @ w)) + w @ w / 2

    return fits.Case("costly", loss, jnp.zeros(n), jax.device_put((columns * np.geomspace(0.1, 10, n), 1.0 * y)), 1e-3)


def _curved(n: int) -> fits.Case:
    return fits.Case("curved", objectives.rosenbrock(n), jnp.full(n, -1.2), (), 1e-5)


def _tables(cases: list[fits.Case], variants: fits.Variants) -> tuple[Table, list[Part]]:
    """The geometric means over the first variant; and each case's milliseconds and evaluations."""
    found = [fits.measure(case, variants, with_peers=False) for case in cases]
    ms = {name: np.array([1e3 * one[name].seconds for one in found]) for name in variants}
    nfev = {name: np.array([one[name].nfev for one in found]) for name in variants}
    first = next(iter(variants))
    means = [
        [title, *(f"{figures.relative(own, costs[first]):.2f}" for own in costs.values())]
        for title, costs in (("Evaluations", nfev), ("Time", ms))
    ]
    details: list[Part] = [
        "ms",
        fits.table(cases, ms, ms[first], first),
        "Evaluations",
        fits.table(cases, nfev, nfev[first], first),
    ]
    return figures.table(("", *variants), means), details


def main() -> Iterator[Figures]:
    kinds = {
        "dense": {"memory": "dense"},
        "20 pairs": {"memory": 20},
    }
    by_size = _tables([make(n) for make in (_cheap, _costly, _curved) for n in SIZES], kinds)
    by_pairs = _tables(fits.cases(), {f"{m} pairs": {"memory": m} for m in PAIRS})
    yield Figures("memory", [by_size[0], by_pairs[0]])
    yield Figures(
        "memory-details",
        ["A dense H or pairs", *by_size[1], "The number of pairs", *by_pairs[1]],
        is_for_the_manual=False,
    )
