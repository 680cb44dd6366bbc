"""An eager call solves the function as it is now, and compiles only what is new."""

import concurrent.futures
import dataclasses
import gc
import math
import subprocess
import sys
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from compiling import compilations
from numpy.testing import assert_allclose
from objectives import distance, rosenbrock

import jaxhybrid as jh

TARGET = 1.0
QUICK = {"gtol": 2e-5}  # compiles in less than half the time


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def solution(fun, *args):
    res = jh.minimize(fun, jnp.zeros(2), args, **QUICK)
    assert res.success
    return res.x


@dataclasses.dataclass
class Settings:
    target: float

    def loss(self, x):
        return distance(x, self.target)


def test_an_object_or_a_global_that_has_changed():
    settings = Settings(1.0)
    global TARGET

    def of_global(x):
        return distance(x, TARGET)

    for value in (1.0, 2.0, -3.0):
        settings.target = TARGET = value
        assert_allclose(solution(Settings.loss.__get__(settings)), value, rtol=2e-5)
        assert_allclose(solution(lambda x, s: s.loss(x), settings), value, rtol=2e-5)
        assert_allclose(solution(of_global), value, rtol=2e-5)


def test_a_table_or_an_array_that_has_changed_in_place():
    table, array = pd.DataFrame({"y": [0.0, 0.0]}), np.zeros(2)

    def of_table(x, table):
        return distance(x, table["y"].to_numpy())

    def of_array(x):
        return jnp.sum(jnp.logaddexp(x - array, array - x) + (x - array) ** 2)

    for value in (1.0, 2.0):
        table["y"] = array[:] = value
        assert_allclose([solution(of_table, table), solution(of_array)], value, rtol=2e-5)


def test_a_module_that_has_changed_in_place(nnx):
    module = nnx.Linear(1, 2, rngs=nnx.Rngs(0))

    def of_module(x):
        return distance(x, module.bias[...])

    for value in (1.0, 2.0):
        module.bias[...] = jnp.full(2, value)
        assert_allclose(solution(of_module), value, rtol=2e-5)


