"""The papers' theorems: property tests where they hold, and a counterexample where they do not."""

import jax
import jax.numpy as jnp
import naive
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.linalg import norm

import jaxhybrid as jh
from jaxhybrid import directions as d
from jaxhybrid.curvature import Broyden, Dense, LimitedMemory, SelfScaled, TwoSided
from jaxhybrid.curvature._model import Pair

N = 4
ROUNDING = 1e-11
# Hypothesis draws seeds, not entries: its own floats favour zeros and repeats, which make 0/0 of most coefficients.
rngs = st.integers(0, 2**32 - 1).map(np.random.default_rng)
weights = st.floats(1e-6, 0.999)
betas = st.floats(-100, 100)
units = st.integers(-30, 30).map(lambda exponent: 10.0**exponent)


def positive_definite(rng):
    Q = np.linalg.qr(rng.normal(size=(N, N)))[0]
    return Q * 10 ** rng.uniform(-1.5, 1.5, N) @ Q.T


def situation(rng):
    """Any step along a descent direction, and the product of its new gradient with a positive definite matrix."""
    g, g_prev = rng.normal(size=(2, N)) * 10 ** rng.uniform(-1, 1, (2, 1))
    return d.Step(g, g_prev, -positive_definite(rng) @ g_prev, rng.uniform(0.01, 1)), positive_definite(rng) @ g


def slope(rule, k, Hg):
    """gᵀd, and the rounding error to allow in it."""
    direction = np.asarray(rule(k, Hg))
    return k.g @ direction, ROUNDING * norm(k.g) * (norm(direction) + norm(k.g))


@jax.jit
def learn(model, steps, changes):
    """The matrices H after each of several updates."""

    def step(carry, pair):
        (H, Hg, g), (s, y) = carry, pair
        H, Hg = model.update(H, Pair(s, y, g + y, g, Hg))
        return (H, Hg, g + y), jax.vmap(model.apply, (None, 1), 1)(H, jnp.eye(N))

    g = jnp.ones(N)
    return jax.lax.scan(step, (*model.at(model.init(g), g), g), (steps, changes))[1]


