"""The constraints as one vector c: first the rows that must be zero, and then those that must not be negative."""

import dataclasses

import jax
from jax import Array

from jaxhybrid._arrays import Number, any_of, largest, xp
from jaxhybrid._solver.moves import first_sizes
from jaxhybrid._solver.protocol import Box, Standing

# A constraint is met if a move of x by ε to the first power, as a share of its size, could make up for the violation.
# A run goes on until that holds with the second, if it can.
_POWER_IF_MET = 0.55
_POWER_IF_EXACT = 2 / 3
# In float32 those shares would be hundreds of roundings, and pass a gross violation if x has an offset, as a year has.
_MOST_IF_MET = 1e-5
_MOST_IF_EXACT = 2e-6
_LEAST_ROUNDINGS = 4
# For those tests, an unknown near zero is as large as this share of the most that it has been. With more, a distant
# start would loosen them.
LEAST_SHARE_OF_PATH = 1e-4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rows:
    equalities: int
    count: int
    eps: float

    @property
    def is_equality(self) -> Array:
        return xp.arange(self.count, dtype=xp.int32) < self.equalities

    @property
    def share_if_exact(self) -> float:
        return self._share(_POWER_IF_EXACT, _MOST_IF_EXACT)

    def violations(self, c: Array) -> Array:
        return xp.where(self.is_equality, abs(c), xp.maximum(-c, 0))

    def are_met(self, errors: Array, responses: Array) -> Array:
        """`responses` say how much each constraint changes if the unknowns move by their sizes."""
        return ~any_of(~(errors <= self._share(_POWER_IF_MET, _MOST_IF_MET) * responses))

    def are_exact(self, errors: Array, responses: Array) -> Array:
        return ~any_of(~(errors <= self.share_if_exact * responses))

    def _share(self, power: float, most: float) -> float:
        """Half precision has no digits to spare, and gets a few roundings."""
        return max(min(self.eps**power, most), _LEAST_ROUNDINGS * self.eps)

    def standing(self, c: Array, multipliers: Array, slopes: Array, responses: Array) -> Standing:
        violations = self.violations(c)
        return Standing(
            multipliers=multipliers,
            slopes=slopes,
            violation=largest(violations),
            shortfalls=xp.where(violations == 0, 0, violations / xp.maximum(responses, violations)),
            is_feasible=self.are_met(violations, responses),
            is_active=self.is_equality | (multipliers > 0),
        )


def least_sizes_after(least_sizes: Array, x: Array) -> Array:
    """No size is guessed for a zero here, since a guess that is too large would pass any violation."""
    return xp.maximum(least_sizes, LEAST_SHARE_OF_PATH * abs(x))


def sizes_at_start(x0: Array, bounds: Box | None) -> Array:
    """Of the unknowns, for making steps. None exceeds its range, so that of a fixed unknown is zero."""
    sizes = first_sizes(x0)
    return sizes if bounds is None else xp.minimum(sizes, bounds[1] - bounds[0])


def clipped(x: Array, bounds: Box | None) -> Array:
    return x if bounds is None else xp.minimum(xp.maximum(x, bounds[0]), bounds[1])


def off_bounds(slopes: Array, x: Array, bounds: Box | None) -> Array:
    """Without the entries that push against a bound."""
    if bounds is None:
        return slopes
    return xp.where(((x <= bounds[0]) & (slopes >= 0)) | ((x >= bounds[1]) & (slopes <= 0)), 0, slopes)


def positive_or(value: Array, otherwise: Number) -> Array:
    return xp.where(value > 0, value, otherwise)
