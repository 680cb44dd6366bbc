"""What a batch returns."""

import dataclasses
import math
from typing import Any, Literal

import jax

from jaxhybrid._api.result import Result
from jaxhybrid._batch.minima import XTOL, Basin, count_at_best, distinct
from jaxhybrid._formats.records import stored
from jaxhybrid._util.trees import is_local


@stored
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class MultiResult:
    """The run with the lowest finite value, and all runs along a leading axis. A feasible run beats any other."""

    best: Result
    runs: Result
    _summary: Result | None = None  # where `runs` lie in several processes: all that printing them needs, in each
    _starts: list[Any] | None = None  # their leaves, which give `minima` the units of x

    def minima(self, xtol: float = XTOL, *, by: Literal["x", "value"] = "x", atol: float | None = None) -> list[Basin]:
        """The distinct minima of the successful runs, lowest first, each with the runs that reached it.

        Where the runs lie in several processes, each of those must call this.

        Args:
            xtol: By "x", two runs found the same minimum if f agrees to its error, and each unknown to this share of
                its range: four times the median distance of the starts from their ends, or from each other's middle.
            by: "value" compares f instead of x, which merges the symmetric copies of a minimum.
            atol: By "value", the most by which f may differ within one minimum. None takes each run's own error.
        """
        return distinct(self.runs, self._starts, by, xtol, atol)

    def unseen(self, xtol: float = XTOL, *, by: Literal["x", "value"] = "x", atol: float | None = None) -> float:
        """An estimate of the chance that one more start finds a new minimum. The keywords are those of `minima`.

        It is the share of the runs whose minimum was found only once (Good 1953, after Turing); NaN if none succeeded.
        It says nothing of how low those minima are, or of any that such starts cannot reach.
        """
        found = self.minima(xtol, by=by, atol=atol)
        return sum(basin.runs == 1 for basin in found) / len(self.runs.fun) if found else math.nan

    def __repr__(self) -> str:
        runs = self.runs if self._summary is None else self._summary
        text = f"best\n{self.best}\nall\n{runs}"
        if getattr(runs.fun, "ndim", 0) != 1 or not all(map(is_local, jax.tree.leaves((runs.fun, runs.x)))):
            return text
        return f"{text}\n     best: {count_at_best(runs, self._starts)} of {len(runs.fun)} runs reached the best value"
