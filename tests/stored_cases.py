"""The runs behind `fixtures/stored-format-N.zip`.

`python tests/stored_cases.py FILE.zip` writes such a fixture with whichever jaxhybrid it imports. Do that once for
each new format, and never again for a released one.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from objectives import rosenbrock

import jaxhybrid as jh

# One run for each stored form of H: the number of unknowns, and the options.
RUNS = {
    "dense": (3, {}),
    "deferred": (128, {}),
    "pairs": (3, {"memory": 4}),
    "large": (501, {}),
    "cg": (3, {"method": "cg"}),
    "two-sided": (3, {"method": jh.as_published("qn-sd")}),
}
ITERATIONS = 3


def fun(p):
    return rosenbrock(p["w"])


def start(n):
    return {"w": np.full(n, 0.9)}


def residuals(p):
    return jnp.append(10 * (p["w"][1:] - p["w"][:-1] ** 2), 1 - p["w"][:-1])


def on_sphere(p):
    return p["w"] @ p["w"] - 3


# One run for each further class of state, from format 4 on: the objective, and the options.
OTHER_SOLVERS = {
    "squares": (jh.SumOfSquares(residuals), {}),
    "sqp": (fun, {"zero": on_sphere, "lower": 0}),
    "augmented": (fun, {"zero": on_sphere, "lower": 0, "memory": 4}),
}

value_and_grad = jax.jit(jax.value_and_grad(fun))


def optax_steps(optimiser, params, state, count):
    for _ in range(count):
        value, grad = value_and_grad(params)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=fun)
        params = optax.apply_updates(params, updates)
    return params, state


def save(tree, stem):
    stem.with_suffix(".pickle").write_bytes(pickle.dumps(tree))
    stem.with_suffix(".flax").write_bytes(flax.serialization.to_bytes(tree))
    eqx.tree_serialise_leaves(stem.with_suffix(".eqx"), tree)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(stem.with_suffix(".orbax"), tree)
    for receipt in stem.with_suffix(".orbax").glob("commit_success.txt"):
        receipt.write_text("")  # it names the folder that it was written to


def load(stem, template):
    """What each of the four tools reads."""
    with ocp.StandardCheckpointer() as checkpointer:
        by_orbax = checkpointer.restore(stem.with_suffix(".orbax"), template)
    return [
        pickle.loads(stem.with_suffix(".pickle").read_bytes()),
        flax.serialization.from_bytes(template, stem.with_suffix(".flax").read_bytes()),
        eqx.tree_deserialise_leaves(stem.with_suffix(".eqx"), template),
        by_orbax,
    ]


def write(folder):
    results = {}
    for name, (n, options) in RUNS.items():
        save(jh.step(fun, jh.init(fun, start(n), **options), iterations=ITERATIONS, **options), folder / name)
        results[name] = jh.minimize(fun, start(n), maxiter=ITERATIONS, history="x", **options)
    for name, (objective, options) in OTHER_SOLVERS.items():
        save(jh.step(objective, jh.init(objective, start(3), **options), **options), folder / name)
        results[name] = jh.minimize(objective, start(3), **options)
    save(optax_steps(jh.as_optax(), start(3), jh.as_optax().init(start(3)), ITERATIONS), folder / "optax")

    # A budget can end a run at any evaluation, also in the middle of a search or of the final check.
    blank, evaluations = jh.init(fun, start(3)), int(jh.minimize(fun, start(3)).nfev)
    many = jh.multistart(fun, {"w": np.full((2, 3), 0.9)}, keep_hess_inv=True)
    others = {
        "results": results,
        "paused": [jh.step(fun, blank, iterations=1000, maxfev=k) for k in range(1, evaluations + 2)],
        "many": many,
        "minima": many.minima(),
        "by name": {name: jh.as_safeguarded(name) for name in jh.METHODS},
        "published": {name: jh.as_published(name) for name in jh.METHODS if name not in ("l-bfgs", "cg", "ss-broyden")},
        "for scipy": jh.as_scipy("l-bfgs"),
        "box": jh.Box(0.0, 1.0, 3, jax.random.PRNGKey(0)),
        "iterate": jh.Iterate(1.0, 2.0, 3.0, 4),
        "status": jh.Status.UNBOUNDED,
    }
    jax.tree.leaves(others)  # a method that has been used stores more than a new one
    (folder / "others.pickle").write_bytes(pickle.dumps(others))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch:
        write(Path(scratch))
        shutil.make_archive(sys.argv[1].removesuffix(".zip"), "zip", scratch)
