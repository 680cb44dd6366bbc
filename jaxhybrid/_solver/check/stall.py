"""Noticing that a run has stalled, and taking it through the check.

If the check leaves nothing to try, the run ends. Otherwise it tries Newton's step, and ends when that gains nothing.
"""

from collections.abc import Callable

from jax import Array

from jaxhybrid._arrays import any_of, at_least, dot, xp
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.check import newton, scout, survey
from jaxhybrid._solver.check import yardsticks as c
from jaxhybrid._solver.check.verdict import verdict
from jaxhybrid._solver.state import Advice, Phase, Point, State, within_reach
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid.linesearch._search import Sample

FIRST_REASON = Reason.STATIONARY  # until a check has given one
LOOKS_INSIDE_BOUNDS = True  # so a bound on which f or its slope is NaN need not stop the other unknowns
STALLS_IN_NOISE = False  # a run goes on only along a step that the check has measured


def after_pass(method: Method, state: State) -> State:
    """No single evaluation shows a success."""
    return state


def takes(method: Method, state: State, trial: Sample, gnorm: Array) -> bool:
    """No gradient makes up for an f that the line search refuses."""
    return False


def after_step(method: Method, state: State) -> tuple[State, Array]:
    """The state, whose next search has begun, and whether it has stalled."""
    stop, marks, by = method.stopping, state.marks, c.measure(method.stopping, state)
    promise, step = -state.search.start.slope, by.relative(state.d)
    # An asymptote is plainest while f is still far above its noise, so the first look at one comes early.
    spent = (promise <= by.tolerance / c.WELL) | (by.f <= by.zero)
    spent |= ~state.check.asymptote & ((promise <= by.level) | by.faint)
    strides = xp.code(spent & (step > c.STRIDE), marks.strides + 1, 0)
    f, nfev = xp.select(state.fun + by.visible + by.nothing < marks.f, (state.fun, state.nfev), (marks.f, marks.nfev))
    hopeful = strides >= c.STRIDES
    if stop.rtol is not None:  # H promises too little where it has not learned yet
        hopeful |= c.CLEARLY * xp.minimum(promise / by.size, step) <= stop.rtol
    stalled = ~(step > c.share(c.RESOLUTION, stop.eps)) | (hopeful & (state.nfev >= marks.quiet_until))
    if method.safeguarded:
        stalled |= state.nfev >= _end_of_patience(nfev)
    return state._replace(marks=marks._replace(f=f, nfev=nfev, strides=strides)), stalled


def _end_of_patience(nfev: Array) -> Array:
    """After f has stopped moving, the gradient still adds digits to x until this count."""
    return nfev + xp.quotient(nfev, c.PATIENCE + 1) + c.PATIENCE


def after_stall(method: Method, state: State, point: Point, ready: Array) -> State:
    """One evaluation of the check. A run that has stalled begins it if it is `ready`."""
    stop, seen, running = method.stopping, survey.response(state, point), state.running

    def during(phase: Phase, step: Callable[[State], State], state: State, now: Array = running) -> State:
        return xp.when(state.is_in(phase) & now, step, state)

    # Each evaluation serves one phase, so a phase comes before any that can ask for it.
    state = during(Phase.PROBE, lambda state: newton.after_probe(state, seen), state)
    state = during(Phase.SURVEY, lambda state: survey.after_survey(stop.eps, state, seen), state)
    by = c.measure(stop, state)
    steepest = at_least(dot(abs(point.g), by.sizes), state.check.steepest)
    state = state._replace(check=state.check._replace(steepest=steepest))
    state = during(Phase.SCOUT, lambda state: scout.after_scout(state, by, point), state)
    state = during(Phase.STALLED, lambda state: _check_or_end(stop.eps, by, state), state, running & ready)
    state = during(Phase.NEXT_PROBE, lambda state: newton.next_probe(method, state, by), state)
    return within_reach(stop, during(Phase.NEXT_RAY, lambda state: _scout_or_end(method, by, state), state))


def _check_or_end(eps: float, by: c.Yardsticks, state: State) -> State:
    """The last verdict stands unless f has fallen since, or the gradient that it faulted has halved."""
    check, marks, fall = state.check, state.marks, state.marks.f_stall - state.fun
    stuck = ~(fall > by.visible) & ((check.reason < int(Reason.ROUGH)) | ~(2 * state.gnorm < marks.gnorm_stall))
    stuck &= check.reason >= int(Reason.SETTLED)  # else no check has given one
    status, reason = xp.code(stuck, Reason.status_of(check.reason), Status.RUNNING), check.reason
    # An asymptote is remembered, unless f has since fallen far or the steps have closed in on a point.
    moving = by.relative(state.d) > c.share(c.PROBE, eps)
    if eps > c.ZERO[0]:  # in float32 noise cuts steps short too, but it leaves the gradient large
        moving |= dot(abs(state.g), by.sizes) > by.level
    still = (fall <= c.CLEARLY * by.level) & moving
    still |= by.faint & (dot((state.x - marks.x0) / by.sizes, state.x / by.sizes) > 0)  # near zero, while x is far out
    if (box := state.bounds and state.bounds.to_examine(state.x)) is not None:
        free = any_of(box.free)
        status, reason = xp.code(free, status, Status.CONVERGED), xp.code(free, reason, Reason.CORNER)
    check = check._replace(asymptote=check.asymptote & still, reason=reason)
    return survey.begin(eps, state._replace(bounds=box, status=status, check=check), by.sizes)


def _scout_or_end(method: Method, by: c.Yardsticks, state: State) -> State:
    reason, certain, near = verdict(method.stopping, state, by)
    state = scout.next_ray(method, state, by, near)
    marks, ending, idle = state.marks, state.is_in(Phase.VERDICT), ~any_of(abs(state.check.z) > 0)
    final = ending & (certain | idle) if method.safeguarded else ending
    status = xp.code(final, Reason.status_of(reason), Status.RUNNING)
    judged = marks._replace(f_stall=state.fun, gnorm_stall=xp.minimum(state.gnorm, marks.gnorm_stall))
    marks = xp.select(ending, judged, marks)._replace(nfev=state.nfev, quiet_until=_end_of_patience(state.nfev))
    check, phase = state.check._replace(reason=reason), xp.code(ending, Phase.RESTART, state.phase)
    return state._replace(check=check, marks=marks, status=status, phase=phase)


def advice(method: Method, state: State) -> Advice:
    """Try Newton's step. Keep H if it foresaw the gain, and else begin from the survey's diagonal."""
    check, gain = state.check, state.check.remaining
    by_H, slope = dot(state.g, state.Hg) / 2, dot(state.g, check.z)
    slope = xp.where(slope < 0, slope, -method.stopping.eps * abs(state.fun))  # at a maximum there is none
    keeps_H = (gain < c.CLEARLY * by_H) & (by_H < c.CLEARLY * gain)
    keeps_H |= state.marks.strides >= c.STRIDES  # the run was not stuck, only looked at
    return Advice(d=check.z, slope=slope, phase=xp.int32(Phase.SEARCH), diagonal=check.units**2, keeps_H=keeps_H)
