"""SciPy's `bounds`, and what a run in NumPy needs to stay inside them."""

from typing import Any, NamedTuple

import numpy as np

_FORMS = "a `scipy.optimize.Bounds`, or one (min, max) pair for each unknown with None for a side that is open"


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray

    @property
    def is_open(self) -> bool:
        return bool(np.isinf(self).all())

    @property
    def fixed(self) -> np.ndarray:
        return self.lower == self.upper

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def projected(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """g without the entries that push x out of the box."""
        return np.where(((x <= self.lower) & (g >= 0)) | ((x >= self.upper) & (g <= 0)), 0, g)

    def is_met(self, before: np.ndarray, x: np.ndarray) -> bool:
        """Whether the step from `before` to x has brought an unknown to a bound."""
        return bool((((x == self.lower) | (x == self.upper)) & (x != before)).any())

    def neighbours(self, x: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Where to move each unknown for a difference: ahead, or else as far back, or else to its farther bound."""
        back, farther = x - (ahead - x), np.where(self.upper - x >= x - self.lower, self.upper, self.lower)
        outside = [(point < self.lower) | (point > self.upper) for point in (ahead, back)]
        return np.where(outside[0], np.where(outside[1], farther, back), ahead)


def box_of(bounds: Any, n: int) -> Box:
    """The box for n unknowns. As in SciPy, a single pair holds for all of them."""
    from scipy.optimize import Bounds

    if bounds is None:
        return Box(np.full(n, -np.inf), np.full(n, np.inf))
    try:
        pairs = zip(*np.broadcast_arrays(bounds.lb, bounds.ub), strict=True) if isinstance(bounds, Bounds) else bounds
        table = np.array([(_limit(low, -np.inf), _limit(high, np.inf)) for low, high in pairs])
    except (TypeError, ValueError):
        raise ValueError(f"`bounds` must be {_FORMS}, not {bounds!r}.") from None
    if len(table) not in (1, n):
        raise ValueError(f"`bounds` has {len(table)} pairs, but `x0` has {n} unknowns.")
    lower, upper = np.broadcast_to(table.reshape(-1, 2), (n, 2)).T.copy()
    if np.isnan(table).any():
        raise ValueError("`bounds` holds NaN. Write None or an infinity for a side that is open.")
    if (empty := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        i = np.argmax(empty)
        raise ValueError(f"No finite number lies between the `bounds` of unknown {i}, {lower[i]:g} and {upper[i]:g}.")
    return Box(lower, upper)


def _limit(value: Any, no_limit: float) -> float:
    return no_limit if value is None else float(np.asarray(value).item())
