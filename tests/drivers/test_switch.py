"""An eager call begins on NumPy, and moves into the compiled loop once that pays."""

import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from compiling import compilations
from numpy.testing import assert_allclose, assert_array_equal
from objectives import distance, rosenbrock

import jaxhybrid as jh
from jaxhybrid._drivers import costs
from jaxhybrid._tracing import cache

COMPILED = None
OBJECTIVE, LOOP = "jit(packed)", "jit(_stretch)"


@pytest.fixture(autouse=True)
def _as_in_a_new_process(monkeypatch):
    monkeypatch.setattr(cache, "COMPILED", cache.Cache())
    monkeypatch.setattr(cache, "ALONE", cache.Cache())


@pytest.fixture
def cheap_compiler(monkeypatch):
    """Compiling costs as much as about 100 passes."""
    monkeypatch.setattr(costs, "of_compiling", lambda loop, inputs: 100 * costs.of_pass(loop, inputs))


def fit(p, t, y):
    return jnp.sum((p["size"] * jnp.exp(-p["rate"] * t) - y) ** 2)


def test_a_first_answer_compiles_nothing_but_the_objective():
    t, guess = np.linspace(0, 1, 20), {"size": 1, "rate": 1.0}
    data, starts = (t, 3 * np.exp(-2 * t) + np.cos(9 * t) / 99), {"size": np.ones(1), "rate": np.ones(1)}
    with compilations() as found:
        res = jh.minimize(fit, guess, data, lower=0, history="x", callback=lambda it: False, progress=True)
        state = jh.step(fit, jh.init(fit, guess, data, memory=2), data, memory=2)
        many = jh.multistart(fit, starts, (t, np.stack([data[1]] * 3)), args_axes=(None, 0))
        other = jh.interop.minimize(fit, guess, data, method="BFGS")
        assert "CONVERGED" in str(res) and "CONVERGED" in str(many) and np.asarray(other.success)
        assert found == [OBJECTIVE]
        jh.covariance(fit, res, data)
        assert found == [OBJECTIVE, "jit(_with_products)"]
    assert state.nit == 1


@pytest.mark.parametrize("options", [{}, {"bounds": [(0, 0.5), (None, None)]}, {"options": {"maxcor": 3}}], ids=str)
def test_as_scipy_compiles_nothing(options):
    with compilations() as found:
        res = scipy.optimize.minimize(scipy.optimize.rosen, [-1.2, 1], method=jh.as_scipy(), **options)
        assert np.isfinite(res.hess_inv @ np.ones(2)).all()
    assert res.fun < 0.26 and not found


def test_an_eager_derivative_compiles_no_loop():
    with compilations() as found:
        assert_allclose(jax.grad(lambda t: jh.minimize(distance, 0.0, t**2).x)(3.0), 6)
    assert OBJECTIVE in found and not {LOOP, "jit(_solve)"} & set(found)


@pytest.mark.usefixtures("cheap_compiler")
def test_a_long_run_goes_on_in_the_compiled_loop_from_where_it_is():
    x0, seen = np.full(30, -1.0), []
    on_numpy = jh.minimize(rosenbrock, x0, gtol=1e-8, history=True, jit=False)
    with compilations() as found:
        res = jh.minimize(rosenbrock, x0, gtol=1e-8, history=True, callback=lambda it: seen.append(it.nit))
    assert found.count(LOOP) == 1 and res.success and res.nfev > 150
    assert seen == list(range(1, res.nit + 1))
    early = np.sum(on_numpy.history.nfev < 90)
    assert_array_equal(res.history.fun[:early], on_numpy.history.fun[:early])
    assert (np.diff(res.history.fun) <= 0).all()


