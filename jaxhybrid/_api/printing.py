"""How a result and a covariance print."""

import collections
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhybrid._solver.status import Status
from jaxhybrid._tracing.constraints import KINDS
from jaxhybrid._util.trees import is_array, is_local

# Beyond these, a print leaves the rest out.
_MOST_LEAVES, _MOST_ENTRIES, _MOST_ROWS = 12, 8, 40


def describe(result: Any) -> str:
    readable = isinstance(result.status, np.ndarray | np.generic | jax.Array) and is_local(result.status)
    if not (readable and is_local(result.fun)):
        return f"Result(fun={result.fun!r}, status={result.status!r}, ...)"
    rows = _batch_rows(result) if np.ndim(result.status) else _rows(result)
    return "\n".join(f"{label:>9}: {text}".replace("\n", "\n" + 11 * " ") for label, text in rows)


def _rows(result: Any) -> list[tuple[str, str]]:
    vectors = jax.tree.leaves((result.x, result.jac, result._active))
    return [
        ("success", str(bool(result.success))),
        ("status", f"{Status(int(result.status)).name}. {result.message}"),
        ("fun", _number(np.asarray(result.fun)[()])),
        *(_vector_rows(result) if all(map(is_local, vectors)) else [("x", "spread over several processes")]),
        ("nit", f"{result.nit} ({result.nfev} evaluation{'' if int(result.nfev) == 1 else 's'})"),
    ]


def _vector_rows(result: Any) -> list[tuple[str, str]]:
    gradient = np.concatenate([np.abs(np.ravel(leaf)).astype(float) for leaf in (*jax.tree.leaves(result.jac), 0)])
    bounds = []
    of_what = ""
    if result._standing is not None:
        gradient = np.append(np.abs(np.asarray(result._standing.slopes, float)), 0)
        of_what = " of the Lagrangian"
    if result._active is not None:
        active = np.asarray(result._active)
        bounds = [("bounds", f"{active.sum()} active, of {active.size} unknowns")]
        gradient = np.append(gradient[:-1][~active], 0)
        of_what += " off the bounds" if active.any() else ""
    size = ("|jac|", f"{np.hypot.reduce(gradient):.3g}{of_what}")
    return [size, ("x", _by_leaf(result.x)), *bounds, *_constraint_rows(result)]


def _constraint_rows(result: Any) -> list[tuple[str, str]]:
    if result._standing is None:
        return []
    name_of = constraint_namer(result.multipliers, 0)
    values = np.concatenate([np.ravel(leaf) for kind in KINDS for leaf in jax.tree.leaves(result.multipliers[kind])])
    active = np.flatnonzero(np.asarray(result._standing.is_active))
    lines = [f"{active.size} of {values.size} constraints" + ", with their multipliers" * bool(active.size)]
    lines += [f"{name_of(i)}: {values[i]:.6g}" for i in active[:_MOST_LEAVES]] + ["…"] * (active.size > _MOST_LEAVES)
    return [("violation", f"{float(result.violation):.3g}"), ("active", "\n".join(lines))]


def constraint_namer(multipliers: dict[str, Any], batch_axes: int) -> Callable[[int], str]:
    """From a place among all constraints to a name such as `zero['rows'][2]`."""
    leaves = [
        (kind + jax.tree_util.keystr(path), leaf.shape[batch_axes:])
        for kind in KINDS
        for path, leaf in jax.tree.leaves_with_path(multipliers[kind])
    ]
    firsts = np.cumsum([0, *(math.prod(shape) for _, shape in leaves)])

    def name_of(place: int) -> str:
        leaf = np.searchsorted(firsts, place, side="right") - 1
        name, shape = leaves[leaf]
        return f"{name}{[int(i) for i in np.unravel_index(place - firsts[leaf], shape)] or ''}"

    return name_of


