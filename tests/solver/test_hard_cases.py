"""Objectives that break other minimisers, each with its right answer. Settings are the defaults unless stated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import distance, rosenbrock
from scipy.special import lambertw

import jaxhybrid as jh
from jaxhybrid import Status

both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@both_precisions
@pytest.mark.parametrize("x0", [(-1.2, 1), (0, 0), (3, 3)])
def test_rosenbrock(x0, dtype):
    res = jh.minimize(rosenbrock, np.array(x0, dtype))
    assert res.success
    assert res.x.dtype == res.fun.dtype == res.jac.dtype == dtype
    assert_allclose(res.x, 1, atol=1e-5 if dtype == np.float32 else 1e-10)


def test_rosenbrock_takes_fewer_than_80_evaluations():
    assert jh.minimize(rosenbrock, np.array([-1.2, 1])).nfev < 80


def scaled(x, c):
    return c * (x - 1) ** 2


@pytest.mark.parametrize("method", ["bfgs-cg", "l-bfgs", "cg"])
@pytest.mark.parametrize(("dtype", "limit"), [(np.float32, 12), (np.float64, 50)])
def test_scale_of_f(dtype, limit, method):
    for c in 10.0 ** np.arange(-limit, limit + 1, 2):
        res = jh.minimize(scaled, dtype(-1), (dtype(c),), method=method)
        assert res.success, c
        assert_allclose(res.x, 1, rtol=1e-6)


def offset_quadratic(x, offset):
    return jnp.sum(jnp.array([1, 0.01, 30], x.dtype) * (x - jnp.array([1, -2, 3], x.dtype)) ** 2) + offset


@both_precisions
@pytest.mark.parametrize("offset", [0, 1e6, -1e6])
def test_offset_of_f(offset, dtype):
    res = jh.minimize(offset_quadratic, np.zeros(3, dtype), (dtype(offset),))
    assert res.success
    assert_allclose(res.x, [1, -2, 3], rtol=1e-5)


def sigmoid_likelihood(w, units):
    """Steep at 0, least at 2/units, and flat but lower than at 0 far beyond."""
    t = units * jnp.linspace(-3, 3, 25)
    return jnp.sum((jax.nn.sigmoid(w * t) - jax.nn.sigmoid(2 / units * t)) ** 2)


@pytest.mark.parametrize("units", [0.01, 1.0, 30.0, 1e3])
def test_long_first_step_does_not_end_on_the_plateau(units):
    res = jh.minimize(sigmoid_likelihood, 0.0, (units,))
    assert res.success
    assert_allclose(res.x * units, 2, rtol=1e-8)


def test_negative_curvature():
    res = jh.minimize(lambda x: x**4 / 4 - x**2 / 2, 0.1)
    assert res.success
    assert_allclose(res.x, 1)


def test_kink_gives_the_best_point_seen():
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(abs(float(x))), x)
        return jnp.abs(x)

    res = jh.minimize(fun, 1.1)
    assert res.fun == min(seen) < 1e-12
    assert not res.success


@pytest.mark.parametrize("method", ["bfgs-cg", "cg", "cg-prp"])
def test_morse_potential_from_71_starts(method):
    def morse(r):
        return 2.5 * (1 - jnp.exp(-1.5 * (r - 0.5))) ** 2

    runs = jh.multistart(morse, np.linspace(-0.75, 3, 71), method=method).runs
    assert runs.success.all()
    assert_allclose(runs.x, 0.5, atol=1e-8)


@pytest.mark.parametrize("method", ["bfgs-cg", "bfgs-hs", "cg", "cg-hs"])
def test_constant_gradient_gives_no_nan(method):
    def huber(x):
        return jnp.sum(jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5))

    # The cap keeps the steps on the straight stretch, where y = 0.
    options = {"method": method, "max_step": 10.0}
    state = jh.init(huber, [100.0, -70.0], **options)
    while not state.done:
        state = jh.step(huber, state, **options)
        assert np.isfinite(state.d).all() or state.done
    assert state.status == Status.CONVERGED
    assert_allclose(state.x, 0, atol=1e-12)


def log_barrier(x):
    return x - 10 * jnp.log(x)


@pytest.mark.parametrize("x0", [1.6, 100, 1e4])
def test_nan_at_a_trial_point(x0):
    res = jh.minimize(log_barrier, np.float32(x0))
    assert res.success
    assert_allclose(res.x, 10, rtol=1e-5)


def test_running_past_convergence():
    res = jh.minimize(lambda x: jnp.sum(x**2), np.float32([1, 2, 3]), gtol=0, maxiter=1000)
    assert_allclose(res.x, 0, atol=1e-15)
    assert np.isfinite(res.hess_inv.todense()).all()


def spoiled(x, value, slope):
    return jnp.sum(jnp.tanh(x) ** 2) + value + jnp.sqrt(slope * jnp.tanh(x[1]) ** 2)


@pytest.mark.parametrize("gtol", [None, 1e6])
@pytest.mark.parametrize(
    ("x0", "value", "slope", "status"),
    [
        ([1.0, 1.0], np.nan, 1.0, Status.NONFINITE_VALUE),
        ([1.0, 1.0], np.inf, 1.0, Status.NONFINITE_VALUE),
        ([1.0, 1.0], -np.inf, 1.0, Status.NONFINITE_VALUE),
        ([1.0, 1.0], 0.0, 0.0, Status.NONFINITE_GRADIENT),
        ([np.inf, 1.0], 0.0, 1.0, Status.NONFINITE_X),
        ([np.nan, 1.0], 0.0, 1.0, Status.NONFINITE_X),
    ],
)
def test_nonfinite_start_fails_at_once(x0, value, slope, status, gtol):
    res = jh.minimize(spoiled, x0, (value, slope), gtol=gtol)
    assert (res.status, res.success, res.nit, res.nfev) == (status, False, 0, 1)


def unbounded(x, which):
    a, b = x
    branches = [lambda: a + b, lambda: -(a**2) - b**2, lambda: a + b**2, lambda: a**3 + b**2, lambda: b**2 - jnp.exp(a)]
    return jax.lax.switch(which, [*branches, lambda: b**2 - jnp.log(-a)])


@both_precisions
@pytest.mark.parametrize("which", range(6))
def test_no_minimum(which, dtype):
    res = jh.minimize(unbounded, np.array([-1, 0.5], dtype), (np.int32(which),))
    assert res.status == Status.UNBOUNDED
    assert "unbounded" in res.message
    assert np.isfinite(res.x).all() and np.isfinite(res.fun)


def slow_descent(x, which):
    return jax.lax.switch(which, [lambda: -jnp.log(x), lambda: -jnp.log1p(x**2), lambda: (x - 2.0**60) ** 2])


@both_precisions
@pytest.mark.parametrize(("which", "status"), [(0, Status.UNBOUNDED), (1, Status.UNBOUNDED), (2, Status.CONVERGED)])
def test_a_gradient_that_underflows_far_away_is_no_minimum(which, status, dtype):
    assert jh.minimize(slow_descent, dtype(2), (np.int32(which),)).status == status


def test_start_at_the_minimum():
    """One evaluation cannot tell it from a maximum."""
    res = jh.minimize(distance, 0.0, (0.0,))
    assert (res.success, res.nit, res.x) == (True, 0, 0) and res.nfev < 20


def test_unreachable_tolerance():
    """Each unknown's gradient may round to zero, but not all of a dozen."""
    weights = np.arange(1, 13, dtype=np.float32)
    res = jh.minimize(lambda x: jnp.sum(x**2 + weights * jnp.exp(x)), np.ones(12, np.float32), gtol=1e-12)
    assert_allclose(res.x, -lambertw(weights / 2).real, atol=2e-7)
    assert res.status == Status.PRECISION and np.linalg.norm(res.jac) > 1e-12


