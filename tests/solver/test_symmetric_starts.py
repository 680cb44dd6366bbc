"""A start with a symmetry leads to a saddle, which the check must leave."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxhybrid as jh

T = np.linspace(0, 4, 40)


@pytest.fixture(autouse=True, params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def decays(p, t, y):
    return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y) ** 2)


def two_decays(seed):
    """The data, and SciPy's least f from the true values."""
    y = 3 * np.exp(-3 * T) + np.exp(-0.4 * T) + np.random.default_rng(seed).normal(0, 0.01, T.size)
    fit = scipy.optimize.least_squares(lambda p: p[::2] @ np.exp(-np.outer(p[1::2], T)) - y, [3, 3, 1, 0.4])
    return (T, y), 2 * fit.cost


@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"memory": 3}], ids=str)
def test_two_terms_that_begin_alike_are_told_apart(options, dtype):
    for data, least in map(two_decays, range(5)):
        res = jh.minimize(decays, np.ones(4, dtype), data, **options)
        assert res.success
        assert_allclose(res.fun, least, rtol=1e-3)


def test_they_are_told_apart_in_the_compiled_loop(dtype):
    data, least = two_decays(0)
    assert_allclose(jh.minimize(decays, np.ones(4, dtype), data, jit=True).fun, least, rtol=1e-3)


def peaks(p, t, y):
    heights, centres, widths = p.reshape(2, 3, 1).swapaxes(0, 1)
    return jnp.sum((jnp.sum(heights * jnp.exp(-(((t[None] - centres) / widths) ** 2)), axis=0) - y) ** 2)


def two_peaks(rng):
    y = sum(rng.uniform(1, 2) * np.exp(-(((T - centre) / rng.uniform(0.3, 0.7)) ** 2)) for centre in (1.3, 2.7))
    return peaks, [1, 2, 1] * 2, (T, y + rng.normal(0, 0.03, T.size))


def mixture(p, y):
    means, log_sds, logits = p.reshape(3, 2)
    z = (y[:, None] - means[None]) / jnp.exp(log_sds[None])
    return -jnp.sum(jax.nn.logsumexp((jax.nn.log_softmax(logits) - log_sds)[None] - z**2 / 2, axis=1))


def two_groups(rng):
    return mixture, [0] * 6, (np.concatenate([rng.normal(mean, rng.uniform(0.5, 1.2), 100) for mean in (0, 3)]),)


@pytest.mark.parametrize("draw", [two_peaks, two_groups])
def test_a_saddle_whose_way_down_is_far_from_its_steepest_curvature(draw, dtype):
    """The first probe across the symmetry finds only a rise. The exact Hessian judges.

    A run may end where the way down is so faint, and so curved, that no straight step along it gains a rounding of f.
    """
    lowest = []
    for fun, start, data in map(draw, map(np.random.default_rng, range(10))):
        res = jh.minimize(fun, np.array(start, dtype), data)
        assert res.success
        with jax.enable_x64(True):
            curvatures = np.linalg.eigvalsh(hessian_of(fun)(np.asarray(res.x, float), *data))
        lowest.append(curvatures[0] / curvatures[-1])
    assert min(lowest) > -10 * np.finfo(dtype).eps ** 0.5 and np.median(lowest) > -1e-6


@functools.cache
def hessian_of(fun):
    return jax.jit(jax.hessian(fun))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_product_of_two_zeros(sign):
    """Neither unknown has a slope or a curvature of its own."""
    res = jh.minimize(lambda p: (p[0] * p[1] - sign) ** 2, [0, 0])
    assert res.success
    assert_allclose(np.prod(res.x), sign, rtol=1e-3)


def rank_one_fits(rows, columns, dtype):
    """Of fits that begin at zero: whether each succeeded, and whether it reached the leading singular vectors."""
    for rng in map(np.random.default_rng, range(4)):
        table = np.outer(rng.normal(size=rows), rng.normal(size=columns)) + rng.normal(0, 0.1, (rows, columns))
        start = np.zeros(rows, dtype), np.zeros(columns, dtype)
        res = jh.minimize(lambda p, table: jnp.sum((jnp.outer(*p) - table) ** 2), start, table)
        least = np.sum(np.linalg.svd(table, compute_uv=False)[1:] ** 2)
        yield bool(res.success), bool(np.isclose(res.fun, least, rtol=1e-3))


def test_factors_that_begin_at_zero(dtype):
    assert set(rank_one_fits(8, 6, dtype)) == {(True, True)}


def test_many_factors_that_begin_at_zero_never_succeed_there(dtype):
    """The probes' way down is mixed with 698 level directions, and its fall may be lost in the rounding of f."""
    found = set(rank_one_fits(400, 300, dtype))
    assert (True, True) in found and (True, False) not in found


def test_a_symmetric_minimum_stays_a_success(dtype):
    res = jh.minimize(lambda x: jnp.sum(jnp.cosh(x[:4] - 2)) + jnp.sum(jnp.cosh(x[4:])), np.zeros(6, dtype))
    assert res.success and res.nfev < 40
    assert_allclose(res.x, [2, 2, 2, 2, 0, 0], atol=1e-4)
