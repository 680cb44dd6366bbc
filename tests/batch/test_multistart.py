"""`multistart`: its schedules, its arguments and its list of minima."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from objectives import distance, double_well, rosenbrock

import jaxhybrid as jh

pytestmark = pytest.mark.tiny_solver
OPTIMISED = True
SCHEDULES = ["sequential", "pool", "wide", "vmap"]
TARGET = np.array([0.5, -1.0, 2.0, 1.5])


def uniform(*shape):
    return np.random.default_rng(0).uniform(-3, 3, shape)


@jax.custom_vjp
def cosh_by_vjp(x):
    return jnp.cosh(x)


cosh_by_vjp.defvjp(lambda x: (jnp.cosh(x), x), lambda x, c: (c * jnp.sinh(x),))


def awkward(x):
    """Operations that a single kernel cannot hold. Each term has its minimum at TARGET."""
    e = x - TARGET
    scatter = jnp.zeros(3).at[jnp.array([0, 2, 2, 1])].add(e**2).sum()
    fft = jnp.sum(jnp.abs(jnp.fft.fft(e + 0j) + 1) ** 2) - 8 * e[0]
    sort = jnp.sum(jnp.sort(e) ** 2)
    solve = e @ jnp.linalg.solve(jnp.diag(2 + e**2 / (1 + e**2)), e)
    return scatter + fft + sort + solve + jnp.sum(cosh_by_vjp(e))


def looping(x):
    """Operations that a single kernel can hold, but that `vmap` turns into ones that it cannot."""
    e = x - TARGET
    total, _ = lax.scan(lambda total, item: (total + jax.nn.softplus(item) - item / 2, None), 0.0, e)
    picked = lax.dynamic_update_index_in_dim(jnp.zeros(4), e @ e, jnp.sum(e > 0) % 4, 0)
    return total + jnp.sum(picked)


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("fun", [awkward, looping])
def test_any_objective_under_any_schedule(fun, schedule):
    many = jh.multistart(fun, uniform(5, 4), schedule=schedule, gtol=1e-8)
    assert many.runs.success.all()
    assert_allclose(many.runs.x, np.tile(TARGET, (5, 1)), atol=1e-7)


def test_the_schedules_agree_inside_jit():
    """More lanes than a pool has slots. A few iterations only, after which rounding has not yet grown."""
    starts = uniform(300, 3)
    limits = np.arange(300) % 3

    def solve(schedule):
        def fun(x, weight):
            return rosenbrock(x) * (1 + weight), x[0]

        options = {"args_axes": 0, "has_aux": True, "maxiter": 6, "gtol": 0.0, "keep_hess_inv": True}
        return jax.jit(lambda s: jh.multistart(fun, s, limits, schedule=schedule, **options))(starts)

    first, *others = map(solve, SCHEDULES)
    assert first.best.fun == first.runs.fun.min() and len(set(first.runs.nfev.tolist())) > 3
    assert_array_equal(first.runs.aux, first.runs.x[:, 0])
    for other in others:
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-5, atol=1e-8), first, other)


@pytest.mark.tiny_solver(False)
def test_the_threads_return_every_lane_in_its_place():
    targets = uniform(20_000, 2)
    many = jh.multistart(distance, np.zeros_like(targets), targets, args_axes=0)
    assert_allclose(many.runs.x, targets, atol=1e-9)
    assert many.runs.hess_inv is None and many.best.hess_inv.shape == (2, 2)


def test_a_mesh_of_one_device():
    """on_four_devices.py has the real ones."""
    targets = uniform(5, 2)
    many = jh.multistart(distance, np.zeros((1, 2)), targets, args_axes=0, mesh=jax.make_mesh((1,), ("i",)))
    assert many.runs.x.sharding.mesh.axis_names == ("i",)
    assert_allclose(many.runs.x, targets, atol=1e-9)


def test_args_axes_follow_vmap():
    def fun(p, data, shift):
        return jnp.sum((p["slope"] * data["t"] + p["offset"] + shift - data["y"]) ** 2)

    t, slopes = np.linspace(0, 1, 5), np.array([1.0, 2.0, 3.0])
    data = {"t": t, "y": np.outer(t, slopes)}
    starts = {"slope": np.zeros(3), "offset": np.zeros(3)}
    runs = jh.multistart(fun, starts, (data, 1.0), args_axes=({"t": None, "y": 1}, None)).runs
    assert_allclose(runs.x["slope"], slopes)
    assert_allclose(runs.x["offset"], -1)


@pytest.mark.tiny_solver(False)
def test_a_box_of_starts_finds_every_minimum():
    box = jh.Box([-2.0, -2.0], [2.0, 2.0], 200, jax.random.key(0))
    starts, many = box.draw(), jh.multistart(double_well, box)
    assert starts.shape == (200, 2) and np.all(np.abs(starts) <= 2)

    basins = many.minima()
    low, _, high = np.sort(np.roots([4, 0, -4, 0.1]))
    assert len(basins) == 4
    assert_allclose([basins[0].x, basins[3].x], [[low, low], [high, high]])
    assert sum(basin.runs for basin in basins) == 200
    assert_allclose(many.runs.x[basins[1].lanes], np.tile(basins[1].x, (basins[1].runs, 1)))
    assert basins[0].fun == many.best.fun
    assert "200, of which 200 succeeded" in str(many) and len(str(many).splitlines()) < 15


def test_if_every_lane_fails_so_does_the_best():
    many = jh.multistart(double_well, np.full((200, 2), np.nan))
    assert (many.best.success, many.best.status) == (False, jh.Status.NONFINITE_X)
    assert many.minima() == []


@pytest.mark.parametrize("schedule", ["sequential", "pool"])
def test_working_memory_does_not_hold_an_h_per_lane(schedule):
    starts = jax.ShapeDtypeStruct((1_000_000, 10), jnp.float64)
    compiled = jax.jit(lambda s: jh.multistart(rosenbrock, s, schedule=schedule)).lower(starts).compile()
    memory = compiled.memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 1_000_000 * 10 * 10 * 8 / 2


def test_ctrl_c_stops_the_run():
    """The signal comes once the lanes are under way, and nearly all of them must stay unsolved."""
    evaluations, lock = [], threading.Lock()

    def host(x):
        with lock:
            evaluations.append(x)
            if len(evaluations) == 20:
                os.kill(os.getpid(), signal.SIGINT)
        return np.stack([x**2, 2 * x])

    def fun(x):
        return tuple(jax.pure_callback(host, jax.ShapeDtypeStruct((2,), x.dtype), x))

    before = set(threading.enumerate())
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            jh.multistart(fun, jnp.ones(100_000, jnp.float32), value_and_grad=True, schedule="sequential", gtol=0)
    finally:
        signal.signal(signal.SIGINT, handler)
    for thread in set(threading.enumerate()) - before:
        if thread.name.startswith("ThreadPool"):
            thread.join()
    assert len(evaluations) < 20_000
