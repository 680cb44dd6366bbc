"""Does `success` tell the truth, with default settings, in other precisions and units and from farther away?

Each returned point is handed to two float64 runs, ours and SciPy's. `gain` is how much the better one lowers f.
"""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

import jaxhybrid as jh
from benchmarks import figures, peers
from benchmarks.figures import Figures
from benchmarks.outside_sets import Case, by_size

# The factor on f, the shift of f, and the factor on x0.
_VARIANTS = {
    "as given": (1.0, 0.0, 1),
    "f · 1e8": (1e8, 0.0, 1),
    "f · 1e−8": (1e-8, 0.0, 1),
    "f + 1e6": (1.0, 1e6, 1),
    "10 · x0": (1.0, 0.0, 10),
}
# A gain is material beyond this share of |f|, plus its square for a minimum at zero.
_MATERIAL = {"float64": 1e-6, "float32": 1e-3}
# A Hessian with a unit diagonal is positive definite beyond doubt if its least eigenvalue exceeds this.
_REGULAR = 1e-10


def verdicts(case: Case) -> Iterator[tuple[tuple[str, str], str]]:
    """For each precision and variant: "success", "failure", "false success" or "false failure"."""
    exact = jax.jit(case.fun)

    def changed(x: jax.Array, factor: float, shift: float) -> jax.Array:
        return (factor * case.fun(x) + shift).astype(x.dtype)

    for dtype, (variant, (factor, shift, stretch)) in itertools.product(_MATERIAL, _VARIANTS.items()):
        # In float32 sif2jax warns that its constants are rounded.
        with jax.enable_x64(dtype == "float64"), warnings.catch_warnings(action="ignore"):
            res = jh.minimize(changed, np.asarray(stretch * case.x0, dtype), (factor, shift))
        x = np.asarray(res.x, float)
        further = jh.minimize(changed, x, (1.0, 0.0)).x, peers.ON_HOST["SciPy BFGS"](case.fun, x, 0.0, 500)[0]
        f = float(exact(x))
        gain = f - min(f, *(float(exact(point)) for point in further))
        rounding = 8 * float(np.finfo(dtype).eps) * abs(f + shift)
        if res.success:
            material = gain > _MATERIAL[dtype] * abs(f) + _MATERIAL[dtype] ** 2 + rounding
            yield (dtype, variant), "false success" if material and not _is_stationary(case, x, dtype) else "success"
        else:
            at_minimum = np.isfinite(res.fun) and gain <= rounding + np.finfo(dtype).eps ** 2
            yield (dtype, variant), "false failure" if at_minimum else "failure"


def _is_stationary(case: Case, x: np.ndarray, dtype: str) -> bool:
    """Newton's step is lost in the rounding of x; or it goes nowhere, and x is a saddle or a strict minimum.

    From those, a further run may still find another basin.
    """
    g, hessian = map(np.asarray, jax.jit(lambda x: (jax.grad(case.fun)(x), jax.hessian(case.fun)(x)))(x))
    if not np.isfinite(hessian).all():
        return False
    unit = 1 / np.sqrt(np.abs(np.diag(hessian)) + 1e-300)
    step = np.abs(unit * np.linalg.lstsq(unit[:, None] * hessian * unit, unit * g)[0])
    saddle = np.linalg.eigvalsh(hessian)[0] < 0 and np.all(step <= _MATERIAL[dtype] * (1 + np.abs(x)))
    is_regular = np.linalg.eigvalsh(unit[:, None] * hessian * unit)[0] > _REGULAR
    minimum = is_regular and np.all(step <= _MATERIAL[dtype] * np.maximum(np.abs(x), unit))
    return bool(saddle or minimum or np.all(step <= 16 * np.finfo(dtype).eps * np.abs(x)))


def main(cases: Sequence[Case]) -> Iterator[Figures]:
    found: dict[Any, dict[str, list[str]]] = {}
    cases = by_size(cases)[0]
    for case in tqdm(cases, leave=False, disable=None):
        for key, verdict in verdicts(case):
            found.setdefault(key, {}).setdefault(verdict, []).append(case.name)
        jax.clear_caches()

    kinds = {"success": "True successes", "failure": "True failures"}
    kinds |= {"false success": "False successes", "false failure": "False failures"}

    def row(key: tuple[str, str]) -> list[Any]:
        names = [found[key].get(verdict, []) for verdict in kinds]
        return [*key, *map(len, names), *map(" ".join, names[2:])]

    header = ("", f"{len(cases)} problems", *kinds.values(), "False successes on", "False failures on")
    yield Figures("honesty", [figures.table(header, map(row, found))])
