"""The accelerator's schedule, forced on a CPU; and the programs that are lowered for other platforms."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import lowered
from jax.experimental import checkify
from numpy.testing import assert_allclose
from objectives import distance, rosenbrock

import jaxhybrid as jh
from benchmarks import spots
from jaxhybrid._batch import plan, room
from jaxhybrid._tracing.footprint import bytes_per_lane

pytestmark = pytest.mark.tiny_solver
GIB = 2**30


@pytest.fixture
def small_pools(monkeypatch):
    """A few hundred lanes then meet the queue and both stages."""
    monkeypatch.setattr(plan, "_LEAST_BYTES", 0)
    monkeypatch.setattr(plan, "_WORTH_NARROWING", 0)


def logistic(w, X, y):
    return jnp.sum(jnp.logaddexp(0, -y * (X @ w)))


def leading_sizes(text, trailing):
    """The lengths of all float arrays whose other axes are `trailing`, in a lowered program."""
    return set(map(int, re.findall(rf"tensor<(\d+)x{trailing}xf\d\d>", text)))


def test_every_lane_ends_as_it_would_alone_through_the_queue_and_both_stages(small_pools):
    """Each lane has its own budget, and a few need far more passes than the rest."""
    lanes = 512
    starts = np.random.default_rng(0).uniform(-2, 2, (lanes, 2))
    is_hard = np.arange(lanes) % 100 == 99

    def fun(x, is_hard):
        return jnp.where(is_hard, rosenbrock(10 * x), distance(x, 0.1)) + 1

    def solve(schedule):
        options = {"args_axes": 0, "lower": [-np.inf, 0.04], "upper": [np.inf, 0.09], "schedule": schedule}
        return lambda starts: jh.multistart(fun, starts, (is_hard,), **options)

    assert {64, 4} <= leading_sizes(lowered(solve("wide"), starts, platform="cpu"), "2x2")
    wide, alone = solve("wide")(starts), solve("sequential")(starts)
    assert wide.runs.success.all() and wide.runs.nfev[is_hard].min() > wide.runs.nfev[~is_hard].max()
    assert_allclose(wide.runs.x, alone.runs.x, atol=1e-7)
    assert wide.best.fun == wide.runs.fun.min() and wide.best.hess_inv.shape == (2, 2)


@pytest.mark.slow
@pytest.mark.tiny_solver(False)
def test_few_passes_are_wasted_on_the_stragglers_of_the_spots_benchmark():
    with jax.enable_x64(False):
        passes, runs = spots.passes_of_lanes(spots.draw(50_000, spots.DIM))
    nfev = np.asarray(runs.nfev)
    assert nfev.max() > 15 * nfev.mean()  # which is what `vmap` would waste
    assert nfev.sum() <= passes <= 3 * nfev.sum()
    assert np.mean(np.asarray(runs.success)) > 0.99


def test_few_passes_are_wasted_on_stragglers(small_pools):
    passes = []

    def fun(x, is_hard):
        return jnp.where(is_hard, rosenbrock(10 * x), distance(x, 0.1))

    def counted(x, is_hard):
        return fun(jax.pure_callback(count, x, x, vmap_method="expand_dims"), is_hard), jax.grad(fun)(x, is_hard)

    def count(x):
        passes.append(len(x))
        return x

    starts = np.random.default_rng(0).uniform(-2, 2, (4096, 2))
    options = {"args_axes": 0, "value_and_grad": True, "schedule": "wide"}
    nfev = jh.multistart(counted, starts, (np.arange(4096) % 500 == 499,), **options).runs.nfev
    assert nfev.max() > 15 * nfev.mean()  # which is what `vmap` would waste
    assert nfev.sum() <= sum(passes) <= 2 * nfev.sum()


def test_the_schedule_follows_the_platform_that_is_lowered_for():
    """A pool holds an H for each of its slots. One lane after another holds none with a leading axis."""
    starts = np.zeros((300, 3))

    def solve(starts):
        return jh.multistart(rosenbrock, starts, gtol=1e-6).runs.x

    traced = jax.jit(solve).trace(starts)
    for platform, is_pooled in (("cpu", False), ("cuda", True), ("tpu", True)):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert (300 in leading_sizes(text, "3x3")) == is_pooled
        assert ("xla_cpu" in text) == (platform == "cpu")


def test_one_export_serves_a_cpu_and_a_gpu():
    def solve(targets):
        return jh.multistart(distance, np.zeros(1), targets, args_axes=0, gtol=1e-9).runs.x

    targets = np.arange(12.0).reshape(6, 2)
    for shape in (targets.shape, jax.export.symbolic_shape("6, rows")):
        exported = jax.export.export(jax.jit(solve), platforms=("cpu", "cuda"))(jax.ShapeDtypeStruct(shape, float))
        assert_allclose(exported.call(targets), targets.mean(axis=1), atol=1e-9)


def test_the_program_of_another_platform_can_be_batched_and_checked():
    def solve(target):
        return jh.multistart(distance, np.zeros((3, 2)), target, gtol=1e-9).runs.x

    targets = np.arange(8.0).reshape(4, 2)
    assert "tensor<4x3x2x2xf64>" in lowered(jax.vmap(solve), targets, platform="cuda")
    assert_allclose(jax.jit(jax.vmap(solve))(targets), np.repeat(targets[:, None], 3, 1), atol=1e-9)
    error, x = jax.jit(checkify.checkify(solve))(targets[1])
    assert error.get() is None
    assert_allclose(x, np.tile(targets[1], (3, 1)), atol=1e-9)


def fitted(starts, X, y, **options):
    return jh.multistart(logistic, starts, (X, y), **options).runs


LARGE_BATCHES = {
    "multistart": lambda *arrays: fitted(*arrays).x,
    "basinhopping": lambda starts, X, y: jh.basinhopping(logistic, starts, (X, y), hops=2, gtol=1e-3).runs.x,
    "covariance": lambda starts, X, y: jh.covariance(logistic, fitted(starts, X, y, gtol=1e-3), (X, y)).stderr,
    "grad": jax.grad(lambda *arrays: jnp.sum(fitted(*arrays, gtol=1e-3).x), argnums=1),
}


@pytest.mark.parametrize("call", LARGE_BATCHES)
def test_the_lanes_in_flight_leave_room_for_the_objective(call):
    """A residual for each of a million starts would take 75 GiB."""
    rows = 20_000
    types = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((10**6, 8), (rows, 8), (rows,))]
    with jax.enable_x64(False):
        text = lowered(LARGE_BATCHES[call], *types, platform="cuda")
    shapes = [list(map(int, shape.split("x"))) for shape in set(re.findall(r"tensor<([\dx]+)xf32>", text))]
    largest = max(4 * np.prod(shape) for shape in shapes if rows in shape)
    assert GIB / 32 < largest < 2 * GIB


def test_a_smaller_device_gets_fewer_lanes(monkeypatch):
    def width(memory):
        monkeypatch.setattr(room, "device_memory", lambda: memory)
        types = [jax.ShapeDtypeStruct(shape, float) for shape in ((10**5, 8), (20_000, 8), (20_000,))]
        text = lowered(lambda *arrays: fitted(*arrays, gtol=1e-3).x, *types, platform="cuda")
        return max(leading_sizes(text, "8x8"))

    assert width(4 * GIB) // 4 == width(GIB)


def test_lanes_in_groups_have_the_answers_and_derivatives_of_one_group(monkeypatch):
    def search(targets):
        options = {"args_axes": 0, "schedule": "wide", "hops": 2, "gtol": 1e-9}
        return jh.basinhopping(lambda x, t: jnp.sum(jnp.cosh(x - t**2)), np.zeros((1, 2)), targets, **options).runs.x

    monkeypatch.setattr(room, "_MOST_BYTES", 10_000)
    targets = np.linspace(0.1, 1, 46).reshape(23, 2)
    assert 1 < max(leading_sizes(lowered(search, targets, platform="cpu"), "2x2")) < 23
    x, pullback = jax.vjp(jax.jit(search), targets)
    assert_allclose(x, targets**2, atol=1e-8)
    assert_allclose(pullback(np.ones_like(targets))[0], 2 * targets, atol=1e-7)


def test_the_footprint_counts_only_what_differs_between_lanes():
    def fun(w, X):
        return jnp.sum(jnp.sin(jnp.exp(X) @ w))

    jaxpr = jax.make_jaxpr(fun)(np.zeros(10), np.zeros((1000, 10))).jaxpr
    assert bytes_per_lane(jaxpr, shared={(1000, 10)}) == 8 * (1000 + 1000)
    assert bytes_per_lane(jaxpr, shared=set()) == 8 * (10_000 + 1000)
