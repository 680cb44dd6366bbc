"""What a run does at a point that only looks like the end."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxhybrid as jh
from benchmarks.models import MODELS, problem
from jaxhybrid._solver.descent.check import doubt


def test_an_unknown_on_a_plateau_is_searched_before_success():
    """At the start the second unknown's slope is 1e-34, and f cannot see it."""
    res = jh.minimize(lambda x: (x[0] - 1) ** 2 + (jnp.exp(-x[1]) - 0.5) ** 2, [5.0, 78.0])
    assert res.success
    assert_allclose(res.x, [1, np.log(2)])


def test_a_plateau_whose_slope_has_underflowed_is_searched_and_an_unused_unknown_stays():
    def fun(x, weight):
        return (x[0] - 1) ** 2 + (x[0] ** 2 - 2) ** 2 + weight * (jnp.exp(-x[1]) - 0.5) ** 2

    with jax.enable_x64(False):
        used, unused = (jh.minimize(fun, [5.0, 120.0], (weight,)) for weight in (1.0, 0.0))
    assert used.success and unused.success
    assert_allclose(used.x, [(1 + np.sqrt(3)) / 2, np.log(2)], rtol=1e-5)
    assert unused.x[1] == 120


def test_a_faint_slope_that_leads_nowhere_does_not_hide_a_level_plateau():
    def fun(x):
        return (x[0] - 1) ** 2 + (x[0] ** 2 - 2) ** 2 + (jnp.exp(-x[1]) - 0.5) ** 2 + jnp.exp(-x[2])

    with jax.enable_x64(False):
        res = jh.minimize(fun, [5.0, 89.0, 86.0])
    assert res.success
    assert_allclose(res.x[1], np.log(2), rtol=1e-4)


def test_a_plateau_is_noticed_where_other_unknowns_move_its_slope():
    res = jh.minimize(lambda x: (x[0] + jnp.exp(-x[1]) - 1 - 1e-7) ** 2 + (x[0] - 1) ** 2, [5.0, 60.0])
    assert res.success
    assert_allclose(res.x, [1, -np.log(1e-7)], rtol=1e-6)


def test_a_valley_that_an_offset_hides_from_f_is_no_minimum():
    """In float32 f moves in steps of 0.06, and the floor of the valley falls by less than that per unit."""
    for x0 in [[5.0, 1.0], *([5, 1] * np.random.default_rng(0).normal(1, 0.1, (50, 2)))]:
        with jax.enable_x64(False):
            res = jh.minimize(lambda x: 1e6 + 1e4 * (x[0] - x[1] ** 2) ** 2 + 1e-3 * (x[1] - 30) ** 2, x0)
            assert bool(res.success) == bool(abs(res.x[1] - 30) < 0.1)


def test_a_long_step_down_a_hidden_valley_is_not_believed_for_gaining_less_than_a_rounding():
    """Behind 1e7 f moves in steps of 1, and Newton's step gains a fortieth of that. The floor falls by 8."""
    for x0 in [5, 1] * np.random.default_rng(1).normal(1, 0.3, (40, 2)):
        with jax.enable_x64(False):
            res = jh.minimize(lambda x: 1e7 + 1e4 * (x[0] - x[1] ** 2) ** 2 + 1e-2 * (x[1] - 30) ** 2, x0, jit=False)
            assert not res.success or abs(res.x[1] - 30) < 1


def test_a_plateau_that_a_constant_makes_level_is_no_success():
    """Both decays begin far too fast. Their plateau leads down by 1, along a curve, and f moves in steps of 0.06."""
    t = np.arange(0, 330, 10, dtype="float32")
    y = 0.4 + 2 * np.exp(-t / 80) - 1.5 * np.exp(-t / 45)

    def squares(p, constant):
        return constant + jnp.sum((p[0] + p[1] * jnp.exp(-p[3] * t) + p[2] * jnp.exp(-p[4] * t) - y) ** 2)

    for x0 in [50, 150, -100, 1, 2] * np.random.default_rng(0).normal(1, 0.05, (20, 5)):
        with jax.enable_x64(False):
            res = jh.minimize(squares, x0, (1e6,))
            assert squares(res.x, 0) > 0.5
        assert res.status == jh.Status.NO_PROGRESS and "float64" in res.message


