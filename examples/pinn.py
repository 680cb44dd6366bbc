"""A physics-informed network for Burgers' equation: jaxhybrid, optax's L-BFGS and SciPy's BFGS, at equal wall time.

It solves uₜ + u uₓ = ν uₓₓ for x in [−1, 1] and t in [0, 1], from u = −sin πx and with u = 0 at both ends. Adam makes
the start. Each solver then draws new points every 500 iterations, and goes on with what it has learned.

    python examples/pinn.py [picture.png]
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxhybrid as jh

Net = list[tuple[Array, Array]]
Look = Callable[[Net], bool]  # gets the weights after each iteration, and says when to stop
ROUND = 500  # iterations on one set of points


def solution(net: Net, x: Array, t: Array) -> Array:
    hidden = jnp.stack([x, 2 * t - 1], axis=-1)
    for weights, bias in net[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    weights, bias = net[-1]
    return t * (1 - x**2) * (hidden @ weights + bias)[..., 0] - jnp.sin(jnp.pi * x)  # right at the start and the ends


def residual(net: Net, x: Array, t: Array, nu: float) -> Array:
    one = jnp.ones_like(x)
    (u, u_x), (_, u_xx) = jax.jvp(lambda x: jax.jvp(lambda x: solution(net, x, t), (x,), (one,)), (x,), (one,))
    return jax.jvp(lambda t: solution(net, x, t), (t,), (one,))[1] + u * u_x - nu * u_xx


def loss(net: Net, x: Array, t: Array, nu: float) -> Array:
    return jnp.mean(residual(net, x, t, nu) ** 2)


def error_for(nu: float) -> Callable[[Net], Array]:
    """The relative L2 error on a grid that training never sees, against Cole and Hopf's formula."""
    x, t = np.meshgrid(np.linspace(-1, 1, 128), np.linspace(0, 1, 26))
    nodes, weights = np.polynomial.hermite.hermgauss(200)
    origin = np.pi * (x[..., None] - np.sqrt(4 * nu * t)[..., None] * nodes)
    heat = weights * np.exp(-np.cos(origin) / (2 * np.pi * nu))
    truth = -np.sum(np.sin(origin) * heat, axis=-1) / np.sum(heat, axis=-1)
    return jax.jit(lambda net: jnp.linalg.norm(solution(net, x, t) - truth) / np.linalg.norm(truth))


def samples(seed: int, count: int, nu: float) -> Iterator[tuple[Any, ...]]:
    """One set of points after another."""
    rng = np.random.default_rng(seed)
    while True:
        yield rng.uniform(-1, 1, count), rng.uniform(0, 1, count), np.float64(nu)


@functools.partial(jax.jit, static_argnames="steps")
def adam(net: Net, points: tuple[Any, ...], steps: int) -> Net:
    optimiser = optax.adam(5e-3)

    def one(_: int, carry: Any) -> Any:
        updates, state = optimiser.update(jax.grad(loss)(carry[0], *points), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, one, (net, optimiser.init(net)))[0]


def first_net(seed: int, hidden: tuple[int, ...]) -> Net:
    rng, shapes = np.random.default_rng(seed), itertools.pairwise((2, *hidden, 1))
    return [(jnp.asarray(rng.normal(0, (2 / (m + n)) ** 0.5, (m, n))), jnp.zeros(n)) for m, n in shapes]


def with_jaxhybrid(net: Net, sets: Iterator[Any], look: Look) -> None:
    H = None
    for points in sets:
        res = jh.minimize(loss, net, points, maxiter=ROUND, hess_inv0=H, callback=lambda at: look(at.x))
        net, H = res.x, res.hess_inv
        if res.status == jh.Status.STOPPED:
            return


_LBFGS = optax.lbfgs(memory_size=50)
_value_and_grad = jax.jit(jax.value_and_grad(loss))


