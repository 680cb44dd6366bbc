"""Ordinary fits on which a stopping rule easily goes wrong. Each is varied over seeds, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from objectives import rosenbrock

import jaxhybrid as jh
from benchmarks.models import MODELS, problem

pytestmark = pytest.mark.parametrize("dtype", ["float32", "float64"])


@pytest.fixture(autouse=True)
def _in_that_precision(dtype):
    with jax.enable_x64(dtype == "float64"), jax.numpy_rank_promotion("allow"):
        yield


def fits(name, dtype, seeds=10, **options):
    """Each result, with its data."""
    for seed in range(seeds):
        fun, x0, args = problem(name, seed, dtype)
        yield jax.device_get(jh.minimize(fun, x0, args, **{**MODELS[name].options, **options})), args


def least(name, args):
    with jax.enable_x64(True):
        return MODELS[name].least(*(np.asarray(arg, float) for arg in args))


@pytest.mark.parametrize("name", ["microns", "random-effect", "bounded-effect", "entropy", "plain-entropy"])
def test_the_minimum_is_that_of_the_formula(name, dtype):
    """Unknowns far larger than their start, a maximum at zero, and minima very near a bound where something is NaN."""
    for res, args in fits(name, dtype):
        assert res.success and not res.asymptote and res.nfev < 500
        assert_allclose(res.fun, least(name, args), rtol=5e-4 if dtype == "float32" else 1e-7)


@pytest.mark.parametrize("name", ["entropy", "plain-entropy"])
def test_no_minimum_just_inside_a_singular_bound_is_skipped(name, dtype):
    """With high costs the first step lands on the bound, where f is 0, and the minima are a hair inside it."""
    drawn = [problem(name, seed, dtype) for seed in (14, 48, 51, 78, 148, 176)]
    fun, x0, _ = drawn[0]
    for args in [args for _, _, args in drawn] + [(np.linspace(low, 30, 10, dtype=dtype),) for low in (10, 20)]:
        res = jh.minimize(fun, x0, args, lower=0)
        assert res.success
        assert_allclose(res.fun, least(name, args), rtol=5e-4 if dtype == "float32" else 1e-7)


def test_the_probes_do_without_an_H_that_was_learned_far_from_the_minimum(dtype):
    """The curvature of x log x grows a thousandfold on the way. Led by that H throughout, all nine fail in float32.

    One run in 500 still cannot confirm its answer, where a probe is long enough to reach the bound.
    """
    successes = 0
    for seed in (12, 186, 319, 344, 360, 387, 452, 589, 599):
        fun, x0, args = problem("entropy", seed, dtype)
        res = jh.minimize(fun, x0, args, lower=0, jit=False)
        successes += bool(res.success)
        assert_allclose(res.fun, least("entropy", args), rtol=5e-4 if dtype == "float32" else 1e-6)
    assert successes >= 7


def test_rtol_holds_where_an_unknown_is_far_larger_than_its_start(dtype):
    for (rough, _), (full, _) in zip(fits("households", dtype), fits("households", dtype, rtol=None), strict=True):
        assert rough.success and full.success and rough.fun <= 1.01 * full.fun and "`rtol`" in rough.message


@pytest.mark.parametrize("start", [1e10, 7e5, 3e3, 1e-9])
def test_an_unknown_far_from_the_size_of_its_start(start, dtype):
    res = jh.minimize(lambda x: x + 1 / x, start, lower=1e-12, upper=1e10)
    assert res.success
    assert_allclose(res.x, 1, rtol=1e-3)


def test_a_start_on_a_maximum_or_a_saddle_is_left(dtype):
    assert_allclose(jh.minimize(jnp.cos, 0.0).fun, -1, rtol=1e-6)
    assert_allclose(jh.minimize(lambda x: 1 + (x[0] - 2) ** 2 + x[1] ** 4 - x[1] ** 2, [0, 0]).fun, 0.75, rtol=1e-6)


def test_a_direction_that_the_dtype_cannot_resolve_is_no_success(dtype):
    for res, args in fits("years", dtype, 20):
        assert res.status in (jh.Status.CONVERGED, jh.Status.NO_PROGRESS) and (res.success or dtype == "float32")
        assert not res.success or res.fun <= 1.002 * least("years", args)


@pytest.mark.parametrize("x0", [(-1.2, 1), (0, 0), (2, 2)])
def test_a_biased_gradient_is_no_success(x0, dtype):
    res = jh.minimize(lambda x: (rosenbrock(x), jax.grad(rosenbrock)(x) + 0.1), x0, value_and_grad=True)
    assert res.status == jh.Status.NO_PROGRESS and "gradient" in res.message


def test_an_unknown_whose_slope_is_cut_off_is_no_success(dtype):
    res = jh.minimize(lambda x: 1 + (x[0] - 1) ** 2 + (jax.lax.stop_gradient(x[1]) - 5) ** 2, [3, 2])
    assert res.status == jh.Status.NO_PROGRESS and "does not match f" in res.message


def test_a_weakly_determined_variance_is_no_asymptote(dtype):
    """The estimates are Durbin and Koopman's, for the Nile."""
    for res, args in fits("raw-level", dtype, 5):
        assert res.success and not res.asymptote
        assert_allclose(res.x, [15099, 1469], rtol=0.02)
        assert_allclose(jh.covariance(MODELS["raw-level"].fun, res, args).stderr, [3146, 1280], rtol=0.03)


