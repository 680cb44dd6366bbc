"""The second opinion: who gets it, what callers see of it, and that every driver makes it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from objectives import rosenbrock

import jaxhybrid as jh
from benchmarks.models import problem
from jaxhybrid._solver.descent.check import opinion

ZEROS = np.zeros(3)
LOWEST = 1 - 4 / 27


def saddle(p):
    """From zeros the first two stay alike, and reach f = 1 at a saddle of fourth order. The last is not used."""
    across = p[0] - p[1]
    return 1 + (p[0] + p[1] - 2) ** 2 + across**6 - across**4


def trough(p):
    """Its floor is level, so both solves come back to the same f, at another x."""
    return jnp.cosh(p[0] + p[1] - 2) + 0 * p[2]


@pytest.fixture
def departures(monkeypatch):
    """The starts of all solves that second opinions make."""
    seen, after_departure = [], opinion.after_departure
    monkeypatch.setattr(opinion, "after_departure", lambda *args: seen.append(args[-1].x) or after_departure(*args))
    return seen


DRIVERS = {
    "on NumPy": lambda: jh.minimize(saddle, ZEROS, jit=False),
    "compiled, in stretches": lambda: jh.minimize(saddle, ZEROS, jit=True, callback=lambda at: None),
    "under jit, with pairs and bounds": jax.jit(lambda: jh.minimize(saddle, ZEROS, memory=3, lower=0, upper=9)),
    "in lockstep": lambda: jh.multistart(saddle, np.outer([0, 1, 3], np.ones(3)) * [1, 1, 0], schedule="vmap").runs,
    "in a wide pool": lambda: jh.multistart(saddle, np.zeros((3, 3)), schedule="wide").runs,
    "conjugate gradients": lambda: jh.minimize(saddle, ZEROS, method="cg"),
    "as_scipy": lambda: scipy.optimize.minimize(saddle, ZEROS, jac=jax.grad(saddle), method=jh.as_scipy()),
    "jax.scipy": lambda: jh.interop.minimize(saddle, ZEROS, method="BFGS"),
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_every_driver_leaves_the_saddle_and_not_the_unused_unknown(driver):
    res = DRIVERS[driver]()
    assert np.all(res.success)
    assert_allclose(res.fun, LOWEST)
    assert_array_equal(res.x[..., 2], 0)


def test_a_tolerance_that_is_given_keeps_its_meaning():
    by_scipy = {"jac": jax.grad(saddle), "method": jh.as_scipy()}
    for res in (
        jh.minimize(saddle, ZEROS, gtol=1e-6),
        scipy.optimize.minimize(saddle, ZEROS, tol=1e-6, **by_scipy),
        scipy.optimize.minimize(saddle, ZEROS, options={"ftol": 1e-9}, **by_scipy),
        jh.interop.minimize(saddle, ZEROS, method="BFGS", options={"gtol": 1e-6}),
    ):
        assert res.success and res.fun == pytest.approx(1)


@pytest.mark.parametrize("jit", [False, True])
def test_callbacks_and_histories_show_no_step_uphill(jit):
    seen = []
    res = jh.minimize(saddle, ZEROS, history="x", callback=seen.append, jit=jit)
    history = res.history
    assert [at.nit for at in seen] == list(range(1, res.nit + 1))
    assert_array_equal([at.fun for at in seen], history.fun[1:])
    assert np.diff(history.fun).max() <= 1e-15
    assert_allclose(history.step[1:], np.linalg.norm(np.diff(history.x, axis=0), axis=1))


def test_a_run_that_learns_nothing_ends_where_it_asked(departures):
    res = jh.minimize(trough, ZEROS, history="x")
    assert res.success and len(departures) >= 4
    assert_array_equal(res.x, res.history.x[-1])
    assert_allclose(res.x, [1, 1, 0], atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"memory": 3, "lower": -5.0}], ids=str)
def test_a_budget_that_ends_it_leaves_the_last_iterate_and_the_run_goes_on(options):
    def fun(p):
        return saddle(p), p

    options = options | {"has_aux": True}
    whole = jh.minimize(fun, ZEROS, history="x", **options)
    for budget in range(1, whole.nfev):
        res = jh.minimize(fun, ZEROS, maxfev=budget, **options)
        state = jh.step(fun, jh.init(fun, ZEROS, **options), iterations=1000, maxfev=budget, **options)
        assert res.status == state.status == jh.Status.MAXFEV and state.check is None
        for x in (res.x, res.aux, state.x):
            assert_array_equal(x, whole.history.x[res.nit])
        assert_allclose(res.jac, jax.grad(saddle)(res.x), atol=1e-12)
        assert_allclose(jh.minimize(fun, pickle.loads(pickle.dumps(state)), **options).fun, LOWEST)


def test_a_run_that_is_stored_after_each_step_is_the_unbroken_run():
    state = jh.init(saddle, ZEROS)
    while not state.done:
        state = jh.step(saddle, pickle.loads(pickle.dumps(state)))
    whole = jh.minimize(saddle, ZEROS)
    assert (state.nit, state.nfev, state.fun) == (whole.nit, whole.nfev, whole.fun)


def test_the_way_to_a_lower_point_is_no_longer_than_max_step():
    res = jh.minimize(saddle, ZEROS, max_step=0.2, history=True)
    assert res.history.step.max() <= 0.2 * (1 + 1e-12)
    assert_allclose(res.fun, LOWEST)


def test_a_move_to_where_f_is_not_finite_is_shortened():
    def narrow(p):
        across = 100 * (p[0] - p[1])
        return jnp.where(abs(across) < 2, 1 + (p[0] + p[1] - 2) ** 2 + across**6 - across**4, jnp.nan)

    res = jh.minimize(narrow, np.zeros(2))
    assert res.success
    assert_allclose(res.fun, LOWEST)


def test_a_lower_point_is_not_followed_beyond_maxiter():
    for budget in range(jh.minimize(saddle, ZEROS).nit):
        res = jh.minimize(saddle, ZEROS, maxiter=budget)
        assert res.nit == budget and (res.status == jh.Status.MAXITER or res.fun == pytest.approx(LOWEST))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_well_determined_fit_pays_nothing(dtype, departures):
    with jax.enable_x64(dtype == "float64"), jax.numpy_rank_promotion("allow"):
        for x0 in ([-1.2, 1], [0, 0], np.zeros(10)):
            assert jh.minimize(rosenbrock, np.array(x0, dtype)).success
        for name in ("garch", "lotka-volterra", "oral-dose"):
            assert all(jh.minimize(*problem(name, seed, dtype)).success for seed in range(3))
    assert not departures


def test_a_start_at_a_local_minimum_stays_in_its_basin():
    def egg_crate(x):
        return jnp.sum(x**2 + 25 * jnp.sin(x) ** 2)

    first = jh.minimize(egg_crate, [9.1, 6.1])
    again = jh.minimize(egg_crate, first.x)
    assert first.success and again.success
    assert_allclose([first.x, again.x], [[9.022, 6.031]] * 2, atol=1e-3)


def test_noisy_fits_far_from_the_origin_neither_fail_nor_go_round_in_circles():
    """The terms cancel, so f is noisy. And a move by a share of its position takes a spot off its pixels."""

    def deviance(p, rows, columns, counts):
        expected = p[0] + p[1] * jnp.exp(-((rows - p[2]) ** 2 + (columns - p[3]) ** 2) / (2 * p[4] ** 2))
        return jnp.sum(counts * jnp.log(counts) - counts * jnp.log(expected) - counts + expected)

    rng = np.random.default_rng(0)
    lanes = 4000
    centres = np.stack([rng.integers(5, 30, lanes), rng.integers(50, 500, lanes)])
    rows, columns = centres[:, :, None, None] + np.mgrid[-3:4, -3:4][:, None]
    misses = np.mgrid[-3:4, -3:4][:, None] - rng.uniform(-0.5, 0.5, (2, lanes, 1, 1))
    counts = 1.0 + rng.poisson(10 + 500 * np.exp(-np.sum(misses**2, axis=0) / 2.4))
    starts = np.column_stack([np.full(lanes, 11.0), counts[:, 3, 3], *centres, np.ones(lanes)])
    with jax.enable_x64(False):
        runs = jh.multistart(deviance, starts, (rows, columns, counts), args_axes=0, maxfev=2000).runs
    assert np.mean(runs.success) >= 0.999 and not runs.asymptote.any()
    assert runs.nfev.max() < 500
