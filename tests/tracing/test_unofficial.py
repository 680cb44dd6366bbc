"""What the package uses of JAX beyond its manual. When a new JAX fails one of these, its name says what has changed."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.interpreters import ad
from numpy.testing import assert_allclose

import jaxhybrid as jh
from jaxhybrid._tracing.jaxprs import equations
from jaxhybrid._util import unofficial

X = np.array([1.0, 2.0])


def program_of(function, *args):
    return jax.make_jaxpr(function)(*(args or [X]))


def equation_of(function):
    return program_of(function).jaxpr.eqns[-1]


def seen_under(transform, look):
    seen = []
    transform(lambda x: seen.append(look(x)) or jnp.sum(x))(jnp.asarray(X))
    return seen[0]


def cube_root(x):
    return lax.custom_root(lambda y: y**3 - x, x, lambda f, y: y, lambda g, y: y)


def test_layers():
    assert len(seen_under(jax.grad, unofficial.layers)) == len(seen_under(jax.vmap, unofficial.layers)) == 2
    assert_allclose(seen_under(jax.vmap, unofficial.layers)[-1], X)


def test_is_batched():
    seen = []
    jax.vmap(lambda own, shared: seen.extend(map(unofficial.is_batched, (own, shared))), (0, None))(jnp.ones(2), 1.0)
    assert seen == [True, False]


def test_times_differentiated():
    transforms = jax.vmap, jax.grad, jax.jacfwd, jax.hessian
    assert [seen_under(each, unofficial.times_differentiated) for each in transforms] == [0, 1, 1, 2]


def test_value_beneath():
    assert_allclose(seen_under(jax.grad, unofficial.value_beneath), X)
    assert seen_under(jax.jit, unofficial.value_beneath) is seen_under(jax.vmap, unofficial.value_beneath) is None


def test_is_staging():
    found = [seen_under(each, lambda _: unofficial.is_staging()) for each in (jax.jit, jax.vmap, jax.grad)]
    assert found == [True, False, False] and not unofficial.is_staging()


def test_varying_axes():
    mesh = jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,))

    def sharded(function):
        return jax.shard_map(lambda x: function(x)[None], mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))

    assert seen_under(sharded, unofficial.varying_axes) == {"i"} and not unofficial.varying_axes(jnp.ones(2))


def test_is_program():
    closed = program_of(lax.sin)
    assert unofficial.is_program(closed) and unofficial.is_program(closed.jaxpr) and not unofficial.is_program(X)


def test_body_of():
    body = unofficial.body_of(program_of(lax.sin))
    assert len(body.invars) == len(body.eqns) == 1 and unofficial.body_of(body) is body


def test_uses_named_axis():
    named = jax.make_jaxpr(lambda: lax.axis_index("i"), axis_env=[("i", 2)])()
    assert unofficial.uses_named_axis(named.jaxpr) and not unofficial.uses_named_axis(program_of(jnp.sin).jaxpr)


def test_context_of():
    def context(flag):
        with jax.threefry_partitionable(flag):
            return unofficial.context_of(equation_of(lambda x: lax.sin(x)))

    assert context(True) == context(True) != context(False)


def test_hides_functions():
    """Before JAX 0.11 a root is an operation whose name shows that it has a rule."""
    root = equation_of(cube_root)
    assert unofficial.hides_functions(root) or root.primitive.name.startswith("custom_")
    assert not unofficial.hides_functions(equation_of(lax.sin))


def test_idle_parameters():
    by_vjp = jax.custom_vjp(lambda x: x)
    by_vjp.defvjp(lambda x: (x, None), lambda _, v: (v,))
    for equation in map(equation_of, (jax.nn.relu, by_vjp)):
        assert set(unofficial.IDLE_PARAMETERS[equation.primitive.name]) <= set(equation.params)


def test_is_record():
    assert unofficial.is_record(equation_of(jax.jit(lambda x: x)).params["in_shardings"][0])
    assert not unofficial.is_record(X)


def test_contents_of():
    assert unofficial.contents_of(lax.Tolerance(atol=0.5))["atol"] == 0.5 and unofficial.contents_of(X) is None
    if unofficial.hides_functions(root := equation_of(cube_root)):
        assert hasattr(unofficial.contents_of(root.params["_prim"])[1]["solve"], "eqns")


def test_host_call():
    function, structure = unofficial.host_call(
        equation_of(lambda x: jax.pure_callback(np.sin, x, x)).params["callback"]
    )
    assert function is np.sin and structure.num_leaves == 1


def test_rule_source():
    own = jax.custom_jvp(lambda x: x)
    own.defjvp(lambda x, v: (x[0], v[0]))
    assert Path(__file__).name in unofficial.rule_source(equation_of(own))


def test_has_rule_of_jax():
    own = jax.custom_jvp(lambda x: x)
    own.defjvps(lambda v, _, x: v)
    [softplus] = (e for e in equations(program_of(jax.nn.softplus).jaxpr) if e.primitive.name == "custom_jvp_call")
    assert unofficial.has_rule_of_jax(softplus)
    assert not unofficial.has_rule_of_jax(equation_of(own))


def test_has_foreign_derivative(monkeypatch):
    own = jax.extend.core.Primitive("own")
    monkeypatch.setitem(ad.primitive_jvps, own, lambda primals, tangents: (primals[0], tangents[0]))
    assert unofficial.has_foreign_derivative(own) and not unofficial.has_foreign_derivative(lax.sin_p)


def test_run_program():
    closed = program_of(lambda x: x * jnp.asarray(X))
    assert_allclose(unofficial.run_program(closed.jaxpr, closed.consts, X), [X * X])


def test_changed():
    jaxpr = program_of(lax.sin).jaxpr
    edited = unofficial.changed(jaxpr, eqns=[unofficial.changed(jaxpr.eqns[0], primitive=lax.cos_p)])
    assert_allclose(unofficial.run_program(edited, [], X), [np.cos(X)])


def test_with_constants():
    closed = unofficial.with_constants(program_of(lambda x: x * jnp.asarray(X)).jaxpr, [3 * X])
    assert_allclose(unofficial.run_program(closed.jaxpr, closed.consts, X), [3 * X * X])


def test_with_inputs_for():
    opened = unofficial.with_inputs_for(program_of(lambda x: lax.mul(x, 2.0)).jaxpr, [(0, 1)])
    assert_allclose(unofficial.run_program(opened, [], X, 5.0), [5 * X])


def test_with_results():
    part = unofficial.with_results(program_of(lambda x: (lax.sin(x), lax.cos(x))).jaxpr, [False, True])
    assert len(part.eqns) == 1
    assert_allclose(unofficial.run_program(part, [], X), [np.cos(X)])


def test_expanded():
    assert not any(map(unofficial.hides_functions, unofficial.expanded(cube_root, X).jaxpr.eqns))


def test_new_operation():
    def twice(x):
        return double.bind(x)[0]

    double = unofficial.new_operation(
        "double",
        lambda x: [2 * x],
        lambda x: ([x], set()),
        {None: lambda x: [0 * x], "cpu": lambda x: [2 * x]},
        batched=lambda operands, axes: [twice(jnp.moveaxis(operands[0], axes[0], 0))],
        jvp=lambda operands, tangents: ([twice(operands[0])], [twice(tangents[0])]),
        transposed=lambda cotangents, operands, linear: {0: twice(cotangents[0])},
    )
    assert_allclose([twice(X), jax.jit(twice)(X), jax.vmap(twice)(X)], [2 * X] * 3)
    assert_allclose(jax.vmap(jax.grad(twice))(X), 2)


def test_has_single_kernels(monkeypatch):
    """On a new series of JAX, run test_kernel.py. If that passes, raise `_NEWEST_WITH_KERNELS`."""
    series = unofficial._NEWEST_WITH_KERNELS
    if jax.__version_info__[:2] > series:
        pytest.xfail("Small solves are slower on this JAX, until single kernels have been tested on it.")
    assert unofficial.has_single_kernels()
    monkeypatch.setattr(jax, "__version_info__", (*series, 99))
    assert unofficial.has_single_kernels()
    monkeypatch.setattr(jax, "__version_info__", (series[0], series[1] + 1, 0))
    assert not unofficial.has_single_kernels()


def test_as_single_kernel():
    program = jax.jit(lambda x: unofficial.as_single_kernel(jax.jit(lambda x: x + 1)(x))).lower(X)
    assert re.search(r"call .*xla_cpu_small_call", program.as_text())


def test_hastily_jitted(monkeypatch):
    assert_allclose(jax.jit(lambda x: x + 1, compiler_options=unofficial._HASTY)(X), X + 1)
    monkeypatch.setattr(unofficial, "_HASTY", {"xla_option_that_is_gone": 0})
    assert_allclose(unofficial.hastily_jitted(lambda x: x + 1)(X), X + 1)


def test_at_one_location():
    def two_lines(x):
        sine = lax.sin(x)
        return lax.cos(sine)

    first, second = program_of(unofficial.at_one_location(two_lines)).jaxpr.eqns
    assert first.source_info.traceback is second.source_info.traceback


def test_each_function_has_its_test():
    names = re.findall(r"^def ([a-z]\w*)", Path(unofficial.__file__).read_text(encoding="utf-8"), re.MULTILINE)
    assert names and not [name for name in names if f"test_{name}" not in globals()]


def test_no_other_module_goes_beyond_the_manual():
    uses = r"jax\._src|jax\.interpreters|xla_metadata|compiler_options|source_info|eval_jaxpr\(|\.(ctx|primal|lojax)\b"
    uses += r"|to_concrete_value|manual_axis_type|ClosedJaxpr|\b(Var|Primitive)\(|debug_info|\"_prim\""
    files = [file for file in Path(jh.__file__).parent.rglob("*.py") if file.name != "unofficial.py"]
    assert not [file.name for file in files if re.search(uses, file.read_text(encoding="utf-8"))]


WITHOUT_THE_TRICKS = """
import sys, jax, jax.numpy as jnp, numpy as np, jax.extend, jax.interpreters.batching
del jax.interpreters.batching.primitive_batchers, jax.interpreters.batching.fancy_primitive_batchers
gone = "jax.experimental.xla_metadata", "jax.extend.source_info_util", "jax.interpreters.partial_eval"
sys.modules.update(dict.fromkeys(gone))
import jaxhybrid as jh

A = np.array([[2, 1], [1, 3]], "float32")
solve = lambda b: jh.minimize(lambda x: x @ A @ x / 2 - b @ x, np.zeros(2), gtol=1e-5).x
assert np.allclose(A @ solve(np.ones(2)), 1, atol=1e-4)
program = jax.jit(jax.vmap(jax.jacfwd(solve))).lower(np.ones((3, 2)))
assert "xla_cpu_small_call" not in program.as_text() and "HIGHEST" in program.as_text()
assert np.allclose(program.compile()(np.ones((3, 2))), np.linalg.inv(A), atol=1e-4)
"""


def test_a_jax_without_the_tricks_still_solves():
    done = subprocess.run([sys.executable, "-c", WITHOUT_THE_TRICKS], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
