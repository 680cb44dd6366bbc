"""Each line search, driven as a scalar state machine on functions φ(t)."""

import math
from typing import NamedTuple

import jax
import numpy as np
import pytest

from jaxhybrid.linesearch import Armijo, Bisection, CubicBracketing, FixedStep, FromDecrease, Sample, Search, Wolfe
from jaxhybrid.linesearch._search import cubic_minimiser

SEARCHES = {
    "armijo": Armijo(c1=0.1, shrink=0.5),
    "bisection": Bisection(c1=0.01, c2=0.5),
    "cubic": CubicBracketing(),
    "weak": Wolfe(c1=0.01, c2=0.5, strong=False),
    "strong": Wolfe(c1=1e-4, c2=0.9),
    "close": Wolfe(c1=1e-3, c2=0.1),
}
WOLFE = ["weak", "strong", "close"]
GROWING = ["bisection", "cubic", *WOLFE]


class Outcome(NamedTuple):
    end: str  # "accepted"; "settled" for the best trial after giving up; or "failed"
    trials: list[float]

    @property
    def t(self):
        return self.trials[-1]


@jax.jit
def transition(rule, search, trial, noise):
    return rule.accepts(search, trial, noise), *rule.retry(search, trial, noise)


begin = jax.jit(Search.begin)


def drive(rule, phi, t=1.0, t_max=math.inf, noise=0.0):
    f0, slope0 = np.float64(phi(0.0))
    search, trials = begin(f0, slope0, t, t_max), []
    while True:
        trials.append(float(search.t))
        assert 0 < trials[-1] <= t_max and len(trials) <= rule.max_trials + 1
        f, slope = phi(trials[-1])
        f = f if math.isfinite(f) and math.isfinite(slope) else math.nan
        accepted, after, failed = transition(rule, search, Sample(*np.float64([trials[-1], f, slope])), noise)
        if accepted:
            return Outcome("accepted", trials)
        if search.settling and f < f0:
            return Outcome("settled", trials)
        if failed:
            return Outcome("failed", trials)
        search = after


def assert_conditions(rule, phi, outcome):
    (f0, slope0), (f, slope) = phi(0.0), phi(outcome.t)
    assert outcome.end == "accepted"
    if isinstance(rule, CubicBracketing):
        assert f < f0 and slope > slope0
        return
    assert f <= f0 + rule.c1 * outcome.t * slope0
    if not isinstance(rule, Armijo):
        assert slope >= rule.c2 * slope0
    if isinstance(rule, Wolfe) and rule.strong:
        assert slope <= -rule.c2 * slope0


def parabola(t):
    return (t - 1) ** 2, 2 * (t - 1)


def falling(t):
    return -t, -1.0


SMOOTH = {
    "parabola": parabola,
    "rational": lambda t: (-t / (t * t + 2), (t * t - 2) / (t * t + 2) ** 2),
    "concave at first": lambda t: (t**4 - 2 * t * t - 0.1 * t, 4 * t**3 - 4 * t - 0.1),
    "wall": lambda t: (t**12 - t, 12 * t**11 - 1),
    "wavy": lambda t: ((t - 3) ** 2 + 0.3 * math.sin(9 * t), 2 * (t - 3) + 2.7 * math.cos(9 * t)),
    "tiny": lambda t: tuple(1e-200 * v for v in parabola(t)),
    "huge": lambda t: tuple(1e200 * v for v in parabola(t)),
}


@pytest.mark.parametrize("phi", SMOOTH.values(), ids=SMOOTH)
@pytest.mark.parametrize("rule", SEARCHES.values(), ids=SEARCHES)
def test_the_accepted_step_meets_the_conditions(rule, phi):
    for first in (1e-6, 1e-3, 0.1, 0.7, 1.9, 10.0, 1e3, 1e6):
        assert_conditions(rule, phi, drive(rule, phi, first))


def test_armijo_takes_the_longest_acceptable_step_of_its_sequence():
    # On this parabola the condition is t ≤ 2(1 − c1) = 1.2.
    assert drive(Armijo(c1=0.4, shrink=0.25), parabola, 24.0).trials == [24, 6, 1.5, 0.375]


def test_bisection_doubles_and_then_bisects():
    # Acceptable steps are 1 − c2 = 0.55 ≤ t ≤ 2(1 − c1) = 1.2; with the second constants 0.35 ≤ t ≤ 0.8.
    assert drive(Bisection(c1=0.4, c2=0.45), parabola, 0.125).trials == [0.125, 0.25, 0.5, 1]
    assert drive(Bisection(c1=0.6, c2=0.65), parabola, 5.0).trials == [5, 2.5, 1.25, 0.625]


@pytest.mark.parametrize("name", ["cubic", *WOLFE])
def test_interpolation_finds_the_minimum_of_a_parabola_at_once(name):
    assert drive(SEARCHES[name], parabola, 4.0).trials == pytest.approx([4, 1])


