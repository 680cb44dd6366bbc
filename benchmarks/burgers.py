"""A physics-informed network in the setting of Kiyani et al. (arXiv:2501.16371): iterations to a given error."""

import runpy
import tempfile
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxhybrid as jh
from benchmarks import figures
from benchmarks.figures import Figures

NU, HIDDEN, POINTS, ADAM_STEPS, MOST_ITERATIONS = 0.01 / np.pi, (20, 20, 20, 20), 8000, 1000, 4000
ERRORS = (1e-4, 1e-5)
PUBLISHED = {"Their self-scaled Broyden": (1307, 2864), "Their BFGS": (5621, 69_332)}
_CANDIDATES = 10  # for each point that is drawn


def iterations(pinn: Any, method: str) -> list[str]:
    """Every round draws its points where the residual is large, as they do."""
    rng, error = np.random.default_rng(0), pinn.error_for(NU)
    net = pinn.adam(pinn.first_net(0, HIDDEN), next(pinn.samples(0, POINTS, NU)), ADAM_STEPS)
    candidates, H = pinn.samples(1, _CANDIDATES * POINTS, NU), None
    errors: list[float] = []

    def look(at: Any) -> bool:
        errors.append(float(error(at.x)))
        return errors[-1] <= min(ERRORS) or len(errors) >= MOST_ITERATIONS

    while True:
        x, t, nu = next(candidates)
        weights = np.abs(np.asarray(jax.jit(pinn.residual)(net, x, t, nu)))
        weights = weights + weights.mean()
        kept = rng.choice(len(x), POINTS, replace=False, p=weights / weights.sum())
        res = jh.minimize(
            pinn.loss, net, (x[kept], t[kept], nu), method=method, maxiter=pinn.ROUND, hess_inv0=H, callback=look
        )
        net, H = res.x, res.hess_inv
        if res.status == jh.Status.STOPPED:
            break
    reached = (np.flatnonzero(np.array(errors) <= goal) for goal in ERRORS)
    return [f"{at[0] + 1:,}" if at.size else f"{min(errors):.1e} after {len(errors):,}" for at in reached]


def _example() -> Any:
    return types.SimpleNamespace(**runpy.run_path(str(Path(__file__).parent.parent / "examples" / "pinn.py")))


def in_equal_time() -> Iterator[Figures]:
    """The example as it is."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "pinn.png"
        curves = _example().main(file)
        picture = file.read_bytes()
    medians = {name: np.median([run[-1] for run in runs], axis=0) for name, runs in curves.items()}
    ours = next(iter(medians.values()))[2]
    rows = [
        [name, f"{steps:,.0f}", f"{error:.1e}", f"{error / ours:.0f}"] for name, (_, steps, error) in medians.items()
    ]
    yield Figures("pinn", [figures.table(("Medians", "Iterations", "Error", "÷ ours"), rows)], picture)


def main() -> Iterator[Figures]:
    pinn = _example()
    rows = [
        [title, *iterations(pinn, name)] for title, name in (("The default", "bfgs-cg"), ("`ss-broyden`", "ss-broyden"))
    ]
    rows += [[title, *(f"{count:,}" for count in counts)] for title, counts in PUBLISHED.items()]
    yield Figures("burgers", [figures.table(("Iterations to an error of", *(f"{e:.0e}" for e in ERRORS)), rows)])
