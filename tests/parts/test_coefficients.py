"""Coefficients and direction rules against values worked out from the papers' formulas."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxhybrid import directions as d


def step(g, g_prev=(3, 4), d_prev=(-2, -3), alpha=0.5):
    """By default ‖g₋‖ = 5, d₋ᵀg₋ = −18 and ‖d₋‖² = 13."""
    return d.Step(*(jnp.asarray(v, float) for v in (g, g_prev, d_prev, alpha)))


#                            gᵀg   gᵀg₋  gᵀd₋  gᵀy   d₋ᵀy  g₋ᵀy  yᵀy
TURNED = step((2, -1))  #    5     2     −1    3     17    −23   26
ALIGNED = step((1, 2))  #    5     11    −8    −6    10    −14   8
REVERSED = step((-2, 1))  #  5     −2    1     7     19    −27   34
GROWN = step((-6, 1))  #     37    −14   9     51    27    −39   90
SHRUNK = step((0.3, 0.4))  # 0.25  2.5   −1.8  −2.25 16.2  −22.5 20.25
STEEPER = step((8, -1))  #   65    20    −13   45    5     −5    50
ROOT = 5**0.5 / 5  # ‖g‖/‖g₋‖ where gᵀg = 5

CASES = {
    "fr": (d.fr, TURNED, 5 / 25),
    "prp": (d.prp, TURNED, 3 / 25),
    "hs": (d.hs, TURNED, 3 / 17),
    "dy": (d.dy, TURNED, 5 / 17),
    "ls": (d.ls, TURNED, 3 / 18),
    "cd": (d.cd, TURNED, 5 / 18),
    "ban": (d.ban, TURNED, 3 / 23),
    "prp, negative": (d.prp, ALIGNED, -6 / 25),
    "hs, negative": (d.hs, ALIGNED, -6 / 10),
    "ls, negative": (d.ls, ALIGNED, -6 / 18),
    "2014": (d.ibrahim_2014, ALIGNED, 11 / -8),
    "2017": (d.ibrahim_2017, ALIGNED, 5 / -8),
    "lscd takes ls": (d.ls_cd, TURNED, 3 / 18),
    "lscd takes cd": (d.ls_cd, REVERSED, 5 / 18),
    "lscd takes 0": (d.ls_cd, ALIGNED, 0),
    "prp-fr takes prp": (d.prp_fr, TURNED, 3 / 25),
    "prp-fr takes fr": (d.prp_fr, REVERSED, 5 / 25),
    "prp-fr takes 0": (d.prp_fr, ALIGNED, 0),
    "hs-dy takes hs": (d.hs_dy, TURNED, 3 / 17),
    "hs-dy takes dy": (d.hs_dy, REVERSED, 5 / 19),
    "hs-dy takes 0": (d.hs_dy, ALIGNED, 0),
    "gilbert-nocedal takes prp": (d.gilbert_nocedal, TURNED, 3 / 25),
    "gilbert-nocedal takes fr": (d.gilbert_nocedal, REVERSED, 5 / 25),
    "gilbert-nocedal takes -fr": (d.gilbert_nocedal, ALIGNED, -5 / 25),
    "kaelo takes prp": (d.Kaelo(0.5), TURNED, 3 / 25),
    "kaelo takes fr": (d.Kaelo(0.5), REVERSED, 5 / 25),
    "kaelo takes -c prp": (d.Kaelo(0.6), ALIGNED, 0.4 / 1.6 * 6 / 25),
    "kaelo caps -c prp at fr": (d.Kaelo(0.5), SHRUNK, 0.25 / 25),
    "adeleke-osinuga over -d'g": (d.adeleke_osinuga, TURNED, (5 - 2 * ROOT) / 18),
    "adeleke-osinuga over d'y": (d.adeleke_osinuga, REVERSED, 5 / 19),
    "adeleke-osinuga over g'g": (d.adeleke_osinuga, STEEPER, (65 - 65**0.5 / 5 * 20) / 65),
    "mmdl takes dlsdl": (d.MMDL(2.0), TURNED, (5 - 2 * ROOT) / (2 + 18) + 0.25 / 17),
    "mmdl takes dhsdl": (d.MMDL(3.0), REVERSED, (5 - 2 * ROOT) / (3 + 19) - 0.25 / 19),
    "mmdl takes 0": (d.MMDL(2.0), step((-2, 1), alpha=3), 0),
    "hager-zhang": (d.HagerZhang(1.0, 0.4), TURNED, (3 + 26 / 17) / 17),
    "hager-zhang, theta 2": (d.HagerZhang(2.0, 0.4), REVERSED, (7 - 2 * 34 / 19) / 19),
    "hager-zhang takes its floor": (d.HagerZhang(3.0, 0.4), GROWN, 0.4 * -18 / 13),
}


@pytest.mark.parametrize(("coefficient", "k", "expected"), CASES.values(), ids=CASES)
def test_coefficient(coefficient, k, expected):
    assert float(coefficient(k)) == pytest.approx(expected, rel=1e-14, abs=0)


@pytest.mark.parametrize(
    "coefficient",
    [d.fr, d.prp, d.hs, d.dy, d.ls, d.cd, d.ban, d.HagerZhang()],
    ids=lambda beta: getattr(beta, "__name__", None),
)
def test_an_exact_step_on_a_quadratic_gives_a_conjugate_direction(coefficient):
    A, g0 = np.array([[3.0, 1], [1, 2]]), np.array([1.0, -4])
    alpha = g0 @ g0 / (g0 @ A @ g0)
    k = step(g0 - alpha * A @ g0, g0, -g0, alpha)
    assert abs(d.ConjugateGradient(coefficient)(k, k.g) @ A @ g0) < 1e-13


HG = jnp.array([1.0, 0.5])
RULES = {  # at TURNED, where FR is 0.2 and −g + 0.2 d₋ = (−2.4, 0.4)
    "quasi-Newton": (d.QuasiNewton(), [-1, -0.5]),
    "conjugate gradient": (d.ConjugateGradient(d.fr), [-2.4, 0.4]),
    "three-term": (d.ThreeTerm(d.fr), [-0.96 * 2 - 0.4, 0.96 - 0.6]),
    "momentum": (d.Momentum(d.fr, sign=-1.0), [0.4, 0.6]),
    "hybrid": (d.Hybrid(d.ConjugateGradient(d.fr), 0.5, adaptive=False), [-2.2, -0.3]),
    # |gᵀp|/|gᵀc| = 1.5/5.2 is less than ‖p‖/‖c‖ = √(1.25/5.92)
    "hybrid, bound by the slope": (
        d.Hybrid(d.ConjugateGradient(d.fr), 0.5),
        [-1 - 2.4 * 0.75 / 5.2, -0.5 + 0.4 * 0.75 / 5.2],
    ),
    # c = (−0.4, −0.6): ‖p‖/‖c‖ = √(1.25/0.52) is less than 1.5/0.2
    "hybrid, bound by the length": (
        d.Hybrid(d.Momentum(d.fr), 0.5),
        [-1 - 0.2 * (1.25 / 0.52) ** 0.5, -0.5 - 0.3 * (1.25 / 0.52) ** 0.5],
    ),
    "qn-sd": (d.QuasiNewtonSteepest(2.0, 0.1, adaptive=False), [-2.2, -0.9]),
    "h1": (d.Switching(newton_first=True, adaptive=False), [-1, -0.5]),
    "h2": (d.Switching(newton_first=False, adaptive=False), [-2, 1]),
    "h2, at the slope of -Hg": (d.Switching(newton_first=False), [-2 * 1.5 / 5, 1.5 / 5]),
    "restart keeps a descent direction": (d.Restarting(d.ConjugateGradient(d.fr)), [-2.4, 0.4]),
    "restart replaces an uphill one": (d.Restarting(d.ConjugateGradient(lambda k: -6.0)), [-1, -0.5]),
    "restart replaces an infinite one": (d.Restarting(d.ConjugateGradient(lambda k: jnp.inf)), [-1, -0.5]),
}


@pytest.mark.parametrize(("rule", "expected"), RULES.values(), ids=RULES)
def test_direction_rule(rule, expected):
    np.testing.assert_allclose(rule(TURNED, HG), expected, rtol=1e-14)


@pytest.mark.parametrize("beta", [0.0, jnp.inf, jnp.nan])
def test_the_adaptive_weight_drops_a_term_that_is_zero_or_not_finite(beta):
    np.testing.assert_array_equal(d.Hybrid(d.Momentum(lambda k: beta), 0.5)(TURNED, HG), -HG)


@pytest.mark.parametrize("coefficient", [d.ibrahim_2014, d.ibrahim_2017])
def test_an_exact_search_makes_the_2014_and_2017_terms_infinite(coefficient):
    k, term = step((3, -2)), d.ConjugateGradient(coefficient)
    assert np.isinf(coefficient(k))
    for rule in (d.Hybrid(term, 0.5), d.Hybrid(term, 0.0, adaptive=False)):
        np.testing.assert_array_equal(rule(k, HG), -HG)


@pytest.mark.parametrize(
    ("newton_first", "g_found", "refused", "other"),
    [  # Hg − g = (−1, 1.5)
        (True, [1.0, 0], True, [-2, 1]),
        (True, [0, 1.0], False, [-2, 1]),
        (True, [3.0, 2], False, [-2, 1]),
        (False, [1.0, 0], False, [-1, -0.5]),
        (False, [0, 1.0], True, [-1, -0.5]),
        (False, [3.0, 2], False, [-1, -0.5]),
    ],
)
def test_switching_criteria_a_and_b_of_1999(newton_first, g_found, refused, other):
    rule = d.Switching(newton_first, adaptive=False)
    for wrapped in (rule, d.Restarting(rule)):
        verdict, direction = wrapped.veto(TURNED.g, HG, jnp.array(g_found))
        assert verdict == refused
        np.testing.assert_array_equal(direction, other)
