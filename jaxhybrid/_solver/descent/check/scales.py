"""What is large and what is small at a point. Every test of the rule compares with one of these scales."""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import at_least, largest, xp
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.descent.precision import Share
from jaxhybrid._solver.descent.state import State

# A difference of two values of f is real if it exceeds their noise this many times. With 8, half precision claims a
# false success.
NOISE_MARGIN = 4
# The share of f's scale that is worth going on for. With ten times as much, a parabola in calendar years passes.
MATERIAL = Share(3e-10, 1e-4)
# Ground is level if f changes by less than this share of its scale. With a tenth of it, a quarter of the asymptotes
# are missed; with ten times as much, plateaus pass for minima.
LEVEL = Share(5e-7, 3e-4)
# With an `rtol`, this share of that is level too.
LEVEL_PER_RTOL = 0.1
# f is zero below this share of its first value, or of 1 if that is less. With 100 times as much, real residuals pass.
ZERO = Share(1e-13, 5e-7)
# Up to this many times that, f may be all rounding, as a logistic loss often is.
NEAR_ZERO = 1000
# A fall by this share of what counts as zero is no progress.
NO_FALL = 1e-13
# The scale of f is at least this share of its variation, so that a run from the minimum has one too.
SHARE_OF_VARIATION = 0.01
# Noise beyond this many roundings of f comes from terms that cancel, or from an inner solver.
NOISY_ROUNDINGS = 100
# The share of an unknown's size that a probe moves. With a tenth of it, noise passes for curvature; with ten times
# as much, a narrow valley is missed.
PROBE = Share(6e-6, 1e-3)
# A move by one size changes f weakly if it does by less than this share. Beyond this many unknowns, each has less of f.
WEAK = 1e-3
UNKNOWNS_WITH_ALL_OF_F = 10


class Scales(NamedTuple):
    sizes: Array  # of the unknowns
    f: Array  # |f|
    scale: Array  # of f, without a constant that makes up most of it
    resolution: Array  # the least change of f that is more than its noise
    tolerance: Array  # the least gain that is worth going on for
    level: Array  # the largest change of f that counts as level ground
    zero: Array  # the largest f that counts as zero
    is_noisy: Array  # f is noisier than its dtype explains

    @property
    def is_near_zero(self) -> Array:
        return self.f <= NEAR_ZERO * self.zero

    @property
    def no_fall(self) -> Array:
        return NO_FALL * self.zero

    def relative(self, step: Array) -> Array:
        """The most that a step moves an unknown, as a share of its size."""
        return largest(step / self.sizes)


def measure(stop: Stopping, state: State) -> Scales:
    eps = stop.eps
    f = abs(state.fun)
    noise = state.findings.noise
    scale = xp.minimum(f, xp.maximum(state.drop, SHARE_OF_VARIATION * state.findings.variation))
    resolution = NOISE_MARGIN * xp.maximum(eps * f, noise)

    # A constant coarsens the values of f, but leaves its gradient as good as ever. So the tolerance shrinks as the
    # constant grows, and the constant's own rounding does not count as noise.
    rounding_of_constant = NOISE_MARGIN * eps * (f - scale)
    tolerance = at_least(MATERIAL.at(eps) * scale * (scale / f), NOISE_MARGIN * (noise - rounding_of_constant))

    level_share = LEVEL.at(eps) if stop.rtol is None else LEVEL.at(eps) + LEVEL_PER_RTOL * stop.rtol
    return Scales(
        sizes=state.sizes,
        f=f,
        scale=scale,
        resolution=resolution,
        tolerance=tolerance,
        level=xp.maximum(resolution, level_share * scale),
        zero=ZERO.at(eps) * xp.minimum(abs(state.marks.f0), 1),
        is_noisy=noise > NOISY_ROUNDINGS * eps * f,
    )


def weak_change(f: Array, n: int) -> Array:
    """Of an f of this size, in n unknowns."""
    return WEAK * f / max(1, n / UNKNOWNS_WITH_ALL_OF_F)
