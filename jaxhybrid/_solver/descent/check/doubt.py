"""Which verdicts need a second opinion, and how far it is to move each unknown.

A quadratic model and straight rays cannot judge a point at which the Hessian is singular: the way down, if there is
one, is curved or begins at third or fourth order. Nor does a run know anything of a direction in which it has never
moved. When unsure, the rule asks: that costs evaluations, and a wrong answer costs more.
"""

from jax import Array

from jaxhybrid._arrays import any_of, differences, dot, largest, xp
from jaxhybrid._solver.descent.check.scales import MATERIAL, Scales, weak_change
from jaxhybrid._solver.descent.check.scouts import SoftDirection
from jaxhybrid._solver.descent.check.stall import has_fallen_far
from jaxhybrid._solver.descent.precision import Share
from jaxhybrid._solver.descent.state import State
from jaxhybrid._solver.moves import MOVE, first_sizes, scattered
from jaxhybrid._solver.status import Reason

# An unknown that began at zero is still there if it is less than this share of its size. The survey may then underrate
# that size by this factor, so it is taken as much larger, up to 1.
NEAR_ITS_ZERO = 0.1
SIZE_AT_ZERO = 10
# Up to this many unknowns are few. Among more, some have a tiny size by chance, which makes them look soft.
FEW_UNKNOWNS = 10
# Up to this many are compared each with each. Among more, some direction also looks flat by chance.
MOST_COMPARED = 500
# The gradient is steep if it would change f by this share over one size, and by more than this many roundings of x do.
STEEP_SHARE = 0.01
STEEP_ROUNDINGS = 30
# With a good H, the probes end after fewer than this many, or than half the unknowns.
MANY_PROBES = 10
# An asymptote runs along a narrow valley if the variation of f is this many times its value.
NARROW = 1e4
# An unknown has not moved if its steps come to less than this share of its size, divided by the number of unknowns.
UNMOVED = 0.01
# Two unknowns are alike if they agree to this share, and so do their paths.
ALIKE = Share(6e-8, 1e-5)


def with_doubt(eps: float, state: State, scales: Scales, soft: SoftDirection) -> State:
    """The state with the move that its verdict calls for, if any."""
    findings = state.findings
    responds = state.check.survey.stakes > weak_change(scales.scale, state.x.size)
    is_unmoved = findings.travel <= (UNMOVED / max(FEW_UNKNOWNS, state.x.size)) ** 2
    may_be_singular = hessian_may_be_singular(eps, state, scales, soft, responds)
    may_be_singular |= some_unknown_is_on_a_plateau(state, scales, is_unmoved)
    is_unexplored = some_unknown_is_unmoved(state, is_unmoved) | some_unknowns_are_alike(eps, state)
    # The last check's own step explores little.
    is_unexplored |= findings.is_unexplored & ~has_fallen_far(state, scales)
    is_unexplored &= ~(findings.asymptote & scales.is_near_zero)  # as with separated classes, whose loss has a floor

    has_failed = Reason.is_failure(findings.reason)
    is_explained = findings.reason == int(Reason.ROUGH)  # by a kink, or by a wrong gradient
    asks = xp.where(has_failed, ~is_explained, may_be_singular | is_unexplored)
    # A run that began at its minimum has learned no H, so its signs of a singular Hessian mean little.
    has_fallen = state.drop > scales.level
    return state.with_findings(
        move=xp.where(asks, _move(state, scales), 0),
        begins_short=~has_failed & ~(may_be_singular & has_fallen),
        is_unexplored=is_unexplored,
        responds=responds,
    )


def _move(state: State, scales: Scales) -> Array:
    """An unknown that has drifted to where f no longer feels it is taken back to near its start."""
    survey = state.check.survey
    x0 = state.marks.x0
    shares = MOVE * scattered(state.x)
    lengths = xp.minimum(survey.freedom, scales.sizes)
    least_sizes = state.findings.least_sizes
    is_still_at_zero = (x0 == 0) & (abs(state.x) < NEAR_ITS_ZERO * least_sizes) & (lengths > 0)
    lengths = xp.where(is_still_at_zero, xp.minimum(SIZE_AT_ZERO * least_sizes, 1), lengths)
    is_lost = (survey.stakes <= scales.resolution) & (lengths > 0) & ~state.findings.asymptote & ~scales.is_noisy
    return xp.where(is_lost, x0 - state.x + shares * xp.minimum(lengths, first_sizes(x0)), shares * lengths)


