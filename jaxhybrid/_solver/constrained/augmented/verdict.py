"""After a round: whether the run ends, and whether a restoration is to decide that."""

from math import nan

from jax import Array

from jaxhybrid._arrays import any_of, dot, largest, norm, xp
from jaxhybrid._solver.constrained.augmented import goals, probes
from jaxhybrid._solver.constrained.augmented.state import AugmentedState, Ending, Settings
from jaxhybrid._solver.constrained.rows import off_bounds
from jaxhybrid._solver.status import PAUSED, Status

# Beyond ε to this power, more stiffness would drown f in rounding.
_POWER_OF_STIFFEST = -0.7
_MOST_ROUNDS = 100
# No run succeeds while the slope of the Lagrangian is more than ε to the first power of that of f. Within the second,
# it does even if the round's solver has found nothing to go by, as it may where all unknowns are near zero.
_POWER_IF_STATIONARY = 0.25
_POWER_IF_BALANCED = 0.5
# A restored point is a minimum if f there is within ε to this power of the least that the round before allows.
_POWER_OF_GAP = 0.6
# The penalties are lost in f below this many of its roundings.
_ROUNDINGS = 10
# A restoration that has failed shows infeasibility only if a violation is at least ε to this power of its response.
_POWER_IF_INFEASIBLE = 0.3


def projected_norm(state: AugmentedState) -> Array:
    """Of the Lagrangian's gradient at the last iterate."""
    return norm(off_bounds(state.home.slopes, state.home.x, state.bounds))


def residual(state: AugmentedState) -> Array:
    """The most by which one unknown changes the Lagrangian, if it moves by its size."""
    return largest(off_bounds(state.home.slopes, state.home.x, state.bounds) * probes.sizes(state))


def is_tight(settings: Settings, state: AugmentedState) -> Array:
    """Whether the constraints hold so well that no further round is wanted."""
    errors = abs(goals.shifts(settings, state, state.home.c))
    test = settings.rows.are_exact if settings.stopping.rtol is None else settings.rows.are_met
    return test(errors, state.responses)


def is_stiffest(settings: Settings, state: AugmentedState) -> Array:
    """By the units of the start, and by those of the present point too."""
    most = settings.rows.eps**_POWER_OF_STIFFEST
    extents = probes.extents(state)
    outweighs_f = largest(state.weights * extents * extents) >= most * probes.slope_of_f(state)
    return (state.stiffness >= most) & outweighs_f


def _is_success(status: Array) -> Array:
    """`PRECISION` ends a round that is at its minimum, but cannot meet the caller's `gtol`."""
    return xp.is_among(status, (Status.CONVERGED, Status.PRECISION))


def _is_stationary(settings: Settings, state: AugmentedState) -> Array:
    """A loose test, for a round that has ended only because the rounding of the penalties hides the slope of f."""
    home = state.home
    if (gtol := settings.stopping.gtol) is not None:
        return projected_norm(state) <= gtol
    share = settings.rows.eps**_POWER_IF_STATIONARY
    terms = probes.slope_of_f(state) + xp.minimum(abs(home.fun), state.start_slope) + share * state.start_slope
    return residual(state) <= share * terms


def ending(settings: Settings, state: AugmentedState) -> Ending:
    """Of a usual round. If that has run to its end, it has had its solver's whole verdict, with a second opinion."""
    eps = settings.rows.eps
    found = settings.descent.outcome(state.inner, nan)
    status = xp.code(_is_success(found.status), found.status, Status.NO_PROGRESS)
    if settings.stopping.gtol is None:
        status = xp.code(_is_stationary(settings, state), status, Status.NO_PROGRESS)
        status = xp.code(residual(state) < eps**_POWER_IF_BALANCED * probes.slope_of_f(state), Status.CONVERGED, status)
    has_plunged = (status == int(Status.NO_PROGRESS)) & (-state.fun > state.start_slope / eps**0.5)
    status = xp.code((found.status == int(Status.UNBOUNDED)) | has_plunged, Status.UNBOUNDED, status)
    has_run_to_end = ~state.inner.running & ~xp.is_among(found.status, PAUSED)
    return Ending(xp.code(has_run_to_end, status, Status.RUNNING), found.remaining, found.noise, found.asymptote)


def _allowed_gap(settings: Settings, state: AugmentedState) -> Array:
    """With what f gains from a move of x that is too small to count as a violation."""
    share = settings.rows.eps**_POWER_OF_GAP
    return share * abs(state.fun) + settings.rows.share_if_exact * dot(abs(state.home.g), abs(state.home.x))


def is_last_chance(settings: Settings, state: AugmentedState) -> Array:
    return is_stiffest(settings, state) | (state.rounds >= _MOST_ROUNDS)


def after_round(settings: Settings, state: AugmentedState, is_slow: Array) -> tuple[Array, Array]:
    """The status, and whether a restoration is to follow."""
    status = state.ending.status
    # A round that has failed gets another chance for as long as the error falls.
    is_final = (status != int(Status.NO_PROGRESS)) | is_slow | (goals.error_at(settings, state, state.home) == 0)
    status = xp.code(is_tight(settings, state) & is_final, status, Status.RUNNING)

    shifts = goals.shifts(settings, state, state.home.c)
    likely_gap = dot(state.weights * shifts, shifts) / 2
    is_lost = likely_gap <= _ROUNDINGS * settings.rows.eps * abs(state.fun)
    has_stalled = _is_success(state.ending.status) & (is_slow | is_lost) & (likely_gap <= _allowed_gap(settings, state))
    is_hopeless = (is_slow & is_stiffest(settings, state)) | (state.rounds >= _MOST_ROUNDS)
    return status, has_stalled | is_hopeless


def after_restoration(settings: Settings, state: AugmentedState) -> Array:
    """The status. No feasible point nearby is lower than the least of a usual round, so one as low is a minimum."""
    rows = settings.rows
    home = state.home
    origin = state.origin
    tolerances, is_held, is_pinned = state.restoration
    violations = rows.violations(home.c)
    is_met = rows.are_met(violations, xp.maximum(state.responses, tolerances / rows.share_if_exact))

    gap = home.fun - origin.fun - goals.augmentation(settings, state, origin.c)
    is_minimum = (abs(gap) <= _allowed_gap(settings, state)) & _is_stationary(settings, state)
    is_final = _is_success(state.ending.status) & is_met & is_minimum

    is_far = any_of(violations > rows.eps**_POWER_IF_INFEASIBLE * state.responses)
    is_hopeless = is_last_chance(settings, state.with_home(origin))
    is_held_back = is_held & ~rows.is_equality & (home.c > tolerances)
    has_held_too_much = any_of(is_held_back) | any_of(is_pinned)
    is_infeasible = ~is_met & ~has_held_too_much & (_is_success(state.inner.status) | (is_far & is_hopeless))
    status = xp.code(is_hopeless, Status.NO_PROGRESS, Status.RUNNING)
    return xp.code(is_final, state.ending.status, xp.code(is_infeasible, Status.INFEASIBLE, status))
