"""Large model fits: evaluations and time to solution, beside the limited-memory peers.

Every solver starts from the same point in float64, and stops on the same test of the gradient, checked from outside.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxhybrid as jh
from benchmarks import figures, peers
from benchmarks.figures import Figures, Part, Table
from benchmarks.models.large import FITS
from benchmarks.models.model import Objective
from benchmarks.speed import Job, compiled_job, race

# A fit is solved once ‖∇f‖₂ has fallen by this factor. That settles f to many digits, yet its rounding does not stop
# the peers, whose line searches compare values.
REDUCTION = 1e-6
# Several times what the slowest solver needs.
BUDGET = 10_000
# A time is the median of this many interleaved runs, or of as many as begin within `PATIENCE` seconds.
ROUNDS, PATIENCE = 5, 0.5

BASELINE, OPTAX, SCIPY = "baseline", "optax L-BFGS", "SciPy L-BFGS-B"

Variants = Mapping[str, Mapping[str, Any]]  # keywords of `minimize`, by name


class Case(NamedTuple):
    name: str
    fun: Objective
    x0: Array
    args: tuple[Array, ...]
    gtol: float


class Outcome(NamedTuple):
    """Both are infinite for a fit left unsolved."""

    nfev: float
    seconds: float


def cases() -> list[Case]:
    """Call this with x64 enabled."""

    def case(name: str) -> Case:
        fun, draw = FITS[name]
        x0, args = jax.device_put(draw(np.random.default_rng(0)))
        return Case(name, fun, x0, args, REDUCTION * float(_gradient_norm(fun, x0, args)))

    return [case(name) for name in FITS]


@functools.partial(jax.jit, static_argnums=0)
def _gradient_norm(fun: Objective, x: Array, args: tuple[Array, ...]) -> Array:
    return jnp.linalg.norm(jax.grad(fun)(x, *args))


def _compiled(case: Case, solver: peers.Solver, **options: Any) -> Job:
    def solve(x0: Array, args: tuple[Array, ...]) -> peers.Answer:
        return solver(lambda x: case.fun(x, *args), x0, case.gtol, BUDGET, **options)

    return compiled_job(solve, case.x0, case.args)


def _on_host(case: Case, solver: peers.Solver) -> Job:
    def fun(x: Array) -> Array:
        return case.fun(x, *case.args)

    solver(fun, case.x0, case.gtol, 1)  # compiles the objective
    return functools.partial(solver, fun, case.x0, case.gtol, BUDGET)


def with_pairs(case: Case, method: str | jh.Method) -> dict[str, Any]:
    """`method` with as many pairs as the default keeps where it has no dense H."""
    return {"method": method, "memory": min(40, max(10, 200_000 // case.x0.size))}


def variants_for(case: Case, parts: Mapping[str, jh.Method]) -> Variants:
    """Each of the `parts` gets the baseline's pairs. Left to choose, it would take a dense H for a costly fit."""
    return {
        BASELINE: with_pairs(case, "l-bfgs"),
        **{name: with_pairs(case, method) for name, method in parts.items()},
        "default": {},
        "l-bfgs": {"method": "l-bfgs"},
    }


def measure(case: Case, variants: Variants, with_peers: bool = True) -> dict[str, Outcome]:
    """The outcome of each variant of jaxhybrid, and of the peers."""
    jobs = {name: _compiled(case, peers.jaxhybrid, **options) for name, options in variants.items()}
    if with_peers:
        jobs |= {OPTAX: _compiled(case, peers.COMPILED[OPTAX]), SCIPY: _on_host(case, peers.ON_HOST[SCIPY])}
    seconds, answers = race(jobs, ROUNDS, PATIENCE)

    def outcome(name: str) -> Outcome:
        x, _, nfev = answers[name]
        solved = _gradient_norm(case.fun, x, case.args) <= case.gtol
        return Outcome(int(nfev), seconds[name]) if solved else Outcome(np.inf, np.inf)

    return {name: outcome(name) for name in jobs}


def table(fits: Sequence[Case], costs: dict[str, np.ndarray], reference: np.ndarray, against: str) -> Table:
    """`costs` has a column for each solver. The mean is over the fits that both solved; the worst is over all."""

    def cell(cost: float) -> str:
        return f"{cost:,.0f}" if np.isfinite(cost) else "unsolved"

    rows = [[fit.name, f"{fit.x0.size:,}", *(cell(own[k]) for own in costs.values())] for k, fit in enumerate(fits)]
    with np.errstate(invalid="ignore"):
        means = [f"{figures.relative(own, reference):.2f}" for own in costs.values()]
        worst = [f"{np.fmax.reduce(own / reference):.2f}" for own in costs.values()]
    rows += [[f"÷ {against}, geometric mean", "", *means], [f"÷ {against}, worst", "", *worst]]
    return figures.table(("", "Unknowns", *costs), rows)


def compare(fits: Sequence[Case], parts: Mapping[str, jh.Method]) -> list[Part]:
    """The tables, with a column for each of the `parts` too."""
    found = [measure(fit, variants_for(fit, parts)) for fit in fits]
    nfev = {name: np.array([one[name].nfev for one in found]) for name in found[0]}
    ms = {name: np.array([1e3 * one[name].seconds for one in found]) for name in found[0]}
    return [
        f"Evaluations until ‖∇f‖₂ has fallen to {REDUCTION:g} of its first value. The baseline is `l-bfgs` with "
        "200,000 / n pairs, from 10 to 40, and the columns between it and the default keep as many. The default takes "
        "a dense H where the objective is costly; `l-bfgs` itself and the peers keep their own number of pairs.",
        table(fits, nfev, nfev[BASELINE], BASELINE),
        "Time to solution: ms, compilation apart",
        table(fits, ms, np.minimum(ms[OPTAX], ms[SCIPY]), "the faster peer"),
    ]


def main() -> Iterator[Figures]:
    parts = {
        "the papers' term alone": jh.as_safeguarded("bfgs-cg", conjugate=False, diagonal=False),
        "with conjugate pairs": jh.as_safeguarded("bfgs-cg", diagonal=False),
        "with the diagonal": jh.as_safeguarded("bfgs-cg", conjugate=False),
        "with both": jh.as_safeguarded("bfgs-cg"),
    }
    yield Figures("fits", compare(cases(), parts))
