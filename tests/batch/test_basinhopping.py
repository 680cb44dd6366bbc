"""`basinhopping`. What is not about compiling runs on NumPy."""

import functools
import pickle
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh
from jaxhybrid._batch import threads

STARTS = np.random.default_rng(0).uniform(-5, 5, (4, 3))
PLAIN = 0.0, np.ones(3), 1.0


def rastrigin(x, centre=0.0, unit=1.0, height=1.0):
    z = x / unit - centre
    return height * (1 + jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z))))


def search(starts=STARTS, args=PLAIN, **options):
    return jax.device_get(jh.basinhopping(rastrigin, starts, args, **options))


usual = functools.cache(lambda: search(hops=200))


def recording(fun):
    """`fun`, and a list that gets each point where it is evaluated."""
    seen = []

    def recorded(x, *args):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return fun(x, *args)

    return recorded, seen


def test_every_lane_finds_the_minimum_that_its_start_misses_and_solves_it_in_full():
    runs = usual().runs
    assert search(hops=0).best.fun > 2
    assert runs.success.all() and (runs.remaining < 1e-9).all()
    assert_allclose(runs.x, 0, atol=1e-7)
    assert "4 of 4 runs reached the best value" in str(pickle.loads(pickle.dumps(usual())))


def test_without_hops_each_lane_ends_at_a_minimum_near_its_start():
    runs = search(hops=0).runs
    assert runs.success.all() and abs(runs.x - STARTS).max() < 2
    assert_allclose(runs.x, jh.multistart(rastrigin, runs.x, jit=False).runs.x, atol=1e-7)


@pytest.mark.parametrize(("unit", "height"), [([1e-6] * 3, 1e9), ([1e5] * 3, 1e-9), ([1e-2, 1, 1e2], 1.0)])
def test_the_units_of_x_and_f_do_not_matter(unit, height):
    unit = np.array(unit)
    box = jh.Box(-5 * unit, 5 * unit, 4, jax.random.key(0))
    assert_allclose(search(box, (0.0, unit, height), hops=200).runs.fun / height, 1)


def test_a_hop_is_not_judged_before_an_unknown_in_large_units_has_settled():
    unit = np.array([1e-4, 1, 1e4])
    runs = search(jh.Box(-5 * unit, 5 * unit, 100, jax.random.key(0)), (0.0, unit, 1.0), hops=200).runs
    assert np.sum(runs.fun < 1 + 1e-6) >= 97  # if hops are judged by H alone, a third of the lanes miss


@pytest.mark.tiny_solver
def test_a_key_gives_one_result_on_any_number_of_threads(monkeypatch):
    first = search(hops=5, key=jax.random.key(1)).runs
    assert not np.array_equal(first.nfev, search(hops=5, key=jax.random.key(2)).runs.nfev)
    for count in (1, 4):
        monkeypatch.setattr(threads, "cores", lambda count=count: count)
        again = search(hops=5, key=jax.random.key(1)).runs
        assert_array_equal(again.x, first.x)
        assert_array_equal(again.nfev, first.nfev)
    assert len(set(search(np.tile(STARTS[0], (4, 1)), hops=20).runs.nfev)) > 1


def test_numpy_and_lockstep_make_the_same_hops():
    compiled = search(hops=4).runs
    for options in ({"jit": False}, {"schedule": "vmap"}):
        assert_allclose(search(hops=4, **options).runs.x, compiled.x, atol=1e-6)


def test_all_evaluations_are_counted_and_stay_within_the_bounds():
    fun, seen = recording(rastrigin)
    runs = jh.basinhopping(fun, STARTS[:2], hops=40, lower=0.7, upper=np.array([3, 3, np.inf]), jit=False).runs
    jax.effects_barrier()
    assert len(seen) == runs.nfev.sum() and np.min(seen) >= 0.7 and np.max(np.array(seen)[:, :2]) <= 3
    assert_allclose(runs.x, 0.995, atol=1e-3)


def test_a_hop_that_fails_harms_nothing():
    def fun(x):
        return jnp.where(x[0] > 2, jnp.nan, jnp.where(x[0] < -2, -(x[0] ** 2), rastrigin(x)))

    runs = jh.basinhopping(fun, np.array([[1.1], [-1.1], [2.1]]), hops=40, jit=False).runs
    assert runs.success.all()
    assert_allclose(runs.x, 0, atol=1e-6)
    never = jh.basinhopping(lambda x: jnp.nan * x[0], np.ones((1, 1)), hops=3, jit=False)
    assert never.best.status == jh.Status.NONFINITE_VALUE and never.best.nfev == 4


def test_the_lowest_point_may_be_a_kink():
    def ackley(x):
        return -20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2))) - jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))

    best = jh.basinhopping(ackley, np.array([[7.0, -5.0]]), hops=30, jit=False).best
    assert abs(best.x).max() < 1e-6


