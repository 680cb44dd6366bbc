"""Box bounds. Most cases share one compiled solve: the objective is chosen by a number, and the bounds are data."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from objectives import distance, primitives, rosenbrock

import jaxhybrid as jh

N, inf = 4, np.inf
FORMS = {
    "rosenbrock": rosenbrock,
    "bowl": lambda x: distance(x, jnp.arange(N) - 1.0),
    "linear": lambda x: jnp.sum(x),
    "barrier": lambda x: jnp.sum(jnp.arange(1, N + 1) * x - jnp.log(x)),
    "entropy": lambda x: jnp.sum(x * jnp.log(x)),
    "root": lambda x: jnp.sqrt(x[0]) + distance(x[1:], 2),
    "log": lambda x: jnp.log(x[0]) + distance(x[1:], 2),
    "hill": lambda x: -jnp.sum(x**2),
    "fading": lambda x: 1 + jnp.exp(-x[0]) + distance(x[1:], 2),
}
both_precisions = pytest.mark.parametrize("x64", [False, True])
evaluated = []


def recorded(x, which):
    jax.debug.callback(lambda x: evaluated.append(np.array(x)), x)
    return jax.lax.switch(which, list(FORMS.values()), x)


def solve(form, x0, lower=-inf, upper=inf, x64=True, **options):
    """Every solve also checks that f is evaluated in the box only."""
    x0, lower, upper = (np.broadcast_to(np.asarray(v, float), N) for v in (x0, lower, upper))
    evaluated.clear()
    with jax.enable_x64(x64):
        res = jh.minimize(recorded, x0, np.array(list(FORMS).index(form)), lower=lower, upper=upper, **options)
        jax.effects_barrier()
    assert len(evaluated) == res.nfev and np.all((lower <= evaluated) & (evaluated <= upper))
    return jax.device_get(res)


@functools.cache
def with_gradient(fun):
    return jax.jit(jax.value_and_grad(fun))


def reference(fun, x0, lower, upper):
    both, limits = with_gradient(fun), scipy.optimize.Bounds(lower, upper)
    return scipy.optimize.minimize(both, x0, jac=True, bounds=limits, options={"ftol": 0, "gtol": 1e-12})


@both_precisions
@settings(max_examples=15)
@given(seed=st.integers(0, 10_000))
def test_in_any_box_the_run_stays_inside_and_ends_where_scipy_gains_nothing(x64, seed):
    rng = np.random.default_rng(seed)
    lower, upper = np.sort(rng.uniform(-2, 2, (2, N)), axis=0)
    lower[rng.random(N) < 0.2], upper[rng.random(N) < 0.2] = -inf, inf
    res = solve("rosenbrock", rng.uniform(-3, 3, N), lower, upper, x64)
    x = res.x.astype(float)
    assert res.success and not res.asymptote
    assert_allclose(rosenbrock(x), reference(rosenbrock, x, lower, upper).fun, rtol=1e-10 if x64 else 1e-5, atol=1e-9)


@both_precisions
def test_a_start_outside_is_clipped_and_active_bounds_are_met_exactly(x64):
    res = solve("bowl", [9, -9, 9, -9], -0.5, 1.5, x64)
    assert_array_equal(evaluated[0], [1.5, -0.5, 1.5, -0.5])
    assert res.success and (res.x[0], res.x[3]) == (-0.5, 1.5)
    assert_allclose(res.x[1:3], [0, 1], atol=1e-6)
    assert_allclose(res.jac, [1, 0, 0, -1], atol=1e-5)  # the multipliers
    assert "2 active, of 4 unknowns" in str(res)


def test_equal_bounds_fix_an_unknown_and_if_all_are_fixed_one_evaluation_is_enough():
    res = solve("rosenbrock", 0, [-inf, 0.3, -inf, -inf], [inf, 0.3, inf, inf])
    assert res.success and res.x[1] == 0.3
    assert_allclose(res.jac[[0, 2, 3]], 0, atol=1e-7)
    res = solve("rosenbrock", 0, 0.3, 0.3)
    assert res.success and res.nfev == 1
    assert solve("rosenbrock", 0, 0.3, 0.3 + 1e-13).success


@both_precisions
@pytest.mark.parametrize("far", [inf, 1e300])
def test_bounds_that_are_far_away_change_nothing(x64, far):
    res = solve("rosenbrock", 0, -far, far, x64)
    assert res.success and "0 active" in str(res)
    assert_allclose(res.x, 1, atol=1e-5)
    assert solve("linear", 0, [0, 0, 0, -far], far, x64).status == jh.Status.UNBOUNDED


@both_precisions
def test_f_may_be_infinite_or_nan_on_a_bound(x64):
    for form, minimiser in (("barrier", 1 / np.arange(1, N + 1)), ("entropy", np.exp(-1))):
        res = solve(form, [5, 0.5, 30, 1e-3], 0, x64=x64)
        assert res.success
        assert_allclose(res.x, minimiser, rtol=1e-7 if x64 else 1e-3)
    res = solve("barrier", [1, -1, 1, 1], 0, x64=x64)
    assert res.status == jh.Status.NONFINITE_VALUE and "strictly inside" in res.message


@both_precisions
def test_an_infinite_slope_on_an_active_bound(x64):
    res = solve("root", 1, 0, x64=x64)
    assert res.success and res.x[0] == 0 and res.jac[0] == inf
    assert_allclose(res.x[1:], 2, rtol=1e-5)


@both_precisions
@pytest.mark.parametrize("start", [1, 1e-19])
def test_an_infimum_on_a_bound_where_f_is_not_finite_is_no_success(x64, start):
    res = solve("log", [start, 2, 2, 2], 0, x64=x64)
    assert res.status == jh.Status.NO_PROGRESS and np.isfinite(res.fun) and "1e-12" in res.message


@both_precisions
def test_degenerate_and_stationary_points_on_a_bound(x64):
    res = solve("bowl", 5, [-1, 0, 1, 2], x64=x64)
    assert res.success and not res.asymptote
    assert_allclose(res.x, [-1, 0, 1, 2], atol=1e-6)
    res = solve("hill", 0, 0, 1, x64)
    assert res.success and res.fun == -N  # the start is a maximum


@both_precisions
def test_a_start_very_near_an_active_bound_ends_on_it(x64):
    res = solve("bowl", [1e-20, 1, 1, 2], 0, x64=x64)
    assert res.success and res.x[0] == 0
    res = solve("bowl", [1e-20, 0, 1, 2], 0, x64=x64)
    assert res.success and res.x[0] == 0


@both_precisions
def test_only_an_open_side_has_an_asymptote(x64):
    endless, closed = (solve("fading", 1, 0, [upper, 1, 3, 3], x64) for upper in (inf, 100))
    assert endless.success and endless.asymptote and closed.success and not closed.asymptote


def test_a_factorisation_does_not_stop_at_the_saddle_in_the_corner():
    rng = np.random.default_rng(0)
    A = rng.random((20, 5, 2)) @ rng.random((20, 2, 5)) / 4

    def misfit(x, A):
        return jnp.sum((x[:5] @ x[5:].T - A) ** 2)

    runs = jh.multistart(misfit, rng.random((20, 10, 2)), (A,), args_axes=0, lower=0, upper=1, gtol=1e-7).runs
    assert runs.success.all() and runs.fun.max() < 1e-6 and "bounds" in str(runs)


@pytest.mark.parametrize(
    "options",
    [{"method": name, "gtol": 1e-6} for name in ("cg", "cg-broyden", "h1")]
    + [{"memory": 3, "rtol": 1e-8}, {"memory": 3, "method": "l-bfgs", "gtol": 1e-6}],
    ids=str,
)
def test_other_methods_and_memories(options):
    lower, upper = [-inf, 0, 0, 0.1], [0.5, inf, 0.06, 1]
    res = solve("rosenbrock", 0, lower, upper, **options)
    assert res.success
    assert_allclose(res.fun, reference(rosenbrock, res.x, lower, upper).fun, rtol=1e-7)


@pytest.mark.parametrize("schedule", ["sequential", "pool", "vmap"])
def test_each_schedule_clips_its_starts(schedule):
    starts = np.random.default_rng(0).uniform(-3, 3, (9, 2))
    runs = jh.multistart(rosenbrock, starts, lower=[0, None], upper=0.5, schedule=schedule, gtol=1e-9).runs
    assert runs.success.all()
    assert_allclose(runs.x, [[0.5, 0.25]] * 9)


def test_traced_bounds_are_batched_and_an_empty_box_is_a_status():
    lower, upper = np.array([[0, 0.5], [2, 3], [1, 0], [np.nan, 1], [inf, inf], [-inf, -inf]]).T
    res = jax.vmap(lambda a, b: jh.minimize(rosenbrock, jnp.zeros(2), lower=a, upper=b, gtol=1e-9))(lower, upper)
    assert_allclose(res.x[:2], [[0.5, 0.25], [2, 3]])
    assert res.status.tolist() == [jh.Status.CONVERGED] * 2 + [jh.Status.INVALID_BOUNDS] * 4


def test_derivatives_in_the_parameters_and_the_bounds_match_differences():
    def outputs(p):
        """A lower and an upper bound are active, and the last unknown is fixed."""
        lower, upper = [p[1], None, None, None, p[3]], [None, None, p[2], None, p[3]]

        def fun(x):
            return rosenbrock(x) + p[0] * x[1] ** 2, jnp.sum(x**2)

        res = jh.minimize(fun, jnp.ones(5), lower=lower, upper=upper, has_aux=True, gtol=1e-10)
        return jnp.append(res.x, jnp.stack([res.fun, res.aux]))

    p = np.array([0.3, 1.1, 0.9, 0.7])
    assert outputs(p)[jnp.array([0, 2, 4])].tolist() == [1.1, 0.9, 0.7]
    differences = np.transpose([(outputs(p + h) - outputs(p - h)) / 2e-5 for h in 1e-5 * np.eye(4)])
    assert_allclose(jax.jit(jax.jacrev(outputs))(p), differences, rtol=1e-6, atol=1e-7)


def test_if_every_unknown_is_held_x_moves_with_the_bounds():
    def x(lower, upper):
        return jh.minimize(distance, jnp.zeros(3), jnp.array([-5.0, 5, 5]), lower=lower, upper=upper, gtol=0).x

    in_lower, in_upper = jax.jit(jax.jacfwd(x, (0, 1)))(jnp.array([0.0, 0, 1]), 1.0)
    assert_array_equal(in_lower, np.diag([1, 0, 0]))
    assert_array_equal(in_upper, [0, 1, 1])


def test_a_prefix_of_a_pytree_and_bounds_rounded_inwards_to_each_leaf():
    x0 = {"half": jnp.ones(2, jnp.bfloat16), "pair": (jnp.float32(1), jnp.ones(2)), "free": 1.0}

    def fun(x):
        return sum(jnp.sum((leaf.astype(float) + 1) ** 2) for leaf in jax.tree.leaves(x))

    res = jh.minimize(fun, x0, lower={"half": [0.701, 1e-300], "pair": 0.7, "free": None}, gtol=1e-6)
    assert res.success and res.x["pair"][1].tolist() == [0.7, 0.7]
    assert res.x["half"].tolist() == [0.703125, 2.0**-126]
    assert res.x["pair"][0] == np.nextafter(np.float32(0.7), np.float32(1))
    assert_allclose(res.x["free"], -1)


def test_a_state_keeps_its_bounds_through_a_checkpoint():
    options = {"upper": 0.5, "gtol": 1e-9}
    state = jh.step(rosenbrock, jh.init(rosenbrock, np.array([-1.2, 1]), **options), iterations=3, **options)
    state = pickle.loads(pickle.dumps(state))
    assert_allclose(jh.minimize(rosenbrock, state, gtol=1e-9).x, [0.5, 0.25])
    assert jh.step(rosenbrock, state, iterations=3, upper=0.4, gtol=1e-9).status == jh.Status.INVALID_BOUNDS
    with pytest.raises(ValueError, match=r"state\.bounds"):
        jh.step(rosenbrock, state._replace(bounds=None), **options)


def test_a_parameter_on_a_bound_has_no_standard_error():
    res = solve("bowl", 0, 0.5)
    stderr = jh.covariance(FORMS["bowl"], res).stderr
    assert_allclose(stderr, [np.nan, np.nan, 0.5**0.5, 0.5**0.5])


@pytest.mark.parametrize(
    ("x0", "options", "error", "words"),
    [
        ([0, 0], {"lower": [0, 2], "upper": 1}, ValueError, "between `lower`, 2, and `upper`, 1 at index 1"),
        ([0, 0], {"lower": inf}, ValueError, "No finite number"),
        ([0, 0], {"upper": -inf}, ValueError, "No finite number"),
        ([0, 0], {"upper": [1, np.nan]}, ValueError, "`upper` holds NaN"),
        ([0, 0], {"lower": [0, 0, 0]}, ValueError, r"`lower` has the shape \(3,\)"),
        ([0, 0], {"lower": "0"}, TypeError, "`lower` must hold real numbers"),
        ({"a": 0, "b": 0}, {"lower": [0, 0]}, ValueError, "Write None for a part"),
        ({"a": 0, "b": 0}, {"lower": {"a": 0, "b": 2}, "upper": 1}, ValueError, r"lower\['b'\]"),
        ([1j, 0], {"lower": 0}, TypeError, "real unknowns"),
        ([0, 0], {"bounds": [(0, 1)] * 2}, TypeError, "`lower=` and `upper=`"),
        ([0, 0], {"lower": 0, "method": jh.as_published("bfgs-cg")}, ValueError, "No paper states bounds"),
    ],
)
def test_mistakes_are_named(x0, options, error, words):
    with pytest.raises(error, match=words):
        jh.minimize(lambda x: sum(jnp.sum(jnp.abs(leaf) ** 2) for leaf in jax.tree.leaves(x)), x0, **options)


def test_without_bounds_nothing_of_them_is_traced():
    def operations(**options):
        return set(primitives(jax.make_jaxpr(lambda x: jh.minimize(rosenbrock, x, **options).x)(np.zeros(N)).jaxpr))

    assert "reduce_min" in operations(lower=0) - operations(lower=None, upper=None)


@pytest.mark.parametrize("coupled", [False, True])
def test_a_nan_on_one_bound_moves_no_other(coupled):
    def fun(x):
        entropy = x[1] * jnp.log(x[1])
        return (x[0] + 5) ** 2 + (x[0] * entropy if coupled else entropy) + 3 * x[1]

    res = jh.minimize(fun, np.array([1.1, 0.1]), lower=[1, 0])
    assert res.success and res.x[0] == 1
    assert_allclose(res.x[1], np.exp(-4), rtol=1e-6)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("form", [float, np.float32, lambda v: jax.device_put(np.float32(v))])
def test_a_subnormal_bound_is_not_taken_for_zero(form, jit):
    with jax.enable_x64(False):
        res = jh.minimize(lambda x: jnp.sum(x * jnp.log(x)), np.array([-1.0]), lower=form(1e-40), jit=jit)
    assert res.success
    assert_allclose(res.x, np.exp(-1), rtol=1e-3)
