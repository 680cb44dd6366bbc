"""H as SciPy's kind of operator. Importing this module imports SciPy."""

from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator

from jaxhybrid._arrays import on_numpy
from jaxhybrid._methods.inverse_hessian import refuse_dense, times_columns
from jaxhybrid._methods.own import own_code, own_key
from jaxhybrid._tracing.cache import jitted
from jaxhybrid._util.transfers import on_host
from jaxhybrid.curvature import Curvature


class InverseHessianOperator(LinearOperator):
    """It holds NumPy arrays, so it keeps its precision when it is pickled."""

    def __init__(self, model: Curvature, H: Any, n: int) -> None:
        super().__init__(np.float64, (n, n))
        self._model, self._H = jax.tree.map(np.array, (model, H))

    def _matmat(self, columns: Any) -> np.ndarray:
        columns, own = np.asarray(columns, np.float64), list(own_code(self._model))
        if not own:
            with on_numpy():
                return np.asarray(times_columns(self._model, on_host(self._H), columns))
        with jax.enable_x64(True):
            apply = jitted(times_columns, key=own_key(self.shape[0], np.float64, self._model))
            return np.array(apply(self._model, self._H, columns))

    def _adjoint(self) -> "InverseHessianOperator":
        return self

    def todense(self) -> np.ndarray:
        """The n × n matrix."""
        refuse_dense(self.shape[0], np.float64)
        matrix = self._matmat(np.eye(self.shape[0]))
        return (matrix + matrix.T) / 2
