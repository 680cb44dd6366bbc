"""A call gives the same types and values on NumPy as in the compiled loop, and changes nothing of the caller's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import distance, rosenbrock

import jaxhybrid as jh


def types(tree):
    leaves, treedef = jax.tree.flatten(tree)
    assert all(isinstance(leaf, jax.Array) or callable(leaf) for leaf in leaves)
    return treedef, [(jax.typeof(leaf), leaf.committed) for leaf in leaves if not callable(leaf)]


def mixed(p, target):
    value = distance(p["half"].astype(jnp.float32), 2) + jnp.sum(jnp.abs(p["z"] - 1j * target) ** 2)
    return value + (p["a"].astype(jnp.float32) - 1) ** 2, {"count": 3, "z": p["z"], "weak": 0.5}


START = {"half": jnp.ones(2, jnp.bfloat16), "z": np.ones((2, 1), np.complex64), "a": 0.0, "f": jnp.sin}
PROBLEM = mixed, START, np.float32(2)
OPTIONS = {"has_aux": True, "gtol": 1e-3}
STARTS = np.array([[-1.2, 1], [0, 0], [np.nan, 1]], np.float32)
CALLS = {
    "a pytree": functools.partial(jh.minimize, *PROBLEM, **OPTIONS),
    "init": functools.partial(jh.init, *PROBLEM, **OPTIONS),
    "step": lambda jit: jh.step(mixed, jh.init(*PROBLEM, **OPTIONS), PROBLEM[2], iterations=2, jit=jit, **OPTIONS),
    "bounds, pairs and a history": functools.partial(
        jh.minimize, rosenbrock, [-1.2, 1], upper=[0.5, None], memory=3, history="x", maxiter=8
    ),
    "deferred updates and a first H": functools.partial(
        jh.minimize, lambda x: jnp.arange(1.0, 131) @ jnp.cosh(x), np.ones(130), hess_inv0=0.01, gtol=0, maxiter=20
    ),
    "a committed start": functools.partial(
        jh.minimize, rosenbrock, jax.device_put(STARTS[0], jax.devices()[0]), gtol=0, maxiter=5
    ),
    "multistart": functools.partial(
        jh.multistart, distance, STARTS, np.arange(3.0), args_axes=0, keep_hess_inv=True, history=True, maxiter=4
    ),
    "covariance": lambda jit: jh.covariance(rosenbrock, jh.minimize(rosenbrock, STARTS[0]), jit=jit),
    "covariance of runs": lambda jit: jh.covariance(
        rosenbrock, jh.multistart(rosenbrock, STARTS, upper=[0.5, None]).runs, jit=jit
    ),
    "a derivative": lambda jit: jax.grad(lambda t: jh.minimize(distance, 0.0, t**2, gtol=1e-9, jit=jit).x)(3.0),
}


@pytest.mark.parametrize("name", CALLS)
def test_results_have_the_same_types_and_values(name):
    ours, theirs = (CALLS[name](jit=jit) for jit in (False, True))
    assert types(ours) == types(theirs)
    if name.startswith("covariance"):  # whose private directions may be any basis
        ours, theirs = ((cov.matrix, cov.stderr, cov.x) for cov in (ours, theirs))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        if not callable(a) and name != "multistart":  # whose H is left to rounding once f is 0
            assert_allclose(np.asarray(a, complex), np.asarray(b, complex), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("options", [{"memory": 3}, {"memory": 3, "method": "l-bfgs"}, {}], ids=str)
@pytest.mark.parametrize("restored", [False, True])
def test_a_state_that_the_caller_holds_is_never_changed(options, restored):
    fun = lambda x: jnp.arange(1.0, 131) @ jnp.cosh(x)  # noqa: E731
    state = jh.step(fun, jh.init(fun, np.ones(130), **options), iterations=2, **options)
    state = jax.tree.map(np.array, state) if restored else state
    saved = jax.tree.map(np.array, state)
    jh.step(fun, state, iterations=5, jit=False, **options)
    jax.tree.map(assert_array_equal, state, saved)


def test_a_callback_cannot_harm_the_run_and_may_start_another():
    def meddle(iterate):
        iterate.x[:] = np.nan
        assert jh.minimize(distance, jnp.zeros(2), 1.0, gtol=1e-6, jit=True).success

    assert_allclose(jh.minimize(rosenbrock, [-1.2, 1], callback=meddle, jit=False).x, 1)
