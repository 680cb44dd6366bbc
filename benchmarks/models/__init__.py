"""Realistic models for the stopping benchmark, one file for each family.

The numbers in a `draw` function describe an experiment (its size, true values and noise) and a rough first guess.
None was chosen to suit a solver. The `HELD_OUT` models test a change after it has been tuned on the others.
"""

from typing import Any

import jax
import numpy as np

from benchmarks.models import (
    assorted,
    awkward,
    curves,
    degenerate,
    held_out,
    held_out_degenerate,
    latent,
    learning,
    physics,
    regressions,
    series,
)
from benchmarks.models.model import Model, Objective

TUNING: dict[str, Model] = (
    regressions.MODELS | series.MODELS | latent.MODELS | physics.MODELS | curves.MODELS | learning.MODELS
)
TUNING |= assorted.MODELS | awkward.MODELS | degenerate.MODELS
HELD_OUT: dict[str, Model] = held_out.MODELS | held_out_degenerate.MODELS
MODELS = TUNING | HELD_OUT


def problem(name: str, seed: int, dtype: str) -> tuple[Objective, Any, tuple[Any, ...]]:
    """`fun`, `x0` and `args` of one run, in NumPy arrays. Solve it under `jax.enable_x64(dtype == "float64")`."""
    model = MODELS[name]
    return model.fun, *cast(model.draw(np.random.default_rng(seed)), dtype)


def cast(tree: Any, dtype: str) -> Any:
    """Real leaves in that precision. Integers, which are labels and indices, stay integers."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype if np.asarray(leaf).dtype.kind == "f" else "int32"), tree)
