"""Grouping the successful runs of a batch by the minimum that they reached."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhybrid._arrays.sharding import everywhere
from jaxhybrid._formats.records import stored
from jaxhybrid._util.checks import require
from jaxhybrid._util.trees import is_array

XTOL = 1e-3
# Two runs to one minimum differ in f by the rounding of a long sum, which stays below this many ε.
_ROUNDINGS = 100
# In float64 a run may stop well above the rounding: on an asymptote, by a few times 1e-10 of f.
_LEFT_IN_FLOAT64 = 1e-8
# The search for runs near one reaches this many times as far as its tolerance, so that rounding loses none.
_MARGIN = 1.01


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


def distinct(runs: Any, by: str, xtol: float, atol: float | None) -> list[Basin]:
    """The minima, lowest first. Each takes the runs that agree with its lowest one, `by` "x" or by "value"."""
    _check(by, xtol, atol)
    if isinstance(runs.fun, jax.core.Tracer) or runs.fun.ndim != 1:
        raise TypeError("`minima` lists the runs of one finished `multistart`: call it outside `jit` and `vmap`.")
    runs = everywhere(dataclasses.replace(runs, hess_inv=None, aux=None, history=None))
    fun, host = np.asarray(runs.fun), jax.device_get(runs.x)
    if by == "x":
        keys = np.nan_to_num(_table(host, len(fun)), posinf=0, neginf=0)  # only a failed run is not finite
        tolerances = xtol * (1 + np.abs(keys))
    elif atol is None:
        keys = _with_zeros(runs)[:, None]
        tolerances = relative_error(_eps(runs)) * np.abs(keys)
    else:
        keys, tolerances = fun[:, None], np.full((len(fun), 1), atol)
    order = np.argsort(fun, kind="stable")
    lanes = order[np.asarray(runs.success)[order]]
    leaves, treedef = jax.tree.flatten(host)

    def basin(members: np.ndarray) -> Basin:
        lowest = members[0]
        point = jax.tree.unflatten(treedef, [leaf[lowest] if is_array(leaf) else leaf for leaf in leaves])
        return Basin(point, float(fun[lowest]), np.sort(members))

    return [basin(lanes[rows]) for rows in _grouped(keys[lanes], tolerances[lanes])]


def _grouped(keys: np.ndarray, tolerances: np.ndarray) -> Iterator[np.ndarray]:
    """Groups of rows, each in order. The first row that is left takes all that are within its tolerances of it."""
    from scipy.spatial import KDTree  # which takes longer to import than a small fit does to run

    if not keys.size:
        yield from [np.arange(len(keys))] if len(keys) else []
        return
    # A tree finds the candidates: those in a cube around the box of the tolerances, in units that make both alike.
    units = np.median(tolerances, axis=0).astype(float)
    units = np.where((units > 0) & (units < np.inf), units, 1)
    points = np.hstack([keys.real / units, keys.imag / units]) if np.iscomplexobj(keys) else keys / units
    radii = _MARGIN * np.max(tolerances / units, axis=1)
    tree = KDTree(points, balanced_tree=False)
    is_left = np.ones(len(keys), bool)
    for first in range(len(keys)):
        if is_left[first]:
            near = np.array(tree.query_ball_point(points[first], radii[first], p=np.inf, return_sorted=True))
            agrees = np.all(np.abs(keys[near] - keys[first]) <= tolerances[first], axis=1)
            rows = near[agrees & is_left[near]]
            is_left[rows] = False
            yield rows


def count_at_best(runs: Any) -> int:
    """How many runs ended at the lowest finite value, to its rounding. Those that failed there count too."""
    fun = np.asarray(runs.fun, float) if runs.x is None else _with_zeros(runs)
    lowest = fun[np.isfinite(fun)].min(initial=np.inf)
    return int(np.sum(abs(fun - lowest) <= relative_error(_eps(runs)) * abs(lowest))) if lowest < np.inf else 0


def _check(by: str, xtol: float, atol: float | None) -> None:
    if by not in ("x", "value"):
        raise ValueError(f"`by` must be 'x' or 'value', not {by!r}.")
    require("xtol", xtol, lambda v: v >= 0, "a number that is not negative")
    require("atol", atol, lambda v: v >= 0, "a number that is not negative")
    if by == "x" and atol is not None:
        raise ValueError("`atol` compares values of f, so it needs by='value'. For x, use `xtol`.")
    if by == "value" and xtol != XTOL:
        raise ValueError("`xtol` has no effect with by='value'. For f, use `atol`.")


def _table(tree: Any, lanes: int) -> np.ndarray:
    """A row for each run, and a column for each unknown."""
    columns = [np.reshape(leaf, (lanes, leaf[0].size)) for leaf in jax.tree.leaves(tree) if is_array(leaf)]
    return np.concatenate(columns, axis=1)


def _eps(runs: Any) -> float:
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves((runs.fun, runs.jac)))


def relative_error(eps: float) -> float:
    """Of the value at which a run ends. The square root is the least only in half precision."""
    return min(max(_ROUNDINGS * eps, _LEFT_IN_FLOAT64), eps**0.5)


def _with_zeros(runs: Any) -> np.ndarray:
    """The values, with 0 for those that are only what a run has left of a minimum of 0: they agree in no digit.

    Such a value is small, and its gradient could still remove it. A minimum of an f in tiny units is only small.
    """
    fun, success = np.asarray(runs.fun, float), np.asarray(runs.success)
    x, g = (np.abs(_table(tree, len(fun))[success]).astype(float) for tree in jax.device_get((runs.x, runs.jac)))
    if runs._active is not None and runs._active.shape[1:] == g.shape[1:]:  # a complex unknown has one column here
        g = np.where(np.asarray(runs._active)[success], 0, g)  # a slope against a bound removes nothing
    removable = np.zeros_like(fun)
    removable[success] = g @ x.max(axis=0, initial=0)
    return np.where(np.abs(fun) <= np.minimum(removable, _eps(runs) ** 0.5), 0, fun)
