"""A curvature model and a line search of one's own, from public names alone and with any operations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from objectives import rosenbrock

import jaxhybrid as jh
from jaxhybrid.curvature import Broyden, Curvature, Dense, Pair
from jaxhybrid.directions import QuasiNewton
from jaxhybrid.linesearch import Bisection, LineSearch, Sample, Search

X0 = np.array([-1.2, 1.0, 0.5])
TRIALS = []


class TextbookBFGS(Curvature):
    is_dense = True

    def init(self, x):
        return jnp.eye(x.size, dtype=x.dtype)

    def reset(self, H, scale):
        return scale * self.init(H[0])

    def apply(self, H, v):
        return jnp.linalg.solve(jnp.linalg.inv(H), v)

    def update(self, H, pair: Pair):
        sy = pair.s @ pair.y
        V = self.init(pair.s) - jnp.outer(pair.s, pair.y) / sy
        H = jnp.where(sy > 0, V @ H @ V.T + jnp.outer(pair.s, pair.s) / sy, H)
        return H, H @ pair.g


class Halving(LineSearch):
    def accepts(self, search: Search, trial: Sample, noise):
        jax.debug.callback(TRIALS.append, trial.t)
        return ~self.too_far(search, trial, noise) & (trial.slope >= 0.9 * search.start.slope)

    def too_far(self, search, trial, noise):
        return ~(trial.f <= search.start.f + 1e-4 * trial.t * search.start.slope)

    def next_trial(self, before, lo, hi, noise):
        return jnp.where(hi.t < jnp.inf, (lo.t + hi.t) / 2, 2 * lo.t)


def assert_same_run(own, ours):
    found, expected = (jh.minimize(rosenbrock, X0, method=method, gtol=1e-6) for method in (own, ours))
    assert found.success and (found.nit, found.nfev) == (expected.nit, expected.nfev)
    assert_allclose(found.x, expected.x)
    return found


def test_a_curvature_model():
    assert TextbookBFGS().size(3) == 9
    assert_same_run(jh.Method(QuasiNewton(), TextbookBFGS()), jh.Method(QuasiNewton(), Dense(Broyden())))


def test_a_line_search():
    res = assert_same_run(jh.Method(QuasiNewton(), search=Halving()), jh.Method(QuasiNewton(), search=Bisection()))
    assert len(TRIALS) >= res.nfev - 1


def test_memory_does_not_replace_a_model_in_silence():
    class Undeclared(TextbookBFGS):
        is_dense = False

    method = jh.Method(QuasiNewton(), Undeclared())
    with pytest.raises(ValueError, match="`memory=3` asks for a built-in model, not the method's `Undeclared`"):
        jax.eval_shape(lambda: jh.minimize(rosenbrock, X0, method=method, memory=3, gtol=1e-6))
