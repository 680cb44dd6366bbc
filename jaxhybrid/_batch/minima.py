"""Grouping the successful runs of a batch by the minimum that they reached."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxhybrid._arrays.sharding import everywhere
from jaxhybrid._formats.records import stored
from jaxhybrid._util.checks import require
from jaxhybrid._util.transfers import on_host
from jaxhybrid._util.trees import is_array

XTOL = 1e-3
# Two runs to one minimum differ in f by the rounding of a long sum, which stays below this many ε.
_ROUNDINGS = 100
# In float64 a run may stop well above the rounding: on an asymptote, by a few times 1e-10 of f.
_LEFT_IN_FLOAT64 = 1e-8
# An unknown's unit is this many times the median distance of the starts from their ends, or from their middle. For
# starts that fill a range, that is the range.
_RANGE_PER_MEDIAN = 4
# Those medians are taken over about this many runs.
_SAMPLE = 1000
# A run's f may be above its minimum by what its gradient would change over this share of the units, and by this many
# times the gain and the noise that its check has reported.
_SHARE_OF_UNITS = 0.01
_DOUBT = 4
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


class _Ends(NamedTuple):
    """Where runs have ended: a row for each run, and a column for each unknown."""

    x: np.ndarray
    units: np.ndarray  # the distances in x that are large
    fun: np.ndarray
    errors: np.ndarray  # by how much each f may differ from that of its minimum

    @staticmethod
    def of(runs: Any, starts: list[Any] | None) -> "_Ends":
        fun = np.asarray(runs.fun, float)
        unknowns = jax.tree.map(lambda slope, x: slope if slope is None else x, runs.jac, runs.x, is_leaf=_is_none)
        x = _table(unknowns, len(fun))
        # A result of an older format has no starts.
        units = 1 + abs(x) if starts is None else _units(x, _table(starts, len(fun)), np.asarray(runs.success))
        slopes = abs(_table(runs.jac, len(fun)))
        if runs._standing is not None:
            slopes = abs(np.asarray(runs._standing.slopes, float))
        if runs._active is not None:  # a slope against a bound removes nothing
            slopes = np.where(np.asarray(runs._active), 0, slopes)
        errors = _reported_errors(runs) + _SHARE_OF_UNITS * np.sum(slopes * units, axis=1)
        return _Ends(x, np.broadcast_to(units, x.shape), fun, errors)


def distinct(runs: Any, starts: list[Any] | None, by: str, xtol: float, atol: float | None) -> list[Basin]:
    """The minima, lowest first. Each takes the runs that agree with its lowest one, `by` "x" or by "value"."""
    _check(by, xtol, atol)
    if isinstance(runs.fun, jax.core.Tracer) or runs.fun.ndim != 1:
        raise TypeError("`minima` lists the runs of one finished `multistart`: call it outside `jit` and `vmap`.")
    runs, starts = on_host(everywhere((dataclasses.replace(runs, hess_inv=None, aux=None, history=None), starts)))
    ends = _Ends.of(runs, starts)
    order = np.argsort(ends.fun, kind="stable")
    lanes = order[np.asarray(runs.success)[order]]
    x, units, fun, errors = (column[lanes] for column in ends)
    if by == "x":
        groups = _by_place(x, xtol * units + relative_error(_eps(runs)) * abs(x), fun, errors)
    else:
        groups = _by_value(fun, errors if atol is None else np.full_like(fun, atol / 2))
    leaves, treedef = jax.tree.flatten(runs.x)

    def basin(members: np.ndarray) -> Basin:
        lowest = members[0]
        point = jax.tree.unflatten(treedef, [leaf[lowest] if is_array(leaf) else leaf for leaf in leaves])
        return Basin(point, float(ends.fun[lowest]), np.sort(members))

    return [basin(lanes[rows]) for rows in groups]


def _by_place(x: np.ndarray, tolerances: np.ndarray, fun: np.ndarray, errors: np.ndarray) -> Iterator[np.ndarray]:
    """Groups of rows, each in order. The first row that is left takes all that agree with it in x and in f."""
    from scipy.spatial import KDTree  # which takes longer to import than a small fit does to run

    if not x.size:
        yield from _by_value(fun, errors)
        return
    # A tree finds the candidates: those in a cube around the box of the tolerances, in units that make both alike.
    units = np.median(tolerances, axis=0)
    units = np.where((units > 0) & (units < np.inf), units, 1)
    points = np.hstack([x.real / units, x.imag / units]) if np.iscomplexobj(x) else x / units
    radii = _MARGIN * np.max(tolerances / units, axis=1)
    tree = KDTree(points, balanced_tree=False)
    is_left = np.ones(len(x), bool)
    for first in range(len(x)):
        if is_left[first]:
            near = np.array(tree.query_ball_point(points[first], radii[first], p=np.inf, return_sorted=True))
            is_near = np.all(abs(x[near] - x[first]) <= tolerances[first], axis=1)
            is_level = fun[near] - fun[first] <= errors[near] + errors[first]
            rows = near[is_near & is_level & is_left[near]]
            is_left[rows] = False
            yield rows


def _by_value(fun: np.ndarray, errors: np.ndarray) -> Iterator[np.ndarray]:
    """The same by f alone, which is in ascending order."""
    order = np.argsort(fun - errors, kind="stable")
    least = (fun - errors)[order]
    is_left = np.ones(len(fun), bool)
    taken = 0
    for first in range(len(fun)):
        if is_left[first]:
            end = int(np.searchsorted(least, fun[first] + errors[first], side="right"))
            rows = np.sort(order[taken:end])
            is_left[rows] = False
            taken = end
            yield rows


def count_at_best(runs: Any, starts: list[Any] | None) -> int:
    """How many runs ended at the lowest finite value, to their errors. Those that failed there count too."""
    fun = np.asarray(runs.fun, float)
    if not np.isfinite(fun).any():
        return 0
    errors = _reported_errors(runs) if runs.x is None else _Ends.of(runs, starts).errors
    errors = np.where(np.asarray(runs.success), errors, 0)
    best = np.argmin(np.where(np.isfinite(fun), fun, np.inf))
    rounding = relative_error(_eps(runs)) * abs(fun[best])
    return int(np.sum(abs(fun - fun[best]) <= np.maximum(errors + errors[best], rounding)))


def _units(ends: np.ndarray, starts: np.ndarray, success: np.ndarray) -> np.ndarray:
    lanes = np.flatnonzero(success)
    if not lanes.size:
        return np.zeros(ends.shape[1])
    sample = lanes[:: math.ceil(lanes.size / _SAMPLE)]
    way = np.median(abs(ends[sample] - starts[sample]), axis=0)
    scatter = np.median(abs(starts[sample] - np.median(starts[sample], axis=0)), axis=0)
    return _RANGE_PER_MEDIAN * np.maximum(way, scatter)


def _reported_errors(runs: Any) -> np.ndarray:
    """Half of what two runs may differ by, and what their checks have found. Without a check those are not finite."""
    fun, remaining, noise = (_finite(np.asarray(column, float)) for column in (runs.fun, runs.remaining, runs.noise))
    return relative_error(_eps(runs)) / 2 * abs(fun) + _DOUBT * np.maximum(remaining + noise, 0)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def _is_none(node: Any) -> bool:
    return node is None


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
    """A row for each run, and a column for each unknown, in double precision. Only a failed run's is not finite."""
    columns = [np.reshape(np.asarray(leaf), (lanes, leaf.size // lanes)) for leaf in jax.tree.leaves(tree)]
    return _finite(np.concatenate([np.zeros((lanes, 0)), *columns], axis=1))


def _eps(runs: Any) -> float:
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves((runs.fun, runs.jac)))


def relative_error(eps: float) -> float:
    """Of the value at which a run ends. The square root is the least only in half precision."""
    return min(max(_ROUNDINGS * eps, _LEFT_IN_FLOAT64), eps**0.5)
