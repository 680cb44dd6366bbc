"""SciPy's `bounds` as the solver's, and the rules of SciPy's that depend on them."""

from typing import Any

import numpy as np

from jaxhybrid._arrays import on_numpy
from jaxhybrid._solver.descent.bounds import Bounds
from jaxhybrid._tracing.limits import refuse_empty, refuse_nan

_FORMS = "a `scipy.optimize.Bounds`, or one (min, max) pair for each unknown with None for a side that is open"


def box_of(bounds: Any, x: np.ndarray) -> Any:
    """The `Bounds` of x, as NumPy arrays. As in SciPy, a single pair holds for all unknowns."""
    table = _pairs([(None, None)] if bounds is None else bounds)
    if len(table) not in (1, x.size):
        raise ValueError(f"`bounds` has {len(table)} pairs, but `x0` has {x.size} unknowns.")
    lower, upper = np.broadcast_to(table.reshape(-1, 2), (x.size, 2)).T
    refuse_nan(table, "bounds")
    refuse_empty(lower, upper, lambda low, high, at: f"the `bounds` of unknown {at}, {low:g} and {high:g}")
    with on_numpy():
        return Bounds.around(x, lower, upper)  # type: ignore[arg-type]


def _pairs(bounds: Any) -> np.ndarray:
    from scipy import optimize

    def limit(value: Any, no_limit: float) -> float:
        return no_limit if value is None else float(np.asarray(value).item())

    try:
        whole = isinstance(bounds, optimize.Bounds)
        pairs = zip(*np.broadcast_arrays(bounds.lb, bounds.ub), strict=True) if whole else bounds
        return np.array([(limit(low, -np.inf), limit(high, np.inf)) for low, high in pairs])
    except (TypeError, ValueError):
        raise ValueError(f"`bounds` must be {_FORMS}, not {bounds!r}.") from None


def is_unlimited(box: Bounds) -> bool:
    return bool(np.isinf([box.lower, box.upper]).all())


def meets_a_bound(box: Bounds, before: np.ndarray, x: np.ndarray) -> bool:
    """Whether the step from `before` to x has brought an unknown to a bound."""
    return bool((((x == box.lower) | (x == box.upper)) & (x != before)).any())


def neighbours(box: Any, x: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Where to move each unknown for a difference: ahead, or else as far back, or else to its farther bound."""
    back, farther = x - (ahead - x), np.where(box.upper - x >= x - box.lower, box.upper, box.lower)
    return np.where(box.excludes(ahead), np.where(box.excludes(back), farther, back), ahead)