def test_cubic_minimiser():
    def sample(t, tilt):
        return Sample(*np.float64([t, t**3 + tilt * t, 3 * t * t + tilt]))

    assert cubic_minimiser(sample(0.5, -3), sample(2.5, -3)) == pytest.approx(0.25)
    assert cubic_minimiser(sample(0.0, -3), sample(0.5, -3)) == pytest.approx(2)
    assert np.isnan(cubic_minimiser(sample(0.5, 3), sample(2.5, 3)))


def test_only_the_strong_conditions_refuse_an_overshoot():
    assert drive(Wolfe(c1=1e-4, c2=0.5, strong=False), parabola, 1.9).trials == [1.9]
    assert abs(drive(Wolfe(c1=1e-4, c2=0.5), parabola, 1.9).t - 1) <= 0.5


@pytest.mark.parametrize("name", WOLFE)
@pytest.mark.parametrize("first", [0.01, 1.0, 5.0])
def test_slopes_stand_in_for_a_decrease_that_is_lost_in_rounding(name, first):
    def phi(t):
        return 1.0 + (t > 0) * 2e-16, 1e-18 * (t - 1)

    rule = SEARCHES[name]
    outcome = drive(rule, phi, first, noise=1e-12)
    assert outcome.end == "accepted"
    assert 1 - rule.c2 <= outcome.t <= 2 * (1 - rule.c1)
    assert drive(rule, phi, first, noise=0.0).end == "failed"


@pytest.mark.parametrize("name", WOLFE)
def test_slopes_do_not_excuse_a_rise_above_the_noise(name):
    assert drive(SEARCHES[name], lambda t: (1.0 + (t > 0) * 1e-10, 1e-18 * (t - 1)), noise=1e-12).end == "failed"


@pytest.mark.parametrize("bad", [(math.nan, math.nan), (math.inf, math.inf), (-math.inf, -1.0), (-5.0, math.nan)])
@pytest.mark.parametrize("rule", SEARCHES.values(), ids=SEARCHES)
class TestNonFinite:
    def test_a_search_backs_out(self, rule, bad):
        def phi(t):
            return parabola(t) if t < 1.5 else bad

        assert_conditions(rule, phi, drive(rule, phi, 1e4))

    def test_a_search_with_no_finite_trial_fails(self, rule, bad):
        assert drive(rule, lambda t: bad if t else (1.0, -1.0)).end == "failed"


@pytest.mark.parametrize("name", GROWING)
def test_a_slope_that_ends_at_a_cliff_settles_near_the_edge(name):
    outcome = drive(SEARCHES[name], lambda t: falling(t) if t < 3 else (math.nan, math.nan))
    assert outcome.end == "settled" and 2.9 < outcome.t < 3


@pytest.mark.parametrize("first", [1.0, 100.0])
@pytest.mark.parametrize("name", GROWING)
def test_the_cap_is_taken_where_f_still_falls_steeply(name, first):
    outcome = drive(SEARCHES[name], falling, first, t_max=5.0)
    assert outcome.end != "failed" and outcome.t == 5


@pytest.mark.parametrize("name", GROWING)
def test_an_endless_slope_uses_up_the_trials_and_settles_for_the_longest(name):
    outcome = drive(SEARCHES[name], falling)
    assert outcome.end == "settled"
    assert len(outcome.trials) == SEARCHES[name].max_trials + 1
    assert outcome.t == max(outcome.trials) < math.inf


@pytest.mark.parametrize("rule", SEARCHES.values(), ids=SEARCHES)
def test_a_flat_function_fails_at_once(rule):
    """As where the step is too short to change x."""
    assert drive(rule, lambda t: (1.0, -1.0)) == ("failed", [1.0])


@pytest.mark.parametrize("rule", SEARCHES.values(), ids=SEARCHES)
def test_a_wrong_slope_fails(rule):
    assert drive(rule, lambda t: (t, -1.0)).end == "failed"


@pytest.mark.parametrize("first", [0.01, 1.0, 50.0])
@pytest.mark.parametrize("name", SEARCHES)
def test_a_kink(name, first):
    def phi(t):
        return abs(t - 0.3 * math.pi), math.copysign(1, t - 0.3 * math.pi)

    outcome = drive(SEARCHES[name], phi, first)
    if name in ("strong", "close"):  # no step has a small slope
        assert outcome.end == "settled"
        assert phi(outcome.t)[0] == min(phi(t)[0] for t in outcome.trials) < 0.01
    else:
        assert_conditions(SEARCHES[name], phi, outcome)


@pytest.mark.parametrize(
    ("rule", "decrease", "expected"),
    [
        (FixedStep(0.5), 1.0, 0.5),
        (FromDecrease(newton=True), 1.0, 1.01 * 2 * 1 / 4),
        (FromDecrease(newton=True), 10.0, 1.0),
        (FromDecrease(newton=True), 0.0, 1.0),
        (FromDecrease(newton=False), 10.0, 1.01 * 2 * 10 / 4),
        (FromDecrease(newton=False), 0.0, 0.3),
    ],
    ids=str,
)
def test_first_trial_after_a_step_of_0_3_at_a_slope_of_minus_4(rule, decrease, expected):
    assert rule(*np.float64([-4, decrease, 0.3])) == pytest.approx(expected)
