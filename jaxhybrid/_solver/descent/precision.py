"""Constants that depend on the precision of the run."""

from typing import NamedTuple

# Any ε below this is float64's.
_COARSEST_FLOAT64 = 1e-13
# In half precision, no share is finer than this many ε.
_FEWEST_ROUNDINGS = 4


def is_float64(eps: float) -> bool:
    return eps < _COARSEST_FLOAT64


class Share(NamedTuple):
    """A small share of some amount."""

    float64: float
    float32: float

    def at(self, eps: float) -> float:
        return self.float64 if is_float64(eps) else max(self.float32, _FEWEST_ROUNDINGS * eps)


# A step is none if it moves no unknown by more than this share of its size. With more, x lacks digits; with less, a
# run takes 2 to 5% more evaluations.
NO_STEP = Share(1e-11, 1e-6)
