"""The keywords that every solve takes."""

from typing import Literal, TypedDict

from jaxhybrid._methods.fitting import Memory
from jaxhybrid._methods.method import Method
from jaxhybrid._util.algebra import Number


class Options(TypedDict, total=False):
    """The keywords that `multistart`, `init` and `step` share with `minimize`."""

    method: str | Method
    gtol: Number | None
    maxiter: int | None
    maxfev: int | None
    xtol: Number | None
    ftol: Number | None
    max_step: Number | None
    memory: Memory
    has_aux: bool
    autodiff: Literal["reverse", "forward"]
    value_and_grad: bool
