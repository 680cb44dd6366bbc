"""The efficient frontier of a portfolio, from one `vmap` over the return that it must have.

python examples/efficient_frontier.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxhybrid as jh

ASSETS = ("bills", "bonds", "property", "shares", "ventures")
# These figures are made up.
RETURNS = np.array([0.02, 0.04, 0.06, 0.08, 0.11])
DEVIATIONS = np.array([0.01, 0.05, 0.12, 0.16, 0.30])
RISKS = np.outer(DEVIATIONS, DEVIATIONS) * (0.25 + 0.75 * np.eye(len(ASSETS)))


def safest(target: Array) -> jh.Result:
    """The portfolio of least variance that returns at least `target`, without selling short."""
    return jh.minimize(
        lambda weights: weights @ RISKS @ weights,
        jnp.full(len(ASSETS), 1 / len(ASSETS)),
        zero=lambda weights: jnp.sum(weights) - 1,
        nonnegative=lambda weights: RETURNS @ weights - target,
        lower=0,
    )


def draw(picture: str, targets: Array, frontier: jh.Result) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
    left.plot(jnp.sqrt(frontier.fun), targets)
    left.plot(DEVIATIONS, RETURNS, "o")
    left.set(xlabel="standard deviation", ylabel="return", title="The frontier, and the assets")
    right.stackplot(targets, frontier.x.T, labels=ASSETS)
    right.set(xlabel="return", ylabel="weight", title="What it holds")
    right.legend(loc="lower left")
    figure.savefig(picture, dpi=85)
    plt.close(figure)


def main(picture: str | None = None, count: int = 200) -> tuple[Array, jh.Result]:
    targets = jnp.linspace(0.025, 0.105, count)
    frontier = jax.vmap(safest)(targets)
    print(frontier)
    if picture:
        draw(picture, targets, frontier)
    return targets, frontier


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else None)
