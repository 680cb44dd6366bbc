"""The rare half of the transition: the first evaluation, and a fresh start after the stopping rule has had its say."""

from math import inf
from typing import Any

from jax import Array

from jaxhybrid._arrays import all_finite, at_most, dot, floats_of, norm, norm_and_dots, total, xp
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.descent import bounds, gtol
from jaxhybrid._solver.descent.check import rule as check
from jaxhybrid._solver.descent.state import Phase, Point, Progress, State, search_along, with_product
from jaxhybrid._solver.descent.unbounded import is_unbounded
from jaxhybrid._solver.status import Reason, Status

# A fresh H is this much larger than its first trial step needs: the update mends too large an H more quickly.
_OPTIMISM = 10.0
# A first trial promises no more than this many times what is at stake: f, or its change if x went to zero.
_BOLDEST = 100.0
# Where the unknowns' units are known, a first trial is this long in them. From 0.1 to 0.3, searches do as well.
_SHARE_OF_UNITS = 0.2


def rule_of(stop: Stopping) -> Any:
    """The stopping rule: one of two modules with the same functions.

    `takes` may accept a trial that the search has refused. `after_pass` may end the run at any evaluation.
    `after_step` notices a stall, and `after_stall` ends the run or has it restart, as `advice` says. `after_restart`
    may limit that search. `scratch` gives what the rule needs only inside the loop, and `resumed` restores it.
    """
    return check if stop.gtol is None else gtol


def between_searches(method: Method, state: State, point: Point, ready: Array) -> State:
    """Take the state through each phase that it comes to, until it asks for an evaluation or has ended."""
    is_first = state.is_in(Phase.START, Phase.WARM_START)
    was_running = state.running
    rule = rule_of(method.stopping)
    state = xp.when(is_first & was_running, lambda state: _after_start(state, point, rule.FIRST_REASON), state)
    state = rule.after_stall(method, state, point, ready)
    restarts = state.is_in(Phase.DESCEND, Phase.RESTART) & state.running
    state = xp.when(restarts, lambda state: rule.after_restart(_restart(method, state)), state)

    def at_end(state: State) -> State:
        return state._replace(status=xp.code(is_unbounded(method.stopping.eps, state), Status.UNBOUNDED, state.status))

    return xp.when(state.done & was_running & ~is_first, at_end, state)


def _after_start(state: State, point: Point, reason: Reason) -> State:
    status = xp.code(xp.isfinite(point.gnorm), Status.RUNNING, Status.NONFINITE_GRADIENT)
    # A gradient of zero may be that of a maximum, or of an overflow. So it is checked, unless there are no unknowns.
    stationary = point.gnorm == 0
    status = xp.code(stationary & (point.x.size == 0), Status.CONVERGED, status)
    status = xp.code(xp.isfinite(point.fun), status, Status.NONFINITE_VALUE)
    gnorm0 = xp.where(state.is_in(Phase.WARM_START), inf, point.gnorm)
    return state.with_findings(reason=xp.int32(reason))._replace(
        **point._asdict(),
        marks=Progress.at_start(point.x, point.fun, point.gnorm)._replace(gnorm0=gnorm0),
        status=xp.code(all_finite(point.x), status, Status.NONFINITE_X),
        phase=xp.code(stationary, Phase.STALLED, Phase.DESCEND),
    )


def _restart(method: Method, state: State) -> State:
    """Begin a search with a fresh H: along −Hg to descend, and after a stall as the rule advises."""
    model = method.model
    rule = rule_of(method.stopping)
    advice = rule.advice(method, state)
    descends = state.is_in(Phase.DESCEND)
    uses_given_H = descends & state.marks.was_given_H & ~state.is_away
    # A second opinion begins from the survey's diagonal. But where the unknowns' effects cancel, that would take it
    # straight back to the place on the valley's floor that it is to question.
    uses_survey = state.is_away & ~state.findings.cancels
    length = _first_length(method, state)
    first_diagonal = xp.zeros_like(state.x) + length / state.gnorm
    if (units := state.first_units) is not None:
        first_diagonal = units * (_SHARE_OF_UNITS * units / norm(units * state.g))
        length = norm(first_diagonal * state.g)

    diagonal = _OPTIMISM * xp.where(descends, first_diagonal, advice.diagonal)
    diagonal = xp.where(uses_survey, advice.diagonal, diagonal)
    diagonal = xp.maximum(xp.where(diagonal < inf, diagonal, 1), floats_of(diagonal.dtype).tiny)
    fresh = model.reset_to(state.H, diagonal if method.safeguarded else xp.zeros_like(state.x) + 1)
    if rule.STALLS_IN_NOISE:
        fresh = xp.select(descends, fresh, model._without_opening(fresh))
    H, Hg = model.at(
        xp.select(uses_given_H | (advice.keeps_H & ~descends), state.H, fresh), state.g, **with_product(state, state.Pg)
    )

    d = xp.where(descends, bounds.confined(state.bounds, state.x, -Hg), bounds.inwards(state.bounds, state.x, advice.d))
    d_norm, slope = norm_and_dots(d, state.g)
    t = length / d_norm if method.safeguarded else method.search.first_step(slope, 0 * length, length)
    if state.bounds is not None:
        t = xp.where(state.nit == 0, xp.maximum(t, bounds.end_of_path(state.bounds, state.x, d)), t)
    H_has_a_scale = ~descends | uses_given_H | (uses_survey & model.learns)
    return search_along(
        method,
        state._replace(H=H, Hg=Hg),
        d,
        slope=xp.where(descends, slope, advice.slope),
        t=xp.where(H_has_a_scale, 1, t),
        phase=xp.code(descends, Phase.SEARCH, advice.phase),
    )


def _first_length(method: Method, state: State) -> Array:
    """One; more if that would not change a very large x, and less if a tiny unknown makes the gradient huge.

    A second opinion's is as long as the move that it began with.
    """
    at_stake = xp.maximum(abs(state.fun), total(abs(state.g * state.x)))
    short = _BOLDEST * at_stake / state.gnorm
    least = method.stopping.eps**0.5 * abs(state.x)
    usual = xp.maximum(1, at_most(xp.sqrt(dot(least, least)), total(least)))
    length = xp.where((short > 0) & (short < 1), short, usual)
    if state.check is None:
        return length
    move = state.findings.move
    return xp.where(state.is_away, xp.sqrt(dot(move, move)), length)
