"""Solves inside a larger program: derivatives after a budget, and warm starts in `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh

STIFFNESS = np.geomspace(1, 100, 4)


def fun(x, theta):
    return STIFFNESS @ jnp.cosh(x) - theta * jnp.sum(x)


@pytest.mark.parametrize("ending", [{"maxiter": 2}, {"maxfev": 3}, {"ftol": 0.1}, {"callback": lambda at: True}])
def test_after_a_budget_the_derivative_is_nan_or_on_request_that_at_the_point_reached(ending):
    def solve(theta, **options):
        res = jh.minimize(fun, np.ones(4), (theta,), **ending, **options)
        return res.x, res.fun

    assert np.isnan(jax.jvp(solve, (2.0,), (1.0,))[1][0]).all()
    (x, _), (dx, d_fun) = jax.jvp(lambda theta: solve(theta, inexact_derivatives=True), (2.0,), (1.0,))
    assert abs(STIFFNESS * np.sinh(x) - 2).max() > 1e-3, "it has not converged"
    assert_allclose(dx, 1 / (STIFFNESS * np.cosh(x)))
    assert_allclose(d_fun, -np.sum(x))


@pytest.mark.tiny_solver
def test_in_a_batch_a_run_that_failed_still_has_none():
    def solutions(thetas):
        starts = np.array([[1.0] * 4, [np.nan] * 4])
        return jh.multistart(fun, starts, (thetas,), args_axes=0, maxiter=2, inexact_derivatives=True).runs.x

    x, dx = jax.jvp(solutions, (np.ones(2),), (np.ones(2),))
    assert_allclose(dx[0], 1 / (STIFFNESS * np.cosh(x[0])))
    assert np.isnan(dx[1]).all()


def test_the_flag_must_be_one():
    with pytest.raises(TypeError, match="True or False"):
        jh.minimize(fun, np.ones(4), (1.0,), inexact_derivatives="no")


def chain(x, theta):
    return jnp.sum(1e4 * jnp.cosh(jnp.diff(x)) + jnp.linspace(1, 50, x.size)[1:] * (x[1:] - theta) ** 2)


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (3, {}),
        (40, {}),
        (200, {}),
        (600, {}),
        (600, {"method": "l-bfgs"}),
        (3, {"method": "cg"}),
        (40, {"preconditioner": lambda v, theta: v}),
        (3, {"method": jh.as_published("cg-broyden")}),
    ],
)
def test_a_blank_h_has_the_types_of_a_result_and_is_as_none(n, options):
    x0, blank = jh.cold_start(chain, [0] * n, (1.0,), **options)
    cold, given = (jh.minimize(chain, x0, (1.0,), maxiter=5, hess_inv0=H, **options) for H in (None, blank))
    assert_array_equal(cold.x, given.x)
    assert jax.tree.map(jax.typeof, (x0, blank)) == jax.tree.map(jax.typeof, (given.x, given.hess_inv))


def test_warm_starts_in_a_scan_need_no_solve_before_it():
    def track(carry, theta):
        res = jh.minimize(chain, carry[0], (theta,), hess_inv0=carry[1], gtol=0.1)
        return (res.x, res.hess_inv), res

    with jax.enable_x64(False):
        thetas = jnp.linspace(1, 2, 10)
        _, runs = jax.lax.scan(track, jh.cold_start(chain, np.zeros(8), (thetas[0],)), thetas)
    assert runs.success.all() and runs.nfev[1:].mean() < runs.nfev[0] / 2
    assert_allclose(runs.x[:, 0], thetas, atol=1e-3)