@jax.jit
def _lbfgs_step(net: Net, state: Any, points: tuple[Any, ...]) -> tuple[Net, Any]:
    def f(net: Net) -> Array:
        return loss(net, *points)

    value, grad = optax.value_and_grad_from_state(f)(net, state=state)
    updates, state = _LBFGS.update(grad, state, net, value=value, grad=grad, value_fn=f)
    return optax.apply_updates(net, updates), state


def with_optax(net: Net, sets: Iterator[Any], look: Look) -> None:
    for points in sets:
        # A pair across two sets of points would be wrong, so it starts afresh. Weak types would compile twice.
        state = jax.tree.map(lambda a: jnp.asarray(a, a.dtype), _LBFGS.init(net))
        for _ in range(ROUND):
            net, state = jax.block_until_ready(_lbfgs_step(net, state, points))
            if look(net):
                return


def with_scipy(net: Net, sets: Iterator[Any], look: Look) -> None:
    (x, unravel), H, stopped = ravel_pytree(net), None, False
    unravel, ravel = jax.jit(unravel), jax.jit(lambda tree: ravel_pytree(tree)[0])

    def f(x: np.ndarray, *points: Any) -> tuple[float, np.ndarray]:
        value, grad = _value_and_grad(unravel(x), *points)
        return float(value), np.asarray(ravel(grad))

    def callback(x: np.ndarray) -> None:
        nonlocal stopped
        if stopped := look(unravel(x)):
            raise StopIteration

    while not stopped:
        options = {"maxiter": ROUND, "gtol": 0, "hess_inv0": H}
        res = scipy.optimize.minimize(f, x, next(sets), "BFGS", jac=True, callback=callback, options=options)
        x, H = res.x, (res.hess_inv + res.hess_inv.T) / 2


SOLVERS = {"jaxhybrid": with_jaxhybrid, "optax L-BFGS, 50 pairs": with_optax, "SciPy BFGS": with_scipy}


def race(solver: Any, net: Net, sets: Iterator[Any], error: Any, seconds: float, iterations: int) -> np.ndarray:
    """Rows of (seconds, iterations, error). The clock starts after the first iteration, and stops for the error."""
    rows, count, began = [], 0, np.inf

    def look(net: Net) -> bool:
        nonlocal count, began
        now, count = time.perf_counter(), count + 1
        spent = max(now - began, 0)
        over = spent >= seconds or count >= iterations
        if over or count % 10 == 1:
            rows.append((spent, count, float(error(net))))
            began = time.perf_counter() - spent
        return over

    solver(net, sets, look)
    return np.array(rows)


def main(
    picture: Any = None,
    hidden: tuple[int, ...] = (20, 20, 20),
    count: int = 1500,
    nu: float = 0.1 / np.pi,
    adam_steps: int = 500,
    seeds: int = 3,
    seconds: float = 20.0,
    iterations: int = 10**6,
) -> dict[str, list[np.ndarray]]:
    error = error_for(nu)
    curves: dict[str, list[np.ndarray]] = {name: [] for name in SOLVERS}
    for seed in range(seeds):
        net = adam(first_net(seed, hidden), next(samples(seed, count, nu)), adam_steps)
        print(f"seed {seed}: {ravel_pytree(net)[0].size} weights, error {error(net):.1e} after Adam")
        for name, solver in SOLVERS.items():
            curves[name].append(race(solver, net, samples(seed, count, nu), error, seconds, iterations))
            print("  {0:24} {3:.1e} after {1:.1f} s, {2:,.0f} iterations".format(name, *curves[name][-1][-1]))
    print("median error:", "; ".join(f"{k} {np.median([run[-1, 2] for run in v]):.1e}" for k, v in curves.items()))

    if picture:
        figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
        for index, (name, runs) in enumerate(curves.items()):
            for seed, curve in enumerate(runs):
                ax.semilogy(curve[:, 0], curve[:, 2], color=f"C{index}", linewidth=1, label="" if seed else name)
        ax.set(xlabel="seconds after Adam", ylabel="relative L2 error")
        ax.legend()
        figure.savefig(picture)
        plt.close(figure)
    return curves


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1] if sys.argv[1:] else None)
