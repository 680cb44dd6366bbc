"""`minimize`'s options and result, and the errors for a mistaken call."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import distance, rosenbrock

import jaxhybrid as jh

X0 = np.array([-1.2, 1.0])


def quadratic(x, A):
    return x @ A @ x / 2 - jnp.sum(x)


def positive_definite(n):
    Q = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    return Q * np.geomspace(1, 100, n) @ Q.T


@pytest.mark.parametrize(
    ("options", "error", "named"),
    [
        ({"method": "bfgs_cg"}, ValueError, "`method`.*bfgs-cg"),
        ({"method": 3}, TypeError, "`method`"),
        ({"gtol": -1.0}, ValueError, "`gtol`"),
        ({"gtol": np.nan}, ValueError, "`gtol`"),
        ({"gtol": "1e-5"}, TypeError, "`gtol`"),
        ({"gtol": np.ones(2)}, ValueError, "`gtol`"),
        ({"rtol": -1.0}, ValueError, "`rtol`"),
        ({"rtol": 1e-3, "gtol": 1e-3}, ValueError, "`rtol` or `gtol`"),
        ({"xtol": -1.0}, ValueError, "`xtol`"),
        ({"maxiter": 2.5}, ValueError, "`maxiter`"),
        ({"maxfev": 0}, ValueError, "`maxfev`"),
        ({"max_step": 0.0}, ValueError, "`max_step`"),
        ({"memory": 0}, ValueError, "`memory`"),
        ({"memory": 5, "method": "dfp"}, ValueError, "`memory=5`"),
        ({"autodiff": "fwd"}, ValueError, "`autodiff`"),
        ({"callback": 1}, TypeError, "`callback`"),
        ({"history": "all"}, ValueError, "`history`"),
        ({"has_aux": True}, TypeError, "`has_aux=True`"),
        ({"value_and_grad": True}, TypeError, "`value_and_grad=True`"),
        ({"hess_inv0": np.eye(3)}, ValueError, "`hess_inv0`"),
        ({"hess_inv0": -np.eye(2)}, ValueError, "`hess_inv0`"),
        ({"fun": lambda x: x}, ValueError, "`fun` must return a scalar"),
        ({"fun": lambda x: (x[0], x)}, TypeError, "`has_aux=True`"),
        ({"fun": lambda x: x[0] * 1j}, TypeError, "`fun` must return a real scalar"),
        ({"fun": None}, TypeError, "`fun`"),
        ({"x0": "start"}, TypeError, "`x0`"),
    ],
)
def test_a_mistaken_call_names_the_argument(options, error, named):
    with pytest.raises(error, match=named):
        jh.minimize(**{"fun": rosenbrock, "x0": X0} | options)


@pytest.mark.parametrize(
    ("options", "error", "named"),
    [
        ({"starts": {"a": np.ones(3), "b": np.ones(4)}}, ValueError, "`starts`"),
        ({"starts": np.ones((0, 2))}, ValueError, "`starts`"),
        ({"starts": 1.0}, ValueError, "`starts`"),
        ({"starts": [X0, X0]}, ValueError, r"jnp.stack\(starts\)"),
        ({"starts": jh.Box(1.0, 0.0, 3, None)}, TypeError, "`key`"),
        ({"args_axes": 0}, ValueError, "`args_axes`"),
        ({"schedule": "fast"}, ValueError, "`schedule`"),
        ({"mesh": 2}, TypeError, "`mesh`"),
        ({"tol": 1e-3}, TypeError, "`tol`"),
    ],
)
def test_a_mistaken_multistart_names_the_argument(options, error, named):
    with pytest.raises(error, match=named):
        jh.multistart(**{"fun": distance, "starts": np.ones((3, 2)), "args": X0} | options)


def test_a_million_unknowns_work_with_the_defaults():
    x0 = jnp.zeros(1_000_000)
    res = jh.minimize(lambda x: jnp.sum(jnp.cosh(x - jnp.linspace(0, 1, x.size))), x0)
    assert res.success
    assert_allclose(res.x, np.linspace(0, 1, x0.size), atol=1e-6)
    with pytest.raises(ValueError, match="memory=10"):
        jh.minimize(jnp.sum, x0, memory="dense")


def test_optional_tolerances_and_the_cap_on_a_step():
    def solve(xtol=0.0, ftol=0.0, max_step=np.inf):
        return jh.minimize(rosenbrock, X0, xtol=xtol, ftol=ftol, max_step=max_step, history=True, method="BFGS")

    res = solve(xtol=1e-2)
    assert (res.status, res.success) == (jh.Status.SMALL_STEP, False)
    assert res.history.step[-1] <= 1e-2 < res.history.step[1:-1].min()

    res = solve(ftol=0.5)
    assert (res.status, res.success) == (jh.Status.SMALL_DECREASE, False)
    assert res.history.fun[-2] - res.fun <= 0.5 * res.fun

    res = solve(max_step=0.05)
    assert res.success
    assert_allclose(res.history.step.max(), 0.05)


def test_a_gradient_of_ones_own_is_used():
    def fun(p):
        return (jnp.round((p["x"] - 2) ** 2, 12), None), {"x": 2 * (p["x"] - 2)}

    assert_allclose(jh.minimize(fun, {"x": 0.0}, value_and_grad=True, has_aux=True, gtol=1e-9).x["x"], 2)


def test_a_wrong_gradient_is_no_success():
    res = jh.minimize(lambda x: (x**2, 2 * x - 6), 1.0, value_and_grad=True)
    assert res.status == jh.Status.NO_PROGRESS and "gradient is right" in res.message


@pytest.mark.parametrize(("n", "memory"), [(8, "dense"), (8, 20), (150, "dense")])
def test_a_warm_start_reuses_the_curvature(n, memory):
    A = positive_definite(n)
    cold = jh.minimize(quadratic, np.zeros(n), A, memory=memory, gtol=1e-8)
    warm = jh.minimize(quadratic, np.zeros(n), 1.01 * A, memory=memory, gtol=1e-8, hess_inv0=cold.hess_inv)
    assert cold.success and warm.success
    assert_allclose(warm.x, np.linalg.solve(1.01 * A, np.ones(n)), atol=1e-7)
    assert warm.nfev < cold.nfev

    v = np.arange(n) - 2.0
    assert isinstance(cold.hess_inv, jh.InverseHessian)
    assert_allclose(cold.hess_inv @ v, cold.hess_inv.todense() @ v, atol=1e-9)
    assert np.linalg.eigvalsh(cold.hess_inv.todense()).min() > 0


def test_the_exact_first_h_solves_a_quadratic_in_one_step():
    A = positive_definite(8)
    res = jh.minimize(quadratic, np.zeros(8), A, gtol=1e-8, hess_inv0=np.linalg.inv(A))
    assert (res.success, res.nit, res.nfev) == (True, 1, 2)


def test_the_result_prints_briefly_and_its_h_takes_a_pytree():
    res = jh.minimize(lambda p: p["a"] ** 2 + 2 * jnp.sum((p["b"] - 1) ** 2), {"a": 1.0, "b": jnp.zeros(100)})
    lines = str(res).splitlines()
    assert len(lines) == 7 and max(map(len, lines)) < 120 and "CONVERGED" in lines[1]
    assert jax.tree.structure(res.hess_inv @ res.x) == jax.tree.structure(res.x)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(res))


@pytest.mark.parametrize(("dtype", "third"), [("float32", "0.333333"), ("float64", "0.333333333333333")])
def test_a_pytree_prints_a_leaf_to_a_line_with_the_digits_of_its_dtype(dtype, third):
    x0 = {"rate": 1 / 3, "layers": [{"w": [[1, 2], [3, 4]]}, {"w": range(20)}]}
    x0 = jax.tree.map(lambda v: np.array(v, dtype), x0, is_leaf=lambda v: isinstance(v, range) or v == [[1, 2], [3, 4]])
    assert str(jh.minimize(lambda p: p["rate"], x0, maxiter=0)).splitlines()[2:7] == [
        f"      fun: {third}",
        "    |jac|: 1",
        "        x: layers[0].w: [1 2 3 4], shape (2, 2)",
        "           layers[1].w: [0 1 2 … 18 19], shape (20,)",
        f"           rate: {third}",
    ]


def test_every_status_has_its_own_message():
    assert len({status.message for status in jh.Status}) == len(jh.Status)


@pytest.mark.parametrize(
    "solve",
    [
        lambda x: jh.minimize(rosenbrock, x[0, :2]).x,
        lambda x: jh.minimize(rosenbrock, x[0], memory=5, history=True).x,
        lambda x: jax.vmap(lambda x0: jh.minimize(rosenbrock, x0).x)(x[:, :2]),
        lambda x: jh.multistart(rosenbrock, x, schedule="pool").best.x,
        jax.grad(lambda x: jh.minimize(distance, x[0], x[1]).x[0]),
    ],
    ids=["dense", "limited", "vmap", "multistart", "grad"],
)
def test_it_lowers_for_cuda_with_no_host_callback(solve):
    text = jax.jit(solve).trace(jnp.zeros((3, 300))).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import os, sys, jax
before = dict(os.environ), dict(jax.config.values)
import jaxhybrid
assert before == (dict(os.environ), {name: jax.config.values[name] for name in before[1]})
assert not {"matplotlib", "tqdm", "jaxhybrid.problems", "jaxhybrid.bench"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert len(jax.devices("cpu")) == 3
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
