"""Each step of the check on a made-up state. These are the clauses that only a rare run needs."""

import numpy as np
import pytest
from made_up import changed, with_fields

from jaxhybrid._arrays import on_numpy
from jaxhybrid._methods.tailoring import tailor
from jaxhybrid._solver.descent import unbounded
from jaxhybrid._solver.descent.check import doubt, probes, rule, scouts, stall, survey
from jaxhybrid._solver.descent.check.scales import measure
from jaxhybrid._solver.descent.scratch import Ray
from jaxhybrid._solver.descent.state import Phase, Point
from jaxhybrid._solver.descent.transition import initial_state
from jaxhybrid._solver.status import Reason, Status

EPS = 2.0**-52
METHOD = tailor("bfgs", 2, np.float64, EPS)


@pytest.fixture(autouse=True)
def _on_numpy():
    with on_numpy():
        yield


def made_up(t=1.0, start=(0.5, 0.5), **fields):
    """A run that has come from f = 10 to f = 1 at (1, 1). A keyword sets a field of the state, its check or marks."""
    ones = [1, 1]
    usual = {"x": ones, "fun": 1, "f0": 10, "f": 1, "nfev": 100, "g": [1e-9, 1e-9], "d": [1, 0], "phase": Phase.STALLED}
    fields = usual | {"units": ones, "freedom": ones, "stakes": ones, "lengths": [1e-6, 1e-6]} | fields
    state = initial_state(METHOD, np.array(start, float))
    if "rise" in fields:
        fields["is_level_ahead"] = True
    return with_fields(state, fields)._replace(search=changed(state.search, {"t": t}))


def by(state):
    return measure(METHOD.stopping, state)


def evaluated(state, change, g):
    """The point that the state asks for."""
    x, g = state.x + state.search.t * state.d, np.array(g, float)
    return Point(x, state.fun + change, g, np.linalg.norm(g), None, None)


def probe(**fields):
    state = made_up(**{"residual": [1e-3, 1e-3]} | fields)
    return probes.next_probe(METHOD, state, by(state))


def test_a_probe_does_without_an_h_that_has_overflowed():
    state = probe(H=np.full((2, 2), np.nan))
    assert state.is_in(Phase.PROBE) and np.isfinite(state.d).all()


def test_a_probe_moves_an_unknown_for_which_h_is_far_too_small():
    d = probe(H=np.diag([1, 1e-20])).d
    assert d[1] / d[0] > 1e-3


def test_a_probe_leaves_alone_an_unknown_that_has_no_freedom():
    d = probe(H=[[2, 1], [1, 2]], freedom=[1, 0], residual=[1e-3, 0]).d
    assert d[0] < 0 and d[1] == 0


def test_the_probes_end_soon_after_they_have_spanned_the_space():
    assert probe(made=3).is_in(Phase.PROBE) and probe(made=10).is_in(Phase.NEXT_RAY)


def test_a_residual_that_noise_has_raised_does_not_raise_what_is_left():
    assert probe(unexplored=1e-5).check.probes.unexplored == 1e-5


def first_ray(**fields):
    state = made_up(**fields)
    return scouts.next_ray(state, by(state), scouts.soft_direction(METHOD, state, by(state)).ray)


def test_a_run_that_began_where_it_is_still_has_a_ray_and_at_zero_no_nan():
    assert (first_ray(start=[1, 1]).d > 0).all()
    assert (first_ray(start=[0, 0], x=[0, 0]).d == 0).all()


def looked(change, slope, ray=Ray.SOFT, **fields):
    """After a scout has seen this change of f, and this slope per distance come."""
    state = made_up(**{"ray": ray, "higher_at": np.inf, "phase": Phase.SCOUT, "g": [0, 0]} | fields)
    return scouts.after_scout(state, by(state), evaluated(state, change, [slope / state.search.t, 0]))


def test_a_ray_is_left_once_its_level_part_begins_to_rise():
    assert looked(0, -1e-9, Ray.IDLE, t=0.5, higher_at=1).is_in(Phase.SCOUT)
    assert looked(1e-9, 1e-8, Ray.IDLE, t=0.5, higher_at=1).is_in(Phase.NEXT_RAY)