def test_a_move_of_ones_own_is_read_anew_at_each_call_and_the_temperature_decides_what_is_kept():
    """Each hop goes to the next well. A ridge of higher wells lies before the lowest one."""
    stride = np.array(1.0)

    def fun(p):
        return 3 * jnp.exp(-((p["x"] - 2) ** 2)) - jnp.exp(-((p["x"] - 5) ** 2)) - 50 * jnp.cos(2 * jnp.pi * p["x"])

    def end(temperature):
        options = {"step": lambda key, p: {"x": p["x"] + stride}, "hops": 5, "temperature": temperature}
        options["max_step"] = 0.2  # so that a solve stays in its well
        return round(float(jh.basinhopping(fun, {"x": np.zeros(1)}, jit=False, **options).best.x["x"]))

    assert (end(0.0), end(1e3)) == (0, 5)
    stride[...] = 5.0
    assert end(0.0) == 5


def test_a_given_step_moves_each_unknown_by_at_most_that_much():
    start = {"far": np.full(1, 3.0), "near": np.full(1, 3.0)}
    best = jh.basinhopping(
        lambda p: rastrigin(p["far"]) + rastrigin(p["near"]), start, hops=40, step={"far": 1.5, "near": 0.0}, jit=False
    ).best
    assert_allclose([best.x["far"], best.x["near"]], [0, 3], atol=0.05)


@pytest.mark.tiny_solver
def test_under_jit_with_data_for_each_lane_and_the_derivative_of_best():
    def best(centres):
        def fun(x, centre):
            return rastrigin(x, centre) + centre

        def step(key, x):
            return x + jax.random.normal(key, x.shape)

        many = jh.basinhopping(fun, np.full((1, 1), 4.0), centres, args_axes=0, step=step, lower=-5, upper=5)
        return many.best.x[0], many.runs.x[:, 0]

    centres = jnp.array([2.0, -1.0, 0.5])
    slopes, found = jax.jit(jax.grad(best, has_aux=True))(centres)
    assert_allclose(found, centres, atol=1e-6)
    assert_allclose(slopes, [0, 1, 0], atol=1e-6)


@pytest.mark.parametrize("jit", [None, False])
@pytest.mark.tiny_solver
def test_a_time_limit_keeps_the_best_so_far(jit, capsys):
    search(hops=1, max_time=0.5, jit=jit)
    began, many = time.perf_counter(), search(hops=10**8, max_time=0.5, progress=True, jit=jit)
    assert time.perf_counter() - began < 30 and "run" in capsys.readouterr().err
    assert (many.runs.status == jh.Status.MAXTIME).all() and many.best.fun < 8
    assert_allclose(many.best.fun, rastrigin(many.best.x))


def test_a_callback_stops_its_lane():
    runs = search(hops=10**6, callback=lambda at: at.fun < 1.5, jit=False).runs
    assert (runs.status == jh.Status.STOPPED).all() and (runs.fun < 1.5).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hops": -1}, "`hops`"),
        ({"hops": 2.5}, "`hops`"),
        ({"hops": None}, "`hops`"),
        ({"hops": np.inf}, "`hops`"),
        ({"key": 3}, "`key`"),
        ({"temperature": -1.0}, "`temperature`"),
        ({"step": -1.0}, "`step`"),
        ({"step": np.ones(5)}, "`step` has the shape"),
        ({"step": lambda key, x: x[:2]}, "`step` must return"),
        ({"niter": 5}, "niter"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        search(**options)


@pytest.mark.parametrize("start", [np.zeros(3), [0.0, 0.0, 0.0], jnp.zeros(1)])
def test_one_start_as_scipy_takes_it_is_refused_with_what_to_write(start):
    with pytest.raises(ValueError, match=r"x0\[None\].*starts\[:, None\]"):
        jh.basinhopping(lambda x: jnp.sum((x - np.array([1, 2, 6])) ** 2), start)


def test_a_component_that_has_collapsed_onto_one_point_is_no_minimum():
    def mixture(p, y):
        weights = jax.nn.log_softmax(jnp.array([[p[0], 0.0]]))
        densities = jax.scipy.stats.norm.logpdf(y[:, None], p[None, 1:3], jnp.exp(p[None, 3:]))
        return -jnp.sum(jax.nn.logsumexp(weights + densities, axis=1))

    y = np.random.default_rng(0).normal(np.repeat([-1, 3], 30))
    start = np.array([0.1, -1, 3, 0.2, 0.1])
    with jax.enable_x64(False):
        runs = jh.basinhopping(mixture, np.tile(start, (20, 1)), y).runs
        collapsed = jh.minimize(mixture, np.array([-4, y[0], 1, -20, 0.8]), y)
    assert runs.x[:, 3:].min() > -10 and runs.success.sum() >= 18
    # Which of the two it is called depends on how far the width can still shrink before the gradient overflows.
    assert collapsed.status == jh.Status.UNBOUNDED or "spike" in collapsed.message
    assert not collapsed.success


def test_a_spike_is_named():
    res = jh.minimize(lambda x: jnp.sum((x - 3) ** 2) - 50.0 * (x[0] == 1), np.ones(2) * [1, 3])
    assert not res.success and "spike" in res.message
