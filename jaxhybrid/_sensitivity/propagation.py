"""The standard error of any linear function of the unknowns, also where the unknowns themselves have none."""

from math import inf, nan
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._arrays import floats_of
from jaxhybrid._formats.records import stored

# A value is undetermined if the directions that are would add this share to its variance. Mostly they add next to
# nothing or many times as much; but a run that stops early on an asymptote leaves up to a third on its neighbours.
MOST_UNDETERMINED = 0.5
# Its slope along such a direction is zero if it is within this many ε of the terms that make it up.
_ROUNDINGS = 16


@stored
class Spread(NamedTuple):
    """Directions in x, as rows. The covariance is determinedᵀ determined, but for the others."""

    determined: Any  # each is one standard error long, or zero
    undetermined: Any  # each is as long as the curvature along it seems to allow, or zero


def matrix_and_deviations(library: Any, spread: Spread, is_held: Any) -> tuple[Any, Any]:
    """As `covariance` gives them: inf for an unknown that is not determined, and NaN for one that a bound holds.

    Arrays may have a leading axis, and `library` is NumPy or `jax.numpy`.
    """
    units = library.max(abs(spread.determined), axis=-2)
    units = library.where(units > 0, units, 1)[..., None, :]  # so that no square underflows
    variances = library.sum((spread.determined / units) ** 2, axis=-2)
    is_lacking = library.sum((spread.undetermined / units) ** 2, axis=-2) > MOST_UNDETERMINED * variances
    deviations = library.where(is_lacking, inf, units[..., 0, :] * library.sqrt(variances))
    deviations = library.where(is_held, nan, deviations)

    is_known = deviations < inf
    identity = np.broadcast_to(np.eye(deviations.shape[-1], dtype=bool), spread.determined.shape)
    unknown = library.where(identity, deviations[..., None, :], nan)
    options = {} if library is np else {"precision": "highest"}
    products = library.matmul(spread.determined.mT, spread.determined, **options)
    return library.where(is_known[..., :, None] & is_known[..., None, :], products, unknown), deviations


def deviations_of(jacobian: Array, spread: Spread) -> Array:
    """Of the values whose gradients are the rows of `jacobian`."""
    deviations = _lengths(jacobian @ spread.determined.T)
    rounding = _ROUNDINGS * floats_of(jacobian.dtype).eps * (abs(jacobian) @ abs(spread.undetermined).T)
    slopes = jacobian @ spread.undetermined.T
    lacking = _lengths(jnp.where(abs(slopes) > rounding, slopes, 0))
    return jnp.where(lacking > MOST_UNDETERMINED**0.5 * deviations, inf, deviations)


def _lengths(rows: Array) -> Array:
    """Also where the squares would overflow or underflow."""
    units = jnp.max(abs(rows), axis=1, initial=0)
    return units * jnp.linalg.norm(rows / jnp.where(units > 0, units, 1)[:, None], axis=1)