def test_ground_that_rises_gently_may_be_endless_only_as_a_parabola():
    """`rise` is what the first look found, at a thirtieth of the distance."""
    gentle = looked(1e-8, 2e-8, rise=1e-8 / 30**2).check.scouts
    assert gentle.is_level_ahead and gentle.rise == pytest.approx(1e-8)
    assert not looked(1e-8, 8e-8, rise=1e-8 / 30**2).check.scouts.is_level_ahead
    assert not looked(1e-8, 2e-8, rise=1e-8 / 30).check.scouts.is_level_ahead


def test_ground_that_ends_lower_is_no_dip_whatever_slope_the_first_look_found():
    assert looked(-1e-8, 0, rise=1e-8).check.scouts.is_level_ahead
    assert not looked(0, 0, rise=1e-8).check.scouts.is_level_ahead


def test_such_a_parabola_is_an_asymptote_if_f_rises_far_more_steeply_behind():
    steep, alike = (
        looked(change, 4 * change, Ray.SOFT_BEHIND, t=0.1, rise=1e-8, higher_at=0.2) for change in (1e-7, 1e-10)
    )
    assert steep.findings.asymptote and not alike.findings.asymptote


def test_f_cannot_rise_by_more_than_its_own_value_whatever_its_slope():
    assert looked(0, 1e-20, fun=0, rise=0).check.scouts.rise == 0


@pytest.mark.parametrize(("strides", "slope", "endless"), [(2, 0, True), (0, 0, False), (2, 1e-6, False)])
def test_in_noise_only_long_steps_and_a_level_slope_show_an_asymptote(strides, slope, endless):
    assert looked(0, slope, t=1 / 30, noise=1e-8, strides=strides).check.scouts.is_level_ahead == endless


def test_a_step_too_short_to_count_is_a_stall():
    short, long = (made_up(d=[step, 0], fun=0.5) for step in (1e-12, 1e-9))
    assert rule.after_step(METHOD, short)[1] and not rule.after_step(METHOD, long)[1]


def stalled_again(**fields):
    state = made_up(**{"reason": Reason.SETTLED, "f_stall": 1 + 1e-9, "gnorm_stall": 1e-9, "gnorm": 1e-9} | fields)
    return rule._begin_check(EPS, state, by(state))


@pytest.mark.parametrize(("fields", "kept"), [({}, True), ({"f_stall": 1.1}, False), ({"d": [1e-6, 0]}, False)])
def test_an_asymptote_is_remembered_unless_f_has_fallen_far_or_the_steps_have_shrunk(fields, kept):
    assert stalled_again(asymptote=True, **fields).findings.asymptote == kept


@pytest.mark.parametrize(("slope", "kept"), [(1e-3, True), (1e-6, False)])
def test_in_float32_a_short_step_forgets_an_asymptote_only_if_the_gradient_is_spent(slope, kept):
    state = made_up(reason=Reason.SETTLED, f_stall=1, asymptote=True, d=[1e-9, 0], g=[slope, 0])
    stop = METHOD.stopping.replace(eps=float(np.finfo("float32").eps))
    assert stall.is_still_on_asymptote(stop.eps, state, measure(stop, state)) == kept


@pytest.mark.parametrize(("start", "kept"), [((0.5, 0.5), True), ((50, 0.5), False)])
def test_near_zero_an_asymptote_is_remembered_unless_x_has_come_back(start, kept):
    assert (
        stalled_again(start=start, asymptote=True, fun=1e-12, f_stall=1e-11, least_sizes=[1, 1]).findings.asymptote
        == kept
    )


def test_a_halved_gradient_reopens_a_failure_but_no_success():
    assert stalled_again(f_stall=1, gnorm=1e-10).is_in(Phase.VERDICT)
    assert stalled_again(f_stall=1, gnorm=1e-10, reason=Reason.UNREALISED).is_in(Phase.SURVEY)


def test_with_no_step_to_try_the_run_ends():
    for z, ends in (([0, 0], True), ([0.1, 0], False)):
        state = made_up(step=z, gain=0.1, unexplored=0.1)
        assert rule._scout_or_judge(METHOD, state, by(state)).is_in(Phase.VERDICT) == ends


@pytest.mark.parametrize(
    ("foreseen", "strides", "kept"), [(1, 0, True), (100, 0, False), (0.01, 0, False), (100, 2, True)]
)
def test_h_is_kept_if_it_foresaw_the_gain_or_the_run_was_not_stuck(foreseen, strides, kept):
    state = made_up(g=[1, 0], Hg=[2 * foreseen, 0], remaining=1, strides=strides)
    assert rule.advice(METHOD, state).keeps_H == kept


