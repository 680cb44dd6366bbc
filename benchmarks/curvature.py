"""The default H on real models of middling size, beside the same without its rescaling, and two others."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxhybrid as jh
from benchmarks import figures, fits
from benchmarks.figures import Figures
from benchmarks.models.medium import HELD_OUT, TUNING, Task

BUDGET = 4000
VARIANTS: dict[str, dict[str, Any]] = {
    "`rescaled=False`": {"method": jh.as_safeguarded("bfgs-cg", rescaled=False)},
    "default": {},
    "`ss-broyden`": {"method": "ss-broyden"},
    "40 pairs": {"memory": 40},
}


def evaluations(task: Task, seed: int, **options: Any) -> int:
    """A run that ends short of its goal counts as the whole budget."""
    x0, args = jax.device_put(task.draw(np.random.default_rng(seed)))
    if task.loss is None:
        gtol = task.gtol or fits.REDUCTION * float(np.linalg.norm(ravel_pytree(jax.grad(task.fun)(x0, *args))[0]))
        res = jh.minimize(task.fun, x0, args, gtol=gtol, maxfev=BUDGET, jit=False, **options)
        return int(res.nfev) if res.success else BUDGET
    res = jh.minimize(
        task.fun, x0, args, gtol=0.0, maxfev=BUDGET, jit=False, callback=lambda at: at.fun <= task.loss, **options
    )
    return int(res.nfev) if res.fun <= task.loss else BUDGET


def _mean(values: Any) -> Any:
    return np.exp(np.mean(np.log(values), axis=0))


def rows(tasks: Mapping[str, Task], title: str) -> list[list[Any]]:
    found, ratios = [], []
    for name, task in tasks.items():
        first, *others = _mean([[evaluations(task, k, **way) for way in VARIANTS.values()] for k in range(task.seeds)])
        ratios.append(np.array(others) / first)
        unknowns = ravel_pytree(task.draw(np.random.default_rng(0))[0])[0].size
        found.append([name, f"{unknowns:,}", f"{first:,.0f}", *(f"{ratio:.2f}" for ratio in ratios[-1])])
    return [*found, [f"**{title}, geometric mean**", "", "", *(f"**{ratio:.2f}**" for ratio in _mean(ratios))]]


def main() -> Iterator[Figures]:
    first, *others = VARIANTS
    header = "", "Unknowns", f"Evaluations, {first}", *(f"{name} ÷ that" for name in others)
    yield Figures("curvature", [figures.table(header, rows(TUNING, "Tuning") + rows(HELD_OUT, "Held out"))])
