"""The speed of constrained solves: batches of portfolios beside a loop over SLSQP, and one large problem."""

import functools
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxhybrid as jh
from benchmarks import figures
from benchmarks.figures import Figures
from benchmarks.speed import race, warmed_job

LANES = 20_000
LANES_FOR_SCIPY = 200
ROUNDS = 5
# A portfolio is right if it meets the constraints to this, and its risk is within this share of the other solver's.
RIGHT = 1e-4
LINKS = 5000


def _risk(weights: Any, risks: Any, *_: Any) -> Any:
    return weights @ (risks @ weights)


def _ours(risks: np.ndarray, returns: np.ndarray, targets: jax.Array) -> jax.Array:
    return jh.multistart(
        _risk,
        np.full((1, len(returns)), 1 / len(returns)),
        (risks, returns, targets),
        args_axes=(None, None, 0),
        zero=lambda weights, *_: jnp.sum(weights) - 1,
        nonnegative=lambda weights, _, returns, target: returns @ weights - target,
        lower=0,
    ).runs.x


def _slsqp(risks: np.ndarray, returns: np.ndarray, targets: np.ndarray) -> np.ndarray:
    ones = np.ones(len(returns))

    def solve(target: float) -> np.ndarray:
        constraints = [
            {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": lambda w: ones},
            {"type": "ineq", "fun": lambda w: returns @ w - target, "jac": lambda w: returns},
        ]
        options = {"jac": lambda w, risks: 2 * risks @ w, "bounds": [(0, None)] * len(ones), "constraints": constraints}
        return scipy.optimize.minimize(_risk, ones / len(ones), (risks,), method="SLSQP", **options).x

    return np.array([solve(target) for target in targets])


def _row(n: int) -> list[str]:
    """The risks are near 1, since SLSQP's tolerance is absolute."""
    rng = np.random.default_rng(n)
    factors = rng.normal(size=(n, n + 2))
    risks = factors @ factors.T / n
    returns = rng.uniform(0.5, 1.5, n)
    targets = rng.uniform(returns.mean(), 0.95 * returns.max(), LANES)
    jobs = {
        "ours": warmed_job(functools.partial(_ours, risks, returns), jnp.asarray(targets)),
        "SLSQP": functools.partial(_slsqp, risks, returns, targets[:LANES_FOR_SCIPY]),
    }
    seconds, _ = race(jobs, ROUNDS)
    weights = np.array([np.asarray(job())[:LANES_FOR_SCIPY] for job in jobs.values()], float)
    values = np.einsum("sli,ij,slj->sl", weights, risks, weights)
    is_feasible = (abs(weights.sum(axis=2) - 1) <= RIGHT) & (weights @ returns >= targets[:LANES_FOR_SCIPY] - RIGHT)
    right = np.mean(is_feasible & (values <= (1 + RIGHT) * values.min(axis=0)), axis=1)
    ours = seconds["ours"] / LANES
    theirs = seconds["SLSQP"] / LANES_FOR_SCIPY
    return [
        str(n),
        f"{1e6 * ours:.1f} ({right[0]:.0%})",
        f"{1e6 * theirs:.0f} ({right[1]:.0%})",
        f"{theirs / ours:.0f}",
    ]


def _large() -> str:
    """Unit vectors that follow a noisy field, and their neighbours."""
    field = np.random.default_rng(0).normal(size=(LINKS, 2)) + 1

    def energy(x: jax.Array) -> jax.Array:
        return jnp.sum((x - field) ** 2) + jnp.sum(jnp.diff(x, axis=0) ** 2)

    def solve(start: jax.Array) -> jh.Result:
        return jh.minimize(energy, start, zero=lambda x: jnp.sum(x**2, axis=1) - 1)

    start = jnp.ones((LINKS, 2))
    program = jax.jit(solve).lower(start).compile()
    began = time.perf_counter()
    res = jax.block_until_ready(program(start))
    seconds = time.perf_counter() - began
    megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
    return (
        f"{start.size:,} unknowns with {LINKS:,} equalities end as `{jh.Status(int(res.status)).name}` after "
        f"{res.nfev} evaluations, in {seconds:.2f} s and {megabytes:.0f} MB, with a violation of {res.violation:.0e}."
    )


def main() -> Iterator[Figures]:
    with jax.enable_x64(False):
        header = "Assets", "jaxhybrid: µs each (right)", "A loop over SLSQP", "Times faster"
        yield Figures("portfolios", [figures.table(header, map(_row, (4, 10))), _large()])
