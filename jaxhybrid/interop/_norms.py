"""SciPy and jax.scipy test the gradient in a norm of any order, where the core tests the Euclidean one."""

import numbers
from typing import Any

from jaxhybrid._arrays import Number


def checked_order(norm: Any) -> float:
    """The `norm` option as a float."""
    if not isinstance(norm, numbers.Real) or not abs(float(norm)) > 0:
        raise ValueError(f"`norm` must be the order of a vector norm, such as 2 or inf, not {norm!r}.")
    return float(norm)


def euclidean_gtol(gtol: Number, order: float, n: int) -> Number:
    """A bound on ‖g‖₂ under which the norm of this order is at most `gtol`, so that the core never stops early."""
    return gtol * max(n, 1) ** (0.5 - 1 / order) if 0 < order < 2 else gtol
