"""What is large and what is small: the rule's constants, one yardstick for x, and a few for f."""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import at_least, largest, total, xp
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.state import State

CHANCE, CLEARLY, WELL, FAR = 4, 10, 30, 100  # factors by which one amount exceeds another

# Shares of f. A pair is for float64, and for anything coarser.
MATERIAL = 3e-10, 1e-4  # worth going on for
LEVEL = 5e-7, 3e-4  # level ground
LENIENT = 1e-3  # may seem to remain, where no search can realise it
ZERO = 1e-13, 5e-7  # of the first value, or of 1 if that is less

# Shares of an unknown's size
RESOLUTION, EXACT = (1e-11, 1e-6), (2e-11, 2e-6)  # a step that counts as none: by H, and by the probes
PROBE = 6e-6, 1e-3  # a short move
SHORT, STRIDE = 3e-3, 0.01  # a Newton step to believe; a step that is too long for convergence

# Counts
PATIENCE, STRIDES = 4, 2
SURVEYS, PROBES, ACROSS, FLATS, LOOKS = 6, 15, 8, 3, 8
PAIRWISE = 500  # the most unknowns that are compared each with each


class Yardsticks(NamedTuple):
    sizes: Array  # of the unknowns
    f: Array  # without its sign
    size: Array  # of f, without a constant that makes up most of it
    visible: Array  # the least change of f that is more than its noise
    tolerance: Array  # the least gain that is worth going on for
    level: Array  # the largest change that counts as level ground
    zero: Array
    nothing: Array  # so much less than `zero` that a further fall is no progress
    faint: Array  # f is so near zero that it may be all rounding, as a logistic loss often is
    noisy: Array  # f is noisier than its dtype explains
    buried: Array  # a constant leaves f one decimal, so a plateau that leads down looks like one that does not

    def relative(self, step: Array) -> Array:
        return largest(step / self.sizes)


def measure(stop: Stopping, state: State) -> Yardsticks:
    eps, check, f, drop = stop.eps, state.check, abs(state.fun), state.drop
    visible, size = CHANCE * xp.maximum(eps * f, check.noise), size_of_f(f, drop, check.variation)
    # A constant coarsens the values of f, but leaves its gradient as good as ever.
    tolerance = at_least(share(MATERIAL, eps) * size * (size / f), CHANCE * (check.noise - CHANCE * eps * (f - size)))
    level = xp.maximum(visible, (share(LEVEL, eps) + (0 if stop.rtol is None else stop.rtol / CLEARLY)) * size)
    zero, curvature = share(ZERO, eps) * xp.minimum(abs(state.marks.f0), 1), total(1 / check.units**2)
    buried = f > at_least(CHANCE * xp.maximum(xp.maximum(check.variation, curvature), drop), 1 / (WELL * eps))
    flags = {"faint": LENIENT * f <= zero, "noisy": check.noise > FAR * eps * f, "buried": buried}
    return Yardsticks(state.sizes, f, size, visible, tolerance, level, zero, nothing=ZERO[0] * zero, **flags)


def size_of_f(f: Array, drop: Array, variation: Array) -> Array:
    return xp.minimum(f, xp.maximum(drop, variation / FAR))


def share(pair: tuple[float, float], eps: float) -> float:
    return pair[0] if eps < ZERO[0] else max(pair[1], CHANCE * eps)
