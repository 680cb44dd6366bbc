"""With a `gtol`: success means that ‖g‖ has met it. A run that stalls restarts, and a second stall is a failure."""

from jax import Array

from jaxhybrid._arrays import dot, largest, norm, xp
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.check.yardsticks import CHANCE, CLEARLY, LENIENT, RESOLUTION, share
from jaxhybrid._solver.state import Advice, Phase, Point, Progress, State
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid.linesearch._search import Sample

# At its rounding floor ‖g‖ scatters over two to three decades from one try to the next (CUTEst's ARGLINC).
_SCATTER, _TRIES = 300, 30
# The iterations that a run may go without progress, and the least change that counts as that, in units of ε.
_PATIENCE, _ROUNDINGS = 50, 8

FIRST_REASON = Reason.GTOL
LOOKS_INSIDE_BOUNDS = False
STALLS_IN_NOISE = True  # where a pair says nothing of the scale of H


def after_pass(method: Method, state: State) -> State:
    return state._replace(status=xp.code(_meets(method, state.gnorm), Status.CONVERGED, state.status))


def takes(method: Method, state: State, trial: Sample, gnorm: Array) -> Array:
    """Within the rounding of f one point is as low as another, so take any that meets the tolerance."""
    noise = method.stopping.noise * abs(state.fun)
    return (trial.f <= state.fun + noise) & (-trial.t * state.search.start.slope <= noise) & _meets(method, gnorm)


def _meets(method: Method, gnorm: Array) -> Array:
    assert method.stopping.gtol is not None
    return gnorm <= method.stopping.gtol


def after_step(method: Method, state: State) -> tuple[State, Array]:
    marks = xp.select(_improves(method, state, state.marks.f, state.marks.gnorm), _marked(state), state.marks)
    patience = xp.code(_is_near(method, marks), CLEARLY, _PATIENCE + xp.quotient(state.nit, CHANCE))
    return state._replace(marks=marks), (state.nit - marks.nit > patience) & method.safeguarded


def after_stall(method: Method, state: State, point: Point, ready: Array) -> State:
    def retry_or_end(state: State) -> State:
        marks = _marked(state)
        stuck = ~_improves(method, state, marks.f_stall, marks.gnorm_stall)
        lowest = xp.minimum(state.fun, marks.f_stall), xp.minimum(state.gnorm, marks.gnorm_stall)
        marks = marks._replace(f_stall=lowest[0], gnorm_stall=lowest[1], stalls=marks.stalls + 1)
        failure = xp.code(is_at_floor(method.stopping.eps, state), Status.PRECISION, Status.NO_PROGRESS)
        status = xp.code((~stuck | _is_near(method, marks)) & method.safeguarded, Status.RUNNING, failure)
        return state._replace(marks=marks, status=status, phase=xp.int32(Phase.RESTART))

    return xp.when(
        state.is_in(Phase.STALLED, Phase.SURVEY, Phase.PROBE, Phase.SCOUT) & state.running, retry_or_end, state
    )


def advice(method: Method, state: State) -> Advice:
    """Near `gtol`, what is left of the gradient is chance. So x is nudged by a few roundings, further each time."""
    eps, size, near = method.stopping.eps, state.sizes, _is_near(method, state.marks)
    length, downhill = (
        xp.where(near, _ROUNDINGS * eps * state.marks.stalls.astype(size.dtype), eps**0.5),
        -state.g * size,
    )
    d = length * (downhill / largest(downhill)) * size
    return Advice(
        d,
        slope=dot(state.g, d),
        phase=xp.code(near, Phase.NUDGE, Phase.SEARCH),
        diagonal=norm(d) / state.gnorm,
        keeps_H=xp.bool_(False),
    )


def is_at_floor(eps: float, state: State) -> Array:
    """Whether rounding explains the gradient that is left: it is small beside f, or the last digits of x explain f."""
    steepness, f = dot(abs(state.g), state.sizes), abs(state.fun)
    return (steepness <= min(LENIENT, eps ** (1 / 3)) * f) | (
        (f <= share(RESOLUTION, eps) * steepness) & (state.nit > 0)
    )


def _is_near(method: Method, marks: Progress) -> Array:
    return _meets(method, marks.gnorm_stall / _SCATTER) & (marks.stalls < _TRIES)


def _improves(method: Method, state: State, f: Array, gnorm: Array) -> Array:
    return (state.fun + _ROUNDINGS * method.stopping.eps * abs(state.fun) < f) | (2 * state.gnorm < gnorm)


def _marked(state: State) -> Progress:
    return state.marks._replace(f=xp.minimum(state.fun, state.marks.f), gnorm=state.gnorm, nit=state.nit)
