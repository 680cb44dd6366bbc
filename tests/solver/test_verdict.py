"""The verdict on given findings, without a run."""

import numpy as np
import pytest
from made_up import with_fields

from jaxhybrid._arrays import on_numpy
from jaxhybrid._methods.tailoring import tailor
from jaxhybrid._solver.descent.check.scales import measure
from jaxhybrid._solver.descent.check.verdict import verdict
from jaxhybrid._solver.descent.transition import initial_state
from jaxhybrid._solver.status import Reason

# An ordinary minimum in float32, at x = 1.
MINIMUM = {"f": 1.0, "drop": 9.0, "slope": 1e-5, "gain": 1e-9, "unexplored": 1e-7, "step": 1e-5, "steepest": 1.0}
MINIMUM |= {"stakes": 1.0}
ZERO = {"f": 1e-13, "gain": 1e-13, "unexplored": 1e-17, "step": 1e-7}
LARGE = {"f": 1e-3, "drop": 1e12, "gain": 1e-3, "unexplored": 1e-7, "step": 1e-7}
CONSTANT = {"f": 1e6, "drop": 1e4}  # f moves in steps of 0.06
BURIED = CONSTANT | {"units": 1.0, "asymptote": True, "gain": 0.05, "step": 0.3}
FLAT = {"flats": 1, "step": 0.1, "unexplored": 1e-3}
# Where a logistic fit has ended, whose reference group has no events. Most of such a loss is a constant.
FADED = {"f": 100, "drop": 20, "flats": 1, "step": 0.6, "gain": 5e-6, "flat_gain": 1e-5, "unexplored": 1e-5}
TINY = FLAT | {"slope": 1e-8, "gain": 1e-13, "flat_gain": 2e-9, "unexplored": 2e-9}
# Residuals of a hundred roundings. The rounding of x changes this f by 4e-12.
CLOSE = {"f": 1e-10, "variation": 10, "gain": 1e-12, "unexplored": 5e-12, "step": 1e-5}

