"""The covariance of a fit's estimates, from the factor of its last Jacobian.

Arrays may have a leading axis, and `library` is NumPy or `jax.numpy`.
"""

from math import inf, nan
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid._sensitivity.propagation import Spread
from jaxhybrid._tracing.squares import ROBUST_LOSSES
from jaxhybrid.curvature._gauss_newton import Roots


def spread_of(library: Any, roots: Roots, scatter: Any) -> Spread:
    """`scatter` is the standard deviation of one residual: inf if it is not known, and NaN for a fit that failed."""
    is_unknown = (scatter == inf)[..., None, None]
    factor = library.where(is_unknown, 0, scatter[..., None, None])
    lacking = library.where(factor > 0, factor, 1) * roots.lacking
    return Spread(factor * roots.determined, library.where(is_unknown, roots.determined + roots.lacking, lacking))


def robust_scatter(residuals: Array, is_used: Array, estimated: Array, loss: str, scale: Any) -> Array:
    """What stands for the scatter of one fit's residuals under a robust loss: Huber's formula (1981, section 7.6).

    With ψ the slope of the loss, and m points, it is K √(Σψ² / (m − n)) / mean(ψ′), where K corrects for a small m.
    """
    z = abs(residuals / scale) ** 2
    _, slopes, curvatures = ROBUST_LOSSES[loss](z)
    parts = 1
    if jnp.iscomplexobj(residuals):  # the loss curves less along a residual than across it
        parts = 2
        curvatures = (curvatures + slopes) / 2
    m = parts * jnp.sum(is_used).astype(z.dtype)
    mean = jnp.mean(curvatures, where=is_used)
    correction = 1 + estimated / m * jnp.var(curvatures, where=is_used) / mean**2
    scatter = correction * scale * jnp.sqrt(jnp.sum(slopes**2 * z, where=is_used) / (m - estimated)) / mean
    return jnp.where((mean > 0) & (m > estimated), scatter, inf)


@jax.custom_jvp
def without_derivative(errors: Any, x: Any) -> Any:
    """`errors`, which depend on the estimates x in a way that is not known. So their derivatives are NaN, not zero."""
    return errors


@without_derivative.defjvp
def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
    change = sum(jnp.sum(leaf.real) for leaf in jax.tree.leaves(tangents[1]))
    return primals[0], jax.tree.map(lambda leaf: (jnp.full_like(leaf, nan) * change).astype(leaf.dtype), primals[0])
