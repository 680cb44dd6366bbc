"""The bookkeeping that notices when a run has stopped making progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._formats.records import stored
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._util.algebra import largest
from jaxhybrid._util.trees import select

# At its rounding floor ‖g‖ scatters over two to three decades from one try to the next (CUTEst's ARGLINC).
_SCATTER, _TRIES = 300, 30


@stored
class Progress(NamedTuple):
    """What later points are measured against."""

    f0: Array  # no accepted point is higher
    size0: Array  # ‖x0‖∞, or 1 for a start at the origin
    f: Array  # f and ‖g‖ when one of them last improved
    gnorm: Array
    since: Array  # iterations since then
    f_stall: Array  # the lowest f and ‖g‖ at any earlier stall
    gnorm_stall: Array
    tries: Array  # made at stalls: with a `gtol` all, and else those since f last fell materially

    @staticmethod
    def at_start(x: Array, f: Array, gnorm: Array) -> "Progress":
        size, never = largest(x), jnp.full_like(f, jnp.inf)
        return Progress(f, jnp.where(size > 0, size, 1), f, gnorm, jnp.int32(0), never, never, jnp.int32(0))

    def after_step(self, stop: Stopping, f: Array, gnorm: Array) -> "Progress":
        better = self._replace(f=jnp.minimum(f, self.f), gnorm=gnorm, since=jnp.int32(0))
        return select(_improves(stop, f, gnorm, self.f, self.gnorm), better, self._replace(since=self.since + 1))

    def after_stall(self, f: Array, gnorm: Array, tries: Array) -> "Progress":
        lowest = jnp.minimum(f, self.f_stall), jnp.minimum(gnorm, self.gnorm_stall)
        return self._replace(gnorm=gnorm, since=jnp.int32(0), f_stall=lowest[0], gnorm_stall=lowest[1], tries=tries)

    def out_of_patience(self, stop: Stopping, nit: Array) -> Array:
        """A slow run gets longer to show progress, and so does one that must reach a given `gtol`."""
        if stop.gtol is None:
            return self.since > 10 + nit // 4
        return self.since > jnp.where(self.near_gtol(stop), 10, 50 + nit // 4)

    def near_gtol(self, stop: Stopping) -> Array:
        """Whether a stall came so close to `gtol` that other rounding errors might meet it, and tries are left."""
        if stop.gtol is None:
            return jnp.bool_(False)
        return (self.gnorm_stall < _SCATTER * stop.gtol) & (self.tries < _TRIES)

    def stuck(self, stop: Stopping, f: Array, gnorm: Array) -> Array:
        """Whether the restart after the last stall has gained nothing."""
        return ~_improves(stop, f, gnorm, self.f_stall, self.gnorm_stall)

    def scales(self, stop: Stopping, x: Array) -> Array:
        """The size of each unknown. The floor gives a size to those that converge to zero."""
        return jnp.maximum(jnp.abs(x), stop.eps ** (1 / 3) * jnp.minimum(self.size0, 1))

    def ran_off(self, stop: Stopping, x: Array, f: Array) -> Array:
        """Whether x or −f has grown so far that the start is lost in its rounding."""
        return (largest(x) * stop.eps > jnp.maximum(self.size0, 1)) | (-f * stop.eps > jnp.abs(self.f0) + 1)


def _improves(stop: Stopping, f: Array, gnorm: Array, f_mark: Array, gnorm_mark: Array) -> Array:
    return (f + 8 * stop.eps * jnp.abs(f) < f_mark) | (2 * gnorm < gnorm_mark)
