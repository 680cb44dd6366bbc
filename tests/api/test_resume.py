"""`init`, `step`, and checkpoints."""

import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import flax.serialization
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from objectives import rosenbrock

import jaxhybrid as jh

X0 = {"w": np.array([-1.2, 1.0, -1.2])}
TESTS = Path(__file__).parents[1]


def fun(p):
    return rosenbrock(p["w"])


def assert_same(a, b):
    jax.tree.map(assert_array_equal, a, b)


@pytest.mark.parametrize("memory", ["dense", 4])
def test_steps_follow_the_unbroken_run(memory):
    whole = jh.minimize(fun, X0, memory=memory, history="x")
    state = jh.init(fun, X0, memory=memory)
    assert (state.nit, state.nfev, state.fun) == (0, 1, fun(X0))
    for k in range(1, 8):
        state = jh.step(fun, state, memory=memory)
        assert state.nit == k
        assert_allclose(state.x["w"], whole.history.x["w"][k], rtol=1e-9)

    state = jh.step(fun, state, memory=memory, iterations=1000)
    assert state.done and state.status == jh.Status.CONVERGED
    assert_same(jh.step(fun, state, memory=memory), state)


def test_init_and_step_compile_the_loop_once(caplog):
    state = jh.init(fun, X0, gtol=np.inf)
    assert state.done and state.nfev == 1
    with jax.log_compiles():
        assert jh.step(fun, jh.init(fun, X0, gtol=1e-6), gtol=1e-6).nit == 1
    assert not [message for message in caplog.messages if message.startswith("Compiling")]


def test_a_larger_budget_reopens_a_run():
    paused = jh.step(fun, jh.init(fun, X0), iterations=100, maxiter=10)
    assert (paused.nit, paused.status) == (10, jh.Status.MAXITER)
    assert_same(jh.minimize(fun, paused), jh.minimize(fun, jh.init(fun, X0)))


def test_a_state_of_another_kind_is_refused():
    state = jh.init(fun, X0)
    with pytest.raises(ValueError, match="`memory`"):
        jh.step(fun, state, memory=4)
    with pytest.raises(ValueError, match=r"`state\.format`"):
        jh.step(fun, state._replace(format=np.int32(99)))


def test_the_usual_tools_store_a_state(tmp_path):
    blank = jh.init(fun, X0)
    state = jh.step(fun, blank, iterations=10)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", state)
        checkpointer.wait_until_finished()
        by_orbax = checkpointer.restore(tmp_path / "orbax", blank)
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", state)
    by_equinox = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", blank)
    by_flax = flax.serialization.from_bytes(blank, flax.serialization.to_bytes(state))
    for loaded in (by_orbax, by_equinox, by_flax):
        assert_same(jh.step(fun, loaded, iterations=1000), jh.step(fun, state, iterations=1000))


@pytest.mark.slow
def test_a_new_process_continues_as_the_unbroken_run_would(tmp_path):
    blank, file = jh.init(fun, X0), tmp_path / "state.pickle"
    file.write_bytes(pickle.dumps(jh.step(fun, blank, iterations=10)))
    script = """
import pathlib, pickle, sys, jax, jaxhybrid as jh
from objectives import rosenbrock
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)  # as in conftest.py, to round alike
file = pathlib.Path(sys.argv[1])
state = jh.step(lambda p: rosenbrock(p["w"]), pickle.loads(file.read_bytes()), iterations=1000)
file.write_bytes(pickle.dumps(state))
"""
    subprocess.run([sys.executable, "-c", script, file], cwd=TESTS, check=True)
    assert_same(pickle.loads(file.read_bytes()), jh.step(fun, blank, iterations=1000))


@pytest.mark.parametrize("memory", ["dense", 4])
def test_format_1_is_read(memory):
    state = pickle.loads((TESTS / "fixtures" / "state-format-1.pickle").read_bytes())[memory]
    assert (state.format, state.nit) == (4, 10)
    state = jh.step(fun, state, memory=memory, iterations=1000)
    assert state.status == jh.Status.CONVERGED
    assert_allclose(state.x["w"], 1)


def lifted(p):
    return 1 + fun(p)


@pytest.mark.parametrize("then", [{"gtol": 3.0}, {"rtol": 0.3}, {"xtol": 0.1}, {"ftol": 0.01}], ids=str)
@pytest.mark.parametrize("now", [{"gtol": 1e-10}, {"rtol": 1e-12}, {}], ids=str)
def test_a_finished_run_goes_on_under_a_tighter_tolerance_and_not_under_its_own(then, now):
    state = jh.step(lifted, jh.init(lifted, X0, **then), iterations=1000, **then)
    assert state.done and state.fun > 1 + 1e-6
    assert_same(jh.step(lifted, state, **then), state)
    res = jh.minimize(lifted, state, **now)
    assert res.success and res.fun < 1 + 1e-11 and np.linalg.norm(res.jac["w"]) <= now.get("gtol", 1e-4)


def test_a_success_without_a_tolerance_is_none_under_a_gtol_that_it_misses():
    state = jh.step(lifted, jh.init(lifted, X0), iterations=1000)
    assert state.status == jh.Status.CONVERGED and state.gnorm > 0
    res = jh.minimize(lifted, state, gtol=float(state.gnorm) / 2)
    assert res.nfev > state.nfev and res.success == (np.linalg.norm(res.jac["w"]) <= state.gnorm / 2)


@pytest.mark.parametrize("on_host", [False, True])
def test_a_float64_state_does_not_go_on_in_float32(on_host):
    state = jh.step(fun, jh.init(fun, X0))
    saved = pickle.dumps(jax.device_get(state) if on_host else state)
    with jax.enable_x64(False):
        for resume in (jh.step, jh.minimize, lambda fun, state: jax.jit(lambda state: jh.step(fun, state))(state)):
            with pytest.raises(ValueError, match=r"made in float64.*jax_enable_x64"):
                resume(fun, pickle.loads(saved))


def test_any_number_of_iterations():
    state = jh.step(fun, jh.init(fun, X0, gtol=1e-6), gtol=1e-6)
    assert jax.jit(lambda state: jh.step(fun, state, iterations=2**31 - 1, gtol=1e-6))(state).done
    assert jh.step(fun, state, iterations=2**70 / 1, gtol=1e-6).done
    for count in (np.inf, np.nan, None):
        with pytest.raises((TypeError, ValueError), match="`iterations` must be a whole number"):
            jh.step(fun, state, iterations=count, gtol=1e-6)


def test_pairs_cannot_become_another_number_of_pairs():
    res = jh.minimize(fun, X0, memory=5, maxiter=8)
    with pytest.raises(ValueError, match=r"holds 5 pairs.*the 10 pairs of this call.*Leave `memory` unset"):
        jh.minimize(fun, res.x, memory=10, hess_inv0=res.hess_inv)