@pytest.mark.usefixtures("cheap_compiler")
def test_repeated_calls_compile_once_and_at_the_same_call_every_time(monkeypatch):
    def script():
        monkeypatch.setattr(cache, "COMPILED", cache.Cache())
        with compilations() as found:
            return [(jh.minimize(rosenbrock, [-1.2, 1], gtol=1e-8).x.tolist(), found.count(LOOP)) for _ in range(5)]

    first = script()
    assert [count for _, count in first] == [0, 0, 1, 1, 1]
    clock = time.perf_counter
    monkeypatch.setattr(time, "perf_counter", lambda: 1000 * clock())  # a far slower machine
    assert script() == first


@pytest.mark.usefixtures("cheap_compiler")
def test_the_choice_can_be_pinned():
    with compilations() as found:
        for _ in range(5):
            jh.minimize(rosenbrock, [-1.2, 1], gtol=1e-8, jit=False)
        jh.multistart(rosenbrock, np.zeros((20, 2)), gtol=1e-8, jit=False)
        assert found == [OBJECTIVE]
        jh.init(rosenbrock, [-1.2, 1], gtol=1e-8, jit=True)
        assert LOOP in found


@pytest.mark.parametrize(("lanes", "start"), [(100_000, 1.0), (300, -1.0)], ids=["many lanes", "long lanes"])
def test_a_large_batch_is_compiled(lanes, start):
    with compilations() as found:
        assert jh.multistart(rosenbrock, np.full((lanes, 20), start), gtol=1e-6).runs.success.all()
    assert "jit(run)" in found and LOOP not in found


@pytest.mark.tiny_solver
def test_the_errors_of_a_large_batch_are_compiled():
    runs = jh.multistart(distance, np.zeros((5000, 1)), 1.0, gtol=1e-6).runs
    with compilations() as found:
        assert_allclose(jh.covariance(distance, runs, 1.0).stderr, 0.5**0.5)
    assert "jit(_of_runs)" in found


def test_what_numpy_cannot_run_is_compiled_whatever_jit_says():
    own = jh.as_safeguarded("bfgs-cg", coefficient=lambda k: k.g.at[0].set(0) @ k.g)
    assert jh.minimize(rosenbrock, [-1.2, 1], method=own, gtol=1e-6, jit=False).success
    assert jax.jit(lambda x0: jh.minimize(distance, x0, 1.0, gtol=1e-6, jit=False))(0.0).success
    with_key = lambda x: (distance(x, 1.0), jax.random.key(0))  # noqa: E731
    assert jh.minimize(with_key, 0.0, has_aux=True, gtol=1e-6, jit=False).aux == jax.random.key(0)


@pytest.mark.parametrize("call", [jh.minimize, jh.multistart, jh.init])
def test_a_bad_jit(call):
    with pytest.raises(TypeError, match="`jit` must be None, True or False"):
        call(rosenbrock, np.zeros((2, 2)), jit="auto")


ENDLESS = """
import gc, signal, jax.numpy as jnp, numpy as np, jaxhybrid as jh
gc.callbacks.clear()  # Python drops an interrupt that lands in JAX's hook on the garbage collector
signal.signal(signal.SIGINT, signal.default_int_handler)
fun = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
solve = lambda maxiter: jh.{}, gtol=0, maxiter=maxiter)
solve(1)
try:
    print("running", flush=True)
    print(solve(10**6))
except KeyboardInterrupt:
    print("interrupted", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGINT for another process")
@pytest.mark.parametrize(
    "call",
    [
        "minimize(fun, np.zeros(100_000), jit=False",
        "minimize(fun, np.zeros(100_000), jit=True",
        "multistart(fun, np.zeros((2, 100_000)), jit=True",
        "multistart(fun, np.zeros((2, 100_000)), schedule='vmap'",
    ],
)
@pytest.mark.slow
def test_ctrl_c_is_answered(call):
    """Each of these would run for an hour."""
    with subprocess.Popen([sys.executable, "-c", ENDLESS.format(call)], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "running\n"
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=20)[0] == "interrupted\n"
        finally:
            process.kill()
