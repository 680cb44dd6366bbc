"""The objective sees what it would see outside the solver: named axes, checks, refs and JAX's settings."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from numpy.testing import assert_allclose
from objectives import distance

import jaxhybrid as jh

QUICK = {"gtol": 1e-6}
SOLVES = {
    "minimize": lambda fun, x0: jh.minimize(fun, x0, **QUICK).x,
    "step": lambda fun, x0: jh.step(fun, jh.init(fun, x0, **QUICK), iterations=50, **QUICK).x,
    "multistart": lambda fun, x0: jh.multistart(fun, jnp.stack([x0, x0 + 0.5]), **QUICK).best.x,
    "pool": lambda fun, x0: jh.multistart(fun, jnp.stack([x0, x0 + 0.5]), schedule="pool", **QUICK).best.x,
    "vmap": lambda fun, x0: jax.vmap(lambda x0: jh.minimize(fun, x0, **QUICK).x)(jnp.stack([x0, x0 + 0.5]))[0],
}


def ways(*names):
    """`step` has only the real solver, which so gets its test too."""
    cases = [pytest.param(name, marks=pytest.mark.tiny_solver(name != "step")) for name in names]
    return pytest.mark.parametrize("way", cases)


@ways(*SOLVES)
def test_a_check_in_the_objective_is_reported(way):
    def solve(limit):
        def fun(x):
            checkify.check(x[0] < limit, "x has reached {x}", x=x[0])
            return distance(x, 3.0)

        return SOLVES[way](fun, jnp.zeros(2))

    checked = jax.jit(checkify.checkify(solve))
    error, x = checked(100.0)
    assert error.get() is None
    assert_allclose(x, 3)
    assert "x has reached" in checked(2.0)[0].get()


@pytest.mark.parametrize("way", ["minimize", "multistart", "pool"])
def test_an_index_out_of_range_is_reported_and_none_of_the_solvers_own(way):
    def solve(i):
        return SOLVES[way](lambda x: distance(x, jnp.arange(3.0)[i]), jnp.zeros(2))

    checked = jax.jit(checkify.checkify(solve, checkify.index_checks))
    assert checked(2)[0].get() is None
    assert "out-of-bounds" in checked(7)[0].get()


@pytest.mark.tiny_solver
def test_nan_checks_see_every_lane_of_a_vmap():
    def solve(a):
        return jh.minimize(lambda x: distance(x, jnp.log(a + 0 * x)), jnp.ones(2), maxiter=0).x

    checked = jax.jit(checkify.checkify(jax.vmap(solve), checkify.nan_checks))
    assert "log" in checked(jnp.array([2.0, -2.0]))[0].get()


def test_nan_checks_see_the_objective_alone():
    def solve(a):
        return jh.minimize(lambda x: distance(x, jnp.log(a)), jnp.ones(2)).x

    checked = jax.jit(checkify.checkify(solve, checkify.nan_checks))
    assert checked(2.0)[0].get() is None
    assert "log" in checked(-2.0)[0].get()


@ways("minimize", "step", "multistart")
def test_named_axes(way):
    def lane(weight):
        fun = lambda x: distance(x, lax.axis_index("i") + lax.pmean(weight, "i"))  # noqa: E731
        return SOLVES[way](fun, jnp.zeros(2))

    assert_allclose(jax.vmap(lane, axis_name="i")(jnp.array([10.0, 20, 60]))[:, 0], [30, 31, 32])


@ways("multistart", "callback")
def test_a_named_axis_is_the_only_thing_that_differs_between_lanes(way):
    solve = SOLVES.get(way, lambda fun, x0: jh.minimize(fun, x0, callback=lambda it: False, **QUICK).x)
    lane = lambda: solve(lambda x: distance(x, lax.axis_index("i")), jnp.ones(2) / 2)  # noqa: E731
    assert_allclose(jax.vmap(lane, axis_name="i", axis_size=3)()[:, 0], [0, 1, 2], atol=1e-6)


def test_float64_that_is_on_only_around_the_solve():
    @jax.jit
    def solve(target):
        with jax.enable_x64(True):
            precise = target.astype(jnp.float64)
            return (jh.minimize(distance, jnp.zeros(2), 1 + 1e-10 * precise, gtol=1e-14).x[0] - 1).astype(jnp.float32)

    with jax.enable_x64(False):
        assert_allclose(jax.vmap(solve)(jnp.array([1.0, 2])), [1e-10, 2e-10], rtol=1e-4)


@ways(*SOLVES)
def test_a_ref_is_read_as_it_is_at_each_call(way):
    target = jax.new_ref(jnp.array([1.0, 2]))
    for _ in range(2):
        assert_allclose(SOLVES[way](lambda x: distance(x, target[...]), jnp.zeros(2)), target[...])
        target[...] += 5


@pytest.mark.tiny_solver
def test_a_ref_under_jit_with_errors_and_derivatives():
    def fitted(weight, target):
        fun = lambda x: distance(x, weight * target[...]) * 2  # noqa: E731
        res = jh.minimize(fun, jnp.zeros(2), **QUICK)
        return res.x[1], jh.covariance(fun, res).stderr

    (x, stderr), slope = jax.jit(jax.value_and_grad(fitted, has_aux=True))(3.0, jax.new_ref(jnp.array([1.0, 2])))
    assert_allclose([x, slope, *stderr], [6, 2, 0.5, 0.5])


@pytest.mark.tiny_solver
def test_an_objective_may_count_its_calls_in_a_ref():
    calls = jax.new_ref(jnp.int32(0))

    def fun(x):
        calls[...] += 1
        return jnp.sum(jnp.cosh(x - 1))

    nfev = jh.minimize(fun, jnp.zeros(2), **QUICK).nfev + jh.multistart(fun, np.eye(9, 2), **QUICK).runs.nfev.sum()
    assert calls[...] == nfev


@pytest.mark.parametrize("options", [{}, {"memory": 3}, {"lower": 0.5}], ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_strict_promotion(options, dtype):
    """The setting acts when the loop is traced."""
    solve = functools.partial(jh.minimize, lambda x: jnp.sum(jnp.cosh(x - 1)), **options)
    with jax.numpy_dtype_promotion("strict"):
        traced, res = jax.jit(solve).lower(np.zeros(3, dtype)).out_info, solve(np.zeros(3, dtype))
    assert res.success and res.x.dtype == traced.x.dtype == dtype


def test_strict_promotion_with_deferred_updates_and_in_batches():
    def everything(starts):
        runs = jh.multistart(distance, starts, 1.0, schedule="pool", history=True, maxiter=9).runs
        return jh.covariance(distance, runs, 1.0), jax.grad(lambda a: jh.minimize(distance, starts[0], a).x[0])(1.0)

    with jax.numpy_dtype_promotion("strict"):
        covariance, slope = jax.eval_shape(everything, np.zeros((2, 300)))
    assert covariance.matrix.dtype == slope.dtype == np.float64
