"""`minima(by="value")`, in float32."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhybrid as jh


def wells(x, tilt, unit):
    """Four minima. With a tilt they have three values, about 0 and ±2 · tilt; without, all are zero."""
    return unit * jnp.sum((x**2 - 2) ** 2 + tilt * x / 2**0.5)


def solve(tilt, unit=1.0):
    starts = np.random.default_rng(0).uniform(-2, 2, (60, 2))
    with jax.enable_x64(False):
        return jh.multistart(wells, starts, (tilt, unit))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_copies_merge_and_other_minima_do_not_in_any_unit(unit):
    many = solve(0.5, unit)
    low, middle, high = many.minima(by="value")
    assert len(many.minima()) == len(many.minima(1e-3)) == 4
    signs = np.sign(many.runs.x).sum(axis=1)
    for basin, sign in ((low, -2), (middle, 0), (high, 2)):
        assert basin.lanes.tolist() == np.flatnonzero(signs == sign).tolist()
        assert basin.fun == np.min(many.runs.fun[basin.lanes])


def test_minima_of_zero_merge_though_they_agree_in_no_digit():
    many = solve(0.0)
    assert many.runs.fun.max() > 1.1 * many.runs.fun.min()
    assert [basin.runs for basin in many.minima(by="value")] == [60]


def test_a_slope_against_a_bound_does_not_make_small_values_zero():
    many = solve(0.5, 1e-12)
    runs = dataclasses.replace(many.runs, jac=np.ones((60, 2), np.float32), _active=np.ones((60, 2), bool))
    assert len(jh.MultiResult(many.best, runs).minima(by="value")) == 3


def test_atol_is_in_the_units_of_f():
    many = solve(0.5, 10.0)
    assert [len(many.minima(by="value", atol=atol)) for atol in (5, 15, 25)] == [3, 2, 1]


def test_failed_runs_are_left_out():
    assert solve(np.nan).minima(by="value") == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "fun"}, "`by` must be 'x' or 'value'"),
        ({"atol": 0.1}, "needs by='value'"),
        ({"by": "value", "xtol": 0.1}, "use `atol`"),
        ({"by": "value", "atol": -1.0}, "`atol` must be"),
    ],
)
def test_a_mistaken_call_names_its_cause(options, words):
    with pytest.raises(ValueError, match=words):
        solve(0.5).minima(**options)
