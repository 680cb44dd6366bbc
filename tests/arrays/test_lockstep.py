"""Batches whose lanes advance together: what every accelerator runs, and a CPU if the loop is not one kernel."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import distance, rosenbrock

import jaxhybrid as jh
from benchmarks.lockstep import waits_per_pass
from jaxhybrid._api import batch_call
from jaxhybrid._arrays import sharding


@pytest.fixture(autouse=True)
def _no_kernel(monkeypatch):
    monkeypatch.setenv("JAXHYBRID_SINGLE_KERNEL", "0")


def test_lanes_in_different_phases_each_get_their_own_verdict():
    def fun(x, kind):
        bowl, slope, line = (jnp.where(kind == k, x, 1) for k in range(3))
        return jnp.sum(jnp.cosh(bowl - 1) + jnp.exp(-slope) - line)

    starts = np.array([[3.0, -2], [1, 1], [0, 1], [0, 0], [np.nan, 0]])
    runs = jax.vmap(lambda x0, kind: jh.minimize(fun, x0, kind))(starts, np.array([0, 0, 1, 2, 0]))
    assert_array_equal(runs.status, [jh.Status.CONVERGED] * 3 + [jh.Status.UNBOUNDED, jh.Status.NONFINITE_X])
    assert_array_equal(runs.asymptote, [False, False, True, False, False])
    assert_allclose(runs.x[:2], 1, atol=1e-7)
    assert runs.nit[1] == 0 and runs.nfev[4] == 1


def test_a_stalled_lane_waits_for_the_others_but_not_far_longer_than_it_has_run():
    seen = []

    def fun(x, lane):
        jax.debug.callback(lambda x, lane: seen.append(np.array(x)) if lane == 0 else None, x, lane)
        return 1 + rosenbrock(x)

    starts = np.array([[1.002, 1.004]] + [[-12, 10]] * 7)
    runs = jh.multistart(fun, starts, np.arange(8), args_axes=0, schedule="vmap").runs
    jax.effects_barrier()
    alone, moves = jh.minimize(fun, starts[0], np.array(1)), np.flatnonzero(np.diff(seen, axis=0).any(axis=1))
    assert runs.success.all() and abs(runs.nfev[0] - alone.nfev) <= 3 and alone.nfev < 25
    ran, waited = np.diff(moves).argmax() + 2, np.diff(moves).max() - 1
    assert ran > 5 and abs(waited - 3 * ran) <= 6 and moves[-1] < runs.nfev[1] - 10


def test_deferred_updates_are_folded_alike_whenever_a_lane_moves():
    """The lanes reject trials and finish at different times, and make enough updates for the buffer to fill."""
    curvatures = np.geomspace(1, 300, 130)

    def solve(x0, maxiter):
        res = jh.minimize(lambda x: curvatures @ jnp.cosh(x), x0, gtol=1e-9, maxiter=maxiter)
        return res.nfev, res.nit, res.x, res.hess_inv.todense()

    batch = np.random.default_rng(0).normal(size=(3, 130)) * [[0.1], [1], [2]], np.array([5, 20, 35])
    together, on_numpy = jax.vmap(solve)(*batch), map(solve, *batch)
    alone = [np.array(lanes) for lanes in zip(*on_numpy, strict=True)]
    assert_array_equal(together[:2], alone[:2])
    assert len(set(alone[0] - alone[1])) > 1
    for ours, theirs in zip(together[2:], alone[2:], strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-8)


def test_a_step_is_one_iteration_in_every_lane():
    def twice(x0):
        state = jh.init(rosenbrock, x0, gtol=1e-6)
        return jax.lax.fori_loop(0, 2, lambda _, state: jh.step(rosenbrock, state, gtol=1e-6), state)

    starts = np.array([[-1.2, 1], [1, 1], [30, -7], [0, 0]])
    together = jax.jit(jax.vmap(twice))(starts)
    alone = [jh.minimize(rosenbrock, x0, gtol=1e-6, maxiter=2) for x0 in starts]
    assert_array_equal(together.nit, [2, 0, 2, 2])
    assert_array_equal(together.done, [False, True, False, False])
    assert_array_equal(together.nfev, [res.nfev for res in alone])
    assert_allclose(together.x, [res.x for res in alone])


@pytest.mark.tiny_solver
def test_an_objective_may_have_effects():
    seen = []

    def fun(x):
        jax.debug.callback(seen.append, x)
        return distance(x, 1.0)

    runs = jax.vmap(lambda x0: jh.minimize(fun, x0, gtol=1e-9))(np.array([[0.0, 3], [2, 5]]))
    jax.effects_barrier()
    assert_allclose(runs.x, 1)
    assert len(seen) == 2 * runs.nfev.max()


@pytest.mark.parametrize(
    ("solve", "n", "conditionals"),
    [
        (lambda x0: jh.multistart(rosenbrock, x0, schedule="vmap").runs.x, 20, 2),
        (jax.vmap(lambda x0: jh.minimize(rosenbrock, x0).x), 200, 4),
    ],
    ids=["multistart", "vmap"],
)
def test_on_a_gpu_a_pass_waits_only_to_skip_its_rare_branches(solve, n, conditionals):
    """Two skip the check and the second opinion; two more choose between the opening of H and its later updates."""
    assert waits_per_pass(solve, jnp.zeros((8, n))) == {"conditionals": conditionals}


def test_the_path_follows_the_arrays_and_not_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    cpu = jax.devices("cpu")[0]
    assert not sharding.is_on_cpu([np.ones(2), jnp.ones(2)])
    assert sharding.is_on_cpu([jnp.ones(2), jax.device_put(np.ones(2), cpu)])
    with jax.default_device(cpu):
        assert sharding.is_on_cpu(np.ones(2))
    monkeypatch.setattr(sharding, "setting", lambda name: types.SimpleNamespace(platform="gpu"))
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert not sharding.is_on_cpu(np.ones(2))


@pytest.mark.tiny_solver
def test_on_an_accelerator_an_eager_batch_never_visits_the_host(monkeypatch):
    monkeypatch.setattr(batch_call, "is_on_cpu", lambda arrays: False)
    monkeypatch.delattr(batch_call, "over_threads")  # which gathers the runs in NumPy
    targets = np.arange(6.0).reshape(3, 2)
    many = jh.multistart(distance, np.zeros((1, 2)), targets, args_axes=0, schedule="pool", gtol=1e-9)
    assert_allclose(many.runs.x, targets, atol=1e-9)
