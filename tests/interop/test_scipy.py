"""`as_scipy` through `scipy.optimize.minimize` and `basinhopping`."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.optimize import OptimizeWarning, rosen, rosen_der

import jaxhybrid as jh

# Nearly every test has three unknowns and the default method, and so shares one compiled transition.
X0 = np.array([-1.2, 1.0, 0.5])


def solve(fun=rosen, x0=X0, jac=rosen_der, method=None, args=(), tol=None, callback=None, **options):
    method = method or jh.as_scipy()
    return optimize.minimize(fun, x0, args, method, jac, tol=tol, callback=callback, options=options)


def recorded(fun):
    def wrapper(x, *args):
        wrapper.points.append(x.copy())
        return fun(x, *args)

    wrapper.points = []
    return wrapper


def test_the_result_has_the_fields_and_types_of_scipys_bfgs():
    ours, theirs = solve(), solve(method="BFGS")
    assert ours.keys() == theirs.keys()
    for name in theirs:
        assert isinstance(ours[name], float if name == "fun" else type(theirs[name])), name
    assert (ours.success, ours.status, ours.message) == (True, 0, theirs.message)
    assert ours.fun == rosen(ours.x)
    assert_array_equal(ours.jac, rosen_der(ours.x))
    assert_allclose(ours.hess_inv, np.linalg.inv(optimize.rosen_hess(ours.x)), rtol=0.2)


def test_the_steps_are_those_of_minimize():
    def fun(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    ours, expected = solve(maxiter=10), jh.minimize(fun, X0, gtol=1e-5, maxiter=10)
    assert_allclose(ours.x, expected.x, rtol=1e-8)
    assert (ours.nit, ours.nfev, ours.status, ours.success) == (10, expected.nfev, 1, False)


@pytest.mark.parametrize("jac", ["function", True, None])
def test_each_form_of_the_gradient_is_counted(jac):
    def gradient(x, c):
        return rosen_der(x - c)

    fun = recorded(lambda x, c: (rosen(x - c), gradient(x, c)) if jac is True else rosen(x - c))
    res = solve(fun, jac=gradient if jac == "function" else jac, args=(0.5,), gtol=1e-4)
    assert res.success
    assert_allclose(res.x, 1.5, atol=1e-3)
    assert res.nfev == len(fun.points) == res.njev * (4 if jac is None else 1)


def test_an_objective_and_a_callback_may_overwrite_their_argument():
    def fun(x):
        value, x[:] = rosen(x), np.nan
        return value

    assert_array_equal(solve(fun, callback=lambda x: x.fill(np.nan)).x, solve().x)


@pytest.mark.parametrize("norm", [np.inf, 2, 1, -np.inf])
def test_the_run_ends_at_the_first_point_that_meets_gtol_in_its_norm(norm):
    path = solve(gtol=1e-12, return_all=True).allvecs
    sizes = np.array([np.linalg.norm(rosen_der(x), norm) for x in path])
    for gtol in sizes[-6] * np.array([0.99, 1.01]):
        res = solve(gtol=gtol, norm=norm)
        assert (res.success, res.nit) == (True, np.argmax(sizes <= gtol))


def test_tol_is_gtol_unless_that_is_given():
    assert solve(tol=1.0).nit == solve(gtol=1.0).nit < solve(tol=1.0, gtol=1e-9).nit


def test_xrtol_ends_a_run_with_success():
    res = solve(xrtol=1e-3, gtol=0, return_all=True)
    short = np.linalg.norm(np.diff(res.allvecs, axis=0), axis=1) <= 1e-3 * np.linalg.norm(res.allvecs[1:], axis=1)
    assert res.success and short[-1] and not short[:-1].any()


def test_the_wolfe_constants_hold_for_every_step():
    path = solve(c1=0.05, c2=0.1, maxiter=8, return_all=True).allvecs
    for x, s in zip(path, np.diff(path, axis=0), strict=False):
        assert rosen(x + s) <= rosen(x) + 0.05 * rosen_der(x) @ s
        assert abs(rosen_der(x + s) @ s) <= 0.1 * abs(rosen_der(x) @ s)


def test_the_exact_hess_inv0_solves_a_quadratic_in_one_step():
    d = np.array([1.0, 30.0, 900.0])
    res = solve(lambda x: d @ x**2 / 2, jac=lambda x: d * x, hess_inv0=np.diag(1 / d), gtol=1e-5)
    assert (res.success, res.nit, res.nfev) == (True, 1, 2)


def test_the_steps_of_the_differences():
    for options, h in (({"eps": [1e-3, 1e-4, 1e-5]}, [1e-3, 1e-4, 1e-5]), ({"finite_diff_rel_step": 1e-3}, 1e-3 * X0)):
        fun = recorded(rosen)
        solve(fun, jac=None, maxiter=0, **options)
        assert_allclose(np.array(fun.points[1:]) - X0, np.diag(h), atol=1e-15)
    assert_allclose(solve(lambda x: x @ x, 1e12 * X0, jac=None, maxiter=0).jac, 2e12 * X0, rtol=1e-6)


@pytest.mark.slow
def test_workers_take_the_differences():
    calls, expected = [], solve(jac=None, maxiter=2)
    res = solve(jac=None, maxiter=2, workers=lambda fun, points: calls.append(fun) or map(fun, points))
    assert len(calls) == res.njev
    assert_array_equal(res.x, expected.x)
    assert_array_equal(solve(jac=None, maxiter=2, workers=2).x, expected.x)


def test_both_callback_conventions_and_stopping():
    points, results = [], []
    res = solve(callback=points.append, return_all=True)
    assert_array_equal([X0, *points], res.allvecs)
    assert len(points) == res.nit

    def stop_at_three(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    res = solve(callback=stop_at_three)
    assert (res.status, res.success, res.nit) == (99, False, 3)
    assert_array_equal([r.x for r in results], points[:3])
    assert res.fun == results[-1].fun == rosen(res.x)


@pytest.mark.parametrize(
    ("call", "status"),
    [
        ({"fun": lambda x: np.nan}, 3),
        ({"jac": lambda x: x * np.nan}, 3),
        ({"x0": [np.nan, 0, 0]}, 3),
        ({"jac": lambda x: -rosen_der(x)}, 2),
        ({"maxiter": 0}, 1),
        ({"x0": np.ones(3)}, 0),
    ],
)
def test_statuses_are_scipys(call, status):
    res = solve(**call)
    assert (res.status, res.success, res.nit) == (status, status == 0, 0)


def test_disp_prints_a_summary_and_warns_of_failure(capsys):
    res = solve(disp=True)
    assert f"Function evaluations: {res.nfev}" in capsys.readouterr().out
    with pytest.warns(OptimizeWarning, match="Maximum number"):
        solve(disp=True, maxiter=1)


def test_float64_without_touching_the_users_setting():
    seen = set()

    def fun(x):
        seen.add((x.dtype.name, jnp.zeros(1).dtype.name))
        return rosen(x)

    with jax.enable_x64(False):
        res = solve(fun, X0.astype(np.float32), callback=fun, gtol=1e-10)
        fun(res.x)
    assert seen == {("float64", "float32")}
    assert res.success and res.hess_inv.dtype == np.float64
    assert_allclose(res.x, 1, atol=1e-10)


@pytest.mark.parametrize("form", ["array", "float", "float from a round start", "float with gradient"])
def test_an_objective_stuck_in_float32_warns_and_is_still_lowered(form):
    def fun(x):
        return jnp.sum((jnp.asarray(x) - 1) ** 2 * jnp.array([1, 2, 3])) + 1

    jac = (lambda x: np.array(jax.grad(fun)(x), float)) if "gradient" in form else None
    with jax.enable_x64(False), pytest.warns(OptimizeWarning, match="float32"):
        res = solve(fun if form == "array" else lambda x: float(fun(x)), 0 * X0 if "round" in form else X0, jac)
    assert_allclose(res.x, 1, atol=1e-2)


def test_basinhopping_compiles_nothing_new(caplog):
    def wells(x):
        return np.sum((x**2 - 1) ** 2 + 0.3 * x)

    solve()
    with jax.log_compiles():
        res = optimize.basinhopping(
            wells, np.ones(3), 150, stepsize=2, minimizer_kwargs={"method": jh.as_scipy()}, rng=0
        )
    assert not [message for message in caplog.messages if message.startswith("Compiling")]
    assert_allclose(res.x, np.roots([4, 0, -4, 0.3]).min(), atol=1e-4)


def test_limited_memory_gives_an_operator():
    res = solve(method=jh.as_scipy("bfgs", memory=4), return_all=True)
    s, y = res.x - res.allvecs[-2], res.jac - rosen_der(res.allvecs[-2])
    assert res.success
    assert_allclose(res.hess_inv @ y, s, rtol=1e-6)
    assert_allclose(res.hess_inv.todense() @ y, s, rtol=1e-6)


def test_a_published_method_keeps_its_own_tolerance():
    d = np.array([1.0, 2.0, 3.0])
    res = solve(lambda x: d @ x**2, jac=lambda x: 2 * d * x, method=jh.as_scipy(jh.as_published("cg-fr", gtol=1e-9)))
    assert res.success and np.linalg.norm(res.jac) <= 1e-9
    assert "hess_inv" not in res


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"constraints": {"type": "equal", "fun": np.sum}}, "must be 'eq' or 'ineq'"),
        ({"constraints": optimize.LinearConstraint(np.ones(3), 0, 1, keep_feasible=True)}, "`keep_feasible`"),
        ({"fun": lambda x: x}, "must return a scalar"),
        ({"fun": lambda x: None}, "must return real numbers"),
        ({"fun": lambda x: (1.0, x)}, "pass `jac=True`"),
        ({"jac": lambda x: x[:2]}, "`jac` must return 3 numbers"),
        ({"options": {"c1": 0.2, "c2": 0.1}}, "0 < c1 < c2 < 1"),
        ({"options": {"hess_inv0": -np.eye(3)}}, "positive definite"),
        ({"options": {"norm": 0}}, "`norm` must be"),
        ({"options": {"gtol": -1}}, "`gtol` must be"),
        ({"options": {"eps": [1e-8, 1e-8]}}, "`eps` must be"),
        ({"options": {"workers": 0}}, "`workers` must be"),
    ],
)
def test_a_mistaken_call_names_its_cause(call, words):
    with pytest.raises(ValueError, match=words):
        optimize.minimize(**{"fun": rosen, "x0": X0, "method": jh.as_scipy()} | call)


def test_what_is_not_used_is_warned_of():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: gtoll"):
        solve(gtoll=1)


def test_a_hessian_that_statsmodels_passes_unasked_brings_no_warning():
    assert optimize.minimize(rosen, X0, method=jh.as_scipy(), hess=optimize.rosen_hess).success


@pytest.mark.parametrize("c1", [0.6, 0.85])
def test_any_c1_that_scipy_takes(c1):
    res = optimize.minimize(rosen, X0, jac=optimize.rosen_der, method=jh.as_scipy(), options={"c1": c1})
    assert res.success
    assert_allclose(res.x, 1, atol=1e-4)


def test_a_result_with_limited_memory_can_be_pickled():
    weights = np.linspace(1, 3, 501)
    res = optimize.minimize(lambda x: weights @ x**2, weights, jac=lambda x: 2 * weights * x, method=jh.as_scipy())
    with jax.enable_x64(False):
        again = pickle.loads(pickle.dumps(res))
    assert (again.hess_inv @ weights == res.hess_inv.matvec(weights)).all()
    assert_allclose(again.hess_inv.todense() @ weights, res.hess_inv.T @ weights)


def test_importing_the_package_imports_neither_optax_nor_scipys_optimisers():
    script = "import sys, jaxhybrid; sys.exit(bool({'optax', 'scipy.optimize'} & sys.modules.keys()))"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("jac", [optimize.rosen_der, None])
def test_the_rtol_of_a_method_is_used(jac):
    def solve(rtol):
        method = jh.as_safeguarded("bfgs-cg")
        method = method.replace(stopping=method.stopping.replace(rtol=rtol))
        return optimize.minimize(lambda x: 1 + optimize.rosen(x), [-1.2, 1], jac=jac, method=jh.as_scipy(method))

    loose, tight = solve(0.01), solve(1e-8)
    assert loose.success and tight.success and loose.nit < tight.nit
    assert loose.fun < 1.01 and tight.fun < 1 + 1e-8
