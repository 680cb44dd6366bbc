"""What a batch has found: `minima` by value in float32, and by x; and many runs at once."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial

import jaxhybrid as jh
from jaxhybrid._api import result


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


def runs_at(x, fun):
    """A batch that has succeeded at these points."""
    one = solve(0.5).best
    runs = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (len(x), *np.shape(leaf))), one)
    return jh.MultiResult(one, dataclasses.replace(runs, x=x, fun=fun, jac=np.zeros_like(x), hess_inv=None))


@pytest.mark.parametrize("seed", range(4))
def test_the_groups_are_those_of_comparing_every_pair(seed):
    """The clusters overlap, and the tolerances differ by a factor of a thousand from point to point."""
    rng = np.random.default_rng(seed)
    x = rng.choice([0.1, 1, 1000], (600, 3)) * (1 + 0.1 * rng.normal(size=(600, 3)))
    fun, xtol = 1 + 1e-9 * rng.normal(size=600), 0.1  # so f tells none apart
    left, expected = list(np.argsort(fun)), []
    while left:
        near = [i for i in left if np.all(abs(x[i] - x[left[0]]) <= xtol * (1 + abs(x[left[0]])))]
        left = [i for i in left if i not in near]
        expected.append(sorted(near))
    assert 27 < len(expected) < 400
    assert [basin.lanes.tolist() for basin in runs_at(x, fun).minima(xtol)] == expected


def test_each_of_many_distinct_minima_is_compared_with_few_others(monkeypatch):
    compared = []

    class Counting(scipy.spatial.KDTree):
        def query_ball_point(self, *args, **options):
            compared.extend(near := super().query_ball_point(*args, **options))
            return near

    monkeypatch.setattr(scipy.spatial, "KDTree", Counting)
    grid = np.mgrid[:100, :100].reshape(2, -1).T.astype(float)
    many = runs_at(grid, grid.sum(axis=1))
    assert len(many.minima()) == len(grid) == len(compared)
    assert many.unseen() == 1


def test_printing_a_million_runs_words_each_ending_once(monkeypatch):
    worded = []
    wording = result.message
    monkeypatch.setattr(result, "message", lambda *args, **facts: worded.append(args) or wording(*args, **facts))
    many = runs_at(np.zeros((10**6, 2)), np.ones(10**6))
    status = np.where(np.arange(10**6) % 4, jh.Status.CONVERGED, jh.Status.MAXITER)
    text = str(dataclasses.replace(many.runs, status=status))
    assert "750000 CONVERGED" in text and "250000 MAXITER" in text and len(worded) == 2