@pytest.mark.parametrize(("name", "scale"), [("binomial", 100), ("empty-bins", 1)])
def test_a_slope_that_is_nan_on_a_bound_holds_its_unknown(name, scale, dtype):
    for res, (counts,) in fits(name, dtype):
        assert res.success and res.nfev < 200
        assert_allclose(res.x, counts / scale, rtol=2e-3)
        assert_array_equal(res.x[counts == 0], 0)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-2}], ids=str)
def test_a_slope_that_is_nan_in_a_fixed_unknown_harms_no_other(options, dtype):
    def with_square(p, t, y):
        return jnp.sum((p[0] * (t - p[1]) ** 2 + p[2] - y) ** 2)

    for (res, args), jit in zip(fits("fixed-power", dtype, 2, **options), (False, not options), strict=True):
        plain = jh.minimize(with_square, [1, 0, 0], args)
        assert res.success
        assert_allclose(np.delete(res.x, 2), plain.x, rtol=2e-3)
        stderr = np.asarray(jh.covariance(MODELS["fixed-power"].fun, res, args, jit=jit).stderr)
        assert_allclose(stderr, np.insert(jh.covariance(with_square, plain, args).stderr, 2, np.nan), rtol=3e-3)


def test_a_flat_direction_is_a_success_without_its_errors(dtype):
    for res, args in fits("dummies", dtype, 60):
        assert res.success and not res.asymptote
        assert_array_equal(np.isinf(jh.covariance(MODELS["dummies"].fun, res, args).stderr), [1, 0, 1, 1, 1])


def test_a_creeping_fit_says_so(dtype):
    """A network of 193 weights that solves u″ = −π² sin πt. It computes in float32 either way."""
    t = np.linspace(0, 1, 64, dtype="float32")[:, None]

    def derivative(u):
        return lambda t: jax.jvp(u, (t,), (jnp.ones_like(t),))[1]

    def loss(p):
        def u(t):
            hidden = jnp.tanh(jnp.tanh(t * p[:12] + p[12:24]) @ p[24:168].reshape(12, 12) + p[168:180])
            return hidden @ p[180:192] + p[192]

        residual = derivative(derivative(u))(t) + np.float32(np.pi**2) * jnp.sin(np.float32(np.pi) * t[:, 0])
        return jnp.mean(residual**2) + u(t)[0] ** 2 + u(t)[-1] ** 2

    x0 = np.random.default_rng(1).normal(0, 0.5, 193).astype("float32")
    res = jh.minimize(loss, x0, jit=False)
    assert res.fun < 1e-6 * loss(x0) and "crept" in res.message and "`rtol` or `max_time`" in res.message


@pytest.mark.parametrize(("centre", "power"), [(1, 4), (0, 6)])
def test_a_singular_zero_that_is_finer_than_the_probes_succeeds_long_before_it_underflows(centre, power, dtype):
    for rng in map(np.random.default_rng, range(5)):
        res = jh.minimize(lambda x: jnp.sum((x - centre) ** power), rng.uniform(-1.5, 0.5, 10).astype(dtype))
        assert res.success and res.nfev < {"float32": 400, "float64": 800}[dtype]
        assert_allclose(res.x, centre, atol=1e-3)


def test_a_slow_descent_to_a_singular_zero_succeeds_and_says_that_it_crept(dtype):
    """Where the last Newton step happens to be short, the message is that of an exact fit."""
    starts = np.linspace(-1.3, -1, 5)[:, None] + np.linspace(0, 0.1, 24)[None]
    runs = [jh.minimize(lambda x: rosenbrock(x[:20]) + jnp.sum(x[20:] ** 8), x0.astype(dtype)) for x0 in starts]
    assert all(res.success and res.remaining <= res.fun < 1e-6 and res.nfev < 1500 for res in runs)
    assert sum("crept" in res.message for res in runs) >= 2


