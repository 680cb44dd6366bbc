"""The check's second step: how much lower could f be near x?

H cannot say: in a narrow valley it is too small in just the direction that still leads down. So the check solves
∇²f z = −g afresh, by conjugate gradients. Each product is a difference of gradients, and H only preconditions.
"""

from jaxhybrid._arrays import at_least, at_most, dot, dots, largest, xp
from jaxhybrid._methods.method import Method
from jaxhybrid._solver import bounds
from jaxhybrid._solver.check.survey import Response
from jaxhybrid._solver.check.yardsticks import CHANCE, CLEARLY, FAR, FLATS, PROBES, WELL, Yardsticks
from jaxhybrid._solver.state import Phase, State, look_at


def next_probe(method: Method, state: State, by: Yardsticks) -> State:
    """Ask for the product along the next conjugate direction, unless little is left to find."""
    check, r, rtol = state.check, state.check.r, method.stopping.rtol
    # A small share of the survey's diagonal lets a good H prevail, and lifts one that is too small.
    Mr, Hr = check.units * (check.units * r) / FAR, method.model.apply(state.H, r) if method.model.learns else 0 * r
    helps = (check.flats == 0) & (check.looks < r.size)  # with an H that is any good, n probes would have sufficed
    Mr += xp.where(helps & xp.isfinite(Hr), Hr, 0)
    p = xp.where(check.freedom > 0, dot(Mr, check.turn) * state.d - Mr, 0)  # Hestenes and Stiefel's form
    length, left, to_zero = largest(p / check.lengths), dot(abs(r), check.freedom), CHANCE * check.gain >= by.size

    enough = xp.maximum(by.visible, by.tolerance / WELL) * at_most(by.size / by.f, 1) ** 2
    enough += check.gain / CLEARLY + xp.where(to_zero, by.zero, 0)
    if rtol is not None:
        enough += rtol * xp.where(to_zero, rtol * state.drop, by.size / 2)
    budget = xp.minimum(2 * r.size + FLATS, PROBES + xp.quotient(state.nfev, CHANCE))
    going = (check.looks < xp.code(left > enough, budget, 0)) & (check.flats < FLATS) & xp.isfinite(length + 1 / length)
    phase, downhill = xp.code(going, Phase.PROBE, Phase.NEXT_RAY), dot(state.g, check.z) <= 0
    z = xp.where(going | downhill, check.z, bounds.opposite(state.bounds, state.x, check.z))
    return look_at(state, p / length, 1, phase, left=at_most(left, check.left), z=z)


def after_probe(state: State, seen: Response) -> State:
    """A direction is flat if the model has no minimum within the unknowns' freedom. Only its slope counts then."""
    check, s, y = state.check, seen.s, xp.where(state.check.freedom > 0, seen.y, 0)
    reach, (slope, curvature) = 1 / largest(xp.where(s == 0, 0, s / check.freedom)), dots((check.r, s), (s, y))
    steepness = abs(slope)
    inside = steepness < reach * curvature
    alpha, turn = xp.where(inside, -slope / curvature, 0), xp.where(inside, y / curvature, 0)
    z = check.z + xp.where(inside, alpha, xp.sign(slope) * reach / -CLEARLY) * s
    check = check._replace(z=z, r=check.r + alpha * y, turn=turn, gain=check.gain - alpha * slope / 2)
    flat_gain = at_least(xp.where(inside, 0, reach * steepness), check.flat_gain)
    check = check._replace(flat_gain=flat_gain, flats=check.flats + xp.code(inside, 0, 1), looks=check.looks + 1)
    return look_at(state._replace(check=check), s, 1, Phase.NEXT_PROBE, noise=xp.maximum(check.noise, seen.noise))
