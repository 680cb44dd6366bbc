"""`jaxhybrid.interop.minimize` beside `jax.scipy.optimize.minimize`."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import optimize
from numpy.testing import assert_allclose

from jaxhybrid.interop import minimize

LBFGS = "l-bfgs-experimental-do-not-rely-on-this"
X0 = np.array([-1.2, 1.0, 0.5])


def valley(x, bend=100.0, pull=1.0, tilt=0.0):
    return jnp.sum(bend * (x[1:] - x[:-1] ** 2) ** 2 + pull * (1 - x[:-1]) ** 2) + tilt * jnp.sum(x)


def solve(method="BFGS", args=(100.0, 1.0, 0.0), x0=X0, tol=None, **options):
    return minimize(valley, x0, args, method=method, tol=tol, options=options)


def test_the_signature_is_the_same():
    def shape(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    assert shape(minimize) == shape(optimize.minimize)


@pytest.mark.parametrize("method", ["BFGS", LBFGS])
def test_the_result_is_that_of_jax_scipy(method):
    args = (2.0, 1.0, 0.1)
    ours, theirs = solve(method, args), optimize.minimize(valley, jnp.asarray(X0), args, method=method)
    assert type(ours) is type(theirs)
    assert jax.tree.map(lambda a: (a.shape, a.dtype.kind), ours) == jax.tree.map(
        lambda a: (a.shape, a.dtype.kind), theirs
    )
    assert ours.success and ours.fun <= theirs.fun + 1e-9
    assert_allclose(ours.fun, valley(ours.x, *args), rtol=1e-12)
    assert_allclose(ours.jac, jax.grad(valley)(ours.x, *args), atol=1e-12)


def test_the_largest_entry_of_the_gradient_decides_by_default():
    g = np.abs(jax.grad(valley)(X0))
    assert solve(gtol=1.001 * g.max()).nit == 0
    assert solve(gtol=0.999 * g.max()).nit > 0
    assert solve(gtol=0.999 * g.sum(), norm=1).nit > 0
    assert solve(gtol=1.001 * g.sum(), norm=1).nit == 0


def test_tol_is_aimed_for_but_cannot_turn_a_success_into_a_failure():
    assert solve(tol=1.0).nit == solve(gtol=1.0).nit < solve(tol=1.0, gtol=1e-5).nit
    args = (100.0, 1.0, 0.1)
    res = solve(args=args, tol=1e-30)
    assert res.success and np.abs(res.jac).max() < 1e-10
    assert not solve(args=args, gtol=1e-30).success


@pytest.mark.parametrize(
    ("method", "call", "status"),
    [
        ("bfgs", {}, 0),
        ("BFGS", {"maxiter": 3}, 1),
        ("BFGS", {"x0": X0 * np.nan}, 3),
        ("BFGS", {"args": (0.0, 0.0, 1.0)}, 5),
        ("BFGS", {"args": (0.0, 1.0, 0.0), "x0": X0 * 1e4, "line_search_maxiter": 1}, 5),
        ("BFGS", {"args": (0.0, 1.0, 0.0), "x0": X0 * 1e4}, 0),
        (LBFGS, {"ftol": 0.0}, 0),
        (LBFGS, {"maxiter": 3}, 1),
        (LBFGS, {"maxfun": 5}, 2),
        (LBFGS, {"maxgrad": 5}, 3),
        (LBFGS, {"ftol": 1e-2}, 4),
        (LBFGS, {"args": (0.0, 1.0, 0.0), "x0": X0 * 1e4, "maxls": 1}, 5),
    ],
)
def test_statuses(method, call, status):
    res = solve(method, **call)
    assert (res.status, res.success) == (status, status == 0)
    assert res.nit == call.get("maxiter", res.nit)
    assert res.nfev == res.njev == call.get("maxfun", call.get("maxgrad", res.nfev))


def test_maxcor_sets_the_memory():
    assert solve(LBFGS, maxiter=2, maxcor=1).fun == pytest.approx(float(solve(LBFGS, maxiter=2).fun), rel=1e-9)
    assert solve(LBFGS, maxiter=8, maxcor=1).fun != pytest.approx(float(solve(LBFGS, maxiter=8).fun), rel=1e-3)


def test_derivatives_under_jit_and_vmap_with_a_method_of_this_library():
    def solution(a, maxiter):
        options = {"gtol": 1e-10, "maxiter": maxiter}
        res = minimize(lambda x: jnp.sum(jnp.exp(x) - a * x), jnp.zeros(2), method="bfgs-cg", options=options)
        return jnp.stack([res.x[0], res.fun])

    a = jnp.array([2.0, 3.0, 3.0])
    found = jax.jit(jax.vmap(jax.jacrev(solution)))(a, jnp.array([100, 100, 1]))
    assert_allclose(found[:2], np.stack([1 / a, -2 * np.log(a)], axis=1)[:2], rtol=1e-8)
    assert np.isnan(found[2]).all()


def test_complex64():
    with jax.enable_x64(False):
        target = jnp.array([1 + 2j, -3j])
        res = minimize(lambda z: jnp.sum(jnp.abs(z - target) ** 2), jnp.zeros(2, jnp.complex64), method=LBFGS)
        assert res.success and res.x.dtype == jnp.complex64
        assert_allclose(res.x, target, atol=1e-5)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        ({"args": [1.0]}, TypeError, "`args` must be a tuple"),
        ({"method": "Nelder-Mead"}, ValueError, "Unknown `method`"),
        ({"maxcor": 5}, TypeError, "Unknown option `maxcor`"),
        ({"method": LBFGS, "maxcor": 0}, ValueError, "`maxcor` must be"),
        ({"gtol": -1.0}, ValueError, "`gtol` must be"),
        ({"norm": "max"}, ValueError, "`norm` must be"),
    ],
)
def test_a_mistaken_call_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        solve(**call)
