"""What `covariance` returns."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhybrid._api.printing import error_table
from jaxhybrid._formats.records import stored
from jaxhybrid._util.trees import is_array, is_local


class _Fields(NamedTuple):
    matrix: Array
    stderr: Any


@stored
class Covariance(_Fields):
    """The inverse of the Hessian at a solution. For a batch of runs, both fields have a leading axis.

    It prints as a table of estimates and standard errors. One that has passed through `jit` or a file has no estimates.

    Attributes:
        matrix: n × n, over the leaves of x in tree order; a complex leaf as its real and then its imaginary parts.
        stderr: The square roots of its diagonal, as a pytree like x.
    """

    _estimates: Any = None  # no field, since programs unpack the two

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if np.ndim(self.matrix) not in (2, 3) or not all(is_array(leaf) and is_local(leaf) for leaf in leaves):
            return super().__repr__()
        return error_table(self._estimates, self.stderr, is_batch=np.ndim(self.matrix) == 3)


def with_estimates(found: Covariance, x: Any) -> Covariance:
    found._estimates = x if all(map(is_local, jax.tree.leaves(x))) else None
    return found