DRIVERS = {
    "minimize": solution,
    "step": lambda fun: jh.step(fun, jh.init(fun, jnp.zeros(2), **QUICK), iterations=100, **QUICK).x,
    "multistart": lambda fun: jh.multistart(fun, jnp.zeros((3, 2)), **QUICK).runs.x,
    "jax.scipy": lambda fun: jh.interop.minimize(fun, jnp.zeros(2), method="BFGS").x,
    "vmap": lambda fun: jax.vmap(lambda x0: jh.minimize(fun, x0, **QUICK).x)(jnp.zeros((3, 2))),
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_new_lambda_over_other_arrays_and_floats_does_not_compile_again(driver):
    def fit(data, ridge):
        found = DRIVERS[driver](lambda x: distance(x, data) + ridge * jnp.sum(x**2))
        assert_allclose(found, data[0] / (1 + ridge), rtol=1e-4)

    fit(np.ones(2), 0.5)
    with compilations() as compiled:
        for i in range(1, 5):
            fit(np.full(2, float(i)), i / 2)
    assert not compiled


def test_programs_that_differ_only_within_are_told_apart():
    def in_a_loop(c):
        return lambda x: jax.lax.scan(lambda f, xi: (f + (xi - c) ** 2, None), 0.0, x)[0]

    def in_a_jit(c):
        data = jnp.full(2, c)
        return jax.jit(lambda x: distance(x, data))

    for make in (in_a_loop, in_a_jit):
        assert_allclose([solution(make(c))[0] for c in (1.0, 2.0)], [1, 2], rtol=2e-5)


def test_a_derivative_through_a_value_that_a_solved_function_reads():
    box = {"t": 1.0}

    def fun(x):
        return jnp.sum(jnp.cosh(x - box["t"]))

    def through(t):
        box["t"] = t
        return jh.minimize(fun, jnp.zeros(2), **QUICK).x[0]

    solution(fun)
    assert_allclose(jax.grad(through)(2.0), 1, rtol=1e-5)
    with compilations() as compiled:
        assert_allclose(jax.grad(through)(3.0), 1, rtol=1e-5)
    assert not compiled


def test_a_custom_rule_that_has_changed():
    """The rule alone knows `shift` and `factor`: the first moves the solution, the second its derivative."""

    @jax.custom_jvp
    def same(t):
        return t

    same.defjvp(lambda primals, tangents: (primals[0], factor * tangents[0]))

    @jax.custom_vjp
    def square(x):
        return x**2

    square.defvjp(lambda x: (x**2, x), lambda x, c: (c * 2 * (x - shift),))
    for shift in (0.0, 1.0):
        assert_allclose(jh.minimize(square, 3.0, maxiter=0, **QUICK).jac, 2 * (3 - shift))
    for factor in (1.0, 2.0):
        assert_allclose(jax.grad(lambda t: jh.minimize(lambda x: (x - same(t)) ** 2, 0.0, **QUICK).x)(1.0), factor)


def test_host_callbacks_are_told_apart_by_identity_and_by_how_they_are_called():
    @dataclasses.dataclass(unsafe_hash=True)
    class Host:
        """Any two of these are equal."""

        seen: list = dataclasses.field(compare=False)

        def __call__(self, x, target):
            self.seen.append(x)
            return np.float32([(x - target) ** 2, 2 * (x - target)])

    def solved(callback):
        with compilations() as compiled:
            res = jh.minimize(lambda x: tuple(callback(x)), 0.0, value_and_grad=True, gtol=1e-5)
        assert_allclose(res.x, 2)
        return res.nfev, bool(compiled)

    first, second = Host([]), Host([])
    for host, is_new in ((first, True), (first, False), (second, True)):
        first.seen, second.seen = [], []
        assert solved(lambda x, host=host: jax.pure_callback(host, jnp.zeros(2), x, 2.0)) == (len(host.seen), is_new)
    assert solved(lambda x: jax.pure_callback(first, jnp.zeros(2), x, target=2.0))[1]


COUNT_MAPS = """
import gc, pathlib
import jax.numpy as jnp, numpy as np
import jaxhybrid as jh
from jaxhybrid._tracing import cache

cache._MOST_ENTRIES = 2
for power in range(1, 7):
    jh.minimize(lambda x: jnp.sum((x - 1) ** (2 * power)), np.zeros(2), gtol=1e-3, jit=True).x.tolist()
    gc.collect()
    print(len(pathlib.Path("/proc/self/maps").read_text().splitlines()))
"""


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="counts Linux's memory maps")
@pytest.mark.slow
def test_the_cache_frees_what_it_drops():
    """In a process of its own: here, what earlier tests left is freed meanwhile, and spoils the count."""
    done = subprocess.run([sys.executable, "-c", COUNT_MAPS], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    counts = [int(count) for count in done.stdout.split()]
    assert counts[-1] - counts[2] < counts[1] - counts[0]


def test_the_cache_keeps_no_data():
    data = jnp.arange(2.0)
    gone = weakref.ref(data)
    solution(lambda x, data=data: jnp.sum(jnp.logaddexp(x - data, data - x) * 3))
    del data
    gc.collect()
    assert gone() is None


def test_threads_share_the_cache():
    def fit(target):
        with jax.enable_x64(False):
            return jh.minimize(lambda x: distance(x, target), jnp.zeros(2), gtol=1e-3).x[0]

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(fit, map(float, range(1, 41)))), range(1, 41), atol=1e-3)


@pytest.mark.parametrize(
    ("weight", "n"), [(lambda n: n * n / 2.5e9, 50_000), (lambda k: 1000 * 10**-k, 3), (lambda n: n / 1e10, 10**10)]
)
def test_an_int_keeps_pythons_arithmetic(weight, n):
    assert_allclose(solution(lambda x, n: distance(x, 1) + weight(n) * jnp.sum(x**2), n), 0.5, rtol=2e-5)