def test_a_large_likelihood_is_no_constant_even_from_a_start_near_its_minimum():
    """Each row stands for 500. The effects are weak, and the last column marks a group without events."""
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(2000), rng.normal(size=(2000, 4)), np.arange(2000) < 10]).astype("float32")

    def loss(w, signs):
        return 500 * jnp.sum(jax.nn.softplus(signs * (design @ w)))

    for truth in rng.normal(0, 0.2, (10, 6)) * [1, 1, 1, 1, 1, 0]:
        events = (rng.logistic(size=2000) < design @ truth) & (design[:, -1] == 0)
        with jax.enable_x64(False):
            res = jh.minimize(loss, truth, (1 - 2.0 * events,))
        assert res.success and res.fun > 5e5


def test_the_foot_of_an_exponential_wall_is_no_asymptote():
    """From the start f falls by nine orders of magnitude, as it would on the way to zero. Then it rises again."""

    def cliff(x):
        return 1e-8 * ((0.01 * x[0] - 0.03) ** 2 - x[0] + x[1] + jnp.exp(20 * (x[0] - x[1])))

    with jax.enable_x64(False):
        res = jh.minimize(cliff, [0.0, -1.0])
    assert res.success and not res.asymptote
    assert_allclose(res.fun, 1e-8 * (1 + np.log(20)) / 20, rtol=1e-3)


def test_a_valley_is_followed_to_its_end_whatever_constant_f_has():
    """In float32, with the constant, f moves in steps of 0.06 and the floor of the valley falls by 16."""
    with jax.enable_x64(False):
        res = jh.minimize(lambda x: 1e6 + 10 * (x[0] - x[1] ** 2) ** 2 + (x[1] - 5) ** 2, [5.0, 1.0])
    assert res.success and not res.asymptote
    assert_allclose(res.x, [25, 5], rtol=1e-2)


def test_an_asymptote_is_followed_until_f_has_its_digits():
    res = jh.minimize(lambda x: 1 + 1 / jnp.sqrt(1 + x[0] ** 2) + (x[1] - x[0]) ** 2, [5.0, 3.0])
    assert res.success and res.asymptote and res.fun < 1 + 1e-9


def test_a_small_unknown_gets_its_digits_in_float32():
    def brown(x):
        return (x[0] - 1e6) ** 2 + (x[1] - 2e-6) ** 2 + (x[0] * x[1] - 2) ** 2

    with jax.enable_x64(False):
        res = jh.minimize(brown, [1.0, 1.0])
    assert res.success
    assert_allclose(res.x, [1e6, 2e-6], rtol=1e-5)


def test_only_a_gtol_within_reach_of_the_rounding_floor_gets_further_tries():
    """No float squares to 2, so ‖g‖ never falls below 1e-15."""

    def fun(x):
        residual = x * x - 2
        return residual**2, 4 * x * residual

    near, far = (jh.minimize(fun, 1.0, value_and_grad=True, gtol=gtol) for gtol in (1e-15, 1e-25))
    assert near.status == far.status == jh.Status.PRECISION
    assert_allclose([near.x, far.x], np.sqrt(2), rtol=1e-14)
    assert far.nfev < 30 < near.nfev < 1000


def benchmark_fits(name, seeds, dtype):
    with jax.enable_x64(dtype == "float64"), jax.numpy_rank_promotion("allow"):
        return [jh.minimize(*problem(name, seed, dtype), **MODELS[name].options) for seed in seeds]


