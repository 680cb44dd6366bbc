"""H as SciPy's kind of operator. Importing this module imports SciPy."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator

from jaxhybrid._methods.own import own_key
from jaxhybrid._tracing.cache import jitted
from jaxhybrid.curvature import Curvature


def _apply(model: Curvature, H: Any, columns: Array) -> Array:
    return jax.vmap(model.apply, (None, 1), 1)(H, columns)


class InverseHessianOperator(LinearOperator):
    """It holds NumPy arrays, so it keeps its precision when it is pickled."""

    def __init__(self, model: Curvature, H: Any, n: int) -> None:
        super().__init__(np.float64, (n, n))
        self._model, self._H = jax.tree.map(np.array, (model, H))

    def _matmat(self, columns: Any) -> np.ndarray:
        with jax.enable_x64(True):
            apply = jitted(_apply, key=own_key(self.shape[0], np.float64, self._model))
            return np.array(apply(self._model, self._H, np.asarray(columns, np.float64)))

    def _adjoint(self) -> "InverseHessianOperator":
        return self

    def todense(self) -> np.ndarray:
        """The n × n matrix."""
        matrix = self._matmat(np.eye(self.shape[0]))
        return (matrix + matrix.T) / 2
