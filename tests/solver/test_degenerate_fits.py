"""Fits that meet a singular Hessian, where no local model can tell whether x is a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh
from benchmarks import spots
from benchmarks.models import MODELS, degenerate, problem


@pytest.fixture(autouse=True, params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"), jax.numpy_rank_promotion("allow"):
        yield request.param


def fits(name, dtype, seeds=20, **options):
    """Each result, with its data."""
    for seed in range(seeds):
        fun, x0, args = problem(name, seed, dtype)
        yield jax.device_get(jh.minimize(fun, x0, args, **MODELS[name].options, **options)), args


@pytest.mark.parametrize("options", [{}, {"memory": 5}, {"lower": -20.0, "upper": 20.0}], ids=str)
def test_a_saddle_of_fourth_order(options, dtype):
    for res, _ in fits("twin-mixture", dtype, 10 if options else 20, **options):
        assert res.success
        assert_allclose(np.sort(res.x[2:4]), [0, 6], atol=0.2)


def test_an_inflection_in_a_curved_valley(dtype):
    for res, (y,) in fits("skew-normal", dtype):
        shape, location, scale = scipy.stats.skewnorm.fit(y, 4 * np.sign(y.mean()), loc=0, scale=1)
        assert res.success
        assert_allclose(res.fun, -scipy.stats.skewnorm.logpdf(y, shape, location, scale).sum(), rtol=1e-4)


def test_a_plateau_behind_a_constant(dtype):
    for res, (t, y) in fits("hidden-plateau", dtype):
        fit = scipy.optimize.least_squares(lambda p: p[::2] @ np.exp(-np.outer(p[1::2], t)) - y, [100, 1, 100, 3])  # noqa: B023
        assert res.success
        assert_allclose(res.fun - 1e6, fit.cost, atol=0.5)


@pytest.mark.slow
def test_a_valley_across_many_unknowns(dtype):
    """A whole model of NumPyro."""
    columns, firm, invest = problem("hierarchy", 0, dtype)[2]

    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 100))
        tau = numpyro.sample("tau", dist.LogNormal(4, 1))
        a = numpyro.sample("a", dist.Normal(mu, tau).expand([11]))
        slopes = numpyro.sample("slopes", dist.Normal(0, 1).expand([2]))
        sigma = numpyro.sample("sigma", dist.HalfNormal(100))
        numpyro.sample("invest", dist.Normal(a[firm] + columns @ slopes, sigma), obs=invest)

    found = numpyro.infer.util.initialize_model(jax.random.PRNGKey(2), model)
    assert jh.minimize(found.potential_fn, found.param_info.z).fun < 1304.1


def test_a_start_where_f_responds_to_nothing_is_no_success(dtype):
    for res, _ in fits("distant-peak", dtype, 3):
        assert res.status == jh.Status.NO_PROGRESS and "f is flat here" in res.message
        assert_array_equal(res.x, 1)


def test_unless_the_fit_is_exact(dtype):
    assert jh.minimize(lambda x: jnp.sum(jnp.maximum(x - 5, 0) ** 2), np.ones(2, dtype)).success


@pytest.mark.parametrize("power", [2, 4])
def test_a_maximum_where_f_and_its_gradient_are_zero(power, dtype):
    least = {2: -1 / 4, 4: -4 / 27}[power]
    alone = jh.minimize(lambda x: x ** (power + 2) - x**power, np.zeros((), dtype))
    beside = jh.minimize(lambda x: (x[0] - 1) ** 2 + x[1] ** (power + 2) - x[1] ** power, np.zeros(2, dtype))
    assert alone.success and beside.success
    assert_allclose([alone.fun, beside.fun], least, rtol=1e-5)


def test_shares_by_softmax(dtype):
    counts = [np.array([46, 47, 57], dtype)] + [problem("shares", seed, dtype)[2][0] for seed in range(100)]
    for n in counts:
        res = jh.minimize(degenerate.shares, np.zeros(3, dtype), (n,))
        assert res.success and not res.asymptote
        assert_allclose(jax.nn.softmax(res.x), n / 150, rtol=1e-3)


def test_the_dummy_trap(dtype):
    for res, args in fits("dummy-trap", dtype):
        assert res.success and not res.asymptote
        stderr = jh.covariance(MODELS["dummy-trap"].fun, res, args).stderr
        assert_array_equal(np.isinf(stderr), [1, 1, 1, 1, 0, 0])


def test_an_ill_conditioned_energy(dtype):
    res = jh.minimize(degenerate.energy, np.zeros(999, dtype), (np.ones(999, dtype),))
    grid = np.arange(1, 1000) / 1000
    assert res.success
    assert_allclose(res.x, grid * (1 - grid) / 2, atol=1e-4)


@pytest.mark.parametrize("options", [{}, {"gtol": 0.0, "maxfev": 400}], ids=str)
def test_a_drift_without_a_fall_is_not_unbounded(options, dtype):
    for seed in range(10):
        fun, _, args = problem("distant-peak", seed, dtype)
        assert jh.minimize(fun, np.array([1, 300, 10], dtype), args, **options).status != jh.Status.UNBOUNDED
    assert all(res.status != jh.Status.UNBOUNDED for res, _ in fits("shares", dtype, **options))


@pytest.mark.parametrize(("seed", "lane"), [(1, 30877), (2, 123), (2, 26200), (2, 38212)])
def test_a_sum_of_squares_that_falls_ever_more_slowly_is_not_unbounded(seed, lane, dtype):
    """The spot leaves the image as its height runs to −inf, and f nears its floor as 1 / log of that height does."""
    drawn = spots.draw(50_000, spots.DIM, seed)
    res = jh.minimize(spots.squares, drawn.starts[lane].astype(dtype), drawn.counts[lane], maxfev=5000, jit=True)
    assert res.status != jh.Status.UNBOUNDED


def test_nor_is_a_closed_form_of_that_kind_but_a_logarithm_above_zero_is(dtype):
    start = np.full((), 3, dtype)
    assert jh.minimize(lambda x: 1 + 100 / jnp.log(x), start).status != jh.Status.UNBOUNDED
    assert jh.minimize(lambda x: 1000 - jnp.log(x), start).status == jh.Status.UNBOUNDED


def test_a_slow_asymptote_in_a_narrow_valley_is_no_false_success(dtype):
    """A circle through points on a line: f nears its floor as 1/radius does, and its terms cancel as that grows."""

    def misfit(p, points):
        return jnp.sum((jnp.linalg.norm(points - p[:2], axis=1) - p[2]) ** 2)

    for seed in range(20):
        rng = np.random.default_rng(seed)
        along, across = np.linspace(-10, 10, 6), rng.normal(size=6)
        across -= np.polyval(np.polyfit(along, across, 2), along) + 0.002 * along**2  # they bend away from the start
        points = np.column_stack([along + across, across - along])
        least = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)[-1] ** 2
        res = jh.minimize(misfit, np.array([98, 36, 270], dtype), points.astype(dtype))
        assert res.fun < 1.001 * least if res.success else res.status == jh.Status.NO_PROGRESS
        assert dtype == "float32" or res.fun < 1.001 * least


def test_weights_that_are_divided_by_their_sum_are_on_no_asymptote(dtype):
    """A trial at the corner gives 0 / 0, which moves the bounds inwards. That must not hold a second opinion there."""
    for res, _ in fits("portfolio", dtype, seeds=40):
        assert res.success and not res.asymptote


def test_a_negative_binomial_on_underdispersed_counts_is_on_an_asymptote(dtype):
    """In float32 its terms cancel before f has settled, so some runs fail, and a third to a half of the rest miss it.

    Far out, the computed f may be anything, also less than zero. A second opinion must not follow that.
    """
    runs = [res for res, _ in fits("underdispersed", dtype, 31)]
    flags = [res.asymptote for res in runs if res.success]
    assert len(flags) >= 20 and np.mean(flags) >= (0.35 if dtype == "float32" else 0.9)
    assert all(res.fun > 100 for res in runs if res.success) and sum(res.fun < 100 for res in runs) <= 5
