"""Without a tolerance, a run stops at the right time and with the right verdict. Each case is varied over a batch."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from objectives import rosenbrock
from scipy import stats

import jaxhybrid as jh

rng = np.random.default_rng
both_precisions = pytest.mark.parametrize("x64", [False, True])


def runs(fun, starts, *data, x64, **options):
    with jax.enable_x64(x64):
        options = {"args_axes": 0, "jit": False} | options
        return jax.device_get(jh.multistart(fun, np.array(starts, float), data, **options).runs)


def test_unknowns_in_unlike_units():
    def misfit(p, omega, z):
        error = 1 / (1 / p[0] + 1j * omega * p[1]) / z - 1
        return jnp.sum(error.real**2 + error.imag**2)

    truth = np.array(list(itertools.product([50, 1e3, 1e6, 1e9], [1e-6, 1e-9, 1e-12, 1e-15, 1e-18])))
    R, C = truth.T[:, :, None]
    omega = np.geomspace(0.1, 10, 20) / (R * C)
    found = runs(misfit, truth * [2, 0.5], omega, 1 / (1 / R + 1j * omega * C), x64=False)
    assert found.success.all()
    assert_allclose(found.x, truth, rtol=1e-5)


@pytest.mark.parametrize(("x64", "centre"), [(False, 1e4), (False, 1e5), (True, 1.7e9)])
def test_a_large_offset_in_x(x64, centre):
    t = np.linspace(-5, 5, 101)

    def misfit(p, y):
        return jnp.sum((p[0] * jnp.exp(-0.5 * ((centre + t - p[1]) / p[2]) ** 2) - y) ** 2)

    y = 2 * np.exp(-0.5 * t**2) + 0.05 * rng(0).normal(size=(10, 101))
    found = runs(misfit, [[1.5, centre + 0.5, 1.5]] * 10, y, x64=x64)
    assert found.success.all() and not found.asymptote.any()
    assert_allclose(found.x - [2, centre, 1], 0, atol=0.05)


def test_flat_directions():
    def energy(atoms):
        sixth = jnp.stack([jnp.sum((a - b) ** 2) ** -3 for a, b in itertools.combinations(atoms, 2)])
        return 4 * jnp.sum(sixth**2 - sixth)

    found = runs(energy, 0.7 * rng(0).normal(size=(100, 4, 3)), x64=False)
    assert_allclose(found.fun, -6, rtol=1e-5)
    assert found.success.all() and not found.asymptote.any()
    assert runs(energy, found.x, x64=False).success.all()


@both_precisions
def test_a_start_near_a_saddle(x64):
    A = rng(0).normal(size=(20, 20, 2)) @ rng(1).normal(size=(20, 2, 15)) + 0.1 * rng(2).normal(size=(20, 20, 15))
    starts = 1e-3 * rng(3).normal(size=(20, 35, 2))
    found = runs(lambda x, A: jnp.sum((x[:20] @ x[20:].T - A) ** 2), starts, A, x64=x64)
    assert found.success.all()
    assert np.median(found.nit) < 40, "an H that stays scaled to the first gradient takes about 55"
    assert_allclose(found.fun, np.sum(np.linalg.svd(A)[1][:, 2:] ** 2, axis=1), rtol=1e-5)


def test_float32_arithmetic_inside_a_float64_objective():
    def misfit(p, X, y):
        return jnp.mean((jnp.tanh(jnp.float32(X) @ jnp.float32(p)) - jnp.float32(y)) ** 2).astype(p.dtype)

    X, truth = rng(0).normal(size=(20, 50, 4)), np.array([0.5, -1, 0.2, 0.3])
    noise = np.repeat([0, 1e-3], 10)[:, None] * rng(1).normal(size=(20, 50))
    found = runs(misfit, np.zeros((20, 4)), X, np.tanh(X @ truth) + noise, x64=True)
    assert found.success.all() and not found.asymptote.any()
    assert_allclose(found.x - truth, 0, atol=2e-3)


def test_an_ode_solver_with_a_loose_tolerance():
    t = np.linspace(0, 10, 20)

    def misfit(p, y):
        swing = odeint(lambda u, t: jnp.stack([u[1], -p @ u]), jnp.array([1.0, 0]), t, rtol=1e-3, atol=1e-3)
        return jnp.sum((swing[:, 0] - y) ** 2)

    w = np.sqrt(1.99)
    y = np.exp(-0.1 * t) * (np.cos(w * t) + 0.1 / w * np.sin(w * t)) + np.outer([0, 0.01, 0.02], rng(0).normal(size=20))
    found = runs(misfit, [[1.8, 0.3]] * 3, y, x64=True)
    assert found.success.all()
    assert_allclose(found.x - [2, 0.2], 0, atol=0.02)


def test_a_large_run_stops_soon_after_f_does():
    def energy(image, seen):
        blurred = (jnp.roll(image, 1, 0) + jnp.roll(image, 1, 1) + 2 * image) / 4
        edges = jnp.sqrt(jnp.diff(image, axis=0)[:, 1:] ** 2 + jnp.diff(image, axis=1)[1:] ** 2 + 1e-4)
        return jnp.sum((blurred - seen) ** 2) / 2 + 0.003 * jnp.sum(edges)

    seen = np.kron(rng(0).random((8, 8)), np.ones((8, 8))) + 0.01 * rng(1).normal(size=(64, 64))
    with jax.enable_x64(False):
        res = jh.minimize(energy, seen, seen, history=True)
    settled = res.history.nfev[np.argmax(res.history.fun <= res.fun * (1 + 1e-6))]
    assert res.success and res.nfev < 3 * settled


def logistic(w, X, y):
    return jnp.sum(jnp.logaddexp(0, X @ w) - y * (X @ w))


@both_precisions
def test_separated_classes_are_flagged_and_have_no_derivative(x64):
    X, y = np.array([[1.0, 0, 1], [1, 0, 1], [1, 2, 1], [1, 1, 1]]), np.array([1.0, 1, 0, 0])
    with jax.enable_x64(x64):
        res = jh.minimize(logistic, np.zeros(3), (X, y))
        assert res.success and res.asymptote and res.nfev < 100
        assert "no finite minimiser" in res.message and res.message in str(res)
        if x64:
            assert not jh.minimize(logistic, np.zeros(3), (X, y), gtol=1e-6).asymptote
            solve = lambda t: (lambda res: (res.x[1], res.fun))(jh.minimize(logistic, np.zeros(3), (t * X, y)))  # noqa: E731
            dx, d_fun = jax.jacfwd(solve)(1.0)
            assert np.isnan(dx) and abs(d_fun) < 1e-9


@both_precisions
def test_separated_samples_are_flagged_and_no_others(x64):
    """In the first third a line parts the classes, in the second one group has no events, and the rest overlap."""
    u, group = rng(0).normal(size=(30, 60)), np.broadcast_to(np.arange(60) >= 15, (30, 60))
    y = rng(1).random((30, 60)) < 0.5
    y[:10], y[10:20] = u[:10] > 0.2, y[10:20] & group[10:20]
    found = runs(logistic, np.zeros((30, 3)), np.stack([np.ones_like(u), u, group], axis=2), 1.0 * y, x64=x64)
    assert found.success.all() and found.nfev.max() < 400
    # A run that lands on level ground in one step leaves no trace of the asymptote in H.
    assert found.asymptote[:20].sum() >= 18 and not found.asymptote[20:].any()


def test_separated_samples_seldom_fail_where_rounding_has_spoiled_the_gradient():
    """In float32 the terms of one class cancel, so near f = 0 a slope can have the wrong sign. About 1 in 700 fails."""
    u = rng(2).normal(size=(200, 60))
    X = np.stack([np.ones_like(u), u, np.broadcast_to(np.arange(60) >= 15, u.shape)], axis=2)
    found = runs(logistic, np.zeros((200, 3)), X, 1.0 * (u > 0.2), x64=False)
    assert (found.success & found.asymptote).sum() >= 197


@both_precisions
def test_an_infimum_above_zero_at_infinity(x64):
    t = np.arange(1.0, 11)
    y = t + 0.01 * t**2
    found = runs(lambda p: jnp.sum((p[0] * t / (p[1] + t) - y) ** 2), [[10 + k, 10] for k in range(5)], x64=x64)
    assert found.success.all() and found.asymptote.all()
    assert_allclose(found.fun, y @ y - (t @ y) ** 2 / (t @ t), rtol=1e-9 if x64 else 5e-4)


def test_a_run_stops_before_its_terms_cancel():
    def negative_binomial(p, y):
        mean, r = jnp.exp(p)
        ways = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
        return -jnp.sum(ways + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean)))

    y = rng(0).binomial(10, 0.4, (20, 100))
    found = runs(negative_binomial, np.zeros((20, 2)), 1.0 * y, x64=True)
    assert found.success.all() and found.asymptote.sum() >= 18
    assert_allclose(found.fun, -stats.poisson.logpmf(y, y.mean(axis=1, keepdims=True)).sum(axis=1), rtol=1e-6)


def finite_but_flat(x, which):
    forms = [lambda: 1 + jnp.sum((x - 1) ** 4), lambda: jnp.sum(x**4), lambda: jnp.sum(jnp.maximum(1 - x, 0) ** 2)]
    return jax.lax.switch(which, [*forms, lambda: jnp.maximum(1 - x[0], 0) ** 2 + jnp.cosh(x[1])])


@both_precisions
def test_a_flat_minimum_is_no_asymptote(x64):
    found = runs(finite_but_flat, [[-3, -2]] * 4, np.arange(4), x64=x64)
    assert found.success.all() and not found.asymptote.any()
    assert_allclose(found.fun, [1, 0, 0, 1], atol=1e-6)


@both_precisions
def test_a_slow_divergence_is_unbounded(x64):
    def mixture(p, y):
        return -jnp.sum(jnp.logaddexp(*(-0.5 * ((y - mean) / jnp.exp(s)) ** 2 - s for mean, s in p)))

    y = np.column_stack([rng(0).normal(size=(10, 50)), np.full(10, 6)])
    found = runs(mixture, [[[0, 0], [5.5, 0]]] * 10, y, x64=x64)
    collapsed = found.x[:, 1, 1] < -5
    assert collapsed.sum() >= 5
    assert found.status.tolist() == [jh.Status.UNBOUNDED if gone else jh.Status.CONVERGED for gone in collapsed]


def test_a_gradient_that_an_overflow_has_wiped_out_is_not_believed():
    """The derivative of 1/u divides by u², which is inf in float32."""

    def fun(x):
        u = jax.lax.optimization_barrier(x * 1e20)
        return jnp.sum((1e25 / u - 1) ** 2), 2 * (1e25 / u - 1) * (-1e25 / (u * u) * 1e20)

    found = runs(fun, [[1, 2], [3e5, 2e4], [1e3, 1e7]], x64=False, value_and_grad=True)
    assert not found.success[found.fun > 1e-3].any() and (found.fun > 1e-3).any()


def test_half_precision_claims_no_false_success():
    found = jh.multistart(rosenbrock, jnp.array([[2, 2], [-1.2, 1], [0, 0], [3, -1]], jnp.bfloat16)).runs
    assert (np.abs(found.x.astype(float) - 1).max(axis=1) < 0.05)[found.success].all()


@both_precisions
def test_rtol_asks_for_less_whatever_the_units(x64):
    def fun(x, units, floor):
        return units * (floor + jnp.sum(jnp.logspace(-3, 0, 50) * (jnp.cosh(x - 1) - 1 + (x - 1) ** 2)))

    units, floor = np.array([1e-6, 1, 1e6] * 2), np.repeat([1.0, 0.0], 3)
    full, rough = (runs(fun, np.zeros((6, 50)), units, floor, x64=x64, memory=5, rtol=rtol) for rtol in (None, 1e-2))
    assert full.success.all() and rough.success.all() and not rough.asymptote.any()
    assert (rough.nfev < 0.8 * full.nfev).all()
    assert (rough.fun[:3] < units[:3] * 1.01).all()
    assert_allclose(rough.x[3:], 1, rtol=2e-2)
