"""No answer comes from a program that was compiled for another objective."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from compiling import compilations
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.interpreters import mlir
from numpy.testing import assert_allclose
from objectives import distance

import jaxhybrid as jh

QUICK = {"gtol": 1e-9}


def solution(fun, *args, **options):
    return jh.minimize(fun, jnp.zeros(2), args, **QUICK | options).x[0]


def test_a_rule_that_only_the_second_derivative_runs():
    def stderr(a):
        @jax.custom_jvp
        def gradient(x):
            return x - 1

        gradient.defjvp(lambda x, v: (gradient(*x), a * v[0]))
        fun = lambda x: (distance(x, 1) / 2, gradient(x))  # noqa: E731
        return jh.covariance(
            fun, jh.minimize(fun, jnp.zeros(2), value_and_grad=True, **QUICK), value_and_grad=True
        ).stderr

    assert_allclose([stderr(1.0)[0], stderr(100.0)[0]], [1, 0.1])


def test_a_rule_of_an_earlier_call_is_never_run_again():
    def objective(box):
        @jax.custom_vjp
        def fun(x):
            return distance(x, 1)

        fun.defvjp(lambda x: (fun(x), x), lambda x, v: (box[0] * v * (x - 1),))
        return fun

    first, second = [2.0], [2.0]
    res = jh.minimize(objective(first), jnp.zeros(2), **QUICK)
    first[0] = 50.0
    assert_allclose(jh.covariance(objective(second), res).stderr, 0.5**0.5)


def test_callbacks_have_run_when_the_call_returns():
    def on_host(x):
        return np.sum((np.asarray(x) - target) ** 2), 2 * (np.asarray(x) - target)

    late = jax.jit(lambda x: jax.lax.fori_loop(0, 2_000_000, lambda _, x: jnp.sin(x), x))
    fun = lambda x: jax.pure_callback(on_host, (jax.ShapeDtypeStruct((), x.dtype), x), x)  # noqa: E731
    found = []
    for target in (1.0, 1.0, 2.0, 3.0):  # noqa: B007
        found.append(jh.minimize(fun, late(jnp.ones(2)), value_and_grad=True, **QUICK).x)
    assert_allclose(np.array(found)[:, 0], [1, 1, 2, 3])


def test_nothing_that_is_kept_holds_the_callers_buffer():
    def closure(buffer):
        return jax.jit(lambda x: distance(x, buffer))

    buffer = np.ones(2)
    assert_allclose(solution(closure(buffer)), 1)
    buffer[:] = 3
    assert_allclose(solution(closure(np.ones(2)), memory=3), 1)
    assert_allclose(solution(closure(buffer), memory=3), 3)


def test_a_setting_inside_the_objective():
    def target(flag):
        with jax.threefry_partitionable(flag):
            return jax.random.normal(jax.random.key(0), (2,))

    for flag in (True, False):
        assert_allclose(solution(lambda x, flag=flag: distance(x, target(flag))), target(flag)[0])


def test_an_operation_with_a_setting_that_cannot_be_compared():
    class Dial:
        value = 1.0

    dial, read = Dial(), Primitive("read")
    read.def_abstract_eval(lambda dial: jax.core.ShapedArray((), jnp.float64))
    mlir.register_lowering(read, mlir.lower_fun(lambda dial: jnp.float64(dial.value), multiple_results=False))
    for dial.value in (1.0, 2.0):
        assert_allclose(solution(lambda x: distance(x, read.bind(dial=dial))), dial.value)


POLICY = jax.checkpoint_policies.save_only_these_names("a")


def with_policy(x, a):
    return jax.checkpoint(lambda x: distance(checkpoint_name(x, "a"), a), policy=POLICY)(x)


def with_root(x, a):
    root = optimistix.root_find(lambda y, x: y**3 + y - x, optimistix.Newton(1e-12, 1e-12), jnp.ones(2), x).value
    return distance(root**3 + root, a)


def with_libraries(x, a):
    rows = jnp.sort(x)[jnp.array([1, 0])].at[0].add(0.0) + 0 * jnp.fft.fft(x).real + 0 * jnp.convolve(x, x, "same")
    return distance(jnp.linalg.solve(jnp.eye(2), rows), a) + 0 * jax.random.normal(jax.random.key(0))


@pytest.mark.parametrize("fun", [with_policy, with_root, with_libraries])
def test_new_data_compiles_nothing(fun):
    assert_allclose(solution(fun, 1.0), 1)
    with compilations() as found:
        answer = solution(fun, 2.0)
    assert_allclose(answer, 2)
    assert not found


# Ways in which a number can reach an objective, and layers that can lie around that.
def _by_rule(value):
    shifted = jax.custom_jvp(lambda x: x - value)
    shifted.defjvp(lambda x, v: (shifted(*x), v[0]))
    return shifted


SOURCES = {
    "number": lambda value: lambda x: x - value,
    "numpy": lambda value: lambda x, array=np.full(2, value): x - array,  # noqa: B008
    "jax": lambda value: lambda x, array=jnp.full(2, value): x - array,  # noqa: B008
    "length": lambda value: lambda x: x - jnp.sum(jnp.ones(int(value))),
    "exponent": lambda value: lambda x: x - jnp.log2(jnp.full(2, 2.0) ** int(value)),
    "index": lambda value: lambda x: x - jnp.arange(9.0)[int(value)],
    "callback": lambda value: lambda x: x - jax.pure_callback(lambda: np.float32(value), np.float32(0)),
    "rule": _by_rule,
}
LAYERS = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "cond": lambda f: lambda x: jax.lax.cond(x[0] < 1e9, f, lambda x: x, x),
    "scan": lambda f: lambda x: jax.lax.scan(lambda x, _: (f(x), None), x, length=1)[0],
}


@settings(max_examples=25)
@given(
    st.sampled_from(sorted(SOURCES)), st.lists(st.sampled_from(sorted(LAYERS)), max_size=3), st.permutations([1, 2, 5])
)
def test_one_edit_gives_a_new_answer(source, layers, values):
    for value in values[:2]:
        residual = SOURCES[source](float(value))
        for layer in layers:
            residual = LAYERS[layer](residual)
        assert_allclose(solution(lambda x, residual=residual: jnp.sum(residual(x) ** 2)), value)


def test_a_root_inside_the_objective_compiles_once_and_follows_its_equation():
    def cube_root_of(target, power=3):
        def newton(equation, v):
            return jax.lax.fori_loop(0, 30, lambda _, v: v - equation(v) / jax.grad(equation)(v), v)

        def fun(x):
            root = jax.lax.custom_root(lambda v: v**power - jnp.exp(x[0]), 1.0, newton, lambda g, y: y / g(1.0))
            return (root - target) ** 2 + x[1] ** 2

        return solution(fun, jit=True)

    assert_allclose(cube_root_of(np.array(2.0)), np.log(8))
    with compilations() as compiled:
        assert_allclose(cube_root_of(np.array(1.5)), 3 * np.log(1.5))
    assert not compiled
    assert_allclose(cube_root_of(np.array(1.5), power=5), 5 * np.log(1.5))
