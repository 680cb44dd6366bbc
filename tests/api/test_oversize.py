"""A request that cannot fit in memory is refused at once, with its size and a remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from objectives import distance

import jaxhybrid as jh


@pytest.fixture(autouse=True)
def _sixteen_gib(monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 2**17)


def test_a_dense_copy_of_a_large_operator():
    x0 = np.zeros(100_000)
    ours = jh.minimize(distance, x0, 1.0, gtol=1e-6).hess_inv
    theirs = scipy.optimize.minimize(lambda x: (x @ x, 2 * x), x0, jac=True, method=jh.as_scipy()).hess_inv
    for form in (ours.todense, theirs.todense, lambda: np.asarray(ours)):
        with pytest.raises(ValueError, match=r"100,000 × 100,000 matrix needs 224 GiB.*hess_inv @ v"):
            form()


def test_too_many_pairs():
    with pytest.raises(ValueError, match=r"100,000 pairs needs \d+ GiB.*Lower `memory`"):
        jh.minimize(distance, jnp.zeros(3), 1.0, memory=100_000)


def test_too_many_starts():
    with pytest.raises(ValueError, match=r"1,000,000,000 starts needs \d+ GiB.*smaller batches"):
        jh.multistart(distance, jh.Box(np.zeros(2), np.ones(2), 10**9, jax.random.key(0)), 1.0)


def test_one_long_start_for_too_many_data_sets():
    with pytest.raises(ValueError, match=r"1,000,000 runs needs [\d,]+ GiB.*smaller batches"):
        jh.multistart(distance, np.zeros((1, 100_000)), np.zeros(10**6), args_axes=0)
