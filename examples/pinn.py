"""A physics-informed network: Adam then jaxhybrid, beside Adam then optax's L-BFGS, at equal wall time.

It solves the Helmholtz equation Δu + u = q on [−1, 1]², with u = 0 on the edge and u = sin(πx) sin(2πy) the answer.

    python examples/pinn.py [picture.png]
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array

import jaxhybrid as jh

Net = list[tuple[Array, Array]]
CHUNK = 25  # iterations between two looks at the clock


def exact(point: Array) -> Array:
    return jnp.sin(jnp.pi * point[0]) * jnp.sin(2 * jnp.pi * point[1])


def solution(net: Net, point: Array) -> Array:
    hidden = point
    for weights, bias in net[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    weights, bias = net[-1]
    return (hidden @ weights + bias)[0] * (1 - point[0] ** 2) * (1 - point[1] ** 2)  # zero on the edge


def residual(net: Net, point: Array) -> Array:
    u = functools.partial(solution, net)

    def second_derivative(along: Array) -> Array:
        return jax.jvp(lambda p: jax.jvp(u, (p,), (along,))[1], (point,), (along,))[1]

    return sum(map(second_derivative, jnp.eye(2))) + u(point) - (1 - 5 * jnp.pi**2) * exact(point)


def loss(net: Net, points: Array) -> Array:
    return jnp.mean(jax.vmap(residual, (None, 0))(net, points) ** 2)


@jax.jit
def error(net: Net) -> Array:
    """The relative L2 error on a grid that training never sees."""
    grid = jnp.mgrid[-1:1:64j, -1:1:64j].reshape(2, -1).T
    truth = jax.vmap(exact)(grid)
    return jnp.linalg.norm(jax.vmap(solution, (None, 0))(net, grid) - truth) / jnp.linalg.norm(truth)


@functools.partial(jax.jit, static_argnames="steps")
def adam(net: Net, points: Array, steps: int) -> Net:
    optimiser = optax.adam(5e-3)

    def one(_: int, carry: Any) -> Any:
        updates, state = optimiser.update(jax.grad(loss)(carry[0], points), carry[1])
        return optax.apply_updates(carry[0], updates), state

    return jax.lax.fori_loop(0, steps, one, (net, optimiser.init(net)))[0]


def hybrid(memory: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """A solver is `begin(net, points) → state` and `advance(state, points) → (net, state)`."""
    options: dict[str, Any] = {"memory": memory, "gtol": 0.0, "maxiter": 10**6}

    def advance(state: jh.State, points: Array) -> tuple[Net, jh.State]:
        state = jh.step(loss, state, (points,), iterations=CHUNK, **options)
        return state.x, state

    return lambda net, points: jh.init(loss, net, (points,), **options), advance


def lbfgs(pairs: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    optimiser = optax.lbfgs(memory_size=pairs)

    @jax.jit
    def advance(carry: Any, points: Array) -> tuple[Net, Any]:
        f = functools.partial(loss, points=points)

        def one(_: int, carry: Any) -> Any:
            net, state = carry
            value, grad = optax.value_and_grad_from_state(f)(net, state=state)
            updates, state = optimiser.update(grad, state, net, value=value, grad=grad, value_fn=f)
            return optax.apply_updates(net, updates), state

        carry = jax.lax.fori_loop(0, CHUNK, one, carry)
        return carry[0], carry

    # Explicit dtypes: a weakly typed first state would make the second call compile again, on the clock.
    return lambda net, _: jax.tree.map(lambda a: jnp.asarray(a, a.dtype), (net, optimiser.init(net))), advance


def race(solver: Any, net: Net, points: Array, seconds: float, chunks: int) -> np.ndarray:
    """Rows of (seconds, error), up to the last within the time. Compiling and measuring the error are off the clock."""
    begin, advance = solver
    jax.block_until_ready(advance(begin(net, points), points))
    rows, start = [(0.0, float(error(net)))], time.perf_counter()
    state = begin(net, points)
    for _ in range(chunks):
        net, state = jax.block_until_ready(advance(state, points))
        spent = rows[-1][0] + time.perf_counter() - start
        if spent > seconds:
            break
        rows.append((spent, float(error(net))))
        start = time.perf_counter()
    return np.array(rows)


def main(
    picture: str | None = None,
    hidden: tuple[int, ...] = (20, 20),
    count: int = 600,
    adam_steps: int = 1000,
    seeds: int = 3,
    seconds: float = 5.0,
    chunks: int = 10**6,
) -> dict[str, list[np.ndarray]]:
    solvers = {"jaxhybrid, dense H": hybrid("dense"), "optax L-BFGS, 50 pairs": lbfgs(50)}
    curves: dict[str, list[np.ndarray]] = {name: [] for name in solvers}
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        points = jnp.asarray(rng.uniform(-1, 1, (count, 2)))
        shapes = itertools.pairwise((2, *hidden, 1))
        net = [(jnp.asarray(rng.normal(0, m**-0.5, (m, n))), jnp.zeros(n)) for m, n in shapes]
        net = adam(net, points, adam_steps)
        print(f"seed {seed}: error {error(net):.1e} after Adam")
        for name, solver in solvers.items():
            curves[name].append(curve := race(solver, net, points, seconds, chunks))
            print(f"  {name:24} {curve[-1, 1]:.1e} after {curve[-1, 0]:.1f} s, {CHUNK * (len(curve) - 1):,} iterations")

    ours, theirs = (np.array([curve[-1, 1] for curve in runs]) for runs in curves.values())
    print(f"{sum(leaf.size for leaf in jax.tree.leaves(net))} weights")
    print(f"median error: jaxhybrid {np.median(ours):.1e}, optax {np.median(theirs):.1e}")
    print(
        "optax / jaxhybrid by seed: min {:.1f}, median {:.1f}, max {:.1f}".format(
            *np.quantile(theirs / ours, [0, 0.5, 1])
        )
    )

    if picture:
        figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
        for index, (name, runs) in enumerate(curves.items()):
            for seed, curve in enumerate(runs):
                ax.semilogy(*curve.T, color=f"C{index}", linewidth=1, label="" if seed else name)
        ax.set(xlabel="seconds after Adam", ylabel="relative L2 error")
        ax.legend()
        figure.savefig(picture)
        plt.close(figure)
    return curves


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1] if sys.argv[1:] else None)
