"""NIST's nonlinear regressions: how many runs find four correct digits in every parameter."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxhybrid as jh
from benchmarks import report
from benchmarks.outside_sets import Case


def _ours(**options: Any) -> Callable[[Case], Any]:
    return lambda case: jh.minimize(case.fun, case.x0, **options)


def _scipy(**options: float) -> Callable[[Case], Any]:
    def solve(case: Case) -> Any:
        fun = jax.jit(jax.value_and_grad(case.fun))
        with np.errstate(all="ignore"):
            return scipy.optimize.minimize(fun, case.x0, jac=True, method="BFGS", options=options)

    return solve


_SOLVERS = {
    "jaxhybrid, `gtol=1e-12`": _ours(gtol=1e-12),
    "SciPy BFGS, `gtol=1e-12`": _scipy(gtol=1e-12, maxiter=100_000),
    "jaxhybrid, defaults": _ours(),
    "SciPy BFGS, defaults": _scipy(),
}


def main(cases: Sequence[Case]) -> None:
    rows = []
    for name, solve in _SOLVERS.items():
        wrong, unnoticed = [], []
        for case in cases:
            res = solve(case)
            if not np.allclose(res.x, case.certified, rtol=1e-4, atol=0):
                wrong.append(case.name)
                unnoticed += [case.name] if res.success else []
        rows.append((name, len(cases) - len(wrong), " ".join(wrong), " ".join(unnoticed)))
        jax.clear_caches()
    report.publish("nist", report.table(("", f"Right, of {len(cases)}", "Wrong", "Wrong, with `success`"), rows))
