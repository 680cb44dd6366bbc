"""Tests that need several devices. test_devices.py runs them in a process that has four."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose, assert_array_equal
from objectives import distance, double_well

import jaxhybrid as jh

KINDS = [AxisType.Auto, AxisType.Explicit]
GTOL = 1e-9
TARGETS = np.random.default_rng(0).uniform(-3, 3, (12, 2))


def mesh_of(kind):
    return jax.make_mesh((4,), ("i",), (kind,))


def split(array, kind):
    return jax.device_put(array, jax.NamedSharding(mesh_of(kind), jax.P("i")))


def collectives(text):
    """The kind and the largest number of entries of each exchange between devices in a compiled program."""
    for types, kind in re.findall(r" = (.*?) (all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\(", text):
        yield kind, max(np.prod([int(d) for d in dims.split(",") if d]) for dims in re.findall(r"\[([\d,]*)\]", types))


def shifted(x, target):
    return distance(x, target) + target[0]


def check(many, targets):
    assert_allclose(many.runs.x, targets, atol=1e-8)
    assert_allclose(many.best.x, targets[np.argmin(targets[:, 0])], atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_sharded_starts_stay_sharded_and_the_best_is_global(kind):
    many = jh.multistart(shifted, split(np.zeros((12, 2)), kind), split(TARGETS, kind), args_axes=0)
    check(many, TARGETS)
    assert many.runs.x.sharding.shard_shape((12, 2)) == (3, 2) and many.best.x.is_fully_replicated


def test_basin_hopping_makes_the_same_hops_on_a_mesh():
    def search(starts):
        options = {"step": lambda key, x: x + jax.random.normal(key, x.shape), "hops": 3, "gtol": GTOL}
        # The widths differ, since rounding would decide between two mirrored minima.
        return jh.basinhopping(lambda x: jnp.sum(x**2 / np.array([10, 13]) - jnp.cos(5 * x)), starts, **options)

    spread, alone = search(split(np.full((8, 2), 4.0), AxisType.Explicit)), search(np.full((8, 2), 4.0))
    assert spread.runs.x.sharding.shard_shape((8, 2)) == (2, 2)
    assert len(np.unique(np.round(alone.runs.x, 5), axis=0)) > 4, "each lane makes its own hops"
    assert_allclose(spread.runs.x, alone.runs.x, atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_mesh_of_two_axes_and_a_batch_that_it_does_not_divide(kind):
    mesh = jax.make_mesh((2, 2), ("i", "j"), (kind, kind))
    many = jh.multistart(shifted, np.zeros((5, 2)), TARGETS[:5], args_axes=0, mesh=mesh, schedule="pool")
    check(many, TARGETS[:5])


def test_the_shards_meet_only_after_their_loops():
    starts = split(TARGETS, AxisType.Explicit)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        text = jax.jit(lambda starts: jh.multistart(double_well, starts)).lower(starts).compile().as_text()
    inner, entry = text.split("\nENTRY")
    assert " while(" in inner and not list(collectives(inner))
    assert list(collectives(entry))


def test_derivatives_of_the_global_best():
    starts = split(TARGETS, AxisType.Explicit)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        slope = jax.jit(jax.grad(lambda t, starts: jh.multistart(distance, starts, t**2).best.x[0]))(3.0, starts)
    assert_allclose(slope, 6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tree", [False, True])
def test_limited_memory_never_gathers_a_vector(kind, tree):
    n = 4096
    weights = split(np.linspace(1, 50, n), kind)

    def solve(x0, weights):
        start = {"w": x0.reshape(64, 64)} if tree else x0
        return jh.minimize(lambda p: jnp.sum(weights * jnp.cosh(jax.tree.leaves(p)[0].ravel() - 1)), start)

    x0 = split(np.zeros(n), kind)
    compiled = jax.jit(solve).lower(x0, weights).compile()
    res = compiled(x0, weights)
    (x,) = jax.tree.leaves(res.x)
    assert res.success
    assert_allclose(x, 1, atol=1e-6)
    assert np.prod(x.sharding.shard_shape(x.shape)) == n // 4
    assert res.hess_inv.stored.S.sharding.shard_shape((40, n)) == (40, n // 4)
    found = list(collectives(compiled.as_text()))
    assert found and all(kind == "all-reduce" and size <= 80 for kind, size in found)


def test_a_short_sharded_x_needs_no_keyword_and_a_dense_h_for_it_is_refused():
    x0, lower = (split(array, AxisType.Explicit) for array in (np.zeros(16), np.linspace(-1, 2, 16)))
    res = jh.minimize(distance, x0, 1.0, lower=lower)
    assert res.success and res.x.sharding.shard_shape((16,)) == (4,)
    assert_allclose(res.x, np.maximum(np.linspace(-1, 2, 16), 1))
    for options in ({"memory": "dense"}, {"method": "dfp"}):
        with pytest.raises(ValueError, match="`x0` is sharded along an explicit axis"):
            jh.minimize(distance, x0, 1.0, **options)


def test_the_optax_door_takes_limited_memory_for_sharded_parameters():
    opt, x = jh.as_optax(), split(np.zeros(16), AxisType.Explicit)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        state = opt.init(x)
        for _ in range(4):
            value, grad = jax.value_and_grad(distance)(x, 1.0)
            updates, state = opt.update(grad, state, x, value=value)
            x = x + updates
    assert x.sharding.shard_shape((16,)) == (4,)
    assert_allclose(x, 1)


def test_bounds_on_a_sharded_x_gather_no_vector():
    n = 4096
    lower = np.linspace(-1, 1.5, n)
    inputs = [split(array, AxisType.Explicit) for array in (np.zeros(n), np.linspace(-3, 3, n), lower)]

    def solve(x0, target, lower):
        return jh.minimize(lambda x: jnp.sum(jnp.cosh(x - target)), x0, lower=lower, upper=2.0, gtol=1e-7)

    compiled = jax.jit(solve).lower(*inputs).compile()
    res, expected = compiled(*inputs), np.clip(np.linspace(-3, 3, n), lower, 2)
    assert res.success and res.x.sharding.shard_shape((n,)) == (n // 4,)
    assert_allclose(res.x, expected, atol=1e-6)
    assert_array_equal((res.x == lower) | (res.x == 2), (expected == lower) | (expected == 2))
    found = list(collectives(compiled.as_text()))
    assert found and all(kind == "all-reduce" and size <= 80 for kind, size in found)


def test_bounded_multistart_over_a_mesh():
    lower, mesh = np.array([-1.0, -np.inf]), mesh_of(AxisType.Auto)
    many = jh.multistart(
        distance, np.zeros((12, 2)), TARGETS, args_axes=0, mesh=mesh, lower=lower, upper=0.5, gtol=1e-9
    )
    expected = np.clip(TARGETS, lower, 0.5)
    assert np.asarray(many.runs.success).all() and many.runs.x.sharding.shard_shape((12, 2)) == (3, 2)
    assert_allclose(many.runs.x, expected, atol=1e-8)
    assert_array_equal(np.asarray(many.runs.x)[expected != TARGETS], expected[expected != TARGETS])


@pytest.mark.parametrize("kind", KINDS)
def test_a_small_model_on_sharded_data(kind):
    res = jh.minimize(lambda x, rows: jnp.sum((rows - x[None]) ** 2), np.zeros(2), split(TARGETS, kind))
    assert_allclose(res.x, TARGETS.mean(axis=0))


@pytest.mark.parametrize("kind", KINDS)
def test_vmap_over_sharded_lanes(kind):
    solve = jax.jit(jax.vmap(lambda target: jh.minimize(distance, jnp.zeros(2), target).x))
    with jax.set_mesh(mesh_of(kind)):
        assert_allclose(solve(split(TARGETS, kind)), TARGETS)


def test_inside_the_callers_shard_map():
    @jax.jit
    @jax.shard_map(mesh=mesh_of(AxisType.Auto), in_specs=jax.P("i"), out_specs=jax.P("i"))
    def solve(targets):
        return jh.minimize(distance, jnp.zeros((3, 2)), targets).x

    assert_allclose(solve(split(TARGETS, AxisType.Auto)), TARGETS)


@pytest.mark.parametrize("way", ["in_shardings", "out_shardings", "a later sum"])
def test_sharding_that_comes_after_the_trace(way):
    sharding = jax.NamedSharding(mesh_of(AxisType.Auto), jax.P("i"))

    def fit(targets):
        return jh.minimize(distance, jnp.zeros(targets.shape), targets, gtol=GTOL).x

    if way == "a later sum":
        found = jax.jit(lambda a, b: jax.vmap(fit)(a) + b)(TARGETS, split(0 * TARGETS, AxisType.Auto))
    else:
        found = jax.jit(fit, **{way: sharding})(TARGETS)
    assert_allclose(found, TARGETS)


@pytest.mark.parametrize("kind", KINDS)
def test_random_keys_on_a_mesh(kind):
    def drawn(key):
        return jax.random.normal(key, (2,))

    def fun(x, own, shared):
        return shifted(x, drawn(own) + drawn(shared))

    key, keys = jax.random.key(0), jax.random.split(jax.random.key(1), 10)
    many = jh.multistart(fun, np.zeros((1, 2)), (keys, key), args_axes=(0, None), mesh=mesh_of(kind), gtol=GTOL)
    check(many, np.asarray(jax.vmap(drawn)(keys) + drawn(key)[None]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_preconditioner_a_diagonal_and_a_blank_h_on_a_sharded_x(kind):
    curvatures = split(np.geomspace(1, 1e6, 16), kind)
    x0 = split(np.zeros(16), kind)

    def fun(x, curvatures):
        return jnp.sum(curvatures * jnp.cosh(x - 0.5))

    options = {"preconditioner": lambda v, curvatures: v / curvatures}
    _, blank = jh.cold_start(fun, x0, (curvatures,), **options)
    for first in (options | {"hess_inv0": blank}, {"hess_inv0": 1 / curvatures, "memory": 5, "gtol": 1e-6}):
        res = jh.minimize(fun, x0, (curvatures,), **first)
        assert res.success and res.nfev < 40 and res.x.sharding.shard_shape((16,)) == (4,)
        assert_allclose(res.x, 0.5, atol=1e-6)


@pytest.mark.tiny_solver
@pytest.mark.parametrize("kind", KINDS)
def test_each_lane_keeps_its_own_bounds(kind):
    lower = TARGETS[:10]
    many = jh.multistart(distance, np.full((10, 2), 5.0), (0.0,), lower=lower, mesh=mesh_of(kind))
    assert_allclose(many.runs.x, np.maximum(lower, 0), atol=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_on_sharded_data_and_a_batch_of_fits_on_a_mesh(kind):
    t = np.linspace(0, 1, 16)
    rows = np.sin(np.arange(1, 9)[:, None] * t)
    estimates, covariance = np.polyfit(t, rows.T, 1, cov=True)

    def line(p, t):
        return p[0] * t + p[1]

    one = jh.fit(line, [0, 0], split(t, kind), split(rows[0], kind))
    assert_allclose(one.cov, covariance[..., 0])
    many = jh.fit(line, [0, 0], t, split(rows, kind), batched="y")
    assert many.x.sharding.shard_shape((8, 2)) == (2, 2)
    assert_allclose(many.x, estimates.T)
    assert_allclose(many.cov, np.moveaxis(covariance, -1, 0))