def _batch_rows(result: Any) -> list[tuple[str, str]]:
    status, fun, nit = np.ravel(result.status), np.ravel(result.fun).astype(float), np.ravel(result.nit)
    rows = [("runs", f"{status.size}, of which {np.sum(np.asarray(result.success))} succeeded")]
    texts, ending = result._endings
    endings: collections.Counter[tuple[int, str]] = collections.Counter()
    for i, text in enumerate(texts):
        codes = status[ending.ravel() == i]
        endings[int(codes[0]), text] += codes.size
    for (code, message), count in endings.most_common():
        rows.append(("status", f"{count} {Status(code).name}. {message}"))
    for label, values in (("fun", fun[np.isfinite(fun)]), ("nit", nit)):
        if values.size:
            rows.append((label, "min {:.6g}, median {:.6g}, max {:.6g}".format(*np.quantile(values, [0, 0.5, 1]))))
    if result._active is not None:
        rows.append(("bounds", f"some are active in {np.asarray(result._active).any(axis=-1).sum()} runs"))
    if result._standing is not None:
        feasible = np.sum(np.asarray(result._standing.is_feasible))
        rows.append(("violation", f"max {np.max(np.asarray(result.violation)):.3g}; {feasible} runs are feasible"))
    return rows


def _by_leaf(tree: Any) -> str:
    leaves = _named_leaves(tree)
    lines = [f"{name}: {_entries(leaf)}" if name else _entries(leaf) for name, leaf in leaves[:_MOST_LEAVES]]
    return "\n".join(lines + [f"… ({len(leaves)} leaves)"] * (len(leaves) > _MOST_LEAVES))


def _named_leaves(tree: Any) -> list[tuple[str, np.ndarray]]:
    """Under names such as `layers[0].weight`."""

    def part(key: Any) -> str:
        text = jax.tree_util.keystr((key,), simple=True)
        return f"[{text}]" if text.isdigit() else f".{text}"

    leaves = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(tree) if _has_digits(leaf)]
    return [("".join(map(part, path)).removeprefix("."), np.asarray(leaf)) for path, leaf in leaves]


def _has_digits(leaf: Any) -> bool:
    """A model may also carry indices and random keys."""
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _entries(leaf: np.ndarray) -> str:
    """On one line."""
    flat = leaf.ravel()
    if not leaf.ndim:
        return _number(flat[0])
    whole = flat.size <= _MOST_ENTRIES
    words = map(_number, flat) if whole else [*map(_number, flat[:3]), "…", *map(_number, flat[-2:])]
    return f"[{' '.join(words)}]" + ("" if whole and leaf.ndim == 1 else f", shape {leaf.shape}")


def _number(value: Any) -> str:
    """With the digits that its dtype has."""
    return f"{value.item():.{jnp.finfo(value.dtype).precision}g}"


def unknowns_with_errors(x: Any, stderr: Any, is_batch: bool) -> tuple[list[str], list[Any]]:
    """The name of each real unknown; and its estimate, unless x is None, and its error. Of a batch, the medians."""
    errors = _named_leaves(stderr)
    estimates = {} if x is None else dict(_named_leaves(x))
    names: list[str] = []
    cells: list[Any] = []
    for name, error in errors:
        arrays = [error] if x is None else [estimates[name], error]
        for suffix, part in ((".real", np.real), (".imag", np.imag)) if np.iscomplexobj(error) else (("", np.real),):
            values = [part(leaf).astype(float) for leaf in arrays]
            values = [np.ma.median(np.ma.masked_where(v != v, v), axis=0) for v in values] if is_batch else values
            names += [f"{name or 'x'}{list(index) or ''}{suffix}" for index in np.ndindex(np.shape(values[0]))]
            cells += zip(*(np.ma.filled(v, np.nan).ravel() for v in values), strict=True)
    return names, cells


def error_table(x: Any, stderr: Any, is_batch: bool) -> str:
    """A row for each unknown. x may be None. Of a batch, the medians over its runs."""
    columns = ["std. error"] if x is None else ["estimate", "std. error"]
    names, cells = unknowns_with_errors(x, stderr, is_batch)
    width = max(map(len, names[:_MOST_ROWS]), default=0)
    lines = ["The medians over the runs"] * is_batch + [" " * width + "".join(f"{title:>14}" for title in columns)]
    for name, (*estimate, error) in zip(names[:_MOST_ROWS], cells, strict=False):
        lines.append(f"{name:<{width}}" + "".join(f"{value:>14.6g}" for value in estimate) + f"{error:>14.4g}")
    return "\n".join(lines + [f"… ({len(names)} unknowns)"] * (len(names) > _MOST_ROWS))