def test_an_int_may_still_be_taken_for_an_array():
    assert_allclose(solution(lambda x, n: distance(x, n.astype(float)), 3), 3, rtol=2e-5)


def test_a_series_is_an_array_unless_it_is_used_as_a_series():
    series = pd.Series([1.0, 3.0], index=["a", "b"])
    assert_allclose(jh.minimize(lambda x, y: jnp.sum((y - x) ** 2), 0 * series, series, **QUICK).x, [1, 3], rtol=2e-5)
    assert_allclose(solution(lambda x, y: distance(x, y["b"] * y.std() ** 2), series), 6, rtol=2e-5)


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_python_may_branch_on_an_argument(array):
    def fun(x, lam, y):
        return distance(x, y[y > 0]) + (math.sqrt(lam) * jnp.sum(x**2) if lam > 0 else 0)

    for lam in (0.0, 4.0):
        res = jh.interop.minimize(fun, jnp.zeros(2), (lam, array([3.0, -1.0, 6.0])), method="BFGS")
        assert_allclose(res.x, np.array([3, 6]) / (1 + lam**0.5), rtol=1e-5)


@pytest.mark.parametrize("fun", [lambda x: np.sum(np.exp(x)), lambda x: math.exp(x[0]), lambda x: max(x[0], 0)])
def test_a_numpy_objective_is_told_what_to_use(fun):
    with pytest.raises(TypeError, match=r"jax\.numpy.*as_scipy"):
        jh.minimize(fun, np.zeros(2))


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("tol", "gtol"), ("jac", "value_and_grad"), ("options", "maxiter"), ("verbose", "progress"), ("gtoll", "gtol")],
)
def test_another_librarys_keyword_is_answered_with_ours(theirs, ours):
    for call in (jh.minimize, jh.init, jh.multistart):
        with pytest.raises(TypeError, match=f"`{theirs}`.*`{ours}"):
            call(rosenbrock, np.zeros((2, 2)), **{theirs: 1})


def test_without_jit_the_objective_sees_each_point():
    seen = []

    def fun(x):
        seen.append(float(jax.lax.stop_gradient(x)))
        return (x - 2) ** 2 if x > -5 else x**2

    with jax.disable_jit():
        res = jh.minimize(fun, 0.0, gtol=1e-4)
        assert len(seen) > res.nfev > 1 and seen[-1] == res.x
        assert_allclose(jh.multistart(fun, jnp.zeros(2), gtol=1e-4).runs.x, 2)
    assert_allclose(res.x, 2)


@pytest.mark.parametrize("options", [{}, {"gtol": 1e-3, "memory": 3, "history": "x"}, {"method": "cg", "max_step": 1}])
def test_strict_dtype_promotion(options):
    def solve(t):
        fun = lambda x: rosenbrock(x - t)  # noqa: E731
        return jh.minimize(fun, jnp.zeros(2), **options).x[0], jh.multistart(fun, jnp.zeros((2, 2)), **options).best.x[
            0
        ]

    with jax.numpy_dtype_promotion("strict"):
        jax.eval_shape(jax.jacrev(solve), 1.0)
        jax.eval_shape(jax.grad(lambda t: jh.minimize(distance, jnp.zeros(300), t, **options).x[0]), 1.0)
        jax.eval_shape(lambda x: jh.multistart(rosenbrock, x, schedule="pool", **options), jnp.zeros((20, 2)))


def test_a_history_under_debug_nans():
    with jax.debug_nans(True):
        res = jh.minimize(rosenbrock, [-1.2, 1.0], history="x")
    assert res.success and np.isfinite(res.history.x).all()


@pytest.mark.tiny_solver
def test_export_with_a_symbolic_length_of_data():
    data = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows"), jnp.float32)
    exported = jax.export.export(jax.jit(lambda y: jh.minimize(distance, 0.0, y).x))(data)
    assert_allclose([exported.call(jnp.arange(float(n))) for n in (3, 8)], [1, 3.5], rtol=1e-6)