CASES = {
    "a minimum": ({}, "certain"),
    "a flat direction, with a long step that gains nothing": ({"step": 0.5}, "certain"),
    "a valley that the probes have not reached": ({"unexplored": 0.1}, "no"),
    "a little left unexamined": ({"unexplored": 3.5e-3}, "plausible"),
    "a short step whose gain may be noise": ({"gain": 5e-4}, "plausible"),
    "a long step that gains about a rounding of f": ({"gain": 1e-7, "step": 0.5}, "plausible"),
    "a smaller gain along a curved valley": ({"gain": 2e-4, "step": 0.1}, "no"),
    "that gain, where the scouts found level ground": (
        {"gain": 2e-4, "step": 0.1, "is_level_ahead": True},
        "plausible",
    ),
    "a gain that is promised along a flat direction": (FLAT | {"flat_gain": 2e-4}, "plausible"),
    "a flat direction that promises much": (FLAT | {"flat_gain": 2e-3, "unexplored": 2e-3}, "no"),
    "a flat direction among unknowns that cancel": (FLAT | {"flat_gain": 2e-4, "cancels": True}, "no"),
    "an f that no unknown can change": ({"drop": 0, "stakes": 0, "gain": 0, "unexplored": 0, "slope": 0}, "no"),
    "the same, where the gradient still shows a minimum": (
        {"drop": 0, "stakes": 1e-8, "slope": 0, "unexplored": 0},
        "plausible",
    ),
    "a material gain": ({"gain": 1e-2}, "no"),
    "a kink": ({"slope": 1.0}, "no"),
    "a gradient that misses a slope": ({"gradient_is_wrong": True}, "no"),
    "a gain that a constant hides, with x far off": (CONSTANT | {"gain": 0.05, "step": 0.1}, "no"),
    "the same, where the scouts found level ground": (
        CONSTANT | {"gain": 0.05, "step": 0.1, "is_level_ahead": True},
        "plausible",
    ),
    "the same, with x all but there": (CONSTANT | {"gain": 0.05, "step": 2.8e-3}, "plausible"),
    "a faint gain on ground that is level": (FADED | {"is_level_ahead": True}, "plausible"),
    "that faint gain, where the scouts met a wall": (FADED, "no"),
    "a short step that gains a few roundings": (CONSTANT | {"gain": 0.4, "step": 2.8e-3}, "plausible"),
    "a gain within the noise of f": ({"gain": 2e-3, "noise": 1e-3}, "certain"),
    "a close fit, to the rounding of x": (CLOSE, "plausible"),
    "a close fit, with a valley left unexamined": (CLOSE | {"unexplored": 5e-11}, "no"),
    "a close fit of unknowns that cancel": (CLOSE | {"cancels": True}, "no"),
    "a close fit whose curvature has overflowed": (CLOSE | {"variation": np.inf}, "no"),
    "a fit that is exact to the rounding of x": (CLOSE | {"f": 1e-13, "gain": 1e-15}, "plausible"),
    "a stiff fit that is far from exact": ({"variation": 1e12, "gain": 1e-2}, "no"),
    "an exact fit": (ZERO, "certain"),
    "an exact fit, but an unknown lacks digits": (ZERO | {"step": 1e-4}, "plausible"),
    "a tiny f below zero, which a gain takes further from it": (TINY | {"f": -4e-10}, "no"),
    "the same f above zero": (TINY | {"f": 4e-10}, "plausible"),
    "a steep wall that looks like the way to zero": ({"gain": 0.5, "step": 0.02}, "no"),
    "a rough gradient, where f is noisy too": ({"slope": 1.0, "noise": 1e-3}, "certain"),
    "a gradient that is as faint nearby": ({"steepest": 1e-5}, "certain"),
    "a constant, and more noise than it explains": (CONSTANT | {"gain": 5, "step": 0.1, "noise": 50}, "plausible"),
    "an exact fit in large units": (LARGE, "certain"),
    "the same, with more than f left unexamined": (LARGE | {"unexplored": 1.0}, "no"),
    "an asymptote behind a constant that leaves f one decimal": (BURIED, "no"),
    "the same, where the unknowns can change f by as much": (BURIED | {"variation": 1e6}, "plausible"),
    "the same, where they could if they were not so small": (BURIED | {"units": 1e-3}, "plausible"),
    "the same, where the run has fallen by as much": (BURIED | {"drop": 4e5, "gain": 1.0}, "plausible"),
    "the same in units that leave f more decimals": (BURIED | {"f": 1e3, "drop": 10, "gain": 5e-5}, "plausible"),
    "an asymptote": ({"asymptote": True, "gain": 1e-6, "step": 0.3}, "certain"),
    "an asymptote with a little still to gain": ({"asymptote": True, "gain": 1e-4, "step": 0.3}, "plausible"),
    "an asymptote with much still to gain": ({"asymptote": True, "gain": 1e-2, "step": 0.3}, "no"),
    "one unknown on an asymptote, the rest in a valley": ({"asymptote": True, "unexplored": 0.1}, "no"),
    "f dissolves into rounding further on": ({"asymptote": True, "noise": 1e-4, "gain": 1e-3, "step": 0.3}, "certain"),
}


def judged(changes, rtol=None):
    """A point is plausible if the run would succeed there once Newton's step has gained nothing."""
    found = MINIMUM | changes
    f, drop, slope, step, stakes = (found.pop(name) for name in ("f", "drop", "slope", "step", "stakes"))
    vectors = {"g": [slope], "step": [step], "stakes": [stakes], "units": [found.pop("units", 0)]}
    method = tailor("bfgs-cg", 1, np.float32, 2.0**-23, rtol=rtol)
    with on_numpy():
        state = with_fields(initial_state(method, np.ones(1, np.float32)), found | vectors | {"fun": f, "f0": f + drop})
        reason, is_final, *_ = verdict(method.stopping, state, measure(method.stopping, state))
        return "no" if Reason.is_failure(reason) else "certain" if is_final else "plausible"


@pytest.mark.parametrize("case", CASES)
def test_the_verdict(case):
    assert judged(CASES[case][0]) == CASES[case][1]


def test_rtol_accepts_a_gain_below_its_share_of_f_or_a_short_way_to_zero():
    assert judged({"gain": 0.04, "step": 0.5}, rtol=0.1) == "certain"
    assert judged({"gain": 0.2, "step": 0.5}, rtol=0.1) == "no"
    assert judged({"gain": 0.5, "step": 0.05}, rtol=0.1) == "certain"
    assert judged({"gain": 0.5, "step": 0.05, "drop": 1.0}, rtol=0.1) != "certain"
