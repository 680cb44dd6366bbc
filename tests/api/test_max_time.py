"""`max_time`. These tests keep their own time, in which each evaluation takes a hundredth of a second."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from objectives import rosenbrock

import jaxhybrid as jh
from jaxhybrid._batch import threads

pytestmark = pytest.mark.tiny_solver
X0, OPTIONS = np.full(12, -1.0), {"value_and_grad": True, "gtol": 1e-6}
EVALUATIONS = []


def _on_host(x):
    EVALUATIONS.append(None)
    return scipy.optimize.rosen(np.asarray(x)), scipy.optimize.rosen_der(np.asarray(x))


def slow(x):
    return jax.pure_callback(_on_host, (jax.ShapeDtypeStruct((), x.dtype), x), x, vmap_method="sequential")


@pytest.fixture(autouse=True)
def _time_passes_only_in_the_objective(monkeypatch):
    EVALUATIONS.clear()
    monkeypatch.setattr(time, "perf_counter", lambda: len(EVALUATIONS) / 100)


WAYS = {
    "on NumPy": lambda **options: jh.minimize(slow, X0, jit=False, **options),
    "compiled": lambda **options: jh.minimize(slow, X0, jit=True, **options),
    "under jit": lambda **options: jax.jit(lambda x0: jh.minimize(slow, x0, **options))(X0),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("watched", [False, True])
def test_the_run_ends_in_time_at_its_best_point_and_can_go_on(way, watched):
    seen = []
    res = WAYS[way](max_time=0.35, callback=(lambda it: seen.append(it.nit)) if watched else None, **OPTIONS)
    assert res.status == jh.Status.MAXTIME and not res.success and "max_time" in res.message
    assert 36 <= res.nfev <= 37
    assert_allclose(res.fun, rosenbrock(res.x))
    assert_allclose(res.fun, jh.minimize(slow, X0, maxfev=int(res.nfev), **OPTIONS).fun, rtol=1e-6)
    assert seen == (list(range(1, res.nit + 1)) if watched else [])
    assert jh.minimize(slow, res.x, hess_inv0=res.hess_inv, max_time=60, **OPTIONS).success


@pytest.mark.parametrize("way", WAYS)
def test_enough_time_changes_nothing_and_none_leaves_the_start(way):
    assert_allclose(WAYS[way](max_time=60, **OPTIONS).x, WAYS[way](**OPTIONS).x, rtol=1e-9)
    res = WAYS[way](max_time=0, **OPTIONS)
    assert (res.status, res.nfev, res.fun) == (jh.Status.MAXTIME, 1, rosenbrock(X0))


@pytest.mark.tiny_solver(False)
def test_under_vmap_the_lanes_share_the_time():
    runs = jax.vmap(lambda x0: jh.minimize(slow, x0, max_time=0.5, **OPTIONS))(np.stack([X0, np.ones(12)]))
    assert_array_equal(runs.status, [jh.Status.MAXTIME, jh.Status.CONVERGED])
    assert len(EVALUATIONS) < 60


@pytest.mark.parametrize(
    "options",
    [
        {"jit": False},
        {"jit": True},
        {"schedule": "pool"},
        {"schedule": "wide"},
        {"schedule": "vmap"},
        {"under jit": True},
    ],
    ids=str,
)
def test_a_batch_ends_in_time(options, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)  # here they share one clock, so each adds to the overrun
    starts, options = np.concatenate([np.ones((1, 12)), np.tile(X0, (9, 1))]), dict(options)
    around = jax.jit if options.pop("under jit", False) else lambda function: function
    many = around(lambda starts: jh.multistart(slow, starts, max_time=1.0, **OPTIONS, **options))(starts)
    runs, waiting = jax.device_get((many.runs, many.runs.nfev == 0))
    assert many.best.success and many.best.fun == 0
    assert 100 <= len(EVALUATIONS) <= 130
    assert np.isin(runs.status, [jh.Status.CONVERGED, jh.Status.MAXTIME]).all() and runs.status[-1] == jh.Status.MAXTIME
    assert_allclose(runs.fun[~waiting], jax.vmap(rosenbrock)(runs.x[~waiting]), atol=1e-12)
    assert (runs.fun[waiting] == np.inf).all() and (runs.x[waiting] == X0).all()
    assert "time limit" in runs.message[-1]


def test_a_run_that_is_out_of_time_has_no_derivative():
    solve = lambda a, seconds: jh.minimize(lambda x: jnp.cosh(x - a), 0.0, gtol=1e-9, max_time=seconds).x  # noqa: E731
    slope = jax.jit(jax.grad(solve), static_argnums=1)
    assert_allclose([slope(3.0, 60), slope(3.0, 0)], [1, np.nan])


@pytest.mark.parametrize("call", [jh.minimize, jh.multistart])
@pytest.mark.parametrize("seconds", [-1, np.nan, "1 s", True])
def test_a_bad_limit(call, seconds):
    with pytest.raises((TypeError, ValueError), match="`max_time` must be a number of seconds"):
        call(rosenbrock, np.zeros((2, 2)), max_time=seconds)


@pytest.mark.parametrize(("lanes", "options"), [(10**6, {}), (10**5, {"schedule": "wide"}), (5000, {"jit": False})])
def test_lanes_that_never_begin_cost_nothing_one_by_one(lanes, options, monkeypatch):
    """Here time passes whenever the clock is read, and none is left after a few readings."""
    readings = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(readings) / 100)
    starts = np.random.default_rng(0).uniform(-2, 2, (lanes, 2))
    options = {"jit": True, "upper": 1.5, "gtol": 1e-6} | options
    runs = jax.device_get(jh.multistart(rosenbrock, starts, max_time=0.02, **options).runs)
    waiting = runs.nfev == 0
    assert next(readings) < 200 and 0.5 < waiting.mean() < 1
    assert (runs.status[waiting] == jh.Status.MAXTIME).all() and (runs.fun[waiting] == np.inf).all()
    assert_array_equal(runs.x[waiting], np.minimum(starts[waiting], 1.5))


@pytest.mark.parametrize("way", [{}, {"jit": False}, {"schedule": "vmap"}, {"under jit": True}], ids=str)
def test_all_searches_share_the_time(way):
    options = dict(way)
    around = jax.jit if options.pop("under jit", False) else lambda function: function
    search = around(lambda starts: jh.basinhopping(slow, starts, hops=10**9, max_time=40, **OPTIONS, **options))
    runs = search(np.random.default_rng(0).uniform(-1, 1, (16, 2))).runs
    assert (runs.status == jh.Status.MAXTIME).all() and (runs.fun < 1e-9).all()
    assert runs.nfev.min() > runs.nfev.max() / 4
    assert all("time limit" in message and "tolerance" not in message for message in runs.message)


def test_without_a_cpu_backend_a_program_that_calls_the_host_says_what_to_do(monkeypatch):
    def no_cpu(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return jax.devices()

    monkeypatch.setattr(jax, "local_devices", no_cpu)
    with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
        jax.jit(lambda x0: jh.minimize(lambda x: jnp.cosh(x / 7), x0, max_time=1.0))(1.0)