def test_a_small_residual_in_tiny_units_is_not_taken_for_zero(dtype):
    """The least f is 3e-15 of the first, and the columns are too alike for float32."""
    t = np.linspace(0, 3, 25)
    design, y = t[:, None] ** np.arange(0, 16, 2), 1e2 * np.cos(t) + np.sin(40 * t) / 10
    least = np.sum((design @ np.linalg.lstsq(design, y)[0] - y) ** 2)
    res = jh.minimize(lambda w: 1e-14 * jnp.sum((design.astype(dtype) @ w - y.astype(dtype)) ** 2), np.ones(8, dtype))
    assert not res.success or res.fun < 1.01e-14 * least


def test_a_result_tells_what_remains_and_how_noisy_f_is(dtype):
    def fun(x, noise):
        return 5 + rosenbrock(x) + jax.lax.stop_gradient(noise * jnp.sin(1e9 * x[0]))

    rough, noisy = jh.minimize(fun, [-1.2, 1], 0.0, rtol=1e-2), jh.minimize(fun, [-1.2, 1], 1e-3)
    assert rough.success and noisy.success
    assert rough.fun - 5 <= 10 * (rough.remaining + rough.noise) and rough.remaining <= 0.05
    assert 1e-4 < noisy.noise < 3e-3 and rough.noise < 100 * np.finfo(dtype).eps
    assert all(
        f"{amount:.1e}" in text for amount in (noisy.remaining, noisy.noise) for text in (noisy.message, str(noisy))
    )
    for res in (jh.minimize(fun, [-1.2, 1], 0.0, gtol=1e-2), jh.minimize(fun, [-1.2, 1], 0.0, maxiter=3)):
        assert np.isnan([res.remaining, res.noise]).all() and "nan" not in str(res) + res.message


def test_the_message_names_the_test_that_ended_the_run(dtype):
    root = scipy.optimize.brentq(lambda x: np.exp(x) + 2 * x, -1, 0)
    endings = {
        "within `gtol`": jh.minimize(rosenbrock, [0, 0], gtol=1e-2),
        "held by a bound": jh.minimize(jnp.sum, [1, 1], lower=0),
        "Newton's step": jh.minimize(lambda x: jnp.exp(x) + x**2, root + 1),
        "f is zero": jh.minimize(lambda x: (x * x - 2) ** 2, 1.0),
        "has not vanished": jh.minimize(lambda x: jnp.abs(x - 0.3) + 1, 1.1),
    }
    for words, res in endings.items():
        assert words in res.message


def two_decays(p, t):
    return p[0] + p[1] * jnp.exp(-p[3] * t) + p[2] * jnp.exp(-p[4] * t)


def cubic(p, t):
    return p[0] + p[1] * t + p[2] * t**2 + p[3] * t**3


def close_fits(model, t, truth, start, scatter, units, dtype, fits=40, jit=False):
    """How many of the fits came as low as the truth does, and how many of those succeeded."""
    reached = succeeded = 0

    def squares(p, y):
        return units * jnp.sum((model(p, t.astype(dtype)) - y) ** 2)

    for rng in map(np.random.default_rng, range(fits)):
        y = np.asarray(model(np.array(truth), t) + scatter * rng.normal(size=t.size), dtype)
        res = jh.minimize(squares, (start * rng.uniform(0.9, 1.1, len(start))).astype(dtype), (y,), jit=jit)
        at_minimum = res.fun <= squares(np.array(truth, dtype), y) + 1e-10 * units
        reached, succeeded = reached + bool(at_minimum), succeeded + bool(at_minimum & res.success)
    return reached, succeeded


TIMES, DECAYS = np.arange(0.0, 300, 10), [0.4, 2, -1.5, 1 / 80, 1 / 45]


def test_a_fit_whose_residuals_are_a_hundred_roundings_of_the_data_succeeds(dtype):
    t = np.linspace(0, 1, 30)
    reached, succeeded = close_fits(cubic, t, [1, -2, 3, 0.5], np.ones(4), 1e-5, 1 / 30, dtype, fits=100)
    assert reached == 100 and succeeded >= (88 if dtype == "float32" else 100)


def test_an_ill_conditioned_fit_to_exact_data_succeeds(dtype):
    reached, succeeded = close_fits(two_decays, TIMES, DECAYS, np.array([0.5, 1.5, -1, 0.01, 0.02]), 0, 1 / 30, dtype)
    assert reached == succeeded == 40


def test_a_far_start_in_small_units_does_not_inflate_the_sizes(dtype):
    """Sizes that were taken from the fall of f would be 30 times too large, and so would the probes."""
    start = np.array([50, 150, -100, 1, 2])
    reached, succeeded = close_fits(two_decays, TIMES, DECAYS, start, 1e-3, 1e-4, dtype, fits=24, jit=True)
    assert reached >= 12 and succeeded >= (0.4 if dtype == "float32" else 1) * reached