def hessian_may_be_singular(eps: float, state: State, scales: Scales, soft: SoftDirection, responds: Array) -> Array:
    """On an asymptote it is known to be. A run that an `rtol` has ended is not expected to be precise."""
    findings = state.findings
    is_imprecise = curvature_seemed_weak(state) | probes_were_many(state)
    is_imprecise |= gradient_is_steep(eps, state, scales) | noise_is_material(eps, scales)
    is_doubtful = x_is_weakly_determined(scales, soft, responds) | (
        is_imprecise & (findings.reason != int(Reason.RTOL))
    )
    return xp.where(findings.asymptote, valley_is_narrow(state, scales), is_doubtful)


def x_is_weakly_determined(scales: Scales, soft: SoftDirection, responds: Array) -> Array:
    """By H, a move of one size along the soft direction would change f only weakly."""
    n = responds.size
    inverse_curvature = largest(xp.where(responds, soft.stretch, 0))
    return inverse_curvature * weak_change(scales.f, n) > max(1, n / FEW_UNKNOWNS)


def curvature_seemed_weak(state: State) -> Array:
    """To a probe, or to a scout."""
    return ((state.check.probes.flats > 0) | state.check.scouts.met_weak_curvature) & (state.x.size <= MOST_COMPARED)


def probes_were_many(state: State) -> Array:
    """Then H did not fit the Hessian, and the probes may have missed its softest direction too."""
    return state.check.probes.made >= max(MANY_PROBES, state.x.size // 2)


def gradient_is_steep(eps: float, state: State, scales: Scales) -> Array:
    """Σ |gᵢ| · sizeᵢ is a fair share of |f|, though Newton's step gains nothing."""
    steep = STEEP_SHARE * scales.f + STEEP_ROUNDINGS * eps * state.findings.variation
    return (dot(abs(state.g), scales.sizes) > steep) & ~scales.is_near_zero


def noise_is_material(eps: float, scales: Scales) -> Array:
    return scales.is_noisy & (scales.resolution > MATERIAL.at(eps) * scales.scale) & ~scales.is_near_zero


def valley_is_narrow(state: State, scales: Scales) -> Array:
    """Then a straight ray soon meets its wall, and may take that for the rise behind an asymptote."""
    return (state.findings.variation > NARROW * scales.f) & ~scales.is_near_zero


def some_unknown_is_on_a_plateau(state: State, scales: Scales, is_unmoved: Array) -> Array:
    """f uses it, but would hardly feel a move by its size. An asymptote explains that only if the unknown has moved."""
    survey = state.check.survey
    least_felt = scales.tolerance / max(1, state.x.size / FEW_UNKNOWNS)  # among many, each has less of f
    is_unfelt = (survey.stakes <= least_felt) & (state.g != 0) & (survey.freedom > 0)
    return any_of(is_unfelt & (is_unmoved | ~state.findings.asymptote))


def some_unknown_is_unmoved(state: State, is_unmoved: Array) -> Array:
    """A run that was given an H goes on from another, so there only an unknown without any slope counts."""
    is_unexplained = (state.g == 0) | ~state.marks.was_given_H
    return any_of(is_unmoved & is_unexplained & (state.check.survey.freedom > 0))


def some_unknowns_are_alike(eps: float, state: State) -> Array:
    """A run keeps any symmetry of its start, which may hold it on a saddle."""
    n = state.x.size
    if not 1 < n <= MOST_COMPARED:
        return xp.bool_(False)

    def agree(v: Array) -> Array:
        return abs(differences(v)) <= ALIKE.at(eps) * abs(v)[:, None]

    is_pair = ~xp.eye(n, dtype=bool) & (state.check.survey.freedom > 0)[:, None]
    are_alike = is_pair & (differences(state.marks.x0) == 0) & agree(state.x) & agree(state.findings.travel)
    return any_of(xp.sum(are_alike, axis=1) > 0)
