"""The trust region: its formulas, its verdict, and that every driver runs it."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh
from jaxhybrid._arrays import on_numpy
from jaxhybrid._solver.trust_region.factor import factor_of
from jaxhybrid._solver.trust_region.subproblem import Region, gain_of, solved, step_in

T = np.linspace(0.1, 5, 40)
NOISE = np.random.default_rng(0).normal(size=40)
Y = 2 * np.exp(-0.7 * T) + 0.5 + 0.02 * NOISE
START = np.array([1.0, 1.0, 0.0])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T) + p[2] - y


def by_scipy(residuals, start, *args, **options):
    jacobian = jax.jit(jax.jacfwd(residuals))
    return scipy.optimize.least_squares(jax.jit(residuals), start, jacobian, args=args, **TIGHT, **options)


def solve_in(dtype, residuals, start, *args, **options):
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(jh.least_squares(residuals, np.array(start, float), args, **options))


@pytest.mark.parametrize(("condition", "unit"), [(3, 1), (1e10, 1), (3, 1e-170), (3, 1e170)])
@pytest.mark.parametrize("library", ["numpy", "jax"])
def test_the_factor_is_that_of_qr(library, condition, unit):
    rng = np.random.default_rng(1)
    left, _, right = np.linalg.svd(rng.normal(size=(30, 4)), full_matrices=False)
    J = left * np.geomspace(1, 1 / condition, 4) @ right
    rows = np.vstack([J.T, rng.normal(size=30)])
    if library == "jax":
        factor = jax.jit(factor_of)(unit * rows)
    else:
        with on_numpy():
            factor = factor_of(unit * rows)
    R = np.linalg.qr(rows.T / np.linalg.norm(rows, axis=1), mode="r")[:4]
    assert_allclose(np.column_stack([factor.U, factor.c]), np.sign(np.diag(R))[:, None] * R, rtol=1e-4, atol=1e-15)
    assert_allclose(np.append(factor.norms, factor.length) / unit, np.linalg.norm(rows, axis=1))


@pytest.fixture
def factor():
    with on_numpy():
        yield factor_of(np.random.default_rng(2).normal(size=(5, 12)))


def test_the_linear_solve_holds_what_is_not_free(factor):
    extra = np.diag([0.1, 0.2, 0.3, 0.4]) + 0.05
    is_free = np.array([True, False, True, True])
    start = np.array([0, 0.7, 0, 0])
    found = solved(factor, extra, start, is_free, 1e-14)
    hessian = factor.U.T @ factor.U + extra
    block = hessian[np.ix_(is_free, is_free)]
    assert_allclose(found.z[is_free], np.linalg.solve(block, -(factor.cosines + hessian @ start)[is_free]))
    assert_allclose(found.gain, gain_of(factor, extra, found.z) - gain_of(factor, extra, start))
    assert_allclose(found.directions[is_free].T[is_free] @ found.directions[is_free][:, is_free], np.linalg.inv(block))


@pytest.mark.parametrize("radius", [1e-6, 0.1, 10])
def test_a_step_is_the_minimum_of_the_model_at_its_length(factor, radius):
    weights = np.array([1, 2, 30, 1.5])
    region = Region(weights, np.float64(radius), None, np.ones(4, bool))
    z = step_in(factor, region, np.zeros((4, 4)), np.False_, 1e-14, 0.0).z
    damping = -(factor.cosines + factor.U.T @ factor.U @ z) / (weights**2 * z)
    length = np.linalg.norm(weights * z)
    assert_allclose(damping, damping[0], atol=1e-12)
    assert length <= 1.1 * radius and (abs(damping[0]) < 1e-12 or (damping[0] > 0 and length >= 0.99 * radius))


@DTYPES
def test_it_agrees_with_scipy_in_few_passes(dtype):
    expected = by_scipy(decay, START)
    res = solve_in(dtype, decay, START)
    assert res.success and res.nfev <= 15 and not res.asymptote
    assert_allclose(res.x, expected.x, rtol=1e-8 if dtype == "float64" else 1e-4)
    assert_allclose(res.fun, expected.cost, rtol=1e-5)
    assert_allclose(res.hess_inv.todense(), np.linalg.inv(expected.jac.T @ expected.jac), rtol=1e-3)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_is_that_of_scipy(loss):
    y = Y + np.where(np.arange(40) % 10 == 3, 2.0, 0)
    expected = by_scipy(decay, START, y, loss=loss, f_scale=0.03)
    res = jh.least_squares(decay, START, (y,), loss=loss, loss_scale=0.03)
    assert res.success and res.nfev < 40
    assert_allclose(res.x, expected.x, rtol=1e-6)
    assert_allclose([res.fun, jh.SumOfSquares(decay, loss, 0.03)(res.x, y)], expected.cost)
    early = jh.least_squares(decay, START, (y,), loss=loss, loss_scale=0.03, maxiter=1)
    assert_allclose(early.jac, jax.grad(jh.SumOfSquares(decay, loss, 0.03))(early.x, y))


@DTYPES
@pytest.mark.parametrize("size", [1e-10, 1e-18])
def test_a_tiny_start_is_left(size, dtype):
    line = solve_in(dtype, lambda p: p[0] * T + p[1] - Y, [size, size])
    assert line.success and line.nfev < 10
    assert_allclose(line.x, np.polyfit(T, Y, 1), rtol=1e-4)
    curve = solve_in(dtype, decay, [size] * 3)
    assert curve.success
    assert_allclose(curve.x, by_scipy(decay, START).x, rtol=1e-3)


def test_a_tiny_solution_beside_a_bound():
    res = jh.least_squares(lambda x: x - 1e-12, 1.1e-12, lower=0)
    assert res.success and res.x == pytest.approx(1e-12, rel=1e-12, abs=0)


def test_the_others_are_fitted_again_beside_an_active_bound_and_an_inactive_one_is_left():
    def parabola(p):
        return p[0] * T**2 + p[1] - 3 * T**2

    res = jh.least_squares(parabola, [1.0, -30], upper=[None, -20])
    assert res.success and res.x[1] == -20
    assert_allclose(res.x[0], T**2 @ (3 * T**2 + 20) / np.sum(T**4))
    assert_allclose(jh.least_squares(parabola, [0.0, -20], lower=[0, -20]).x, [3, 0], atol=1e-12)


@DTYPES
def test_many_bounds_on_dependent_columns_give_the_answer_of_nnls(dtype):
    A = np.exp(-T[:, None] * np.geomspace(0.1, 10, 20))
    res = solve_in(dtype, lambda p: A @ p - Y, np.ones(20), lower=0)
    assert res.success and res.x.min() == 0
    assert_allclose(res.fun, scipy.optimize.nnls(A, Y)[1] ** 2 / 2, rtol=1e-3)


@DTYPES
def test_a_bound_with_an_infinite_slope_is_approached(dtype):
    res = solve_in(dtype, lambda p: jnp.sqrt(p[0]) * T + p[1] - Y, [1, 0], lower=[0, None])
    assert res.success and res.nfev < 40
    assert_allclose(res.x, [0, Y.mean()], atol=1e-4)


@pytest.mark.parametrize("loss", ["squared", "cauchy"])
def test_complex_residuals_count_by_their_modulus(loss):
    waves = np.exp(1j * T)
    y = (2 - 1j) * waves + 0.1 * (NOISE + 1j * NOISE[::-1])
    res = jh.least_squares(lambda a: {"waves": a * waves - y}, 0j, loss=loss, loss_scale=0.1)

    def moduli(p):
        return abs((p[0] + 1j * p[1]) * waves - y)

    expected = by_scipy(moduli, [2.0, -1], loss=loss.replace("squared", "linear"), f_scale=0.1)
    assert_allclose([res.x.real, res.x.imag, res.fun], [*expected.x, expected.cost], rtol=1e-6)


def test_large_residuals_do_not_make_it_crawl():
    t = np.arange(1, 21) / 5

    def brown_and_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    res = jh.least_squares(brown_and_dennis, [25.0, 5, -5, -1])
    assert res.success and res.nfev < 80  # several hundred without the secant term
    assert_allclose(2 * res.fun, 85822.2016, rtol=1e-9)  # Moré, Garbow and Hillstrom (1981)


@DTYPES
@pytest.mark.parametrize(("of_r", "of_x"), [(1e-22, [1e-22, 1e8, 1e-22]), (1e15, [1, 1e-12, 1e9]), (1, [1e6, 1, 1e-6])])
def test_no_unit_matters(of_r, of_x, dtype):
    plain = solve_in(dtype, decay, [1, 1, 0.1])
    res = solve_in(dtype, lambda p: of_r * decay(p / np.array(of_x)), np.array([1, 1, 0.1]) * of_x)
    assert res.success and abs(res.nfev - plain.nfev) <= 1
    assert_allclose(res.x / of_x, plain.x, rtol=1e-4)


TWO_DECAYS = 2 * np.exp(-0.3 * T) + 3 * np.exp(-3 * T)


def two_decays(p):
    return p[0] * jnp.exp(-p[1] * T) + p[2] * jnp.exp(-p[3] * T) - TWO_DECAYS - 0.01 * NOISE


# The residuals, a start at which J tells too little, and one from which SciPy finds the minimum.
DEGENERATE = {
    "a product of zeros": (lambda p: p[0] * p[1] * T + p[2] - Y, [0, 0, 0], [1.0, -1, 0]),
    "twins": (two_decays, [1, 1, 1, 1], [2, 0.3, 3, 3]),
    "a maximum": (lambda p: jnp.append(p, 3 - p[0] ** 2), [0], [1.0]),
    "an inflection": (lambda p: p**3 + 1, [1], [-2.0]),
    "a singular minimum": (lambda p: p[0] * T + p[1] ** 2 - (T - Y), [0, 1], [1, 1e-9]),
    "a peak outside the data": (
        lambda p: p[0] * jnp.exp(-(((T - p[1]) / p[2]) ** 2)) - np.sin(T),
        [1, 30, 3],
        [1, 1.5, 1],
    ),
}


@DTYPES
@pytest.mark.parametrize("name", DEGENERATE)
def test_a_degenerate_start_or_end(name, dtype):
    residuals, start, good_start = DEGENERATE[name]
    res = solve_in(dtype, residuals, start, history=True)
    assert res.success and not res.asymptote
    assert_allclose(res.fun, by_scipy(residuals, good_start).cost, rtol=1e-3, atol=1e-10)
    assert np.all(np.diff(res.history.fun) <= 1e-4 * res.history.fun[1:])


@DTYPES
@pytest.mark.parametrize(
    ("residuals", "start"),
    [
        (lambda p: p[0] * T / (p[1] + T) - T - 0.02 * T**2 - 0.05 * NOISE, [1, 1]),
        (lambda p: p[0] * T + jnp.exp(p[1]) - T + 0.5, [0, 0]),
        (lambda p: jnp.exp(-p), [1]),
    ],
    ids=["saturation that never comes", "a term that wants to be negative", "a zero at infinity"],
)
def test_an_asymptote_is_flagged(residuals, start, dtype):
    res = solve_in(dtype, residuals, start)
    assert res.success and res.asymptote


def test_what_float32_cannot_resolve_is_no_success():
    years = np.arange(1990.0, 2030)
    cubic = solve_in("float32", lambda p: jnp.polyval(p, years) - 1e-3 * (years - 2005) ** 3 - NOISE / 10, np.zeros(4))
    assert cubic.status == jh.Status.NO_PROGRESS
    powers = np.vander(T / 5, 8)
    blurred = solve_in("float32", lambda p: powers @ p - powers.sum(axis=1), np.zeros(8))
    assert blurred.status == jh.Status.PRECISION and "few digits" in blurred.message


@pytest.mark.parametrize(
    ("residuals", "start", "status"),
    [
        (decay, [np.nan, 1, 0], jh.Status.NONFINITE_X),
        (jnp.log, [-1.0], jh.Status.NONFINITE_VALUE),
        (lambda p: jnp.sqrt(p) - 1, [0.0], jh.Status.NONFINITE_GRADIENT),
        (lambda p: 0 * p + 1, [1.0], jh.Status.NO_PROGRESS),
        (lambda p: jnp.where(p > 1, jnp.nan, p - 2), [0.0], jh.Status.NO_PROGRESS),
    ],
)
def test_a_failure_is_a_status(residuals, start, status):
    assert jh.least_squares(residuals, start).status == status


def test_each_tolerance_and_budget_keeps_its_meaning():
    whole = jh.least_squares(decay, START)
    endings = {"maxiter": 2, "maxfev": 2, "xtol": 0.1, "ftol": 0.1, "max_time": 0, "callback": lambda at: True}
    statuses = [jh.least_squares(decay, START, **{name: value}).status for name, value in endings.items()]
    names = "MAXITER MAXFEV SMALL_STEP SMALL_DECREASE MAXTIME STOPPED"
    assert statuses == [jh.Status[name] for name in names.split()]

    loose = jh.least_squares(decay, START, rtol=1e-2)
    assert loose.success and loose.nfev < whole.nfev and loose.fun < 1.01 * whole.fun
    by_gradient = jh.least_squares(decay, START, gtol=1e-3)
    assert by_gradient.success and np.linalg.norm(by_gradient.jac) <= 1e-3 and by_gradient.nfev < whole.nfev
    assert jh.least_squares(decay, START, gtol=1e-30).status == jh.Status.PRECISION
    short = jh.least_squares(decay, START, max_step=0.1, history=True)
    assert short.success and short.history.step[1:].max() <= 0.1 + 1e-12


def test_a_state_is_stored_stepped_and_reopened():
    objective = jh.SumOfSquares(two_decays)
    options = {"lower": 0.0}
    whole = jh.minimize(objective, np.ones(4), **options)
    state = jh.init(objective, np.ones(4), **options)
    for count in range(1, 4):
        state = jh.step(objective, pickle.loads(pickle.dumps(state)), **options)
        assert state.nit == count
    res = jh.minimize(objective, state)
    assert res.nfev == whole.nfev
    assert_array_equal(res.x, whole.x)

    loose = jh.step(objective, state, iterations=100, gtol=0.1)
    assert loose.done and jh.minimize(objective, loose, gtol=0.1).nfev == loose.nfev
    assert_allclose(jh.minimize(objective, loose).x, whole.x, rtol=1e-7)
    assert jh.minimize(objective, state, lower=0.1).status == jh.Status.INVALID_BOUNDS
    with pytest.raises(ValueError, match="another solver"):
        jh.step(objective, state, method="bfgs")


SHIFTS = np.array([0, 0.5, np.nan, 1, 2])


@pytest.mark.parametrize("schedule", [None, "sequential", "pool", "wide"])
def test_lanes_match_single_runs(schedule):
    def residuals(p, shift):
        return two_decays(p) - shift * jnp.exp(-T), {"shift": shift}

    options = {"has_aux": True, "upper": 10.0}
    starts = np.ones((1, 4))
    runs = jh.multistart(jh.SumOfSquares(residuals), starts, (SHIFTS,), args_axes=0, schedule=schedule, **options).runs
    singles = [jh.least_squares(residuals, starts[0], (shift,), **options) for shift in SHIFTS]
    assert runs.status.tolist() == [res.status for res in singles] == [0, 0, jh.Status.NONFINITE_VALUE, 0, 0]
    assert_allclose(runs.fun, [res.fun for res in singles], rtol=1e-9)
    assert_array_equal(runs.aux["shift"], SHIFTS)


def test_the_derivative_of_a_solution_has_the_curvature_of_the_model_in_it():
    def solution(y):
        return jh.least_squares(decay, START, (y,), loss="soft_l1", loss_scale=0.05).x

    y = Y + 0.2 * NOISE
    _, tangents = jax.jit(jax.vmap(lambda v: jax.jvp(solution, (y,), (v,))))(np.stack([T, NOISE]))
    by_differences = [(solution(y + 1e-5 * v) - solution(y - 1e-5 * v)) / 2e-5 for v in (T, NOISE)]
    assert_allclose(tangents, by_differences, rtol=1e-3, atol=1e-4)


def test_basin_hopping_finds_a_frequency():
    objective = jh.SumOfSquares(lambda p: p[0] * jnp.sin(p[1] * T) - np.sin(7 * T) - NOISE / 10)
    many = jh.basinhopping(objective, np.array([[1.0, 2.0], [1, 3]]), hops=60, lower=0.0, upper=10.0)
    assert many.best.success and many.best.x[1] == pytest.approx(7, abs=0.05)


@jax.custom_vjp
def only_reverse(p):
    return decay(p)


only_reverse.defvjp(lambda p: (decay(p), p), lambda p, cotangent: jax.vjp(decay, p)[1](cotangent))


@pytest.mark.parametrize(
    ("residuals", "start", "options"),
    [
        (decay, START, {"method": "bfgs"}),
        (decay, START, {"memory": 5}),
        (only_reverse, START, {}),
        (lambda p: (decay(p[:3]), p[3:] - 1), np.append(START, np.zeros(100)), {}),
    ],
    ids=["by name", "by memory", "no forward mode", "many unknowns"],
)
def test_the_quasi_newton_solver_takes_the_sum(residuals, start, options):
    res = jh.least_squares(residuals, start, **options)
    assert res.success and "GaussNewton" not in repr(res.hess_inv)
    assert_allclose(res.x[:3], by_scipy(decay, START).x, rtol=1e-6)


def test_a_loop_in_the_residuals_needs_no_keyword():
    def residuals(p):
        return jax.lax.while_loop(lambda now: now[0] < 3, lambda now: (now[0] + 1, now[1] * p), (0, 1.0))[1] - 8

    assert jh.least_squares(residuals, 1.0).x == pytest.approx(2)


@pytest.mark.parametrize(
    ("residuals", "options", "error", "words"),
    [
        (decay, {"loss": "linear"}, ValueError, "`loss` must be 'squared'"),
        (decay, {"loss_scale": 0}, ValueError, "`loss_scale` must be positive"),
        (decay, {"value_and_grad": True}, ValueError, "not for a sum of squares"),
        (decay, {"has_aux": True}, TypeError, r"must return \(residuals, aux\)"),
        (lambda p: None, {}, ValueError, "no residual"),
        (lambda p: "r", {}, TypeError, "must return arrays"),
        (3, {}, TypeError, "must be a function"),
    ],
)
def test_a_mistake_is_named(residuals, options, error, words):
    with pytest.raises(error, match=words):
        jh.least_squares(residuals, START, **options)
