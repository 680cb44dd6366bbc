"""The single CPU kernel must never make a program fail that compiles without it."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from numpy.testing import assert_allclose
from objectives import distance, primitives, rosenbrock

import jaxhybrid as jh
from jaxhybrid._tracing import kernel as _kernel
from jaxhybrid._util import unofficial

OPTIMISED = COMPILED = True  # as users compile it


@pytest.fixture(autouse=True)
def _on_any_jax(monkeypatch):
    """These tests are what shows that a new JAX may have the kernel, so they ask for it there too."""
    monkeypatch.setattr(unofficial, "_NEWEST_WITH_KERNELS", jax.__version_info__[:2])


def is_one_kernel(solve, *args):
    return "xla_cpu_small_call" in jax.jit(solve).lower(*args).as_text()


COMMON = {
    "tanh": jnp.tanh,
    "gelu": jax.nn.gelu,
    "exact gelu": lambda x: jax.nn.gelu(x, approximate=False),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "scan": lambda x: lax.scan(lambda total, item: (total * item, total), x[0], x)[1],
    "index": lambda x: x[0] * x[-1] + x[::-1],
    "log normal cdf": jax.scipy.stats.norm.logcdf,
    **{f.__name__: f for f in (jax.nn.softplus, jax.nn.silu, jax.nn.elu, jax.nn.softmax, jax.nn.log_sigmoid)},
    **{f.__name__: f for f in (jax.nn.logsumexp, special.gammaln, special.erf, jnp.var, jnp.linalg.norm, jnp.sinc)},
}


def common(x):
    return sum(f(x) for f in COMMON.values())


@pytest.mark.parametrize("name", COMMON)
def test_common_functions_keep_the_kernel(name):
    jaxpr = jax.make_jaxpr(jax.value_and_grad(lambda x: jnp.sum(COMMON[name](x))))(jnp.ones(3)).jaxpr
    assert _kernel.fits(jaxpr), set(primitives(jaxpr)) - set(_kernel._OPERATIONS.split())


@pytest.mark.parametrize(
    "options", [{}, {"gtol": 1e-6, "memory": 3}, {"method": "cg", "history": "x"}, {"method": "h1"}]
)
def test_the_solvers_own_operations_keep_the_kernel(options):
    assert is_one_kernel(lambda x0: jh.minimize(rosenbrock, x0, **options).x, jnp.zeros(40))
    assert is_one_kernel(lambda x0: jh.multistart(rosenbrock, x0, maxiter=9, **options).runs.x, jnp.zeros((5000, 2)))


def everything(x):
    """Every operation on the list, for x in (0, 1)."""
    unary = (jnp.abs, jnp.arccos, jnp.arcsin, jnp.arcsinh, jnp.arctan, jnp.arctanh, jnp.cbrt, jnp.ceil, jnp.cos)
    unary += (jnp.cosh, special.digamma, special.erf, special.erfc, jnp.exp, jnp.exp2, jnp.expm1, jnp.floor)
    unary += (special.gammaln, jnp.log, jnp.log1p, jax.nn.sigmoid, jnp.round, lax.rsqrt, jnp.sign, jnp.sin, jnp.sinh)
    unary += (jnp.sqrt, jnp.square, jnp.tan, jnp.tanh, jnp.flip, jnp.copy, jax.nn.relu, lax.stop_gradient, jnp.negative)
    v = sum(f(x) for f in unary) + jnp.arccosh(1 + x) + jnp.arctan2(x, 2) + x**x / x**3 - lax.rem(x, x / 3)
    v += (
        lax.clamp(x / 2, 1 - x, x)
        + jnp.maximum(x, 0.5) * jnp.minimum(x, 0.5)
        + jnp.arange(4)
        + lax.broadcast(x[0], (4,))
    )
    flags = ((x > 0.5) & (x >= 0.2) | ~(x < 0.3)) ^ (x <= 0.7) ^ (x == 0.1) ^ (x != 0.2) ^ jnp.isfinite(x)
    v += jnp.where(flags.any() ^ flags.all(), x.max(), x.min()) + x.prod() + jax.grad(lambda x: x @ jnp.sin(x))(x)
    square = jnp.concatenate(jnp.split(v, 2)[::-1]).reshape(2, 2)
    v += jnp.pad(jnp.stack(jnp.unstack(square.T * square)[::-1])[0], 1)
    v += jnp.subtract(*lax.reduce((x, v), (x[0] * 0,) * 2, lambda a, b: (a[0] + b[0], a[1] + b[1]), (0,)))
    v += lax.bitcast_convert_type(lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}") + 1, x.dtype)
    i = jnp.sum(flags) % 4
    v = lax.dynamic_update_index_in_dim(v, lax.dynamic_index_in_dim(x, i), i, 0)
    v += jax.grad(lambda x: jnp.sum(jax.checkpoint(common)(x)))(x) + lax.optimization_barrier(jnp.tile(x[:2], 2))
    v = lax.cond(x[0] > 0.5, jnp.sin, jnp.cos, v) + jax.custom_batching.sequential_vmap(jnp.cos)(x)
    v = lax.platform_dependent(v, cpu=jnp.sin, default=jnp.cos)
    v = lax.scan(lambda total, item: (total + item, total), x[0], v)[1]
    if jax.__version_info__ >= (0, 12, 2):  # where `checkpoint` emits no `eval_jaxpr`, but a traced function does
        v += jax.jit(jnp.sin).trace(jax.typeof(x))(x)
    return lax.while_loop(lambda v: v.sum() < 100, lambda v: v + 7, v)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_every_listed_operation_works_in_a_kernel(dtype):
    x = jnp.array([0.15, 0.4, 0.55, 0.9], dtype)
    jaxpr = jax.make_jaxpr(everything)(x).jaxpr
    assert _kernel.fits(jaxpr)
    # Each version of JAX emits only some of these. The other version tests the rest.
    newer, older = {"eval_jaxpr", "one_minus_square", "polynomial"}, {"closed_call"}
    absent = newer if jax.__version_info__ < (0, 12) else older
    assert set(_kernel._OPERATIONS.split()) - set(primitives(jaxpr)) == absent
    assert_allclose(jax.jit(_kernel.single_kernel(everything))(x), jax.jit(everything)(x), rtol=1e-4)


@pytest.mark.parametrize("shape", [(1365, 3, 1), (63, 1, 63), (8, 2, 2), (4096, 2, 1)], ids=str)
@pytest.mark.tiny_solver
def test_matrix_products_up_to_the_size_limit_and_beyond(shape):
    rows, inner, columns = shape
    A = np.random.default_rng(0).normal(size=(rows, inner)).astype(np.float32)
    B = np.ones((inner, columns), np.float32)

    def fun(x):
        residual = (A * (x[0] - 1)) @ (B * jnp.exp(x[0] / 9))
        return jnp.sum(residual**2) + jnp.sum(jnp.max(residual**2, axis=0))

    assert_allclose(jh.minimize(fun, np.zeros(1, np.float32), gtol=1e-3).x, 1, atol=1e-3)


@pytest.mark.tiny_solver
def test_a_kernel_within_a_kernel_and_constant_or_unused_arguments():
    def solve(unused):
        def fun(x, unused, target):
            return distance(x, target)

        target = jnp.full(2, 3.0)
        one = lambda x0: jh.minimize(fun, x0, (unused, target), gtol=1e-9).x  # noqa: E731
        return jax.vmap(jax.vmap(one))(jnp.zeros((2, 3, 2)))

    assert is_one_kernel(solve, jnp.ones(5))
    assert_allclose(jax.jit(solve)(jnp.ones(5)), np.full((2, 3, 2), 3))


def test_the_largest_h_that_fits_a_kernel():
    for n, memory in ((63, None), (200, 10)):

        def solve(x0, memory=memory):
            return jh.minimize(distance, x0, 1.0, memory=memory, gtol=1e-9, history=True).x

        assert is_one_kernel(solve, jnp.zeros(n))
        assert_allclose(solve(jnp.zeros(n)), 1)


BATCHES = {
    "vmap": jax.vmap(lambda x0, target: jh.minimize(distance, x0, target).x),
    "multistart": lambda starts, targets: jh.multistart(distance, starts, (targets,), args_axes=0).runs.x,
}


@pytest.mark.parametrize("batch", BATCHES)
def test_xla_grants_the_kernel_to_a_batch_with_large_results(batch, tmp_path):
    """XLA writes an object file for each kernel. If it declines ours, the solver falls into hundreds."""
    starts, targets = np.zeros((8192, 20)), np.linspace(1, 2, 8192)
    solve = jax.jit(BATCHES[batch]).lower(starts, targets).compile({"xla_dump_to": str(tmp_path)})
    assert 0 < len(list(tmp_path.glob("*.o"))) < 60
    assert_allclose(solve(starts, targets), np.tile(targets[:, None], 20))


def lowest_at(x, target, height):
    return distance(x, target) + height


WHOLE_BATCHES = {
    "vmap": jax.vmap(lambda x0, *args: jh.minimize(lowest_at, x0, args, gtol=1e-9)),
    "multistart": lambda starts, *args: jh.multistart(lowest_at, starts, args, args_axes=0, gtol=1e-9),
}


@pytest.mark.parametrize("batch", WHOLE_BATCHES)
@pytest.mark.tiny_solver
def test_lanes_share_a_kernel_and_keep_their_places(batch, tmp_path):
    """A kernel for each lane makes a batch slower on two cores than on one. No size of block divides these lanes."""
    lanes, best = 40_009, 39_000
    starts, targets, heights = np.ones((lanes, 3)), np.linspace(2, 3, lanes), abs(np.arange(lanes) - float(best))
    solve = jax.jit(WHOLE_BATCHES[batch]).lower(starts, targets, heights).compile({"xla_dump_to": str(tmp_path)})
    # XLA names the object file of a kernel after its call.
    calls_with_many_x = re.findall(r"%(\S+) = \(.*f64\[\d{3,},3\].*\) call\(", solve.as_text())
    assert any(list(tmp_path.glob(f"*{name}_*.o")) for name in calls_with_many_x)

    runs = found = solve(starts, targets, heights)
    if batch == "multistart":
        runs = found.runs
        assert_allclose(found.best.x, targets[best])
    assert_allclose(runs.x, np.tile(targets[:, None], 3))
    assert_allclose(runs.fun, heights, atol=1e-12)


def test_a_coefficient_of_ones_own_may_use_any_operation():
    method = jh.as_safeguarded("bfgs-cg", coefficient=lambda k: jnp.median(k.g / k.g_prev))
    assert jh.minimize(rosenbrock, [-1.2, 1.0], method=method, gtol=1e-6).success


def test_it_can_be_turned_off(monkeypatch):
    monkeypatch.setenv("JAXHYBRID_SINGLE_KERNEL", "0")
    assert not is_one_kernel(lambda x0: jh.minimize(lambda x: x**2, x0).x, 1.0)


def test_a_newer_jax_gets_no_kernel(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    assert not is_one_kernel(lambda x0: jh.minimize(lambda x: x**2, x0).x, 1.0)


def test_a_tiny_solve_is_small_enough_for_jax_to_run_it_without_a_thread():
    """From 1,000 flops on JAX hands a program to another thread, which doubles the time of such a call."""
    program = jax.jit(lambda x0: jh.minimize(rosenbrock, x0, gtol=1e-5).x).lower(np.zeros(2)).compile()
    assert program.cost_analysis()["flops"] < 1000


def test_a_small_solve_has_few_reductions():
    """XLA allocates three buffers for each at every call. Left are the objective's, and the products with H."""
    program = jax.jit(lambda x0: jh.minimize(rosenbrock, x0).x).lower(np.zeros(10)).compile()
    assert program.as_text().count(" reduce(") <= 8


@pytest.mark.parametrize("method", ["bfgs", "bfgs-cg"])
def test_no_pass_copies_a_dense_h(method):
    """XLA's choice is fragile, and a copy triples the time of an iteration. The opening ends with one transpose."""
    program = jax.jit(lambda x0: jh.minimize(rosenbrock, x0, method=method, gtol=1e-5).x).lower(np.zeros(130))
    assert not re.findall(r"f64\[130,130\]\S* copy\((?!%transpose)", program.compile().as_text())
