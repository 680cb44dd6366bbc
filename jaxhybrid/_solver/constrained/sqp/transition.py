"""One pass: judge the trial, plan the next step, and see whether the run has ended."""

from math import inf
from typing import Any

from jax import Array

from jaxhybrid._arrays import all_finite, any_of, norm, outer, xp
from jaxhybrid._formats.migrations import FORMAT
from jaxhybrid._solver.constrained.rows import clipped, off_bounds
from jaxhybrid._solver.constrained.sqp import opinion, planning, search, units
from jaxhybrid._solver.constrained.sqp.state import Scores, Settings, SqpMemory, SqpPoint, SqpState, SqpStep, Visit
from jaxhybrid._solver.protocol import Box
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid._util.checks import has_room

# A solve that is stuck begins again with a fresh H, at most this often.
_MOST_RESTARTS = 10


def initial_state(settings: Settings, x: Array, aux: Any, limits: Box | None) -> SqpState:
    """The state that asks for its first evaluation, at x."""
    zeros = xp.zeros_like(x)
    zero = xp.zeros((), x.dtype)
    c = xp.zeros(settings.rows.count, x.dtype)
    unknown = xp.full((), inf, x.dtype)
    count = xp.int32(0)
    bounds = None if limits is None else (zeros + limits[0], zeros + limits[1])
    x = clipped(x, bounds)
    standing = settings.rows.standing(c, c, zeros, c)._replace(violation=unknown, is_feasible=xp.bool_(False))
    visit = Visit(x, unknown, zeros, aux, standing, unknown, zero, zero, zero)
    return SqpState(
        x=x,
        fun=unknown,
        aux=aux,
        home=visit,
        best=visit,
        point=SqpPoint(x, unknown, zeros, aux, c, outer(c, zeros)),
        next_x=x,
        is_starting=xp.bool_(True),
        has_just_moved=xp.bool_(False),
        memory=SqpMemory(outer(zeros, zeros), xp.bool_(True), c, Scores(zero, c), Scores(zero, c), count, zero, count),
        step=SqpStep(zeros, zeros, c, zero, zero, zero, count, xp.int32(Status.NO_PROGRESS)),
        opinion=opinion.none(x),
        x0=x,
        is_unmoved=zeros == 0,
        units=units.unknown(x, c),
        reason=xp.int32(Reason.UNKNOWN),
        nit=count,
        nfev=count,
        status=xp.code(bounds is not None and any_of(~has_room(*bounds)), Status.INVALID_BOUNDS, Status.RUNNING),
        format=xp.int32(FORMAT),
        bounds=bounds,
    )


def advance(settings: Settings, state: SqpState, new: SqpPoint) -> SqpState:
    is_first = state.nfev == 0
    state = state._replace(nfev=state.nfev + 1, has_just_moved=xp.bool_(False))
    state = xp.when(is_first, lambda state: state._replace(units=units.at_start(new, state.bounds)), state)

    trial = search.judged(settings, state, new)
    is_spent = state.is_away & (state.nfev >= state.opinion.budget)
    state = xp.when(
        state.is_starting | trial.is_accepted | trial.is_stuck | is_spent,
        lambda state: _after_search(settings, state, new, trial, is_spent),
        state._replace(step=xp.select(trial.is_accepted, state.step, trial.shorter)),
    )
    state = state._replace(next_x=xp.where(state.is_starting, state.next_x, _trial_point(state)))

    status = xp.code(new.is_finite, state.status, Status.NONFINITE_GRADIENT)
    status = xp.code(new.has_finite_values, status, Status.NONFINITE_VALUE)
    status = xp.code(all_finite(new.x), status, Status.NONFINITE_X)
    return within_budget(settings, state._replace(status=xp.code(is_first, status, state.status)))


def _trial_point(state: SqpState) -> Array:
    """A full step onto a bound lands exactly there."""
    x = state.point.x
    step = state.step
    d = xp.where(xp.isfinite(step.d), step.d, 0)
    trial = clipped(x + step.length * d, state.bounds)
    for bound in state.bounds or ():
        trial = xp.where((step.length == 1) & (d == bound - x), bound, trial)
    return trial


