"""The two halves of a pass, before and after the evaluation: for one run, and for the lanes of a batch in lockstep."""

from typing import Any, NamedTuple

from jax import Array

from jaxhybrid._arrays import lockstep, xp
from jaxhybrid._drivers.history import History, record
from jaxhybrid._solver.protocol import AnySolver, RunState
from jaxhybrid._solver.status import Status


class Carry(NamedTuple):
    state: RunState
    history: History | None

    def ended(self, condition: Array | bool, status: int | Array) -> "Carry":
        """With this status, if `condition` holds and the run has no other."""
        state = self.state
        return self._replace(state=state._replace(status=xp.code(condition & state.running, status, state.status)))


class Until(NamedTuple):
    """The counts at which a run pauses."""

    nit: Any = None
    nfev: Any = None


THE_END = Until()


def is_going(solver: AnySolver, state: RunState, until: Until) -> Array:
    going = state.running
    if until.nit is not None:
        going &= (state.nit < until.nit) | ~solver.is_at_iterate(state)
    return going if until.nfev is None else going & (state.nfev < until.nfev)


def asked(solver: AnySolver, state: RunState, until: Until) -> Array:
    """Where to evaluate. A lane that only waits for the others stays at its x, where the objective has been before."""
    if not lockstep.is_active():
        return solver.ask(state)
    return xp.where(is_going(solver, state, until) & ~solver.waits(state), solver.ask(state), state.x)


def answered(solver: AnySolver, carry: Carry, until: Until, evaluation: Any) -> Carry:
    before, history = carry
    if not lockstep.is_active() or (until.nit is None and until.nfev is None):
        state = solver.tell(before, evaluation)
    else:  # a lane that has paused waits for the others as a finished one does
        has_paused = ~is_going(solver, before, until)
        state = solver.tell(carry.ended(has_paused, Status.STOPPED).state, evaluation)
        state = state._replace(status=xp.code(has_paused, before.status, state.status))
    if history is not None:
        has_moved = (before.nfev == 0) | (state.nit > before.nit)
        history = record(history, state, solver.position(state), solver.position(before).x, has_moved)
    return Carry(xp.placed_like(state.x, state), history)
