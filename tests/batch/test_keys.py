"""Typed random keys among the data. Each objective has its minimum at the numbers that its key draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxhybrid as jh

pytestmark = pytest.mark.tiny_solver
COMPILED = None
KEY = jax.random.key(3)


def drawn(key):
    return jax.random.normal(key, (2,))


def noisy(x, key):
    return jnp.sum((x - drawn(key)) ** 2)


@pytest.mark.parametrize(("lanes", "jit"), [(1000, None), (3, False)])
def test_a_key_that_all_lanes_share(lanes, jit):
    starts = np.zeros((lanes, 2))
    for fun, args in ((noisy, (KEY,)), (lambda x: noisy(x, KEY), ())):
        assert_allclose(jh.multistart(fun, starts, args, jit=jit).runs.x, np.tile(drawn(KEY), (lanes, 1)), atol=1e-7)


@pytest.mark.parametrize("options", [{"jit": False}, {"jit": True}, {"schedule": "wide"}, {"max_time": 600}], ids=str)
def test_a_key_for_each_lane(options):
    keys = jax.random.split(KEY, 5)
    many = jh.multistart(noisy, np.zeros((1, 2)), (keys,), args_axes=0, gtol=1e-9, **options)
    assert_allclose(many.runs.x, jax.vmap(drawn)(keys), atol=1e-9)


@pytest.mark.parametrize("jit", [False, True])
def test_keys_in_covariance(jit):
    def scaled(x, key):
        return jnp.sum((x / drawn(key)) ** 2) / 2

    keys = jax.random.split(KEY, 3)
    runs = jh.multistart(scaled, np.ones((1, 2)), (keys,), args_axes=0, jit=False).runs
    errors = jh.covariance(scaled, runs, (keys,), args_axes=0, jit=jit).stderr
    assert_allclose(errors, abs(jax.vmap(drawn)(keys)), rtol=1e-9)
    one = jh.minimize(scaled, np.ones(2), (KEY,), jit=False)
    assert_allclose(jh.covariance(scaled, one, (KEY,), jit=jit).stderr, abs(drawn(KEY)), rtol=1e-9)


@pytest.mark.parametrize("jit", [False, True])
def test_keys_in_basin_hopping(jit):
    keys = jax.random.split(KEY, 3)
    fun = lambda x, own, shared: noisy(x - drawn(shared), own)  # noqa: E731
    many = jh.basinhopping(fun, np.zeros((1, 2)), (keys, KEY), args_axes=(0, None), hops=2, gtol=1e-9, jit=jit)
    assert_allclose(many.runs.x, jax.vmap(drawn)(keys) + drawn(KEY)[None], atol=1e-8)


@pytest.mark.parametrize("jit", [False, True])
def test_a_key_in_the_auxiliary_output(jit):
    keys = jax.random.split(KEY, 3)
    options = {"args_axes": 0, "has_aux": True, "gtol": 1e-9, "jit": jit}
    many = jh.multistart(lambda x, key: (noisy(x, key), key), np.zeros((1, 2)), (keys,), **options)
    assert_array_equal(jax.random.key_data(many.runs.aux), jax.random.key_data(keys))
