"""Tests that two processes run together, with two devices each. test_devices.py launches them."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType
from numpy.testing import assert_allclose
from objectives import distance, double_well

import jaxhybrid as jh

KINDS = [AxisType.Auto, AxisType.Explicit]
RNG = np.random.default_rng(0)
DESIGN, NOISE, STARTS = RNG.normal(size=(64, 2)), RNG.normal(size=64), RNG.uniform(-2, 2, (400, 2))
RESPONSE = DESIGN @ [1.0, -2] + NOISE
FITTED, ERRORS = np.linalg.lstsq(DESIGN, RESPONSE)[0], np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))


def spread(array, kind, axis="i", shape=(4,)):
    mesh = jax.make_mesh(shape, ("i", "j")[: len(shape)], (kind,) * len(shape))
    return jax.make_array_from_callback(array.shape, jax.NamedSharding(mesh, jax.P(axis)), lambda part: array[part])


def whole(array):
    return process_allgather(array, tiled=True)


def misfit(w, design, response):
    return jnp.sum((jnp.sum(design * w[None, :], axis=1) - response) ** 2) / 2


@pytest.mark.parametrize("kind", KINDS)
def test_plain_starts_on_shared_data(kind):
    data = spread(DESIGN, kind), spread(RESPONSE, kind)
    many = jh.multistart(misfit, STARTS, data, gtol=1e-8)
    assert_allclose(whole(many.runs.x), np.broadcast_to(FITTED, (400, 2)), rtol=1e-7)
    assert "400, of which 400 succeeded" in str(many)
    assert [basin.runs for basin in many.minima()] == [400]
    assert_allclose(jh.covariance(misfit, many.best, data).stderr, ERRORS)


@pytest.mark.parametrize("kind", KINDS)
def test_sharded_starts_with_bounds(kind):
    many = jh.multistart(double_well, spread(STARTS, kind), lower=jnp.array([-0.9, -3]), gtol=1e-8)
    assert not many.runs.x.is_fully_addressable
    assert many.best.x[0] == -0.9
    if jax.process_index() == 0:  # printing is no exchange
        assert "400, of which 400 succeeded" in str(many) and "1 active" in str(many)
    minima = many.minima()
    assert len(minima) == 4 and sum(basin.runs for basin in minima) == 400
    assert minima[0].fun == many.best.fun


@pytest.mark.parametrize("kind", KINDS)
def test_the_lanes_follow_their_own_data(kind):
    targets = spread(STARTS[:8], kind)
    runs = jh.multistart(distance, np.zeros((1, 2)), targets, args_axes=0, gtol=1e-8).runs
    assert runs.x.sharding.shard_shape((8, 2)) == (2, 2)
    assert_allclose(whole(runs.x), STARTS[:8])
    assert_allclose(whole(jh.covariance(distance, runs, targets, args_axes=0).stderr), 0.5**0.5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("axes", ["ij", "ji"])
def test_lanes_along_one_axis_and_data_along_the_other(kind, axes):
    data = tuple(spread(array, kind, axes[1], (2, 2)) for array in (DESIGN, RESPONSE))
    many = jh.multistart(misfit, spread(STARTS[:10], kind, axes[0], (2, 2)), data, gtol=1e-8)
    assert many.runs.x.sharding.shard_shape((10, 2)) == (5, 2)
    assert_allclose(whole(many.runs.x), np.broadcast_to(FITTED, (10, 2)), rtol=1e-7)
    assert_allclose(many.best.x, FITTED, rtol=1e-7)
    if axes == "ij":
        assert_allclose(whole(jh.covariance(misfit, many.runs, data).stderr), np.broadcast_to(ERRORS, (10, 2)))


def test_lanes_and_data_along_the_same_axis():
    starts, *data = (spread(array, AxisType.Explicit) for array in (STARTS[:8], DESIGN, RESPONSE))
    assert_allclose(jh.multistart(misfit, starts, tuple(data), gtol=1e-8).best.x, FITTED, rtol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_bounds_that_are_sharded_like_x(kind):
    target, lower = np.linspace(-3, 3, 16), np.linspace(-1, 1, 16)
    x0, *data = (spread(array, kind) for array in (np.zeros(16), target, lower))
    seen = []
    res = jh.minimize(distance, x0, data[0], lower=data[1], memory=3, gtol=1e-8, callback=lambda it: seen.append(it.x))
    assert_allclose(whole(res.x), np.maximum(target, lower))
    assert_allclose(whole(seen[-1]), whole(res.x))
    assert "success: True" in str(res)


if __name__ == "__main__":
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
    failed = pytest.main(["-q", "--tb=short", "-p", "no:cacheprovider", __file__, *sys.argv[3:]])
    jax.distributed.shutdown()
    sys.exit(failed)
