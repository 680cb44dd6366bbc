"""The three plot helpers, on Himmelblau's function with its four minima.

python examples/plots.py [picture.png]
"""

import sys

import jax
import matplotlib.pyplot as plt
from jax import Array
from matplotlib.figure import Figure

import jaxhybrid as jh
from jaxhybrid import plot


def himmelblau(p: dict[str, Array]) -> Array:
    return (p["x"] ** 2 + p["y"] - 11) ** 2 + (p["x"] + p["y"] ** 2 - 7) ** 2


def main(picture: str | None = None, methods: tuple[str, ...] = ("bfgs-cg", "cg"), starts: int = 3000) -> Figure:
    runs = {name: jh.minimize(himmelblau, {"x": -0.5, "y": -1.0}, method=name, history="x") for name in methods}
    box = jh.Box({"x": -5.0, "y": -5.0}, {"x": 5.0, "y": 5.0}, starts, jax.random.key(0))
    many = jh.multistart(himmelblau, box)

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
    plot.convergence(runs, x="nfev", ax=left)
    plot.path(himmelblau, runs[methods[0]], ax=middle)
    plot.basins(many, box, ax=right)
    if picture:
        figure.savefig(picture, dpi=80)
    return figure


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1] if sys.argv[1:] else None)
    if not sys.argv[1:]:
        plt.show()
