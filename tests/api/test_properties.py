"""What holds for every solve, whatever the objective, the types and the budgets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh

seeds = st.integers(0, 2**32 - 1)
CALLS = []


@jax.jit  # so that no example traces it again
def convex(x, A, centre, scale):
    e = x - centre
    return scale * (jnp.sum((A @ e) ** 2) + jnp.sum(jnp.sqrt(1 + e**2) - 1))


@jax.jit
def treacherous(p, A, centre, scale, ripple, wall, bad_value, bad_slope):
    """A rippled bowl that is NaN or infinite, in its value or only in its gradient, beyond a wall."""
    jax.debug.callback(lambda: CALLS.append(1))
    x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(p)])
    f, g = jax.value_and_grad(lambda x: convex(x, A, centre, scale) + scale * ripple * jnp.sum(jnp.sin(3 * x)))(x)
    beyond = x[0] > wall
    f, g = f + jnp.where(beyond, bad_value, 0), g + jnp.where(beyond, bad_slope, 0)
    pieces = jnp.split(g, np.cumsum([leaf.size for leaf in jax.tree.leaves(p)])[:-1])
    gradient = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, jax.tree.leaves(p), strict=True)]
    return (f, (p, f, g)), jax.tree.unflatten(jax.tree.structure(p), gradient)


TREES = {"array": lambda x: x, "nested": lambda x: {"a": x[0], "b": [x[1:].reshape(1, 3), None, x[:0]]}}


@pytest.mark.parametrize(
    ("tree", "dtype", "options"),
    [
        ("array", np.float64, {}),
        ("nested", np.float32, {}),
        ("nested", np.float64, {"memory": 2, "gtol": 1e-6}),
        ("array", np.float32, {"method": "cg", "gtol": 1e-6}),
    ],
)
@settings(max_examples=80)
@given(
    seed=seeds,
    bad=st.sampled_from([(np.nan, 0), (np.inf, 0), (-np.inf, 0), (0, np.nan), (0, np.inf), (np.nan, np.nan)]),
    ripple=st.sampled_from([0.0, 3.0]),
    exponent=st.integers(-10, 10),
    maxiter=st.integers(0, 60),
    maxfev=st.integers(1, 120),
)
def test_every_solve_keeps_its_promises(tree, dtype, options, seed, bad, ripple, exponent, maxiter, maxfev):
    rng = np.random.default_rng(seed)
    x0, A, centre = (rng.normal(size=shape).astype(dtype) * 3 for shape in (4, (4, 4), 4))
    args = (A, centre, *map(dtype, (10.0**exponent, ripple, x0[0] + rng.exponential(), *bad)))

    def solve(**budgets):
        CALLS.clear()
        res = jh.minimize(treacherous, TREES[tree](x0), args, has_aux=True, value_and_grad=True, **budgets, **options)
        jax.effects_barrier()
        return res

    f0 = solve(maxiter=0, maxfev=1).fun
    res = solve(maxiter=maxiter, maxfev=maxfev)
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(res.x)])
    jac = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(res.jac)])

    assert res.nit <= maxiter and res.nit < res.nfev == len(CALLS) <= maxfev
    assert flat.dtype == dtype and np.isfinite(flat).all() and np.isfinite(jac).all()
    assert -np.inf < res.fun <= f0
    jax.tree.map(assert_array_equal, res.aux, (res.x, res.fun, jac))
    if "gtol" in options:
        assert res.success == (np.linalg.norm(jac.astype(float)) <= options["gtol"])


@given(seed=seeds, exponent=st.integers(-10, 10), lane=st.integers(0, 7))
def test_on_a_convex_problem_a_lane_finds_the_single_runs_minimiser(seed, exponent, lane):
    rng = np.random.default_rng(seed)
    starts, args = 10 * rng.normal(size=(8, 4)), (rng.normal(size=(4, 4)), rng.normal(size=4), 10.0**exponent)
    runs, single = (
        jh.multistart(convex, starts, args, schedule="sequential").runs,
        jh.minimize(convex, starts[lane], args),
    )
    assert single.success and runs.success.all()
    assert_allclose(runs.x[lane], single.x, atol=1e-7)
    assert_allclose(single.x, args[1], atol=1e-7)
