"""What a solve returns."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._api.printing import constraint_namer, describe
from jaxhybrid._drivers.history import History
from jaxhybrid._formats.records import stored
from jaxhybrid._methods.inverse_hessian import InverseHessian
from jaxhybrid._solver.status import Reason, Status, message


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
        remaining: The decrease of f that is estimated to be left. NaN unless the run ended on the verdict of a check,
            which one with a `gtol` never does.
        noise: The error of a computed f, as that check measured it; at least its rounding. NaN likewise.
        violation: With constraints, the most by which one is violated, in its own units. Else None.
        multipliers: With constraints, a dict of their λ under "zero" and "nonnegative", each shaped like what that
            function returns. ∇f = Σ λᵢ∇cᵢ, so to demand cᵢ = δ or cᵢ ≥ δ would raise f by about λᵢδ. Else None.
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
    remaining: Any = None
    noise: Any = None
    _reason: Any = None  # the test that ended the run
    violation: Any = None
    multipliers: Any = None
    _standing: Any = None

    @property
    def message(self) -> Any:
        """What happened and what to try: a string, or an array of them for a batch. Not available inside `jit`."""
        texts, ending = self._endings
        amounts = (np.asarray(math.nan if amount is None else amount) for amount in (self.remaining, self.noise))
        messages = np.frompyfunc(lambda i, *amounts: _with_amounts(texts[i], *amounts), 3, 1)(ending, *amounts)
        if self._standing is None:
            return messages
        name_of = constraint_namer(self.multipliers, np.ndim(self.status))
        worst = np.argmax(np.asarray(self._standing.shortfalls), axis=-1)

        def with_culprit(text: str, status: int, index: int) -> str:
            return f"{text} The worst is `{name_of(index)}`." if status == Status.INFEASIBLE else text

        return np.frompyfunc(with_culprit, 3, 1)(messages, np.asarray(self.status), worst)

    @property
    def _endings(self) -> tuple[list[str], np.ndarray]:
        """The message of each distinct ending, without its numbers; and each run's index among those."""
        floats = [leaf.dtype for leaf in jax.tree.leaves((self.fun, self.jac))]
        facts = {
            "in_float64": all(jnp.finfo(dtype).bits >= 64 for dtype in floats),
            "bounded": self._active is not None,
            "constrained": self._standing is not None,
        }
        reason = Reason.UNKNOWN if self._reason is None else self._reason
        at_floor = np.asarray(self._at_floor) & (np.asarray(self.nfev) > 0)  # a run that never began has no gradient
        columns = np.broadcast_arrays(*map(np.asarray, (self.status, reason, self.asymptote)), at_floor)
        kinds = np.ravel_multi_index(columns, (len(Status), len(Reason), 2, 2), mode="wrap")
        _, examples, ending = np.unique(kinds, return_index=True, return_inverse=True)
        rows = ([column.flat[i].item() for column in columns] for i in examples)
        return [message(Status(code), *own, **facts) for code, *own in rows], ending.reshape(np.shape(kinds))

    def __repr__(self) -> str:
        return describe(self)


def _with_amounts(text: str, remaining: float, noise: float) -> str:
    if not math.isfinite(noise) or noise < 0:
        return text
    return f"{text} Remaining: {float(remaining):.1e}; noise: {float(noise):.1e}."
