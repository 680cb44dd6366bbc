"""SciPy's `constraints` as the solver's rows: first those that must be zero, then those that must not be negative."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxhybrid._solver.descent.bounds import Bounds
from jaxhybrid.interop._scipy.bounds import neighbours

_FORMS = "a dict with 'type' and 'fun', a `LinearConstraint` or a `NonlinearConstraint`"


class _Range(NamedTuple):
    """lower ≤ fun(x) ≤ upper."""

    fun: Callable[[np.ndarray], Any]
    jac: Callable[[np.ndarray], Any] | None
    lower: Any
    upper: Any


def _as_range(constraint: Any) -> _Range:
    from scipy import optimize

    if isinstance(constraint, optimize.LinearConstraint | optimize.NonlinearConstraint):
        if np.any(constraint.keep_feasible):
            raise ValueError("`keep_feasible` is not supported. Only `bounds` hold at every evaluation.")
        if isinstance(constraint, optimize.LinearConstraint):
            return _Range(lambda x: constraint.A @ x, lambda x: constraint.A, constraint.lb, constraint.ub)
        return _Range(
            constraint.fun, constraint.jac if callable(constraint.jac) else None, constraint.lb, constraint.ub
        )
    if not (isinstance(constraint, Mapping) and callable(constraint.get("fun"))):
        raise TypeError(f"Each of `constraints` must be {_FORMS}, not {constraint!r}.")
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise ValueError(f"The 'type' of a constraint must be 'eq' or 'ineq', not {constraint.get('type')!r}.")
    args = constraint.get("args", ())
    jac = constraint.get("jac")
    with_args = (lambda x: jac(x, *args)) if callable(jac) else None
    return _Range(lambda x: constraint["fun"](x, *args), with_args, 0, 0 if kind == "eq" else np.inf)


def _joined(limits: list[Any], sizes: list[int]) -> np.ndarray:
    """One limit for each value of each constraint."""
    parts = [np.broadcast_to(np.ravel(limit), size) for limit, size in zip(limits, sizes, strict=True)]
    return np.concatenate(parts).astype(float)


class HostConstraints:
    """x → (c, J) in float64. J is sparse if the caller's Jacobians all are."""

    def __init__(self, constraints: Any, x: np.ndarray, box: Bounds) -> None:
        listed = constraints if isinstance(constraints, list | tuple) else [constraints]
        self._ranges = [_as_range(constraint) for constraint in listed]
        self._box = box
        values = [np.asarray(each.fun(x.copy())) for each in self._ranges]
        self.eps = max(
            float(np.finfo(np.result_type(value.dtype, np.float32) if value.dtype.kind == "f" else float).eps)
            for value in values
        )

        sizes = [value.size for value in values]
        lower = _joined([each.lower for each in self._ranges], sizes)
        upper = _joined([each.upper for each in self._ranges], sizes)
        if not np.all(lower <= upper):
            raise ValueError("A constraint's `lb` lies above its `ub`, or one of them is NaN.")
        is_equality = lower == upper
        equalities = np.flatnonzero(is_equality)
        from_below = np.flatnonzero(~is_equality & (lower > -np.inf))
        from_above = np.flatnonzero(~is_equality & (upper < np.inf))

        # SLSQP's order of the inequalities: by constraint, and within each the lower limits first.
        inequalities = np.concatenate([from_below, from_above])
        signs = np.repeat([1.0, -1.0], [len(from_below), len(from_above)])
        owners = np.repeat(np.arange(len(sizes)), sizes)
        order = np.argsort(owners[inequalities], kind="stable")
        self._places = np.concatenate([equalities, inequalities[order]])
        self._signs = np.concatenate([np.ones(len(equalities)), signs[order]])
        self._limits = np.where(self._signs > 0, lower[self._places], upper[self._places])
        self.equalities = len(equalities)
        self.count = len(self._places)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        from scipy import sparse

        values = [self._values(each, x) for each in self._ranges]
        blocks = [self._jacobian(each, x, value) for each, value in zip(self._ranges, values, strict=True)]
        jacobian = sparse.vstack(blocks, format="csr") if any(map(sparse.issparse, blocks)) else np.vstack(blocks)
        c = self._signs * (np.concatenate(values)[self._places] - self._limits)
        return c, sparse.diags_array(self._signs) @ jacobian[self._places]

    @staticmethod
    def _values(each: _Range, x: np.ndarray) -> np.ndarray:
        return np.asarray(each.fun(x.copy()), float).ravel()

    def _jacobian(self, each: _Range, x: np.ndarray, values: np.ndarray) -> Any:
        from scipy import sparse

        if each.jac is not None:
            given = each.jac(x.copy())
            given = sparse.csr_array(given) if sparse.issparse(given) else np.atleast_2d(np.asarray(given, float))
            if given.shape != (values.size, x.size):
                raise ValueError(
                    f"A constraint's `jac` must have the shape {(values.size, x.size)}, not {given.shape}."
                )
            return given
        ahead = neighbours(self._box, x, x + self.eps**0.5 * np.maximum(1, abs(x)))
        jacobian = np.zeros((values.size, x.size))
        for i in np.flatnonzero(~np.asarray(self._box.fixed)):
            moved = np.where(np.arange(x.size) == i, ahead, x)
            jacobian[:, i] = (self._values(each, moved) - values) / (ahead[i] - x[i])
        return jacobian
