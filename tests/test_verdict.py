"""The verdict on given evidence, without a run."""

import jax.numpy as jnp
import pytest

from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.verdict import Evidence, is_certain, is_plausible

STOP = Stopping(eps=2.0**-23)
# An ordinary minimum in float32, where f = 1.
AMOUNTS = {"noise": 5e-7, "visible": 5e-7, "slight": 1e-4, "remainder": 4e-4, "lenient": 1e-3, "size": 1.0, "drop": 9.0}
MINIMUM = dict.fromkeys(Evidence._fields, False) | AMOUNTS
MINIMUM |= {"gain": 1e-9, "left": 1e-7, "step": 1e-5, "solved": True, "flattened": True, "sharp": True}
ZERO = {"size": 1e-13, "gain": 1e-13, "step": 1e-7} | dict.fromkeys(list(AMOUNTS)[:5], 1e-17)

CASES = {
    "a minimum": ({}, "certain"),
    "a flat direction, with a long step that gains nothing": ({"step": 0.5}, "certain"),
    "a valley that the probes have not reached": ({"solved": False, "left": 0.1}, "no"),
    "a little left unexamined": ({"solved": False, "left": 1e-4}, "plausible"),
    "a short step whose gain may be noise": ({"gain": 5e-4}, "plausible"),
    "the same gain along a curved valley": ({"gain": 2e-4, "step": 0.1}, "no"),
    "the same, where the scouts found level ground": ({"gain": 2e-4, "step": 0.1, "level": True}, "plausible"),
    "the same, promised along a flat direction": ({"gain": 2e-4, "step": 0.1, "bent": True}, "plausible"),
    "a flat direction that promises much": ({"gain": 8e-4, "step": 0.1, "bent": True}, "no"),
    "a flat direction never allows less": ({"gain": 9e-6, "step": 0.1, "bent": True, "remainder": 1e-7}, "plausible"),
    "a material gain": ({"gain": 1e-2}, "no"),
    "a kink": ({"flattened": False}, "no"),
    "a gradient that misses a slope": ({"refuted": True}, "no"),
    "a gain that a constant hides, with x far off": ({"noise": 1e-12, "gain": 4e-7, "step": 0.1}, "no"),
    "the same, with x all but there": ({"noise": 1e-12, "gain": 4e-7, "step": 2.8e-3}, "plausible"),
    "a gain within the last digit of x": ({"gain": 2e-3, "grain": 3e-3}, "plausible"),
    "an exact fit": (ZERO, "certain"),
    "an exact fit, but a small unknown lacks digits": (ZERO | {"sharp": False}, "plausible"),
    "a steep wall that looks like the way to zero": ({"gain": 0.5, "step": 0.02}, "no"),
    "an asymptote": ({"asymptote": True, "level": True, "solved": False, "gain": 1e-4, "step": 0.3}, "certain"),
    "an asymptote with much still to gain": ({"asymptote": True, "level": True, "gain": 1e-2, "step": 0.3}, "no"),
    "one unknown on an asymptote, the rest in a valley": ({"asymptote": True, "solved": False, "left": 0.1}, "no"),
    "f dissolves into rounding further on": ({"dissolves": True, "gain": 1e-3, "step": 0.1}, "certain"),
}


def verdict(stop, changes):
    found = Evidence(**{name: jnp.asarray(value) for name, value in (MINIMUM | changes).items()})
    return "certain" if is_certain(stop, found) else "plausible" if is_plausible(stop, found) else "no"


@pytest.mark.parametrize("case", CASES)
def test_the_verdict(case):
    assert verdict(STOP, CASES[case][0]) == CASES[case][1]


def test_rtol_accepts_a_gain_below_its_share_of_f_or_a_short_way_to_zero():
    stop = STOP.replace(rtol=0.1)
    assert verdict(stop, {"gain": 0.04, "step": 0.5}) == "certain"
    assert verdict(stop, {"gain": 0.2, "step": 0.5}) == "no"
    assert verdict(stop, {"gain": 0.5, "step": 0.05}) == "certain"
    assert verdict(stop, {"gain": 0.5, "step": 0.05, "drop": 1.0}) != "certain"
