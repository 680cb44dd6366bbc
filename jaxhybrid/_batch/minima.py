"""Grouping the successful runs of a batch by the minimum that they reached."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhybrid._formats.records import stored
from jaxhybrid._util.trees import is_array


@stored
class Basin(NamedTuple):
    """A distinct minimum, as found by the lowest of the runs `lanes` that reached it."""

    x: Any
    fun: float
    lanes: np.ndarray

    @property
    def runs(self) -> int:
        """How many runs reached it."""
        return len(self.lanes)


def distinct(runs: Any, xtol: float) -> list[Basin]:
    """The minima, lowest first. Two runs share one if each unknown agrees to xtol · (1 + its size)."""
    if isinstance(runs.fun, jax.core.Tracer) or runs.fun.ndim != 1:
        raise TypeError("`minima` lists the runs of one finished `multistart`: call it outside `jit` and `vmap`.")
    fun, host = np.asarray(runs.fun), jax.device_get(runs.x)
    columns = [leaf.reshape(len(fun), leaf[0].size) for leaf in jax.tree.leaves(host) if is_array(leaf)]
    x = np.concatenate(columns, axis=1)
    order = np.argsort(fun, kind="stable")
    left, basins = order[np.asarray(runs.success)[order]], []
    while left.size:
        lowest = left[0]
        same = np.all(np.abs(x[left] - x[lowest]) <= xtol * (1 + np.abs(x[lowest])), axis=1)
        point = jax.tree.map(lambda leaf, i=lowest: leaf[i] if is_array(leaf) else leaf, host)
        basins.append(Basin(point, float(fun[lowest]), np.sort(left[same])))
        left = left[~same]
    return basins
