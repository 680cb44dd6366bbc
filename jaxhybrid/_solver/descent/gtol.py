"""With a `gtol`: success means that ‖g‖ has met it. A run that stalls restarts, and a second stall is a failure."""

from jax import Array

from jaxhybrid._arrays import dot, largest, norm, xp
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.descent.precision import NO_STEP
from jaxhybrid._solver.descent.state import Advice, Phase, Point, Progress, State
from jaxhybrid._solver.status import Reason, Status
from jaxhybrid.linesearch._search import Sample

# At its rounding floor ‖g‖ scatters over two to three decades from one try to the next (CUTEst's ARGLINC).
# So a run that has come within this factor of `gtol` gets this many tries.
_SCATTER = 300
_TRIES = 30
# A run may go this many iterations without progress, and one more for every so many that it has made.
_PATIENCE = 50
_ITERATIONS_PER_PATIENCE = 4
# In one of those tries it may go this many.
_PATIENCE_NEAR_GTOL = 10
# The least change that counts, of f or of x, in units of ε.
_ROUNDINGS = 8
# Rounding explains a gradient that would change f by ε^(1/3) of itself over one size, but by no more than this share.
_MOST_AT_FLOOR = 1e-3

FIRST_REASON = Reason.GTOL
LOOKS_INSIDE_BOUNDS = False
STALLS_IN_NOISE = True  # where a pair says nothing of the scale of H


def scratch(state: State) -> None:
    """This rule needs none."""


def resumed(method: Method, state: State) -> State:
    """The run may have been under the other rule, and about to ask for a second opinion."""
    return state._replace(phase=xp.code(state.is_in(Phase.DEPART), Phase.STALLED, state.phase))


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
    usual_patience = _PATIENCE + xp.quotient(state.nit, _ITERATIONS_PER_PATIENCE)
    patience = xp.code(_is_near(method, marks), _PATIENCE_NEAR_GTOL, usual_patience)
    return state._replace(marks=marks), (state.nit - marks.nit > patience) & method.safeguarded


def after_stall(method: Method, state: State, point: Point, ready: Array) -> State:
    def retry_or_end(state: State) -> State:
        marks = _marked(state)
        stuck = ~_improves(method, state, marks.f_stall, marks.gnorm_stall)
        marks = marks._replace(
            f_stall=xp.minimum(state.fun, marks.f_stall),
            gnorm_stall=xp.minimum(state.gnorm, marks.gnorm_stall),
            stalls=marks.stalls + 1,
        )
        failure = xp.code(is_at_floor(method.stopping.eps, state), Status.PRECISION, Status.NO_PROGRESS)
        status = xp.code((~stuck | _is_near(method, marks)) & method.safeguarded, Status.RUNNING, failure)
        return state._replace(marks=marks, status=status, phase=xp.int32(Phase.RESTART))

    return xp.when(state.is_in(Phase.STALLED) & state.running, retry_or_end, state)


def after_restart(state: State) -> State:
    return state


def advice(method: Method, state: State) -> Advice:
    """Near `gtol`, what is left of the gradient is chance. So x is nudged by a few roundings, further each time."""
    eps = method.stopping.eps
    size = state.sizes
    near = _is_near(method, state.marks)
    length = xp.where(near, _ROUNDINGS * eps * state.marks.stalls.astype(size.dtype), eps**0.5)
    downhill = -state.g * size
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
    f = abs(state.fun)
    steepness = dot(abs(state.g), state.sizes)
    is_small_beside_f = steepness <= min(_MOST_AT_FLOOR, eps ** (1 / 3)) * f
    last_digits_explain_f = (f <= NO_STEP.at(eps) * steepness) & (state.nit > 0)
    return is_small_beside_f | last_digits_explain_f


def _is_near(method: Method, marks: Progress) -> Array:
    return _meets(method, marks.gnorm_stall / _SCATTER) & (marks.stalls < _TRIES)


def _improves(method: Method, state: State, f: Array, gnorm: Array) -> Array:
    return (state.fun + _ROUNDINGS * method.stopping.eps * abs(state.fun) < f) | (2 * state.gnorm < gnorm)


def _marked(state: State) -> Progress:
    return state.marks._replace(f=xp.minimum(state.fun, state.marks.f), gnorm=state.gnorm, nit=state.nit)
