"""An accelerator rounds the factors of a product unless it is told not to. These tests read the lowered programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from compiling import lowered, products_in
from jax import lax
from numpy.testing import assert_allclose

import jaxhybrid as jh
from jaxhybrid._tracing import guards

HIGHEST = "HIGHEST"
RNG = np.random.default_rng(0)
X = RNG.normal(size=(50, 3)).astype(np.float32)
Y = RNG.normal(size=50).astype(np.float32)
STARTS = np.zeros((4, 3), np.float32)


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def linear(w, X, **precision):
    return jnp.sum((jnp.matmul(X, w, **precision) - Y) ** 2)


def one_fit(X):
    return jh.minimize(linear, STARTS[0], (X,), gtol=1e-3)


def many_fits(X):
    return jh.multistart(linear, STARTS, (X,), gtol=1e-3)


CALLS = {
    "minimize": lambda X: jh.minimize(linear, STARTS[0], (X,)).x,
    "vmap": lambda X: jax.vmap(lambda w: jh.minimize(linear, w, (X,), gtol=1e-3).x)(STARTS),
    "multistart": lambda X: many_fits(X).runs.x,
    "basinhopping": lambda X: jh.basinhopping(linear, STARTS, (X,), hops=2, gtol=1e-3).best.x,
    "step": lambda X: jh.step(linear, jh.init(linear, STARTS[0], (X,), gtol=1e-3), (X,), gtol=1e-3).x,
    "covariance": lambda X: jh.covariance(linear, one_fit(X), (X,)).stderr,
    "covariance of runs": lambda X: jh.covariance(linear, many_fits(X).runs, (X,)).stderr,
    "grad": jax.grad(lambda X: one_fit(X).x[0] + one_fit(X).fun),
    "jacfwd of a batch": jax.jacfwd(lambda X: many_fits(X).runs.x),
}


@pytest.mark.parametrize("call", CALLS)
def test_on_a_gpu_every_product_keeps_all_digits(call):
    products = products_in(lowered(CALLS[call], X, platform="cuda"))
    assert products and all(HIGHEST in line for line in products)


def test_on_a_tpu_too():
    products = products_in(lowered(CALLS["multistart"], X, platform="tpu"))
    assert products and all(HIGHEST in line and "algorithm" not in line for line in products)


def test_a_cpu_keeps_its_quick_products():
    products = products_in(lowered(CALLS["multistart"], X, platform="cpu"))
    assert products and not any(HIGHEST in line for line in products)


@jax.custom_jvp
def product_by_jvp(X, w):
    return X @ w


product_by_jvp.defjvp(lambda at, along: (at[0] @ at[1], along[0] @ at[1] + at[0] @ along[1]))


@jax.custom_vjp
def product_by_vjp(X, w):
    return X @ w


product_by_vjp.defvjp(lambda X, w: (X @ w, (X, w)), lambda at, c: (jnp.outer(c, at[1]), c @ at[0]))

HIDDEN_PRODUCTS = {
    "jit": jax.jit(jnp.matmul),
    "checkpoint": jax.checkpoint(jnp.matmul),
    "custom_jvp": product_by_jvp,
    "custom_vjp": product_by_vjp,
    "scan": lambda X, w: lax.scan(lambda v, _: (v + X @ w / 2, None), jnp.zeros(len(X)), length=2)[0],
    "cond": lambda X, w: lax.cond(w[0] > 9, lambda: -X @ w, lambda: X @ w),
    "einsum": lambda X, w: jnp.einsum("ij,j->i", X, w),
    "convolution": lambda X, w: lax.conv(X[None, None, :, 0], w[None, None], (1,), "SAME")[0, 0],
    "custom_root": lambda X, w: lax.custom_root(
        lambda v: v - X @ w, jnp.zeros(len(X)), lambda f, v: v - f(v), lambda g, v: v / g(jnp.ones_like(v))
    ),
    "complex": lambda X, w: jnp.real((X + 1j * X) @ (w + 0j)),
}


@pytest.mark.parametrize("kind", HIDDEN_PRODUCTS)
def test_a_product_is_found_wherever_it_stands(kind):
    def solve(X):
        return jh.minimize(lambda w: jnp.sum((HIDDEN_PRODUCTS[kind](X, w) - Y) ** 2), STARTS[0], gtol=1e-3).x

    products = products_in(lowered(solve, X, platform="cuda"))
    assert products and all(HIGHEST in line for line in products)


def test_a_precision_that_the_user_has_set_is_kept():
    def by_argument(X):
        return jh.minimize(lambda w: linear(w, X, precision="default"), STARTS[0], gtol=1e-3).x

    assert not any(HIGHEST in line for line in products_in(lowered(by_argument, X, platform="cuda")))
    with jax.default_matmul_precision("tensorfloat32"):
        products = products_in(lowered(lambda X: one_fit(X).x, X, platform="cuda"))
    assert products and all("[HIGH, HIGH]" in line for line in products)


def test_a_guarded_product_has_the_derivatives_of_the_plain_one():
    def fun(X, w):
        return jnp.sum(jnp.tanh(X @ w) ** 2)

    w = np.array([0.3, -0.2, 0.5], np.float32)
    for derivative in (jax.hessian, lambda f, argnums: jax.jacrev(jax.grad(f, argnums), argnums)):
        ours, plain = (jax.jit(derivative(f, (0, 1)))(X[:4], w) for f in (guards.with_guards(fun), fun))
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-4, atol=1e-6), ours, plain)
