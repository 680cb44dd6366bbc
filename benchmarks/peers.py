"""Every solver behind one signature: (fun, x0, gtol, budget) → (x, iterations, evaluations).

Each keeps its own defaults, except that all stop on one test, ‖∇f‖₂ ≤ gtol, or after `budget` evaluations.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import optax
import scipy.optimize
from jax import Array, lax

import jaxhybrid as jh
from benchmarks.objectives import Fun

Answer = tuple[Any, Any, Any]
Solver = Callable[[Fun, Any, float, int], Answer]


def jaxhybrid(fun: Fun, x0: Array, gtol: float, budget: int, **options: Any) -> Answer:
    res = jh.minimize(fun, x0, gtol=gtol, maxfev=budget, **options)
    return res.x, res.nit, res.nfev


def optax_lbfgs(fun: Fun, x0: Array, gtol: float, budget: int) -> Answer:
    """The loop of optax's manual, which reuses the line search's last gradient."""
    optimiser, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: Any) -> Any:
        x, state, nfev = carry
        f, g = value_and_grad(x, state=state)
        updates, state = optimiser.update(g, state, x, value=f, grad=g, value_fn=fun)
        return optax.apply_updates(x, updates), state, nfev + optax.tree.get(state, "num_linesearch_steps")

    def going(carry: Any) -> Array:
        _, state, nfev = carry
        return (nfev == 1) | ((nfev < budget) & (jnp.linalg.norm(optax.tree.get(state, "grad")) > gtol))

    x, state, nfev = lax.while_loop(going, step, (x0, optimiser.init(x0), 1))
    return x, optax.tree.get(state, "count"), nfev


@functools.cache
def _on_gradient(name: str) -> Any:
    """A class of optimistix's solvers. Its own test is on the step, and would stop it early or late."""
    import optimistix as optx

    class OnGradient(getattr(optx, name)):
        def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
            return ~state.first_step & ~(jnp.linalg.norm(state.f_info.grad) > self.atol), optx.RESULTS.successful

    return OnGradient


def _optimistix(name: str, fun: Fun, x0: Array, gtol: float, budget: int) -> Answer:
    import optimistix as optx  # which a machine with a GPU may lack

    found = optx.minimise(lambda x, _: fun(x), _on_gradient(name)(0.0, gtol), x0, max_steps=budget, throw=False)
    return found.value, found.state.num_accepted_steps - 1, found.stats["num_steps"]


def levenberg_marquardt(residuals: Callable[[Array], Array], x0: Array, jacobians: int) -> Array:
    """That of optimistix, for this many steps."""
    import optimistix as optx

    solver = optx.LevenbergMarquardt(0.0, 0.0)
    return optx.least_squares(lambda x, _: residuals(x), solver, x0, max_steps=jacobians, throw=False).value


def jax_scipy(fun: Fun, x0: Array, gtol: float, budget: int) -> Answer:
    """It has no limit on evaluations, so `budget` limits its iterations."""
    res = jax.scipy.optimize.minimize(fun, x0, method="BFGS", options={"gtol": gtol, "norm": 2, "maxiter": budget})
    return res.x, res.nit, res.nfev


class _FinishedError(Exception):
    pass


@functools.lru_cache(maxsize=128)
def compiled(fun: Fun) -> Any:
    return jax.jit(jax.value_and_grad(fun))


def _on_host(run: Callable[..., Any]) -> Solver:
    """A NumPy solver on a jitted objective. Any point that it tries may meet the test, accepted or not."""

    def solve(fun: Fun, x0: Array, gtol: float, budget: int) -> Answer:
        both = compiled(fun)
        best, lowest, first, nit, nfev = np.array(x0), np.inf, None, 0, 0

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, lowest, first, nfev
            f, g = map(np.array, both(x))
            first, nfev = f if first is None else first, nfev + 1
            met = np.linalg.norm(g) <= gtol and f <= first
            if met or f < lowest:
                best, lowest = x.copy(), f
            if met or nfev >= budget:
                raise _FinishedError
            return float(f), g

        def count(_: Any) -> int:
            nonlocal nit
            nit += 1
            return 1

        with contextlib.suppress(_FinishedError), np.errstate(all="ignore"):
            run(evaluate, np.array(x0), count, budget)
        return best, nit + 1, nfev

    return solve


def through_scipy(method: Any, **options: float) -> Solver:
    def run(evaluate: Any, x0: np.ndarray, count: Any, budget: int) -> None:
        limits = {"gtol": 0, "maxiter": budget, **options}
        scipy.optimize.minimize(evaluate, x0, jac=True, method=method, callback=count, options=limits)

    return _on_host(run)


def _cg_descent(evaluate: Any, x0: np.ndarray, count: Any, budget: int) -> None:
    """It asks for values and gradients apart, and each request counts."""
    import pycgdescent

    def both(g: np.ndarray, x: np.ndarray) -> float:
        f, g[:] = evaluate(x)
        return f

    def gradient(g: np.ndarray, x: np.ndarray) -> None:
        both(g, x)

    pycgdescent.minimize(lambda x: evaluate(x)[0], x0, jac=gradient, funjac=both, tol=0.0, callback=count)


# Those that run inside `jit`, and those that do not.
COMPILED: dict[str, Solver] = {
    "jaxhybrid": jaxhybrid,
    "optax L-BFGS": optax_lbfgs,
    "optimistix BFGS": functools.partial(_optimistix, "BFGS"),
    "optimistix L-BFGS": functools.partial(_optimistix, "LBFGS"),
    "jax.scipy BFGS": jax_scipy,
}
ON_HOST: dict[str, Solver] = {
    "SciPy BFGS": through_scipy("BFGS"),
    "SciPy L-BFGS-B": through_scipy("L-BFGS-B", ftol=0, maxfun=10**9),
    "CG_DESCENT": _on_host(_cg_descent),
}
SOLVERS = COMPILED | ON_HOST
