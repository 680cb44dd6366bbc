"""Each curvature model against repeated updates of a plain NumPy matrix."""

import functools

import jax
import jax.numpy as jnp
import naive
import numpy as np
import pytest
from numpy.linalg import inv

from jaxhybrid.curvature import Broyden, Dense, Identity, LimitedMemory, SelfScaled, TwoSided
from jaxhybrid.curvature._dense import _DEFER_FROM, _DEFERRED_UPDATES
from jaxhybrid.curvature._model import Pair


@jax.jit
def update(model, H, pair):
    return model.update(H, pair)


@jax.jit
def at(model, H, g):
    return model.at(H, g)


@functools.partial(jax.jit, static_argnums=2)
def matrix(model, H, n):
    return jax.vmap(model.apply, (None, 1), 1)(H, jnp.eye(n))


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


class Walk:
    """Feeds a model pairs the way the loop does, with curvatures on both sides of the model's own."""

    def __init__(self, model, n):
        self.model, self.n, self.rng = model, n, np.random.default_rng(n)
        self.g = self.rng.normal(size=n)
        self.H, self.Hg = at(model, model.init(jnp.zeros(n)), self.g)

    def reset(self, scale):
        self.H, self.Hg = at(self.model, self.model.reset(self.H, jnp.asarray(scale)), self.g)

    def step(self, *, newton=False, sign=1.0):
        s = -np.asarray(self.Hg) if newton else self.rng.normal(size=self.n)
        s = s / np.linalg.norm(s)
        y = sign * self.rng.choice([0.4, 2.0]) * self.rng.uniform(0.5, 2, self.n) * s
        g_prev, self.g = self.g, self.g + y
        self.H, self.Hg = update(self.model, self.H, Pair(s, y, self.g, g_prev, self.Hg))
        return s, y

    def check(self, H):
        assert_close(matrix(self.model, self.H, self.n), H)
        assert_close(self.Hg, H @ self.g)


def broyden(phi, scaled=False):
    def updated(H, s, y):
        tau = min(1, y @ H @ y / (s @ y)) if scaled else 1
        return inv(naive.broyden(tau * inv(H), s, y, phi))

    return updated


def dfp(H, s, y):
    return H - np.outer(H @ y, y @ H) / (y @ H @ y) + np.outer(s, s) / (s @ y)


def self_scaled(H, s, y):
    """BFGS, or SR1 with everything but its part along s enlarged by 1/√h."""
    h = y @ H @ y / (s @ y)
    if h >= 1:
        return naive.inverse_bfgs(H, s, y)
    r, along_s = s - H @ y, np.outer(s, s) / (s @ y)
    return (H + np.outer(r, r) / (r @ y) - along_s) / np.sqrt(h) + along_s


MEMBERS = {  # the member, its reference, and whether it needs steps along −Hg
    "bfgs": (Broyden(0.0), naive.inverse_bfgs, False),
    "dfp": (Broyden(1.0), dfp, False),
    "phi 0.3": (Broyden(0.3), broyden(0.3), True),
    "scaled bfgs": (Broyden(0.0, scaled=True), broyden(0.0, scaled=True), False),
    "scaled phi 0.7": (Broyden(0.7, scaled=True), broyden(0.7, scaled=True), True),
    "self-scaled": (SelfScaled(), self_scaled, False),
}


@pytest.mark.parametrize(
    ("name", "n"), [*((name, 5) for name in MEMBERS), *((name, _DEFER_FROM) for name in ("bfgs", "dfp", "self-scaled"))]
)
def test_dense_across_folds_skips_and_a_reset(name, n):
    member, reference, newton = MEMBERS[name]
    walk, H = Walk(Dense(member), n), np.eye(n)
    for i in range(2 * _DEFERRED_UPDATES + 8):
        if i == _DEFERRED_UPDATES + 5:
            walk.reset(0.25)
            H = 0.25 * np.eye(n)
        if i in (3, _DEFERRED_UPDATES - 1):
            walk.step(sign=-1.0 if i == 3 else 0.0)
        else:
            H = reference(H, *walk.step(newton=newton))
        walk.check(H)


@pytest.mark.parametrize(
    ("model", "n"), [(Dense(Broyden(0.0)), 5), (Dense(Broyden(0.0)), _DEFER_FROM), (TwoSided(Broyden(0.0)), 5)]
)
def test_a_given_matrix_is_updated(model, n):
    walk, H = Walk(model, n), np.diag(np.linspace(0.5, 3, n)) + 0.1
    walk.H, walk.Hg = at(model, model.from_matrix(jnp.asarray(H)), walk.g)
    walk.check(H)
    walk.check(naive.inverse_bfgs(H, *walk.step()))


def limited(pairs, n, scale=1.0):
    if pairs:
        s, y = pairs[-1]
        scale = (s @ y) / (y @ y)
    return functools.reduce(lambda H, pair: naive.inverse_bfgs(H, *pair), pairs, scale * np.eye(n))


@pytest.mark.parametrize(("m", "n"), [(1, 6), (3, 6), (8, 6), (10, 210)])
def test_limited_memory_across_wrap_around_skips_and_a_reset(m, n):
    walk, pairs, scale = Walk(LimitedMemory(m), n), [], 1.0
    skips = {0: -1.0, 2: 0.0, m + 4: -1.0, m + 5: -1.0, 2 * m + 8: -1.0}
    for i in range(4 * m + 12):
        if i == 2 * m + 8:
            pairs, scale = [], 0.25
            walk.reset(scale)
            walk.check(scale * np.eye(n))
        pair = walk.step(sign=skips.get(i, 1.0))
        if i not in skips:
            pairs.append(pair)
        walk.check(limited(pairs[-m:], n, scale))


@pytest.mark.parametrize("phi", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("inverse", [True, False])
def test_two_sided_maps_phi_exactly_for_steps_in_any_direction(phi, inverse):
    walk, B = Walk(TwoSided(Broyden(phi), inverse), 5), np.eye(5)
    for i in range(14):
        if i == 9:
            walk.reset(0.25)
            B = 4 * np.eye(5)
        if i in (2, 5):
            walk.step(sign=-1.0 if i == 2 else 0.0)
        else:
            B = naive.broyden(B, *walk.step(), phi)
        assert_close(matrix(walk.model, walk.H, 5), inv(B))
        assert_close(walk.Hg, (inv(B) if inverse else B) @ walk.g)


def test_identity_learns_nothing():
    walk = Walk(Identity(), 5)
    walk.step()
    walk.reset(0.25)
    walk.check(np.eye(5))
