"""Products that keep all digits of their factors.

Unless it is told otherwise, a GPU rounds the float32 factors of a product of matrices to 10 bits, and a TPU to 7. In a
batch even a product with a vector becomes one of matrices. The solver counts on the 23 bits of the dtype, so the
objective's products are made at the highest precision, wherever the user has set none.
"""

from collections.abc import Callable, Sequence
from typing import Any

from jax import lax

from jaxhybrid._tracing.jaxprs import rewritten
from jaxhybrid._util.unofficial import body_of, changed, expanded, hides_functions, run_program

_ROUNDED_DTYPES = ("float32", "complex64")


def may_round(equation: Any) -> bool:
    """Whether an accelerator would round the factors of this operation, or of one that it may hide."""
    has_such_factors = any(str(getattr(operand.aval, "dtype", None)) in _ROUNDED_DTYPES for operand in equation.invars)
    return has_such_factors and (_lacks_precision(equation) or hides_functions(equation))


def at_highest(item: Any) -> Any:
    """An item of a program, with the highest precision if it is a product that has none."""
    if not _lacks_precision(item):
        return item
    return changed(item, params=item.params | {"precision": (lax.Precision.HIGHEST, lax.Precision.HIGHEST)})


def unrounded(function: Callable[..., list[Any]], operands: Sequence[Any]) -> list[Any]:
    """`function(*operands)`, with the highest precision in each product that has none."""
    program = rewritten(expanded(function, *operands), at_highest)
    return run_program(body_of(program), program.consts, *operands)


def _lacks_precision(item: Any) -> bool:
    """Whether this is a product or a convolution for which the user has set nothing, by argument or by default."""
    params = getattr(item, "params", {})
    return "precision" in params and params["precision"] is None
