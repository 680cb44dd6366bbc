"""`least_squares`: one solve of a sum of squares."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxhybrid._api.minimize import minimize
from jaxhybrid._api.result import Result
from jaxhybrid._tracing.squares import LossName, SumOfSquares


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    loss: LossName = "squared",
    loss_scale: float | Array = 1.0,
    **options: Any,
) -> Result:
    """Minimise half the sum of the squares of `residuals(x, *args)`, or of their robust losses.

    This is `minimize(SumOfSquares(residuals, loss, loss_scale), x0, args)`, and takes the keywords of `minimize`. It
    makes Gauss-Newton steps in a trust region. The quasi-Newton solver takes the sum instead if there are more than
    100 unknowns, if the Jacobian would not fit in memory or has no forward mode, or if you give a `method`, a `memory`
    or a `preconditioner`.

    Args:
        residuals: A JAX function that returns any pytree of real or complex arrays.
        loss: "squared", or for data with outliers "huber", "soft_l1" or "cauchy", as SciPy defines them.
        loss_scale: The size of residual beyond which a robust loss grows more slowly than the square.
    """
    return minimize(SumOfSquares(residuals, loss, loss_scale), x0, args, **options)