def response(change, y, **fields):
    state = made_up(**{"g": [0, 0], "d": [6e-6, 6e-6], "lengths": [6e-6, 6e-6]} | fields)
    return state, survey.response(state, evaluated(state, change, state.g + y))


def surveyed(change, y, **fields):
    return survey.after_survey(EPS, *response(change, y, **fields))


def test_a_slope_that_is_not_finite_tells_nothing_of_its_own_unknown_alone():
    assert response(0, [1e-6, np.nan])[1].y.tolist() == [1e-6, 0]


def test_a_jump_that_is_small_only_beside_a_constant_is_no_noise():
    assert response(1, [0, 0], fun=1e6, f0=2e6)[1].noise == 1
    assert response(1, [0, 0], fun=1e6, f0=1e6 + 1)[1].noise == 0


def test_a_curvature_that_is_zero_by_chance_does_not_give_a_huge_unit():
    units = surveyed(2e-11, [6e-6, 0]).findings.units
    assert 1 < units[1] / units[0] < 100


def test_the_probes_are_longer_in_noise():
    quiet, noisy = (surveyed(3.6e-11 + noise, [6e-6, 6e-6]).check.survey.lengths for noise in (0, 1e-8))
    assert (noisy > 10 * quiet).all()


def test_an_unknown_that_is_all_but_on_a_maximum_is_moved_off_it_and_its_fall_is_no_noise():
    state = surveyed(-1e-9, [6e-6, -6e-6], x=[1, 1e-9], g=[0, -1e-9])
    assert state.check.probes.step[0] == 0 and state.check.probes.step[1] > 0 and state.findings.noise == 0


def test_a_slope_that_has_cancelled_to_zero_does_not_erase_the_noise_of_the_last_check():
    assert surveyed(0, [6e-6, -6e-6], g=[1e-9, 0], noise=1e-7).findings.noise == 1e-7


def test_a_slope_that_rounds_to_zero_at_an_exact_fit_is_no_sign_of_a_maximum():
    fit, other = (surveyed(0, [6e-6, -6e-6], g=[1e-14, 0], fun=f).check.probes.step for f in (1e-30, 1))
    assert not fit.any() and other[1] > 0


def test_a_run_that_began_at_its_minimum_takes_the_size_of_f_from_the_curvature():
    assert by(made_up(f0=1, variation=50)).scale == 0.5


def test_a_constant_makes_the_tolerance_finer_even_if_its_rounding_is_seen_as_noise():
    plain, shifted = made_up(f0=2), made_up(fun=1e6, f0=1e6 + 1, noise=1e6 * EPS)
    assert by(shifted).tolerance < 1e-3 * by(plain).tolerance


@pytest.mark.parametrize(
    ("fields", "asks_with_long_moves"),
    [
        ({}, True),
        ({"stakes": [1, 1]}, False),
        ({"g": [1e-9, 0]}, False),  # f does not use it
        ({"asymptote": True}, False),
        ({"asymptote": True, "travel": [1, 0]}, True),
    ],
)
def test_an_unknown_that_f_hardly_feels_is_on_a_plateau(fields, asks_with_long_moves):
    state = made_up(**{"stakes": [1, 1e-12], "travel": [1, 1], "reason": Reason.SETTLED} | fields)
    stiff = scouts.SoftDirection(ray=np.ones(2), stretch=np.zeros(2))
    findings = doubt.with_doubt(EPS, state, by(state), stiff).findings
    assert (findings.move.any() and not findings.begins_short) == asks_with_long_moves


@pytest.mark.parametrize(("extent_fall", "is_unbounded"), [(1e19, True), (1e12, False)])
def test_a_fall_that_took_a_vast_growth_of_x_is_no_sign_of_an_unbounded_f(extent_fall, is_unbounded):
    far = {"x": [1e20, 1], "f_fall": 1.1, "extent_fall": extent_fall, "status": Status.NO_PROGRESS}
    state = unbounded.with_fall_marked(METHOD.stopping, made_up(**far), x_before=np.array([9e19, 1]))
    assert unbounded.is_unbounded(EPS, state) == is_unbounded
