"""Noticing that a run has stalled, and whether anything has changed since its last check."""

from jax import Array

from jaxhybrid._arrays import at_most, dot, xp
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.descent.check.scales import PROBE, Scales
from jaxhybrid._solver.descent.precision import NO_STEP, is_float64
from jaxhybrid._solver.descent.state import State
from jaxhybrid._solver.status import Reason

# A step promises next to nothing if it promises less than this share of the tolerance.
SPENT = 1 / 30
# A stride is a step that moves some unknown by more than this share of its size, and yet promises next to nothing.
# This many in a row are a stall. With 0.1, or with 9 of them, a quarter of the asymptotes are missed.
STRIDE = 0.01
STRIDES = 2
# H promises too little where it has not learned yet, so its promise must be this many times below an `rtol`.
RTOL_MARGIN = 10
# After f has come to rest, the gradient still adds digits to x. So a run goes on for one in this many of its
# evaluations, and for this many more.
PATIENCE_DIVISOR = 5
LEAST_PATIENCE = 4
# What a check has found is forgotten once f has fallen by this many times what counts as level.
FAR_FALL = 10
# While a verdict is pending, a step moves no unknown by more than this share of its size.
LONGEST_PENDING_STEP = 1.0


def noticed(method: Method, state: State, scales: Scales) -> tuple[State, Array]:
    """After an iteration: the state with its marks of progress, and whether the run has stalled."""
    stop = method.stopping
    marks = state.marks
    promise = -state.search.start.slope
    step = scales.relative(state.d)

    is_stride = _promises_next_to_nothing(state, scales, promise) & (step > STRIDE)
    strides = xp.code(is_stride, marks.strides + 1, 0)
    has_fallen = state.fun + scales.resolution + scales.no_fall < marks.f
    marked_f = xp.where(has_fallen, state.fun, marks.f)
    marked_nfev = xp.code(has_fallen, state.nfev, marks.nfev)

    may_be_done = strides >= STRIDES
    if stop.rtol is not None:
        may_be_done |= RTOL_MARGIN * xp.minimum(promise / scales.scale, step) <= stop.rtol
    stalled = ~(step > NO_STEP.at(stop.eps)) | (may_be_done & (state.nfev >= marks.quiet_until))
    if method.safeguarded:
        stalled |= state.nfev >= end_of_patience(marked_nfev)
    is_pending = Reason.is_verdict(state.findings.reason) & ~_has_fallen_since_check(state, scales)
    state = held_near_verdict(state, is_pending, step)
    return state.with_marks(f=marked_f, nfev=marked_nfev, strides=strides), stalled


def held_near_verdict(state: State, is_pending: Array, step: Array) -> State:
    """Until f falls again, the last verdict is to stand for x. So no search may carry x far along a flat direction."""
    search = state.search
    t_max = xp.where(is_pending, at_most(LONGEST_PENDING_STEP / step, search.t_max), search.t_max)
    return state._replace(search=search._replace(t=xp.minimum(search.t, t_max), t_max=t_max))


def _has_fallen_since_check(state: State, scales: Scales) -> Array:
    return state.marks.f_stall - state.fun > scales.resolution


def _promises_next_to_nothing(state: State, scales: Scales, promise: Array) -> Array:
    """An asymptote is plainest while f is still far above its noise, so the first look at one comes early."""
    is_spent = (promise <= SPENT * scales.tolerance) | (scales.f <= scales.zero)
    is_worth_a_look = (promise <= scales.level) | scales.is_near_zero
    return is_spent | (is_worth_a_look & ~state.findings.asymptote)


def end_of_patience(nfev: Array) -> Array:
    """The count at which a run stalls, if f has not fallen since it had made `nfev` evaluations."""
    return nfev + xp.quotient(nfev, PATIENCE_DIVISOR) + LEAST_PATIENCE


def has_strode(state: State) -> Array:
    """Whether the run was looked at for its long steps, and not for being stuck."""
    return state.marks.strides >= STRIDES


def last_verdict_stands(state: State, scales: Scales) -> Array:
    """It does unless f has fallen since; or it was a failure, and the gradient has halved since."""
    reason = state.findings.reason
    has_fallen = _has_fallen_since_check(state, scales)
    has_halved = 2 * state.gnorm < state.marks.gnorm_stall
    return Reason.is_verdict(reason) & ~has_fallen & ~(Reason.is_failure(reason) & has_halved)


def has_fallen_far(state: State, scales: Scales) -> Array:
    """Since the last check."""
    return ~(state.marks.f_stall - state.fun <= FAR_FALL * scales.level)


def is_still_on_asymptote(eps: float, state: State, scales: Scales) -> Array:
    """An asymptote is remembered, unless f has since fallen far or the steps have closed in on a point."""
    is_moving = scales.relative(state.d) > PROBE.at(eps)
    if not is_float64(eps):  # noise cuts steps short too, but it leaves the gradient large
        is_moving |= dot(abs(state.g), scales.sizes) > scales.level
    # Near zero, f may be all rounding. There it is enough that x is farther out than it began.
    is_far_out = dot((abs(state.x) - abs(state.marks.x0)) / scales.sizes, abs(state.x) / scales.sizes) > 0
    return state.findings.asymptote & (
        (is_moving & ~has_fallen_far(state, scales)) | (scales.is_near_zero & is_far_out)
    )
