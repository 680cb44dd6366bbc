"""Objectives that factorise matrices. Batches of those can hang in jaxlib, so they run apart, under a time limit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from apart import pytest_on, run_together
from numpy.testing import assert_allclose

from jaxhybrid._tracing import guards

FUNCTIONS = {
    "cholesky": lambda A, b: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(A), b) @ b,
    "lu": lambda A, b: jnp.linalg.solve(A, b) @ b + jnp.linalg.slogdet(A)[1],
    "eigh": lambda A, b: jnp.linalg.eigvalsh(A) @ b,
    "qr": lambda A, b: jnp.abs(jnp.linalg.qr(A)[1]) @ b @ b,
    "svd": lambda A, b: jnp.linalg.svd(A, compute_uv=False) @ b,
}


@pytest.mark.slow
def test_no_batch_hangs():
    run_together([pytest_on("tracing/may_hang.py")], 600)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("count", "n"), [(7, 17), (2, 30)], ids=["pieces and a remainder", "one at a time"])
def test_a_guarded_program_has_the_values_and_derivatives_of_the_plain_one(name, count, n):
    rng = np.random.default_rng(0)
    roots, b = rng.normal(size=(count, n, n)), rng.normal(size=n)
    matrices = roots @ roots.transpose(0, 2, 1) + np.eye(n)
    derivatives = lambda function: jax.value_and_grad(function, (0, 1))  # noqa: E731
    ours = jax.jit(jax.vmap(derivatives(guards.with_guards(FUNCTIONS[name])), (0, None)))(matrices, b)
    plain = jax.jit(lambda: jax.lax.map(lambda A: derivatives(FUNCTIONS[name])(A, b), matrices))()
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-8, atol=1e-10), ours, plain)


def test_on_a_gpu_the_batch_stays_whole():
    batched = jax.jit(jax.vmap(guards.with_guards(jnp.linalg.cholesky)))
    assert "while" not in batched.trace(jnp.ones((8, 40, 40))).lower(lowering_platforms=("cuda",)).as_text()
