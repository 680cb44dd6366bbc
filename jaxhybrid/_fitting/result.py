"""What `fit` returns."""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxhybrid._api.covariance_result import Covariance
from jaxhybrid._api.printing import unknowns_with_errors
from jaxhybrid._api.result import Result
from jaxhybrid._fitting.data import Data, Misfit, as_predictors, library_for
from jaxhybrid._fitting.lanes import for_each_fit, usable_predictors
from jaxhybrid._formats.records import stored
from jaxhybrid._solver.status import Status

# A print lists the correlations from this size on, and at most this many of them.
_STRONG = 0.5
_MOST_CORRELATIONS = 10


@stored
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """A curve fit, or a batch of them with a leading axis on each field. It prints as a table.

    Attributes:
        cov: The covariance of the estimates, with its `matrix` and its `propagate`.
        chi2: The sum of the squares of the `residuals`, also under a robust loss.
        dof: The degrees of freedom: the points that are not masked, less the unknowns that are neither fixed nor
            redundant. A complex number counts twice.
        result: The solver's `Result`, with the counts, the history and the rest.
    """

    cov: Covariance
    chi2: Array
    dof: Array
    result: Result
    _data: Data
    _model: Any = dataclasses.field(metadata={"static": True})
    _batched: frozenset[str] = dataclasses.field(metadata={"static": True})

    @property
    def x(self) -> Any:
        """The estimates, as a pytree like `p0`."""
        return self.result.x

    @property
    def stderr(self) -> Any:
        """Their standard errors: inf for one that the data do not determine, and NaN on a bound or after a failure."""
        return self.cov.stderr

    @property
    def success(self) -> Array:
        """Whether the solver has found a minimum."""
        return self.result.success

    @property
    def message(self) -> Any:
        """What happened and what to try."""
        return self.result.message

    @property
    def residuals(self) -> Array:
        """(y − model) / σ, shaped like y, and zero for a masked point. They are computed each time that you ask."""
        return for_each_fit(Misfit(self._model.value), self.result, self._data, self._batched)

    def predict(self, x: Any) -> tuple[Array, Array]:
        """The fitted curve at x, and its standard error. That of a new measurement also has the scatter of the data."""
        x = usable_predictors(self._model.value, self.x, as_predictors(x, "x"), {"p0"} if self._batched else ())
        return self.cov.propagate(lambda p: self._model.value(p, x))

    def __repr__(self) -> str:
        if library_for((self.cov.matrix, self.chi2)) is not np or not hasattr(self.chi2, "dtype"):
            return f"Fit(x={self.x!r}, chi2={self.chi2!r}, ...)"
        with np.errstate(all="ignore"):
            reduced = np.asarray(self.chi2) / np.asarray(self.dof)
            if np.ndim(self.chi2):
                median = np.ma.median(np.ma.masked_invalid(reduced))
                return f"{self.result!r}\n χ² / dof: median {np.ma.filled(median, np.nan):.4g}\n\n{self.cov!r}"
            status = f"{Status(int(self.result.status)).name}. {self.message}"
            quality = f"{float(self.chi2):.6g} with {self.dof} degrees of freedom; χ² / dof = {reduced:.4g}"
            lines = [f"success: {bool(self.success)}", f" status: {status}", f"     χ²: {quality}", "", repr(self.cov)]
            return "\n".join([*lines, *self._correlations()])

    def _correlations(self) -> list[str]:
        names, _ = unknowns_with_errors(self.x, self.stderr, is_batch=False)
        matrix = np.asarray(self.cov.matrix, float)
        deviations = np.sqrt(np.diag(matrix))
        correlations = matrix / deviations[:, None] / deviations[None, :]
        pairs = [pair for pair in itertools.combinations(range(len(names)), 2) if abs(correlations[pair]) >= _STRONG]
        pairs = sorted(pairs, key=lambda pair: -abs(correlations[pair]))[:_MOST_CORRELATIONS]
        rows = [f"  {correlations[i, j]:+.3f}  {names[i]}, {names[j]}" for i, j in pairs]
        return ["", f"Correlations of {_STRONG} or more", *rows] if rows else []


@dataclasses.dataclass(frozen=True, eq=False)
class ByIdentity:
    """A model as a static field, which need not be hashable."""

    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)
