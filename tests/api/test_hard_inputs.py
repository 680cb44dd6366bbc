"""Awkward dtypes, pytrees and arguments, and solves under JAX's transformations. Settings are the defaults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose
from objectives import distance, primitives, rosenbrock

import jaxhybrid as jh
from jaxhybrid import Status
from jaxhybrid._tracing.jaxprs import equations

WITH_THE_TINY_SOLVER = [pytest.param(name, marks=pytest.mark.tiny_solver) for name in ("sequential", "wide", "vmap")]


def test_float32_unknowns_with_a_float64_loss():
    res = jh.minimize(distance, np.zeros(2, np.float32), (np.array([0.1, 0.2]),))
    assert res.success
    assert (res.x.dtype, res.jac.dtype, res.fun.dtype) == (np.float32, np.float32, np.float64)
    assert res.fun == distance(res.x, np.array([0.1, 0.2]))
    assert_allclose(res.x, [0.1, 0.2], rtol=1e-6)


@pytest.mark.parametrize("coarse", [jnp.float32, jnp.bfloat16])
def test_each_leaf_keeps_its_dtype(coarse):
    x0 = {"coarse": jnp.zeros(2, coarse), "fine": jnp.zeros(2)}
    res = jh.minimize(lambda x: distance(x["coarse"].astype(float), 0.3) + distance(x["fine"], 0.7), x0)
    assert res.success
    assert jax.tree.map(lambda a: a.dtype, res.x) == {"coarse": coarse, "fine": np.float64}
    assert_allclose(res.x["coarse"].astype(float), 0.3, rtol=8 * float(jnp.finfo(coarse).eps))
    assert_allclose(res.x["fine"], 0.7, rtol=8 * float(jnp.finfo(coarse).eps))


def test_lost_precision_names_the_setting():
    with jax.enable_x64(False):
        res = jh.minimize(lambda x: jnp.sum(jnp.exp(x) - jnp.arange(2.1, 12) * x), np.ones(10), gtol=1e-12)
    assert res.status == Status.PRECISION
    assert "jax_enable_x64" in res.message


def test_a_message_fits_its_run():
    def solve(**options):
        return jh.minimize(lambda x: jnp.sum(jnp.exp(x) - jnp.arange(2.1, 32) * x), np.ones(30), gtol=1e-30, **options)

    end = solve()
    assert end.status == Status.PRECISION and "float64" not in end.message
    early, late = solve(maxiter=3), solve(maxiter=int(end.nit) - 2)
    assert early.status == late.status == Status.MAXITER
    assert "`maxiter`" in early.message and "`maxiter`" not in late.message and "rounding" in late.message


@pytest.mark.parametrize("x0", [0, 0.5, np.int32(1), [0, 1.5], (0, 1), [[0, 1], [2, 3]], np.zeros((2, 2), int)])
def test_starts_as_people_type_them(x0):
    res = jh.minimize(distance, x0, 3.0)
    assert res.success
    assert res.x.shape == res.jac.shape == np.shape(x0)
    assert_allclose(res.x, 3)


@pytest.mark.parametrize("args", [np.array([1.0, 2.0]), [1.0, 2.0]])
def test_args_need_not_be_a_tuple_and_f_may_have_shape_1(args):
    res = jh.minimize(lambda x, target: distance(x, jnp.asarray(target))[None], np.zeros(2), args)
    assert res.fun.shape == ()
    assert_allclose(res.x, [1, 2])


def test_odd_leaves_come_back():
    x0 = {"w": jnp.zeros(2), "empty": jnp.zeros((0, 3)), "none": None, "link": jnp.exp, "name": "model"}
    res = jh.minimize(lambda x: distance(x["link"](x["w"]), len(x["name"])), x0)
    assert jax.tree.structure(res.x) == jax.tree.structure(x0)
    assert (res.x["link"], res.x["name"], res.x["empty"].shape) == (jnp.exp, "model", (0, 3))
    assert_allclose(res.x["w"], np.log(5))


@pytest.mark.parametrize("x0", [{}, None, jnp.zeros(0)])
def test_no_parameters(x0):
    res = jh.minimize(lambda x: 2.0, x0)
    assert (res.success, res.nit, res.fun) == (True, 0, 2)
    assert jax.tree.structure(res.x) == jax.tree.structure(x0)


def test_a_leaf_that_cannot_vary_is_named():
    with pytest.raises(TypeError, match=r"x0\['mask'\]"):
        jh.minimize(lambda x: 0.0, {"w": 1.0, "mask": np.array([True])})


@pytest.mark.parametrize("autodiff", ["reverse", "forward"])
def test_complex_unknown(autodiff):
    def fun(z):
        return jnp.abs(z - (1 + 2j)) ** 2

    res = jh.minimize(fun, 0j, autodiff=autodiff)
    assert res.success
    assert_allclose(res.x, 1 + 2j)
    assert_allclose(jh.minimize(fun, 0j, autodiff=autodiff, maxiter=0).jac, jax.grad(fun)(0j))


def test_twenty_calls_compile_once(caplog):
    def fun(x, target, weight, power):
        return weight * power * distance(x, target)

    jh.minimize(fun, np.zeros(2), (np.ones(2), 1.0, 1), gtol=1e-9)
    with jax.log_compiles():
        results = [
            jh.minimize(fun, np.full(2, -1.0 * i), (np.full(2, 1.0 * i), 1.0 + i, 1 + i), gtol=1e-9) for i in range(20)
        ]
    assert not [message for message in caplog.messages if message.startswith("Compiling")]
    assert_allclose([res.x[0] for res in results], range(20))


@pytest.mark.parametrize("method", ["bfgs-cg", "l-bfgs", "h1"])
def test_one_loop_with_one_call_site(method):
    program = jax.make_jaxpr(lambda x: jh.minimize(lambda x: jnp.sum(jnp.cosh(x)), x, method=method))(jnp.ones(3))
    names = list(primitives(program.jaxpr))
    assert (names.count("while"), names.count("cosh")) == (1, 1)


def test_the_default_solve_is_a_small_program():
    """The count includes the forms for other platforms, which are traced but not compiled."""
    program = jax.make_jaxpr(lambda x: jh.minimize(rosenbrock, x))(jnp.zeros(100))
    assert sum(not any(jaxprs_in_params(step.params)) for step in equations(program.jaxpr)) <= 2410


@pytest.mark.parametrize("schedule", ["pool", *WITH_THE_TINY_SOLVER])
def test_lanes_match_single_runs_and_a_bad_one_harms_none(schedule, capfd):
    starts = np.array([[np.nan, 0], [-1.2, 1], [0, 0], [3, 3], [1, 1]])
    many = jh.multistart(rosenbrock, starts, schedule=schedule)
    singles = [jh.minimize(rosenbrock, x0) for x0 in starts]
    assert many.runs.status.tolist() == [res.status for res in singles] == [Status.NONFINITE_X, 0, 0, 0, 0]
    assert_allclose(many.runs.x[1:], 1, atol=1e-9)
    assert_allclose(many.runs.nfev, [res.nfev for res in singles], atol=3)
    assert many.best.success and many.best.fun == np.nanmin(many.runs.fun)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("x64", "memory"), [(False, "dense"), (True, 3)])
def test_state_does_not_drift_in_scan(x64, memory):
    with jax.enable_x64(x64):
        first = jh.init(rosenbrock, [-1.2, 1], memory=memory)
        last, _ = jax.lax.scan(lambda state, _: (jh.step(rosenbrock, state, memory=memory), None), first, length=100)
        assert jax.tree.map(jax.typeof, last) == jax.tree.map(jax.typeof, first)
        assert last.status == Status.CONVERGED
        assert_allclose(last.x, 1, atol=1e-5)


def test_forward_mode_only():
    def fun(x):
        root = jax.lax.while_loop(lambda r: jnp.abs(r * r - x) > 1e-14, lambda r: (r + x / r) / 2, x)
        return (root - 1.5) ** 2

    assert_allclose(jh.minimize(fun, 2.0, autodiff="forward").x, 2.25)
    with pytest.raises(ValueError, match='autodiff="forward"'):
        jh.minimize(fun, 2.0)