def _after_search(settings: Settings, state: SqpState, new: SqpPoint, trial: search.Trial, is_spent: Array) -> SqpState:
    """Take the new point, or begin again from the old one, or find that the solve has ended."""
    is_starting = state.is_starting
    has_moved = is_starting | trial.is_accepted
    memory = state.memory
    if_stuck = state.step.status
    is_stuck = trial.is_stuck & ~is_starting & (if_stuck != int(Status.RUNNING))
    is_hopeless = memory.is_fresh | (if_stuck == int(Status.CONVERGED)) | (memory.restarts >= _MOST_RESTARTS)
    gives_up = is_stuck & is_hopeless

    memory = xp.select(trial.is_accepted, search.after_step(settings, state, new), memory)
    state = state._replace(point=xp.select(has_moved, new, state.point), is_starting=xp.bool_(False))
    state = state._replace(units=units.after_step(state))
    price = xp.where(is_starting, search.LEAST_PRICE, memory.price)
    fresh = search.afresh(settings, state, price, restarts=xp.code(is_starting, 0, memory.restarts + 1))
    informed = fresh._replace(root=memory.root, is_fresh=memory.is_fresh)
    fresh = xp.select(is_starting & opinion.is_confirming(state), informed, fresh)
    state = state._replace(memory=xp.select(is_starting | (is_stuck & ~gives_up), fresh, memory))

    plan = planning.planned(settings, state)
    is_step = trial.is_accepted & ~is_starting & ~state.is_away
    state = state.with_home(xp.select(state.is_away, state.home, plan.visit))._replace(
        step=plan.step,
        memory=plan.memory,
        best=xp.select(is_starting | _is_preferred(plan.visit, state.best), plan.visit, state.best),
        nit=state.nit + xp.code(is_step, 1, 0),
        has_just_moved=has_moved & ~state.is_away,
    )
    state = opinion.with_moves_noted(settings, state)
    status = xp.code(gives_up, if_stuck, plan.status)
    is_cut_short = is_spent | ~state.point.is_finite | (state.is_away & opinion.has_found_nothing(settings, state))
    status = xp.code(is_cut_short & (status == int(Status.RUNNING)), Status.NO_PROGRESS, status)
    return xp.when(
        status != int(Status.RUNNING), lambda state: _after_solve(settings, state, plan.visit, status), state
    )


def _is_preferred(new: Visit, old: Visit) -> Array:
    if_feasible = ~old.standing.is_feasible | (new.fun + new.owed <= old.fun + old.owed)
    return xp.where(
        new.standing.is_feasible, if_feasible, ~old.standing.is_feasible & (new.infeasibility <= old.infeasibility)
    )


def _after_solve(settings: Settings, state: SqpState, last: Visit, status: Array) -> SqpState:
    """The run ends, unless it needs a second opinion. After a side, follow it or go on to the next."""
    stop = settings.stopping
    assert stop.maxiter is not None, "`tailor` sets the budgets"
    found = xp.select(xp.is_among(status, (Status.CONVERGED, Status.UNBOUNDED)), last, state.best)
    status = xp.code((status == int(Status.INFEASIBLE)) & found.standing.is_feasible, Status.NO_PROGRESS, status)
    is_followed = state.is_away & state.point.is_finite & opinion.is_better(settings, state, found, status)
    is_news = ~state.is_away | is_followed

    is_late = is_followed & (state.nit >= stop.maxiter)
    moved = state.with_home(found)._replace(
        nit=state.nit + xp.code(is_followed, 1, 0),
        opinion=state.opinion._replace(side=xp.int32(-1), followed=state.opinion.followed + xp.code(is_followed, 1, 0)),
        reason=xp.code(stop.gtol is None, Reason.KKT if stop.rtol is None else Reason.RTOL, Reason.GTOL),
    )
    state = opinion.with_moves_noted(settings, xp.select(is_news & ~is_late, moved, state))
    is_doubtful = opinion.is_doubtful(settings, state, status) & (stop.gtol is None or status != int(Status.CONVERGED))
    asking = state._replace(opinion=xp.select(is_news, opinion.begun(settings, state, status), state.opinion))
    state = xp.select(is_news & ~is_doubtful, state._replace(status=status), opinion.next_side(asking))
    return state._replace(status=xp.code(is_late, Status.MAXITER, state.status))


def projected_norm(state: SqpState) -> Array:
    """Of the Lagrangian's gradient at the last iterate."""
    return norm(off_bounds(state.home.standing.slopes, state.home.x, state.bounds))


def within_budget(settings: Settings, state: SqpState) -> SqpState:
    """A second opinion may still confirm the last iteration that the budget allows."""
    stop = settings.stopping
    assert stop.maxiter is not None and stop.maxfev is not None, "`tailor` sets the budgets"
    running = state.running
    status = xp.code(running & (state.nfev >= stop.maxfev), Status.MAXFEV, state.status)
    is_last = (state.nit >= stop.maxiter) & ~state.is_away & ~state.is_starting
    return state._replace(status=xp.code(running & is_last, Status.MAXITER, status))
