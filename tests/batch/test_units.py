"""What a batch finds depends neither on the units of x and f, nor on their origins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxhybrid as jh

powers = st.integers(-12, 12).map(lambda k: 10.0**k)
origins = st.sampled_from([0.0, 1.0, -30.0, 1000.0])
# The unit and the origin of x, and those of f. An origin is in its unit.
frames = st.tuples(powers, origins, powers, origins)
PLAIN = 1.0, 0.0, 1.0, 0.0


def in_frame(fun):
    return lambda x, frame, *args: frame[2] * (fun(x / frame[0] - frame[1], *args) + frame[3])


def placed(z, frame):
    return frame[0] * (z + frame[1])


@in_frame
def wells(z):
    """Four minima with three values."""
    return jnp.sum((z**2 - 1) ** 2 + 0.1 * z)


@in_frame
def rastrigin(z):
    return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z)))


@in_frame
def line(z, y):
    return jnp.sum((z[0] + z[1] * np.linspace(0, 1, len(y)) - y) ** 2) / 2


STARTS = np.random.default_rng(0).uniform(-2, 2, (40, 2))
Y = 1 + 2 * np.linspace(0, 1, 50) + np.random.default_rng(0).normal(size=50)


@settings(max_examples=15)
@given(frames)
def test_minima_and_unseen(frame):
    many = jh.multistart(wells, placed(STARTS, frame), (frame,), jit=True)
    signs = np.sign(np.asarray(many.runs.x) / frame[0] - frame[1])
    corners = signs @ [1, 2]
    assert sorted(basin.runs for basin in many.minima()) == sorted(np.unique(corners, return_counts=True)[1])
    assert len(many.minima(by="value")) == len(set(signs.sum(axis=1))) > 1
    assert many.unseen() == np.sum(np.unique(corners, return_counts=True)[1] == 1) / 40
    assert f"{np.sum(corners == -3)} of 40 runs reached the best" in str(many)


@settings(max_examples=15)
@given(frames)
def test_standard_errors(frame):
    res = jh.minimize(line, placed(np.ones(2), frame), (frame, Y))
    design = np.column_stack([np.ones(50), np.linspace(0, 1, 50)])
    expected = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) / frame[2]) * frame[0]
    assert_allclose(jh.covariance(line, res, (frame, Y)).stderr, expected, rtol=1e-6)
    assert np.isnan(jh.covariance(line, res, (frame, Y + 0.5)).stderr).all()


@settings(max_examples=8)
@given(frames)
def test_the_hops_and_their_solves(frame):
    """A few hops lead each lane to the same well, unless rounding decides between two."""

    def ends(frame):
        runs = jh.basinhopping(rastrigin, placed(2 * STARTS, frame), (frame,), hops=3).runs
        return np.round(runs.x / frame[0] - frame[1])

    assert np.mean(np.all(ends(frame) == ends(PLAIN), axis=1)) >= 0.9


@pytest.fixture
def _in_float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.usefixtures("_in_float32")
class TestInFloat32:
    def test_a_tilted_double_well_in_small_units(self):
        assert len(jh.multistart(wells, 1e-4 * STARTS[:, :1], ((1e-4, 0.0, 1.0, 0.0),)).minima()) == 2

    @pytest.mark.parametrize("starts", [np.linspace(1548.7, 1550.3, 20), np.array([1548.9, 1550.1, 1549.1])])
    def test_two_lines_that_are_close_beside_their_wavelength(self, starts):
        def fun(x):
            return 20 - 9.4 * jnp.exp(-(((x - 1549) / 0.25) ** 2)) - 5.1 * jnp.exp(-(((x - 1550) / 0.25) ** 2))

        found = jh.multistart(fun, starts, max_step=0.2).minima()
        assert_allclose([basin.fun for basin in found], [10.6, 14.9], rtol=1e-4)

    def test_minima_that_are_close_beside_the_starts_are_told_apart_by_f(self):
        runs = jh.multistart(wells, STARTS[:, :1], (PLAIN,))
        assert len(runs.minima(xtol=10)) == 2

    @pytest.mark.parametrize("options", [{}, {"gtol": 1e-2}, {"rtol": 1e-2}])
    def test_runs_to_one_minimum_of_zero_are_not(self, options):
        many = jh.multistart(rastrigin, STARTS / 10, (PLAIN,), max_step=0.1, **options)
        assert many.runs.success.all() and len(many.minima()) == len(many.minima(by="value")) == 1

    @pytest.mark.parametrize("unit", [1.0, 1e-4])
    def test_starts_that_each_find_a_minimum_of_their_own(self, unit):
        starts = np.mgrid[1:5, 1:5].reshape(2, -1).T + 0.05
        many = jh.multistart(rastrigin, unit * starts, ((unit, 0.0, 1.0, 0.0),), max_step=0.1 * unit)
        assert many.unseen() == 1

    def test_a_curvature_beyond_the_range_of_the_dtype(self):
        def errors(unit):
            args = (unit, 0.0, 1e3, 0.0), Y
            return jh.covariance(line, jh.minimize(line, np.full(2, unit), args), args).stderr / unit

        assert_allclose(errors(1e-18), errors(1.0), rtol=1e-4)

    @pytest.mark.parametrize("options", [{}, {"gtol": 1e-2}, {"rtol": 1e-2}])
    def test_the_errors_of_a_sum_need_only_the_fit_of_the_mean(self, options):
        res = jh.minimize(line, np.ones(2), ((1.0, 0.0, 1 / 50, 0.0), Y), **options)
        assert np.isfinite(jh.covariance(line, res, (PLAIN, Y)).stderr).all()

    @pytest.mark.parametrize("bound", [1e3, 1e20])
    def test_wide_bounds_do_not_set_the_unit_of_the_moves(self, bound):
        rng = np.random.default_rng(0)
        t = np.sort(rng.uniform(0, 10, 100))
        y = 2 * np.sin(3 * t + 0.5) + 1 + 0.1 * rng.normal(size=100)

        def fun(p):
            return jnp.sum((p[0] * jnp.sin(p[1] * t + p[2]) + p[3] - y) ** 2)

        runs = jh.basinhopping(fun, np.tile([1.0, 1, 0, 0], (20, 1)), lower=-bound, upper=bound).runs
        assert np.sum(runs.fun < 2) >= 19

    def test_but_a_start_near_zero_does_not_keep_a_search_from_its_box(self):
        runs = jh.basinhopping(rastrigin, np.full((20, 1), 0.02), ((1.0, 4.0, 1.0, 0.0),), lower=-5, upper=5).runs
        assert np.sum(runs.fun < 1e-3) >= 19