def test_tolerance_is_honoured():
    res = jh.minimize(lambda x: (x - 0.1) ** 4, 1.0, gtol=1e-12)
    assert res.success
    assert abs(res.x - 0.1) <= 6.3e-5


def rosenbrock_with_x(x):
    return rosenbrock(x), x


@pytest.mark.parametrize(("budget", "counter", "least"), [("maxiter", "nit", 0), ("maxfev", "nfev", 1)])
def test_fields_belong_to_one_point(budget, counter, least):
    x0 = np.array([-1.2, 1.0])
    for limit in range(least, 11):
        res = jh.minimize(rosenbrock_with_x, x0, has_aux=True, **{budget: limit})
        assert getattr(res, counter) == limit
        assert res.status == Status[budget.upper()]
        assert (res.aux == res.x).all()
        assert_allclose(res.fun, rosenbrock(res.x), rtol=1e-14)
        assert_allclose(res.jac, jax.grad(rosenbrock)(res.x), rtol=1e-12)
        assert res.fun <= rosenbrock(x0) * (1 + 1e-15)


@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_converging_on_the_last_iteration_is_success(gtol):
    x0 = np.array([-1.2, 1.0])
    nit = int(jh.minimize(rosenbrock, x0, gtol=gtol).nit)
    assert jh.minimize(rosenbrock, x0, gtol=gtol, maxiter=nit).success
    assert jh.minimize(rosenbrock, x0, gtol=gtol, maxiter=nit - 1).status == Status.MAXITER
