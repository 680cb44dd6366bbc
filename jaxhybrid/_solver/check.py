"""The test behind `gtol=None`: is a point where the run has stalled a minimum?

H cannot say: in a narrow valley it is too small in just the direction that still leads down. So the check
solves the Newton equation ∇²f z = −g afresh, by linear conjugate gradients, with each product taken as a
difference of gradients. x stays put, and each product is one more evaluation in the solver's one loop.

Vectors here are in units of the size w of each unknown, and values in units of Σ|gᵢ|wᵢ, the first-order change
of f when every unknown changes by its own size. So nothing depends on the units of f or x.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._formats.records import stored
from jaxhybrid._methods.stopping import FINEST, Stopping
from jaxhybrid._tracing.sharding import zeros_like
from jaxhybrid._util.algebra import dot, largest, total

# A residual this far below the gradient is the rounding of the products.
_SOLVED = 1e-6


@stored
class Check(NamedTuple):
    z: Array  # the Newton step so far
    r: Array  # the gradient of the quadratic model there
    p: Array  # the direction being probed
    idle: Array  # the entries of g that no probe has changed noticeably
    unit: Array
    gain: Array  # the decrease of the model at z
    least: Array  # the smallest ‖r‖₁ so far
    probes: Array

    @staticmethod
    def begin(g: Array, w: Array) -> "Check":
        unit = total(jnp.abs(g * w))
        r, zero = g * w / unit, jnp.zeros_like(unit)
        return Check(zeros_like(g), r, -r, zeros_like(g) == 0, unit, zero, zero + 1, jnp.int32(0))

    def probe_length(self, stop: Stopping) -> Array:
        """How far to probe along p: √ε balances rounding against the error of a forward difference."""
        return stop.eps**0.5 / largest(self.p)

    def after_probe(self, stop: Stopping, g: Array, y: Array, w: Array) -> tuple["Check", Array]:
        """One CG iteration, given the change y of the gradient g; and whether the curvature was positive."""
        t = self.probe_length(stop)
        Ap = y * w / self.unit / t
        rr, pAp = dot(self.r, self.r), dot(self.p, Ap)
        convex = (pAp > 0) & (pAp < jnp.inf)
        alpha = jnp.where(convex, rr / pAp, t)
        z, r = self.z + alpha * self.p, self.r + alpha * Ap
        p = -r + dot(r, r) / rr * self.p
        # Unnoticed is a change below a tenth, or one that a step as long as x would leave below the whole gradient.
        idle = self.idle & ((10 * jnp.abs(y) <= jnp.abs(g)) | (jnp.abs(Ap) <= largest(self.p)))
        least = jnp.fmin(self.least, jnp.sum(jnp.abs(r)))
        return Check(z, r, p, idle, self.unit, self.gain + alpha * rr / 2, least, self.probes + 1), convex

    def verdict(self, stop: Stopping, f: Array, stuck: Array, convex: Array) -> tuple[Array, Array]:
        """Whether x is a minimum, and whether further probes could still show that it is.

        A constant added to f inflates every tolerance that is relative to f. So the step must be short as well,
        and a residual that f cannot see counts only when the probes are used up.
        """
        relative_f = jnp.abs(f) / self.unit
        tolerance = jnp.where(stuck, stop.leniency, stop.resolution) * relative_f
        # On CUTEst, ε^⅓ lets a point on an asymptote pass, and √ε refuses many minima.
        near = largest(self.z) <= stop.eps ** (3 / 8)
        small_gain = near & (self.gain <= tolerance + stop.resolution)

        residual = jnp.sum(jnp.abs(self.r))
        spent = ~convex | (self.probes >= min(3 * self.z.size + 5, 100))
        negligible = FINEST * relative_f + jnp.minimum(_SOLVED, stop.resolution * relative_f)
        solved = self.least <= jnp.where(spent, tolerance + _SOLVED, negligible)
        # At a zero of f no more than f itself is at stake, and the rounding of x explains that much.
        solved |= relative_f <= max(stop.eps, FINEST)
        confirmed = small_gain & solved & (self.probes > 0) & (convex | (stop.resolution * relative_f >= 1))

        # Once the gain is too large, go on only until z is a good step to search along.
        useful = small_gain | ((residual > self.gain) & (largest(self.z) <= 1))
        return confirmed, ~spent & useful & (residual > 0)
