"""What a solve returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._api.printing import describe
from jaxhybrid._drivers.history import History
from jaxhybrid._formats.records import stored
from jaxhybrid._solver.inverse_hessian import InverseHessian
from jaxhybrid._solver.status import Status, message


@stored
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The end of a run, or of a batch of runs. `x`, `fun`, `jac`, `hess_inv` and `aux` belong to one point.

    Attributes:
        jac: The gradient, shaped like x; for complex x, in the convention of `jax.grad`.
        status: An integer array, which holds values of `Status`.
        nit: Accepted steps.
        nfev: Evaluations of value and gradient, the one at `x0` included.
        asymptote: The run succeeded, but x is no minimiser: f has settled, and stays level as x moves on.
    """

    x: Any
    fun: Array
    jac: Any
    hess_inv: InverseHessian | None
    aux: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    history: History | None
    asymptote: Any = False
    _at_floor: Any = False  # for the message
    _active: Any = None  # with bounds: which of the flat unknowns lie on one

    @property
    def message(self) -> Any:
        """What happened and what to try: a string, or an array of them for a batch. Not available inside `jit`."""
        floats = [leaf.dtype for leaf in jax.tree.leaves((self.fun, self.jac))]
        in_float64 = all(jnp.finfo(dtype).bits >= 64 for dtype in floats)
        messages = np.frompyfunc(lambda code, *facts: message(Status(code), in_float64, *facts), 4, 1)
        return messages(*map(np.asarray, (self.status, self.asymptote, self._at_floor)), self._active is not None)

    def __repr__(self) -> str:
        return describe(self)