def test_a_run_whose_f_is_at_rest_is_checked_before_its_steps_vanish(monkeypatch):
    """Without that, these take 1,300 evaluations, second opinions apart."""
    monkeypatch.setattr(doubt, "with_doubt", lambda eps, state, scales, soft: state)
    assert sum(res.nfev for res in benchmark_fits("classifier", range(4), "float32")) < 900


def test_a_loss_that_has_reached_zero_is_not_followed_until_it_underflows():
    """These samples are separated. To the underflow they take 1,000 evaluations."""
    found = benchmark_fits("small-logistic", [26, 28, 38, 48, 54, 65], "float32")
    assert all(res.success and res.asymptote for res in found) and sum(res.nfev for res in found) < 700


def test_a_run_does_not_creep_along_a_wall():
    """Only a step that leaves the first unknown unchanged is finite, and each of those gains 1e-11."""

    def fun(x, wall):
        return jnp.where(x[0] <= wall, wall - x[0] + jnp.sum((x[1:] - 1) ** 2), jnp.nan)

    for wall in (1e3, 1e4, 1e5):
        for gtol in (None, 1e-5):
            res = jh.minimize(fun, [wall - 0.1, 0, 0], (np.float64(wall),), gtol=gtol, maxfev=1000)
            assert not res.success and res.nfev < 300


def test_a_finite_minimum_after_a_level_stretch_is_no_asymptote():
    (res,) = benchmark_fits("michaelis-menten", [1000], "float32")
    assert res.success and not res.asymptote


def test_a_fit_in_tiny_units_that_leaves_a_plateau_is_no_asymptote():
    """From so far a start, every f on the plateau is near zero beside the first."""
    t = np.arange(0.0, 300, 10)
    y = 0.4 + 2 * np.exp(-t / 80) - 1.5 * np.exp(-t / 45) + 1e-3 * np.random.default_rng(0).normal(size=t.size)

    def squares(p):
        return 1e-8 * jnp.sum((p[0] + p[1] * jnp.exp(-p[3] * t) + p[2] * jnp.exp(-p[4] * t) - y) ** 2)

    starts = np.array([50, 150, -100, 1, 2]) * np.random.default_rng(1).uniform(0.9, 1.1, (10, 5))
    with jax.enable_x64(False):
        found = [jh.minimize(squares, x0, jit=False) for x0 in starts]
    off_the_plateau = [res for res in found if max(res.x[3:]) < 0.1]
    assert len(off_the_plateau) >= 3 and not any(res.asymptote for res in off_the_plateau)


def test_a_minimum_ten_ulps_below_the_limit_at_infinity_is_no_asymptote():
    with jax.enable_x64(False):
        fun, _, args = problem("local-level", 50, "float32")
        for shares in np.random.default_rng(0).uniform(0.1, 1, (30, 2)):
            res = jh.minimize(fun, np.float32(np.log(args[0].var() * shares)), args)
            assert res.success and not res.asymptote


def test_a_search_that_never_settles_for_less_leaves_a_maximum_at_once():
    method = jh.Method(jh.directions.QuasiNewton(), search=jh.linesearch.Armijo())
    res = jh.minimize(jnp.cos, np.float32(0), method=method)
    assert_allclose(res.fun, -1, rtol=1e-6)
    assert res.nfev < 40


def test_an_asymptote_may_hold_more_than_a_minimum_would_before_f_dissolves():
    found = benchmark_fits("negative-binomial", [0, 6, 9, 15, 18], "float64")
    assert all(res.success and res.asymptote for res in found)


def test_an_exact_fit_succeeds_again_from_its_own_solution():
    """f has no fall to measure its zero against, but Newton's step is lost in the rounding of x."""
    for seed in range(6):
        fun, x0, args = problem("two-decays", seed, "float32")
        with jax.enable_x64(False):
            assert jh.minimize(fun, jh.minimize(fun, x0, args).x, args).success
