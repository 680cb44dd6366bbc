"""The stopping rule of a run without a `gtol`. docs/appendix/stopping.md explains it.

A run that stalls is checked: by a survey, probes and scouts, which lead to a verdict. If that is not final, the run
tries Newton's step, and the verdict stands once f falls no further. A doubtful verdict gets a second opinion.
"""

from collections.abc import Callable

from jax import Array

from jaxhybrid._arrays import any_of, at_least, at_most, dot, largest, norm, xp
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.descent.check import doubt, opinion, probes, scouts, stall, survey
from jaxhybrid._solver.descent.check.scales import Scales, measure
from jaxhybrid._solver.descent.check.verdict import verdict
from jaxhybrid._solver.descent.scratch import Check, Ray
from jaxhybrid._solver.descent.state import Advice, Phase, Point, State
from jaxhybrid._solver.status import Reason
from jaxhybrid.linesearch._search import Sample

FIRST_REASON = Reason.STATIONARY  # until a check has given one
LOOKS_INSIDE_BOUNDS = True  # so a bound on which f or its slope is NaN need not stop the other unknowns
STALLS_IN_NOISE = False  # a run goes on only along a step that the check has measured

# After a check, H is kept if it foresaw the gain to within this factor.
FORESEEN = 10


def scratch(state: State) -> Check:
    return Check.blank(state.point)


def resumed(method: Method, state: State) -> State:
    """A second opinion that was due, or under way, begins from its first side."""
    stop = method.stopping

    def asking(state: State) -> State:
        return opinion.ask_or_end(stop, opinion.begin(stop, state, measure(stop, state)))._replace(status=state.status)

    return xp.when(state.is_in(Phase.DEPART), asking, state._replace(check=scratch(state)))


def after_pass(method: Method, state: State) -> State:
    """No single evaluation shows a success."""
    return state


def takes(method: Method, state: State, trial: Sample, gnorm: Array) -> bool:
    """No gradient makes up for an f that the line search refuses."""
    return False


def after_step(method: Method, state: State) -> tuple[State, Array]:
    """The state, whose next search has begun, and whether it has stalled."""
    scales = measure(method.stopping, state)
    step = state.alpha * state.d_prev / scales.sizes
    at_home = stall.noticed(method, state.with_findings(travel=state.findings.travel + step**2), scales)
    return xp.when(state.is_away, lambda _: opinion.after_step(method.stopping, state, scales), at_home)


def after_stall(method: Method, state: State, point: Point, ready: Array) -> State:
    """One evaluation of the check. A run that has stalled goes on to it only if it is `ready`."""
    stop = method.stopping
    running = state.running
    seen = survey.response(state, point)

    def during(phase: Phase, step: Callable[[State], State], state: State, now: Array = running) -> State:
        return xp.when(state.is_in(phase) & now, step, state)

    # Each evaluation serves one phase, so a phase comes before any that can ask for it.
    state = during(Phase.DEPART, lambda state: opinion.after_departure(stop, state, point), state)
    state = during(Phase.STALLED, opinion.come_home, state, running & ready & state.is_away)
    state = during(Phase.PROBE, lambda state: probes.after_probe(state, seen), state)
    state = during(Phase.SURVEY, lambda state: survey.after_survey(stop.eps, state, seen), state)
    scales = measure(stop, state)
    state = _with_steepest(state, scales, point)
    state = during(Phase.SCOUT, lambda state: scouts.after_scout(state, scales, point), state)
    state = during(Phase.STALLED, lambda state: _begin_check(stop.eps, state, scales), state, running & ready)
    state = during(Phase.NEXT_PROBE, lambda state: probes.next_probe(method, state, scales), state)
    state = during(Phase.NEXT_RAY, lambda state: _scout_or_judge(method, state, scales), state)
    state = during(Phase.VERDICT, lambda state: opinion.begin(stop, state, scales), state)
    state = during(Phase.NEXT_SIDE, lambda state: opinion.ask_or_end(stop, state), state)
    return _within_reach(stop, state)


def _with_steepest(state: State, scales: Scales, point: Point) -> State:
    steepest = at_least(dot(abs(point.g), scales.sizes), state.check.survey.steepest)
    return state.with_check(survey=state.check.survey._replace(steepest=steepest))


def _begin_check(eps: float, state: State, scales: Scales) -> State:
    """Unless the last verdict stands, or bounds hold every unknown."""
    is_judged = stall.last_verdict_stands(state, scales)
    state = state.with_findings(asymptote=stall.is_still_on_asymptote(eps, state, scales))
    if state.bounds is not None:
        box = state.bounds.to_examine(state.x)
        is_corner = ~any_of(box.free)
        is_judged |= is_corner
        state = state._replace(bounds=box).with_findings(
            reason=xp.code(is_corner, Reason.CORNER, state.findings.reason),
            move=xp.where(box.free, state.findings.move, 0),
        )
    state = survey.begin(eps, state)
    return state._replace(phase=xp.code(is_judged, Phase.VERDICT, state.phase))


def _scout_or_judge(method: Method, state: State, scales: Scales) -> State:
    stop = method.stopping
    found = verdict(stop, state, scales)
    soft = scouts.soft_direction(method, state, scales)
    state = state.with_findings(reason=found.reason, remaining=found.gain)
    if method.safeguarded:  # a published method gets neither a second try nor a second opinion
        state = doubt.with_doubt(stop.eps, state, scales, soft)
    is_final = found.is_final | ~any_of(abs(state.check.probes.step) > 0) | (not method.safeguarded)

    state = scouts.next_ray(state, scales, soft.ray)
    is_scouting = found.is_worth_scouting & (state.check.scouts.ray < int(Ray.NO_MORE))
    state = state.with_marks(
        f_stall=xp.where(is_scouting, state.marks.f_stall, state.fun),
        gnorm_stall=xp.where(is_scouting, state.marks.gnorm_stall, xp.minimum(state.gnorm, state.marks.gnorm_stall)),
        nfev=state.nfev,
        quiet_until=stall.end_of_patience(state.nfev),
    )
    return state._replace(phase=xp.code(is_scouting, Phase.SCOUT, xp.code(is_final, Phase.VERDICT, Phase.RESTART)))


def _within_reach(stop: Stopping, state: State) -> State:
    """A scout goes no further than `max_step`, since the run may follow it."""
    if stop.max_step is None:
        return state
    t = xp.where(state.is_in(Phase.SCOUT), at_most(stop.max_step / norm(state.d), state.search.t), state.search.t)
    return state._replace(search=state.search._replace(t=t))


def after_restart(state: State) -> State:
    """Newton's step is tried in full, but is not lengthened far."""
    step = at_most(largest(state.d / state.sizes), stall.LONGEST_PENDING_STEP)
    return stall.held_near_verdict(state, Reason.is_verdict(state.findings.reason) & ~state.is_away, step)


def advice(method: Method, state: State) -> Advice:
    """Try Newton's step. Keep H if it foresaw the gain, and else begin from the survey's diagonal."""
    step = state.check.probes.step
    gain = state.findings.remaining
    foreseen = dot(state.g, state.Hg) / 2
    slope = dot(state.g, step)
    return Advice(
        d=step,
        slope=xp.where(slope < 0, slope, -method.stopping.eps * abs(state.fun)),  # rounding may leave none
        phase=xp.int32(Phase.SEARCH),
        diagonal=state.findings.units**2,
        keeps_H=((gain < FORESEEN * foreseen) & (foreseen < FORESEEN * gain)) | stall.has_strode(state),
    )