MODELS = {
    "broyden": lambda phi: Dense(Broyden(phi)),
    "scaled broyden": lambda phi: Dense(Broyden(phi, scaled=True)),
    "self-scaled": lambda phi: Dense(SelfScaled()),
    "two-sided": lambda phi: TwoSided(Broyden(phi)),
    "limited": lambda phi: LimitedMemory(3),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@given(rng=rngs, phi=st.floats(0, 1))
def test_updates_meet_the_secant_equation_and_stay_positive_definite(model, rng, phi):
    """1999, 1.5; 2014, 8; 2017, 4; 2018, 3.3; 2022, 2.16. The steps are not along −Hg, and some have sᵀy < 0."""
    steps = rng.normal(size=(6, N))
    changes = np.array([rng.choice([1, 1, 1, -1]) * positive_definite(rng) @ s for s in steps])
    for H, s, y in zip(np.asarray(learn(model(phi), steps, changes)), steps, changes, strict=True):
        assert norm(H - H.T) <= 1e-9 * norm(H)
        assert np.linalg.eigvalsh(H).min() > 0
        if s @ y > 0:
            assert norm(H @ y - s) <= 1e-9 * norm(H) * norm(y)


@given(rngs, betas)
def test_2022_theorem_3_1_the_three_term_slope_is_minus_g_squared(rng, beta):
    k, Hg = situation(rng)
    value, error = slope(d.ThreeTerm(lambda k: beta), k, Hg)
    assert abs(value + k.g @ k.g) <= error


@given(rngs)
def test_2022_inequality_4_2_wh_bfgs_cg_has_sufficient_descent(rng):
    k, Bg = situation(rng)
    value, error = slope(jh.as_published("wh-bfgs-cg").direction, k, Bg)
    assert value <= -k.g @ k.g + error


@given(rngs)
def test_2022_inequality_3_11_lscd_is_at_most_cd(rng):
    k, _ = situation(rng)
    assert 0 <= d.ls_cd(k) <= d.cd(k)


@given(rngs, st.floats(1.01, 10))
def test_2022_inequality_3_16_mmdl_is_at_most_cd_after_an_overshoot(rng, mu):
    k, _ = situation(rng)
    k = k._replace(g=np.sign(k.g @ k.d_prev) * k.g)
    assert 0 <= d.MMDL(mu)(k) <= d.cd(k)


def test_2022_inequality_3_16_fails_after_a_short_step():
    """f = x²/4 from x = 2: a step of ½ meets the Wolfe conditions for σ ≥ ¾, and leaves gᵀs < 0."""
    k = d.Step(np.array([0.75]), np.array([1.0]), np.array([-1.0]), 0.5)
    assert d.MMDL(1.5)(k) > d.cd(k)


@given(rngs, weights)
def test_2017_theorem_2_holds_for_the_sign_of_its_proof(rng, eta):
    k, Hg = situation(rng)
    value, error = slope(jh.as_published("cg-broyden", eta=eta, sign=-1).direction, k, Hg)
    assert abs(value + k.g @ Hg + eta * k.g @ k.g) <= error


@given(rngs, st.floats(0.01, 10), st.floats(0.01, 10))
def test_qn_sd_has_sufficient_descent(rng, eta, delta):
    k, Hg = situation(rng)
    assert slope(jh.as_published("qn-sd", eta=eta, delta=delta).direction, k, Hg)[0] < -delta * k.g @ k.g


@given(rngs, st.floats(0.01, 10))
def test_2014_theorem_6_holds_where_successive_gradients_are_not_aligned(rng, eta):
    k, Hg = situation(rng)
    assume(k.g @ k.g_prev <= k.g @ k.g)
    value, error = slope(jh.as_published("bfgs-cg", eta=eta).direction, k, Hg)
    assert value <= -k.g @ Hg + error


@given(rngs, st.floats(0.01, 10))
def test_2018_theorem_3_2_bfgs_dy_descends_under_the_curvature_condition(rng, eta):
    k, Hg = situation(rng)
    assume(k.d_prev @ k.y > 0)
    assert slope(jh.as_published("bfgs-dy", eta=eta).direction, k, Hg)[0] < -k.g @ Hg


@given(rngs, st.floats(0.5, 3))
def test_hager_zhang_has_sufficient_descent(rng, theta):
    k, _ = situation(rng)
    value, error = slope(d.ConjugateGradient(d.HagerZhang(theta)), k, k.g)
    assert value <= -(1 - 1 / (4 * theta)) * k.g @ k.g + error


TERMS = st.sampled_from([d.ConjugateGradient, d.ThreeTerm, d.Momentum])


@given(rngs, TERMS, betas, weights, units)
def test_the_adaptive_weight_keeps_descent_and_bounds_the_term(rng, term, beta, eta, unit):
    k, Hg = situation(rng)
    k = k._replace(g=unit * k.g, g_prev=unit * k.g_prev)
    for rule in (d.Hybrid(term(lambda k: beta), eta), d.QuasiNewtonSteepest(1.0, eta)):
        direction = np.asarray(rule(k, Hg))
        assert k.g @ direction <= -(1 - eta - ROUNDING) * k.g @ Hg
        assert norm(direction + Hg) <= (eta + ROUNDING) * norm(Hg)


def quadratic(x, diagonal):
    return diagonal @ x**2 / 2


@pytest.mark.parametrize("eta", [1e-4, 1e-2, 0.9])
@pytest.mark.parametrize(
    ("name", "curvature"),
    [("bfgs-cg", lambda eta: 1 - eta / 10), ("cg-broyden", lambda eta: 3 / eta)],
    ids=["2014 theorem 6", "2017 theorem 2 as printed"],
)
def test_for_any_eta_some_parabola_sends_the_second_direction_uphill(name, curvature, eta):
    method = jh.as_published(name, eta=eta)
    res = jh.minimize(quadratic, np.ones(1), (np.array([curvature(eta)]),), method=method)
    assert (res.status, res.nit) == (jh.Status.UPHILL, 1)


def last_slope(name, objective, x0, iterations, **search):
    """gᵀd of the library's rule with η = 1, at the end of a run of the 2018 algorithm in NumPy."""
    xs = naive.published(name, objective, x0, iterations, 2018, eta=1.0, **search).xs
    gs, H = [objective(x)[1] for x in xs], np.eye(len(x0))
    direction, rule = -gs[0], jh.as_published(name, eta=1.0).direction
    for s, g_prev, g in zip(np.diff(xs, axis=0), gs[:-1], gs[1:], strict=True):
        if s @ (g - g_prev) > 0:
            H = naive.inverse_bfgs(H, s, g - g_prev)
        direction = np.asarray(rule(d.Step(g, g_prev, direction, norm(s) / norm(direction)), H @ g))
    return gs[-1] @ direction


@pytest.mark.parametrize(
    ("name", "diagonal", "x0", "iterations"),
    [
        ("bfgs-fr", [1, 2], [10, 1], 2),
        ("bfgs-prp", [1, 5], [3, 1], 1),
        ("bfgs-hs", [3, 30], [20, 1], 2),
        ("bfgs-ls", [1, 5], [3, 1], 1),
        ("bfgs-ban", [1, 2], [10, 1], 2),
    ],
)
def test_2018_variants_point_uphill_on_a_convex_quadratic_under_both_conditions(name, diagonal, x0, iterations):
    diagonal = np.array(diagonal, float)
    assert last_slope(name, lambda x: (quadratic(x, diagonal), diagonal * x), x0, iterations, wolfe=True) > 1e-3


def test_2018_bfgs_cd_points_uphill_under_both_conditions():
    """The weak conditions allow a step that ends on a steep rise. This f is strictly convex."""

    def objective(x):
        return np.sum(np.exp(30 * (x - 1.01)) - x), 30 * np.exp(30 * (x - 1.01)) - 1

    assert last_slope("bfgs-cd", objective, [0.0], 1, wolfe=True) > 1e-3


def test_2018_theorem_3_2_fails_under_armijo_alone():
    """The step from 0.5 on cos x ends where the slope is steeper, so d₋ᵀy < 0."""
    assert last_slope("bfgs-dy", lambda x: (np.cos(x[0]), -np.sin(x)), [0.5], 1) > 1e-3
