"""Batches of factorisations, at sizes that jaxlib 0.10.2 shares among threads. test_lapack.py runs these apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhybrid as jh

TIMES = np.linspace(0, 10, 60)
TRUTH = np.log([1.0, 1.5, 0.3])


def kernel(theta, xp=jnp):
    size, length, noise = xp.exp(theta)
    distances = (TIMES[:, None] - TIMES[None, :]) / length
    return size**2 * xp.exp(-(distances**2) / 2) + (noise**2 + 1e-4) * xp.eye(len(TIMES))


DATA = np.random.default_rng(0).multivariate_normal(np.zeros(60), kernel(TRUTH, np), 256)


def by_cholesky(theta, y):
    factor = jnp.linalg.cholesky(kernel(theta))
    return y @ jax.scipy.linalg.cho_solve((factor, True), y) / 2 + jnp.sum(jnp.log(jnp.diag(factor)))


def by_lu(theta, y):
    return y @ jnp.linalg.solve(kernel(theta), y) / 2 + jnp.linalg.slogdet(kernel(theta))[1] / 2


def errors_at(theta, y):
    """From differences of the likelihood in NumPy."""

    def nll(theta):
        return y @ np.linalg.solve(kernel(theta, np), y) / 2 + np.linalg.slogdet(kernel(theta, np))[1] / 2

    steps = 1e-3 * np.eye(3)
    second = lambda u, v: nll(theta + u + v) - nll(theta + u - v) - nll(theta - u + v) + nll(theta - u - v)  # noqa: E731
    return np.sqrt(np.diag(np.linalg.inv([[second(u, v) / 4e-6 for u in steps] for v in steps])))


def test_256_gaussian_processes_are_fitted_and_given_errors_by_default_calls():
    with jax.enable_x64(False):
        runs = jh.multistart(by_cholesky, np.zeros((1, 3)), DATA, args_axes=0).runs
        stderr = jh.covariance(by_cholesky, runs, DATA, args_axes=0).stderr
    assert runs.success.all()
    assert_allclose(np.median(runs.x, axis=0), TRUTH, atol=0.1)
    for lane in range(4):
        assert_allclose(stderr[lane], errors_at(np.asarray(runs.x[lane], float), DATA[lane]), rtol=0.02)


@pytest.mark.parametrize(("schedule", "nll"), [("pool", by_cholesky), ("vmap", by_lu)])
def test_a_schedule_that_the_caller_forces(schedule, nll):
    runs = jh.multistart(nll, TRUTH[None], DATA[:32], args_axes=0, schedule=schedule, gtol=1e-5).runs
    assert runs.success.all()


@pytest.mark.parametrize("nll", [by_cholesky, by_lu])
def test_vmap_of_a_fit_and_its_errors(nll):
    def fitted(y):
        res = jh.minimize(nll, TRUTH, y, gtol=1e-5)
        return res.x, jh.covariance(nll, res, y).stderr

    x, stderr = jax.vmap(fitted)(DATA[:32])
    assert_allclose(stderr[5], errors_at(np.asarray(x[5]), DATA[5]), rtol=1e-3)


def test_an_objective_that_is_itself_a_batch_and_the_derivatives_of_its_fits():
    def nll(theta, ys):
        return jnp.sum(jax.vmap(lambda shift, y: by_cholesky(theta + shift, y))(jnp.linspace(-0.1, 0.1, 8), ys))

    def sizes(factor):
        groups = factor * DATA[:64].reshape(8, 8, 60)
        return jh.multistart(nll, TRUTH[None], groups, args_axes=0, gtol=1e-5).runs.x[:, 0]

    assert np.isfinite(sizes(1.0)).all()
    assert_allclose(jax.grad(lambda factor: sizes(factor).mean())(1.0), 1, rtol=1e-2)  # log size follows log factor
