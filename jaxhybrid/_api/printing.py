"""How a result prints."""

import collections
from typing import Any

import jax
import numpy as np

from jaxhybrid._solver.status import Status


def describe(result: Any) -> str:
    readable = isinstance(result.status, np.ndarray | np.generic) or (
        isinstance(result.status, jax.Array)
        and not isinstance(result.status, jax.core.Tracer)
        and result.status.is_fully_addressable
    )
    if not readable or isinstance(result.fun, jax.core.Tracer):
        return f"Result(fun={result.fun!r}, status={result.status!r}, ...)"
    rows = _batch_rows(result) if np.ndim(result.status) else _rows(result)
    return "\n".join(f"{label:>9}: {text}" for label, text in rows)


def _rows(result: Any) -> list[tuple[str, str]]:
    gradient = np.concatenate([np.abs(np.ravel(leaf)).astype(float) for leaf in (*jax.tree.leaves(result.jac), 0)])
    bounds, of_what = [], ""
    if result._active is not None:
        active = np.asarray(result._active)
        bounds = [("bounds", f"{active.sum()} active, of {active.size} unknowns")]
        gradient, of_what = np.append(gradient[:-1][~active], 0), " off the bounds" if active.any() else ""
    return [
        ("success", str(bool(result.success))),
        ("status", f"{Status(int(result.status)).name}. {result.message}"),
        ("fun", f"{float(result.fun):.10g}"),
        ("|jac|", f"{np.hypot.reduce(gradient):.3g}{of_what}"),
        ("x", _brief(result.x)),
        *bounds,
        ("nit", f"{result.nit} ({result.nfev} evaluation{'' if result.nfev == 1 else 's'})"),
    ]


def _batch_rows(result: Any) -> list[tuple[str, str]]:
    status, fun, nit = np.ravel(result.status), np.ravel(result.fun).astype(float), np.ravel(result.nit)
    rows = [("runs", f"{status.size}, of which {np.sum(np.asarray(result.success))} succeeded")]
    endings = collections.Counter(zip(status.tolist(), np.ravel(result.message), strict=True))
    for (code, message), count in endings.most_common():
        rows.append(("status", f"{count} {Status(code).name}. {message}"))
    for label, values in (("fun", fun[np.isfinite(fun)]), ("nit", nit)):
        if values.size:
            rows.append((label, "min {:.6g}, median {:.6g}, max {:.6g}".format(*np.quantile(values, [0, 0.5, 1]))))
    if result._active is not None:
        rows.append(("bounds", f"some are active in {np.asarray(result._active).any(axis=-1).sum()} runs"))
    return rows


def _brief(tree: Any) -> str:
    """A pytree on one line."""
    items = [(jax.tree_util.keystr(path), leaf) for path, leaf in jax.tree.leaves_with_path(tree)]
    texts = [
        f"{path} {np.array2string(np.ravel(leaf), precision=6, threshold=8, max_line_width=200)}".strip()
        for path, leaf in items[:4]
        if isinstance(leaf, jax.Array | np.ndarray)
    ]
    return ", ".join(texts) + (f", … ({len(items)} leaves)" if len(items) > 4 else "")
