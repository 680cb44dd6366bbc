"""Callbacks, progress bars and histories."""

import itertools
import tracemalloc
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import primitives, rosenbrock

import jaxhybrid as jh
from jaxhybrid._drivers import eager as drivers

pytestmark = pytest.mark.tiny_solver
X0 = np.array([-1.2, 1.0])
STARTS = np.array([[-1.2, 1.0], [3.0, 3.0], [0.0, 0.0]])


def named(p):
    return rosenbrock(jnp.stack([p["a"], p["b"]]))


def eager(function):
    return function


@pytest.mark.parametrize("wrap", [eager, jax.jit])
def test_a_callback_sees_each_step_and_can_stop_the_run(wrap):
    seen, stop_at = [], []

    def callback(iterate):
        seen.append(iterate)
        return iterate.nit in stop_at

    solve = wrap(lambda maxiter: jh.minimize(named, {"a": -1.2, "b": 1.0}, maxiter=maxiter, callback=callback))

    res = jax.block_until_ready(solve(5))
    assert [iterate.nit for iterate in seen] == [1, 2, 3, 4, 5]
    assert (res.nit, res.status) == (5, jh.Status.MAXITER)
    assert (seen[-1].x, seen[-1].fun, seen[-1].jac) == (res.x, res.fun, res.jac)

    seen.clear()
    res = jax.block_until_ready(solve(1000))
    assert res.success and len(seen) == res.nit

    stop_at.append(3)
    res = solve(1000)
    assert (res.nit, res.status, res.success) == (3, jh.Status.STOPPED, False)


@pytest.mark.tiny_solver(False)
def test_a_callback_stops_only_its_own_lane():
    def callback(iterate):
        return iterate.x[0] > 1.2

    solve = jax.vmap(lambda x0: jh.minimize(rosenbrock, x0, callback=callback))
    for runs in (solve(STARTS), jh.multistart(rosenbrock, STARTS, callback=callback).runs):
        assert_array_equal(runs.status, [jh.Status.CONVERGED, jh.Status.STOPPED, jh.Status.CONVERGED])


def test_an_error_in_a_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        jh.minimize(named, {"a": -1.2, "b": 1.0}, callback=lambda iterate: 1 / 0)


def test_a_watched_solve_has_derivatives():
    seen = []
    slope = jax.grad(lambda t: jh.minimize(lambda x: jnp.cosh(x - t**2), 0.0, callback=seen.append).x)(1.5)
    assert_allclose(slope, 3)
    assert seen


@pytest.mark.parametrize("wrap", [eager, jax.jit])
def test_the_bar_of_a_solve(wrap, capsys):
    res = jax.block_until_ready(wrap(lambda x0: jh.minimize(rosenbrock, x0, progress=True))(X0))
    last = capsys.readouterr().err.split("\r")[-1]
    assert res.success
    assert f"{res.nit}it" in last and f"f={res.fun:.6g}" in last and "‖g‖=" in last


def test_the_bars_of_compiled_eager_calls(capsys):
    assert jh.minimize(rosenbrock, X0, progress=True, gtol=1e-9, jit=True).success
    assert "it/s" in capsys.readouterr().err
    jh.multistart(rosenbrock, STARTS, progress=True, gtol=1e-9, jit=True)
    assert f"{len(STARTS)}/{len(STARTS)}" in capsys.readouterr().err


@pytest.mark.parametrize("wrap", [eager, jax.jit])
def test_the_bar_of_a_multistart(wrap, capsys):
    starts = np.random.default_rng(0).uniform(-2, 2, (45, 2))
    many = wrap(lambda starts: jh.multistart(rosenbrock, starts, progress=True))(starts)
    jax.effects_barrier()
    last = capsys.readouterr().err.split("\r")[-1]
    assert_allclose(many.runs.x, np.ones((45, 2)), rtol=1e-7)
    assert "45/45" in last and f"f={many.best.fun:.6g}" in last


def test_only_watching_puts_a_host_callback_in_the_program():
    def callbacks(solver, start, **options):
        program = jax.make_jaxpr(lambda x: solver(rosenbrock, x, **options))(start)
        return [name for name in primitives(program.jaxpr) if "callback" in name]

    for solver, start in ((jh.minimize, X0), (jh.multistart, STARTS)):
        assert not callbacks(solver, start, history=True, maxiter=10)
        assert callbacks(solver, start, progress=True)


@pytest.mark.tiny_solver(False)
def test_the_history_matches_what_a_callback_sees():
    seen = []
    res = jh.minimize(rosenbrock, X0, history="x", callback=seen.append)
    path = np.array([X0, *(iterate.x for iterate in seen)])
    history = res.history
    assert_array_equal(history.x, path)
    assert_allclose(history.fun, [24.2, *(iterate.fun for iterate in seen)])
    assert_allclose(history.gnorm[1:], [np.linalg.norm(iterate.jac) for iterate in seen])
    assert_allclose(history.step, [0, *(np.linalg.norm(b - a) for a, b in itertools.pairwise(path))])
    assert history.nfev[0] == 1 and np.all(np.diff(history.nfev) >= 1) and history.nfev[-1] <= res.nfev


@pytest.mark.tiny_solver(False)
def test_the_history_of_a_batch_is_padded():
    runs = jh.multistart(rosenbrock, STARTS, history=True, maxiter=100).runs
    assert runs.history.x is None and runs.history.fun.shape == (3, 101)
    assert_array_equal(np.isfinite(runs.history.fun).sum(axis=1), runs.nit + 1)
    assert_array_equal(runs.history.fun[np.arange(3), runs.nit], runs.fun)


def test_numpy_data_go_to_the_device_once_and_not_for_each_step():
    def fun(x, data):
        return rosenbrock(x) * jnp.mean(data)

    seen = []

    class Recording(drivers.Compiled):
        def __init__(self, loop):
            super().__init__(loop)
            run = self.run
            self.run = lambda inputs, *rest: seen.extend(inputs.params) or run(inputs, *rest)

    with mock.patch.object(drivers, "Compiled", Recording):
        res = jh.minimize(fun, X0, (np.ones(1000),), jit=True, callback=lambda at: None, gtol=1e-6)
    data = [param for param in seen if np.shape(param) == (1000,)]
    assert res.success and len(data) >= res.nit
    assert isinstance(data[0], jax.Array) and all(each is data[0] for each in data)


@pytest.mark.tiny_solver(False)
def test_an_eager_history_takes_memory_for_its_steps_and_not_for_its_budget():
    def run():
        return jh.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), np.zeros(3000), history="x", memory=3, jit=False)

    run()
    tracemalloc.start()
    res = run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.history.x.shape == (res.nit + 1, 3000) and peak < 5 * 2**20


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.tiny_solver(False)
def test_an_eager_history_holds_every_step_of_a_long_run_and_of_its_resumed_part(jit):
    weights = np.logspace(0, 3, 3000)

    def fun(x):
        return jnp.sum(weights * (x - 1) ** 2)

    seen = []
    options = {"maxiter": 30, "memory": 3, "gtol": 0.0, "jit": jit}
    jh.minimize(fun, np.zeros(3000), callback=lambda at: seen.append(at.x), **options)
    assert_allclose(jh.minimize(fun, np.zeros(3000), history="x", **options).history.x[1:], seen)
    state = jh.step(fun, jh.init(fun, np.zeros(3000), **options), iterations=11, **options)
    resumed = jh.minimize(fun, state, history="x", **options).history
    assert np.isnan(resumed.x[:11]).all()
    assert_allclose(resumed.x[11:], seen[10:])
