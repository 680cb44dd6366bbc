"""What each choice in the default method is worth on CUTEst, and whether the CG term pays anywhere.

The variants run through the SciPy door, which compiles no built-in method.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxhybrid as jh
from benchmarks import cutest, figures, peers
from benchmarks.figures import Figures
from benchmarks.outside_sets import Case, by_size
from jaxhybrid.curvature import Broyden, Curvature, Dense, SelfScaled, SelfScaledBroyden
from jaxhybrid.directions import prp


class AlBaali(SelfScaled):
    """Self-scaled BFGS: τ = min(1, 1/b)."""

    def __call__(self, h: Array, b: Array) -> tuple[Array, float]:
        return jnp.minimum(1, 1 / b), 1.0


class Stale(Curvature):
    """A dense H that learns from every second step only. For n < 128, where `Dense` keeps a plain matrix."""

    def init(self, x: Array) -> tuple[Array, Array]:
        return jnp.eye(x.size), jnp.bool_(True)

    def reset(self, H: Any, scale: Array) -> tuple[Array, Array]:
        return scale * jnp.eye(len(H[0])), jnp.bool_(True)

    def apply(self, H: Any, v: Array) -> Array:
        return H[0] @ v

    def update(self, H: Any, pair: Any) -> tuple[Any, Array]:
        matrix = jnp.where(H[1], Dense().update(H[0], pair)[0], H[0])
        return (matrix, ~H[1]), matrix @ pair.g


_CHOICES: dict[str, dict[str, Any]] = {
    "the default": {},
    "plain BFGS update": {"curvature": Dense(Broyden())},
    "Al-Baali's update, τ = min(1, 1/b)": {"curvature": Dense(AlBaali())},
    "self-scaled Broyden": {"curvature": Dense(SelfScaledBroyden())},
    "10 plain pairs": {"curvature": jh.curvature.LimitedMemory(10)},
    "c₂ = 0.9": {"c2": 0.9},
    "c₂ = 0.5": {"c2": 0.5},
}
_TERMS: dict[str, dict[str, Any]] = {
    "η = 0": {"eta": 0.0},
    "η = 1e-4 (default)": {},
    "η = 0.1": {"eta": 0.1},
    "PRP, η = 0.1": {"eta": 0.1, "coefficient": prp},
}


def _costs(variants: dict[str, dict[str, Any]], cases: Sequence[Case], **shared: Any) -> dict[str, list[float]]:
    methods = {name: jh.as_safeguarded("bfgs-cg", **settings, **shared) for name, settings in variants.items()}
    solvers = {name: peers.through_scipy(jh.as_scipy(method)) for name, method in methods.items()}
    return cutest.evaluations(solvers, cases, keep_compiled=True)


def _solved(costs: dict[str, list[float]]) -> list[int]:
    return [sum(cost < jnp.inf for cost in own) for own in costs.values()]


def _evaluations(costs: dict[str, list[float]]) -> list[str]:
    first = next(iter(costs.values()))
    return [f"{figures.relative(own, first):.2f}" for own in costs.values()]


def main(cases: Sequence[Case]) -> Iterator[Figures]:
    small, large = by_size(cases)
    regimes = {
        "dense H": (small, Dense()),
        "stale dense H": ([case for case in small if case.x0.size < 128], Stale()),
        **{f"{m} pair{'s' * (m > 1)}": (large, jh.curvature.LimitedMemory(m)) for m in (1, 10)},
    }
    choices = _costs(_CHOICES, small)
    header = ("", f"Solved of {len(small)}", "Evaluations / the first row")
    yield Figures(
        "ablation", [figures.table(header, zip(choices, _solved(choices), _evaluations(choices), strict=True))]
    )

    columns = {
        f"{name}, {len(group)} problems": _costs(_TERMS, group, curvature=model)
        for name, (group, model) in regimes.items()
        if group
    }
    tables = [
        figures.table((title, *columns), zip(_TERMS, *map(cells, columns.values()), strict=True))
        for title, cells in (("Solved", _solved), ("Evaluations / the first row", _evaluations))
    ]
    yield Figures("ablation-term", tables)
