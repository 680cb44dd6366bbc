"""The starts that a `Box` draws, and what a batch says of the minima that it has not seen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import kstest, qmc

import jaxhybrid as jh

KEY = jax.random.key(0)
SAMPLINGS = ("uniform", "sobol", "latin")


def test_a_key_gives_the_uniform_starts_of_jax_random():
    drawn = jh.Box({"a": 0.0, "b": -np.ones(2)}, {"a": 3.0, "b": 1.0}, 5, KEY).draw()
    first, second = jax.random.split(KEY)
    assert_array_equal(drawn["a"], jax.random.uniform(first, (5,), float, 0, 3))
    assert_array_equal(drawn["b"], jax.random.uniform(second, (5, 2), float, -1, 1))


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("sampling", ["sobol", "latin"])
def test_every_slice_of_every_unknown_has_one_start(sampling, x64):
    def draw(key):
        leaves = jh.Box((0.0, np.zeros((2, 2))), (1.0, np.ones(2)), 64, key, sampling).draw()
        return jnp.column_stack([leaf.reshape(64, -1) for leaf in leaves])

    with jax.enable_x64(x64):
        points, other = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(KEY)), float)
    assert (np.sort(np.floor(64 * points), axis=0) == np.arange(64)[:, None]).all()
    assert not np.allclose(points, other) and abs(np.corrcoef(points.T) - np.eye(5)).max() < 0.4
    if sampling == "sobol":  # across leaves too, each square of a grid has one
        assert len({tuple(square) for square in np.floor(8 * points[:, :2])}) == 64
        assert qmc.discrepancy(points) < qmc.discrepancy(np.random.default_rng(0).random((64, 5))) / 3


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_log_draws_evenly_in_the_decades_of_the_marked_unknowns(sampling):
    lower, upper = {"rate": 1e-6, "rest": np.array([-1, 1e-2])}, {"rate": 1e2, "rest": np.array([1, 1e2])}
    drawn = jh.Box(lower, upper, 300, KEY, sampling, log={"rate": True, "rest": [False, True]}).draw()
    for shares in (
        np.log10(drawn["rate"]) / 8 + 0.75,
        drawn["rest"][:, 0] / 2 + 0.5,
        np.log10(drawn["rest"][:, 1]) / 4 + 0.5,
    ):
        assert shares.min() >= 0 and shares.max() <= 1 and kstest(shares, "uniform").pvalue > 0.01
    assert_array_equal(jh.Box(0.3, 0.3, 3, KEY, sampling, log=True).draw(), 0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling": "halton"}, "`sampling`"),
        ({"log": True}, "positive where `log`"),
        ({"log": 1.0}, "`log` must hold True or False"),
        ({"log": [True] * 3}, "`log` has the shape"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jh.Box(np.zeros(2), np.ones(2), 4, KEY, **options).draw()


def test_unseen_is_the_chance_of_a_new_minimum():
    """Each whole number is a minimum. The starts are normal, so some minima are far rarer than others."""

    def fun(x):
        return -jnp.sum(jnp.cos(2 * jnp.pi * x))

    def batch(starts):
        return jh.multistart(fun, starts, gtol=1e-6, max_step=0.1, jit=True)

    rng, estimates, chances = np.random.default_rng(0), [], []
    others = np.round(rng.normal(0, 12, 10**5))
    for _ in range(100):
        many = batch(rng.normal(0, 12, (50, 1)))
        estimates.append(many.unseen())
        chances.append(1 - np.isin(others, np.round(many.runs.x)).mean())
    assert 0.2 < np.mean(chances) < 0.5
    assert_allclose(np.mean(estimates), np.mean(chances), atol=0.025)
    assert many.unseen(by="value") == many.unseen(xtol=1e3) == 0
    assert np.isnan(batch(np.full((50, 1), np.nan)).unseen())


def test_a_batch_prints_how_many_runs_reached_its_best_value():
    many = jh.multistart(lambda x: (x**2 - 1) ** 2 + x / 10, np.array([-1.1, -0.9, 1.0, np.nan]), max_step=0.1)
    assert "2 of 4 runs reached the best value" in str(many) and many.unseen() == 0.25


@pytest.mark.parametrize("low", [1e-40, 1e-300])
def test_a_logarithmic_box_may_begin_below_the_range_of_the_dtype(low):
    with jax.enable_x64(False):
        drawn = np.asarray(jh.Box(low, 1.0, 100, jax.random.key(0), log=True).draw())
    assert 0 < drawn.min() < 1e-30 and 1e-8 < drawn.max() <= 1
