"""The two halves of a pass, before and after the evaluation: for one run, and for the lanes of a batch in lockstep."""

from typing import Any, NamedTuple

from jax import Array

from jaxhybrid._arrays import lockstep, xp
from jaxhybrid._drivers.history import History, record
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.state import Phase, Point, State
from jaxhybrid._solver.status import Status
from jaxhybrid._solver.transition import Accept, Retry, advance, next_point


class Carry(NamedTuple):
    state: State
    history: History | None

    def ended(self, condition: Array | bool, status: Status | Array) -> "Carry":
        """With this status, if `condition` holds and the run has no other."""
        state = self.state
        return self._replace(state=state._replace(status=xp.code(condition & state.running, status, state.status)))


class Until(NamedTuple):
    """The counts at which a run pauses."""

    nit: Any = None
    nfev: Any = None


THE_END = Until()


def is_going(state: State, until: Until) -> Array:
    going = state.running
    if until.nit is not None:  # a check belongs to the iteration before it, and a second opinion to the next
        going &= (state.nit < until.nit) | ~state.is_in(Phase.SEARCH, Phase.NUDGE, Phase.DEPART) | state.is_away
    return going if until.nfev is None else going & (state.nfev < until.nfev)


def asked(state: State, until: Until) -> Array:
    """Where to evaluate. A lane that only waits for the others stays at its x, where the objective has been before."""
    if not lockstep.is_active():
        return next_point(state)
    return xp.where(is_going(state, until) & ~state.is_in(Phase.STALLED), next_point(state), state.x)


def answered(method: Method, carry: Carry, until: Until, x: Array, f: Array, g: Array, aux: Any) -> Carry:
    before, history = carry
    if not lockstep.is_active():
        state = advance(method, before, x, f, g, aux)
    elif until.nit is None and until.nfev is None:
        state = advance(method, before, x, f, g, aux, _in_every_lane)
    else:  # a lane that has paused waits for the others as a finished one does
        waiting = ~is_going(before, until)
        state = advance(method, carry.ended(waiting, Status.STOPPED).state, x, f, g, aux, _in_every_lane)
        state = state._replace(status=xp.code(waiting, before.status, state.status))
    if history is not None:
        history = record(history, state, before.at_home().x, (before.nfev == 0) | (state.nit > before.nit))
    return Carry(xp.placed_like(x, state), history)


def _in_every_lane(state: State, point: Point, accepted: Array, accept: Accept, retry: Retry) -> State:
    """Both outcomes of a trial. A lane that stays makes a step of zero, so that H needs no select."""
    running = state.running
    state = state._replace(nfev=state.nfev + (running & ~state.is_in(Phase.STALLED)).astype(state.nfev.dtype))
    stayed = xp.select(running, retry(state), state)
    moved = accept(state, xp.select(accepted & running, point, state.point))
    return xp.select(accepted & running, moved, stayed._replace(H=moved.H))
