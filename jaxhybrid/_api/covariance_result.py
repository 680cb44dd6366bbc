"""What `covariance` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxhybrid._api.printing import error_table
from jaxhybrid._formats.records import stored
from jaxhybrid._util.trees import is_array, is_local


@stored
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Covariance:
    """The inverse of the Hessian at a solution. For a batch of runs, each field has a leading axis.

    It prints as a table of estimates and standard errors.

    Attributes:
        matrix: n × n, over the leaves of x in tree order; a complex leaf as its real and then its imaginary parts.
        stderr: The square roots of its diagonal, as a pytree like x.
        x: The estimates. None if it was pickled in format 2 or 3.
    """

    matrix: Array
    stderr: Any
    x: Any = None

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if np.ndim(self.matrix) not in (2, 3) or not all(is_array(leaf) and is_local(leaf) for leaf in leaves):
            return f"Covariance(matrix={self.matrix!r}, stderr={self.stderr!r})"
        return error_table(self.x, self.stderr, is_batch=np.ndim(self.matrix) == 3)
