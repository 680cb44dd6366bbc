"""Products and norms against exact sums, at lengths on either side of each change of method."""

import functools
import math

import jax
import numpy as np
import pytest
from compiling import lowered, products_in
from numpy.testing import assert_allclose

from jaxhybrid import _arrays as _algebra
from jaxhybrid._tracing import kernel as _kernel

LENGTHS = (1, 32, 33, 4096, 4097)
both_ways = pytest.mark.parametrize("way", [jax.jit, lambda function: functools.partial(on_numpy, function)])


def on_numpy(function, *arguments):
    with _algebra.on_numpy():
        return function(*arguments)


@both_ways
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", LENGTHS)
def test_norm_and_products_over_the_whole_range(n, dtype, way):
    u, v = np.random.default_rng(n).uniform(0.5, 1, (2, n)).astype(dtype)
    info, measure = np.finfo(dtype), way(_algebra.norm_and_dots)
    assert_allclose(measure(u, v)[1], math.fsum(u.astype(float) * v), rtol=50 * info.eps)
    for scale in (1, 2.0 ** (info.maxexp - 12), 2.0 ** (info.minexp + 12), 2.0 ** (info.minexp // 2), 0):
        assert_allclose(measure(u * dtype(scale), v)[0], math.hypot(*u) * scale, rtol=50 * info.eps)
    for bad in (np.nan, np.inf):
        u[n // 2] = bad
        assert_allclose(measure(u, v), [bad, bad])


@both_ways
def test_a_long_sum_of_equal_terms_does_not_drift_in_float32(way):
    """Added one after another, they are 2% and 3% off."""
    v = np.full(3_000_000, 0.1, np.float32)
    assert_allclose(way(_algebra.dots)((v, v), (v, v / v)), [3e4, 3e5], rtol=1e-5)


@pytest.mark.parametrize("n", [1, 3, 4, 7, 16, 40])
def test_reductions_inside_a_kernel(n):
    def reductions(A, v):
        return *_algebra.norm_and_dots(v, A[0]), _algebra.largest(v), _algebra.all_finite(v), _algebra.matvec(A, v)

    kernel, A = jax.jit(_kernel.single_kernel(reductions)), np.random.default_rng(n).normal(size=(2, n))
    for v in (A[1], np.append(A[1, 1:], np.nan)):
        expected = np.linalg.norm(v), v @ A[0], np.abs(v).max(), np.isfinite(v).all(), A @ v
        for found, exact in zip(kernel(A, v), expected, strict=True):
            assert_allclose(found, exact, rtol=1e-12)


@pytest.mark.parametrize("shape", [(2, 2), (3, 32), (33, 3), (3, 33)], ids=str)
def test_products_with_a_matrix(shape):
    A = np.random.default_rng(0).normal(size=shape)
    assert_allclose(_algebra.matvec(A, A[0]), A @ A[0], rtol=1e-12)
    assert_allclose(_algebra.vecmat(A[:, 0], A), A[:, 0] @ A, rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1)])
def test_thin_products_compile(shape, dtype):
    """XLA merges these with their neighbours, in code that knows fewer kinds of precision."""

    def products(A):
        A = A + 1
        return _algebra.matvec(A, A[0]) + 1, _algebra.vecmat(A[:, 0], A) + 1, _algebra.xp.matmul(A, A.T) + 1

    A = np.random.default_rng(0).uniform(size=shape).astype(dtype)
    B = A.astype(float) + 1
    for found, expected in zip(jax.jit(products)(A), (B @ B[0], B[:, 0] @ B, B @ B.T), strict=True):
        assert_allclose(found, expected + 1, rtol=50 * np.finfo(dtype).eps)


def test_a_product_with_long_rows_does_not_drift_in_float32():
    """Added one after another, they are 1.6e-4 off."""
    A = np.random.default_rng(0).uniform(size=(20, 1_000_000)).astype(np.float32)
    assert_allclose(jax.jit(_algebra.matvec)(A, A[0]), A.astype(float) @ A[0].astype(float), rtol=4e-5)


@pytest.mark.parametrize(
    "platform, dtype, precision",
    [
        ("cpu", np.float32, "lhs_precision_type = f32, rhs_precision_type = f32, accumulation_type = f32"),
        ("cpu", np.float64, "precision = [DEFAULT, DEFAULT]"),
        ("cuda", np.float32, "precision = [HIGHEST, HIGHEST] :"),
        ("tpu", np.float32, "precision = [HIGHEST, HIGHEST] :"),
    ],
)
def test_no_product_rounds_its_factors_whatever_the_callers_setting(platform, dtype, precision):
    products = lambda A: (_algebra.matvec(A, A[0]), _algebra.vecmat(A[0], A), _algebra.xp.matmul(A, A))  # noqa: E731
    with jax.default_matmul_precision("bfloat16"):
        asked = products_in(lowered(products, np.ones((40, 40), dtype), platform=platform))
    assert len(asked) == 3 and all(precision in line for line in asked)
