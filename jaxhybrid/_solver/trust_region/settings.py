"""What a run of the trust region is told."""

import dataclasses

import jax

from jaxhybrid._methods.stopping import Stopping

# A column of J depends on the others if less than this many ε of it is its own. An exact redundancy has up to 4.
_DEPENDENT = 16


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    stopping: Stopping
    residuals: int = dataclasses.field(metadata={"static": True})  # their number

    @property
    def eps(self) -> float:
        return self.stopping.eps

    @property
    def least_pivot(self) -> float:
        return _DEPENDENT * self.eps
