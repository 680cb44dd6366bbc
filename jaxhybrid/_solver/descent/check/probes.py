"""The check's second step: how much lower could f be near x?

H cannot say: in a narrow valley it is too small in just the direction that still leads down. So the check solves
∇²f z = −g afresh, by conjugate gradients. Each product is a difference of gradients, and H only preconditions. The
fall of the quadratic model over z, which is half the square of the Newton decrement, is the *gain*.
"""

from math import inf

from jax import Array

from jaxhybrid._arrays import at_least, at_most, dot, dots, largest, xp
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.descent import bounds
from jaxhybrid._solver.descent.check.scales import Scales
from jaxhybrid._solver.descent.check.survey import Response
from jaxhybrid._solver.descent.state import Phase, State, look_at, with_product

# The weight of the survey's diagonal beside H. So little lets a good H prevail, and lifts one that is too small.
DIAGONAL_WEIGHT = 0.01
# The probes end once the residual could add no more than these shares of the tolerance and of the gain.
SHARE_OF_TOLERANCE = 1 / 30
SHARE_OF_GAIN = 0.1
# Or after this many, and one more for every so many evaluations of the run.
LEAST_BUDGET = 15
EVALUATIONS_PER_PROBE = 4
# Or after this many flat directions. With one, an infimum at infinity is misjudged.
MOST_FLATS = 3
# Along a flat direction, the step goes this share of the unknowns' freedom downhill.
FLAT_STEP = 0.1
# f is on its way to zero if Newton's step would gain this share of its scale.
MOST_OF_F = 0.25
# An exponential tail keeps about this share of what its slope promises over the distance that it has come: exp(−x)
# does at x = 30.
FADING = 0.03


def next_probe(method: Method, state: State, scales: Scales) -> State:
    """Ask for the product along the next conjugate direction, unless little is left to find."""
    survey = state.check.survey
    probes = state.check.probes
    preconditioned = _preconditioned_residual(method, state)
    direction = dot(preconditioned, probes.turn) * state.d - preconditioned  # Hestenes and Stiefel's form
    direction = xp.where(survey.freedom > 0, direction, 0)
    length = largest(direction / survey.lengths)
    unexplored = dot(abs(probes.residual), survey.freedom)
    if probes.preconditioned is not None:
        unexplored = at_most(_most_by_preconditioner(method, state, preconditioned), unexplored)

    # Twice the number of unknowns leaves room for rounding, and for the flat directions.
    budget = xp.minimum(2 * state.x.size + MOST_FLATS, LEAST_BUDGET + xp.quotient(state.nfev, EVALUATIONS_PER_PROBE))
    goes_on = (unexplored > _too_little_to_probe(method, state, scales)) & xp.isfinite(length + 1 / length)
    goes_on &= (probes.made < budget) & (probes.flats < MOST_FLATS)

    is_downhill = dot(state.g, probes.step) <= 0
    step = xp.where(goes_on | is_downhill, probes.step, bounds.opposite(state.bounds, state.x, probes.step))
    state = state.with_check(probes=probes._replace(step=step, unexplored=at_most(unexplored, probes.unexplored)))
    return look_at(state, direction / length, 1, xp.code(goes_on, Phase.PROBE, Phase.NEXT_RAY))


def _preconditioned_residual(method: Method, state: State) -> Array:
    """H is dropped after as many probes as there are unknowns, since it may be what holds them up."""
    probes = state.check.probes
    units = state.findings.units
    by_diagonal = DIAGONAL_WEIGHT * units * (units * probes.residual)
    if not method.model.learns:
        return by_diagonal
    by_H = method.model.apply(state.H, probes.residual, **with_product(state, probes.preconditioned))
    H_helps = (probes.flats == 0) & (probes.made < state.x.size)
    return by_diagonal + xp.where(H_helps & xp.isfinite(by_H), by_H, 0)


def _most_by_preconditioner(method: Method, state: State, preconditioned: Array) -> Array:
    """A preconditioner knows the soft directions. Still, it and the diagonal may be wrong by a factor of 1/ε."""
    probes = state.check.probes
    scaled = state.findings.units * probes.residual
    estimate = abs(dot(probes.residual, preconditioned)) + dot(scaled, scaled)
    return xp.where(probes.flats == 0, estimate / method.stopping.eps, inf)


def _too_little_to_probe(method: Method, state: State, scales: Scales) -> Array:
    """Behind a constant the probes look closer, since no search could see what they miss."""
    gain = state.check.probes.gain
    to_zero = leads_to_zero(gain, scales)
    little = xp.maximum(scales.resolution, SHARE_OF_TOLERANCE * scales.tolerance)
    little = little * at_most(scales.scale / scales.f, 1) ** 2
    little += SHARE_OF_GAIN * gain + xp.where(to_zero, scales.zero, 0)
    if (rtol := method.stopping.rtol) is not None:
        little += rtol * xp.where(to_zero, rtol * state.drop, scales.scale / 2)
    return little


def leads_to_zero(gain: Array, scales: Scales) -> Array:
    return gain >= MOST_OF_F * scales.scale


def after_probe(state: State, seen: Response) -> State:
    """A direction is flat if the model has no minimum within the unknowns' freedom. Only its slope counts then."""
    probes = state.check.probes
    freedom = state.check.survey.freedom
    s = seen.s
    y = xp.where(freedom > 0, seen.y, 0)
    slope, curvature = dots((probes.residual, s), (s, y))
    reach = 1 / largest(xp.where(s == 0, 0, s / freedom))  # in multiples of s
    is_flat = ~(abs(slope) < reach * curvature)

    alpha = xp.where(is_flat, 0, -slope / curvature)
    probes = probes._replace(
        step=probes.step + xp.where(is_flat, -FLAT_STEP * reach * xp.sign(slope), alpha) * s,
        residual=probes.residual + alpha * y,
        turn=xp.where(is_flat, 0, y / curvature),
        gain=probes.gain - alpha * slope / 2,
        flat_gain=at_least(xp.where(is_flat, reach * abs(slope), 0), probes.flat_gain),
        flats=probes.flats + xp.code(is_flat, 1, 0),
        made=probes.made + 1,
        preconditioned=seen.preconditioned,
    )
    state = state.with_check(probes=probes).with_findings(noise=xp.maximum(state.findings.noise, seen.noise))
    return look_at(state, s, 1, Phase.NEXT_PROBE)


def remaining(state: State) -> Array:
    """The decrease of f that is estimated to be left."""
    probes = state.check.probes
    along_flats = xp.minimum(probes.flat_gain, probes.unexplored)
    return probes.gain + xp.where(state.findings.asymptote, FADING * along_flats, along_flats)
