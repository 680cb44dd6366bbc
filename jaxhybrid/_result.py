"""What a solve returns."""

import collections
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._layout import Layout, as_typed
from jaxhybrid._status import Status
from jaxhybrid.curvature import Curvature


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class InverseHessian:
    """The method's estimate of the inverse Hessian, as an operator; or a batch of them.

    It acts on a pytree like x, on a flat vector (x's leaves in tree order), or on a matrix of such columns.
    """

    model: Curvature
    stored: Any
    like: Array  # a zero of the solver's dtype for each operator in the batch
    layout: Layout = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.like.shape, self.layout.size, self.layout.size)

    def __matmul__(self, v: Any) -> Any:
        v, n = as_typed(v), self.layout.size
        layout, leaves = Layout.of(v, "v")
        like_x = (layout.treedef, layout.shapes) == (self.layout.treedef, self.layout.shapes)
        if like_x and layout.size == n:
            return layout.tree(layout.unravel(self._columns(layout.ravel(leaves, self.like.dtype)[:, None])[..., 0]))
        if not jax.tree_util.treedef_is_leaf(layout.treedef) or v.ndim not in (1, 2) or len(v) != n:
            raise ValueError(f"`hess_inv` acts on a pytree like x or an array of {n} rows, not on {layout.shapes}.")
        flat = leaves[0].astype(self.like.dtype)
        return self._columns(flat) if v.ndim == 2 else self._columns(flat[:, None])[..., 0]

    def todense(self) -> Array:
        """The n × n matrix."""
        return self._columns(jnp.eye(self.layout.size, dtype=self.like.dtype))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype)

    def __repr__(self) -> str:
        return f"InverseHessian({type(self.model).__name__}, shape={self.shape})"

    def _columns(self, columns: Array) -> Array:
        apply = jax.vmap(self.model.apply, (None, 1), 1)
        for _ in self.like.shape:
            apply = jax.vmap(apply, (0, None))
        return apply(self.stored, columns)


class Iterate(NamedTuple):
    """What a callback gets after each accepted step."""

    x: Any
    fun: Any
    jac: Any
    nit: Any


class History(NamedTuple):
    """Row k describes the point after k iterations. Inside `jit` or a batch, the rows past `nit` are padding."""

    fun: Array  # padded with NaN, like gnorm, step and x
    gnorm: Array
    step: Array  # the distance from the point before
    nfev: Array  # evaluations so far; padded with 0
    x: Any  # None unless history="x"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The end of a run, or of a batch of runs. `x`, `fun`, `jac`, `hess_inv` and `aux` belong to one point.

    Attributes:
        jac: The gradient, shaped like x; for complex x, in the convention of `jax.grad`.
        status: A value of `Status`.
        nit: Accepted steps.
        nfev: Evaluations of value and gradient, the one at `x0` included.
    """

    x: Any
    fun: Array
    jac: Any
    hess_inv: InverseHessian | None
    aux: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    history: History | None

    @property
    def message(self) -> Any:
        """What happened and what to try: a string, or an array of them for a batch. Not available inside `jit`."""
        status = np.asarray(self.status)
        messages = np.frompyfunc(lambda code: Status(code).message, 1, 1)
        return messages(status)

    def __repr__(self) -> str:
        readable = isinstance(self.status, np.ndarray | np.generic) or (
            isinstance(self.status, jax.Array)
            and not isinstance(self.status, jax.core.Tracer)
            and self.status.is_fully_addressable
        )
        if not readable or isinstance(self.fun, jax.core.Tracer):
            return f"Result(fun={self.fun!r}, status={self.status!r}, ...)"
        rows = self._batch_rows() if np.ndim(self.status) else self._rows()
        return "\n".join(f"{label:>9}: {text}" for label, text in rows)

    def _rows(self) -> list[tuple[str, str]]:
        gradient = np.concatenate([np.abs(np.ravel(leaf)).astype(float) for leaf in (*jax.tree.leaves(self.jac), 0)])
        return [
            ("success", str(bool(self.success))),
            ("status", f"{Status(int(self.status)).name}. {self.message}"),
            ("fun", f"{float(self.fun):.10g}"),
            ("|jac|", f"{np.hypot.reduce(gradient):.3g}"),
            ("x", _brief(self.x)),
            ("nit", f"{self.nit} ({self.nfev} evaluations)"),
        ]

    def _batch_rows(self) -> list[tuple[str, str]]:
        status, fun, nit = np.ravel(self.status), np.ravel(self.fun).astype(float), np.ravel(self.nit)
        rows = [("runs", f"{status.size}, of which {np.sum(np.asarray(self.success))} succeeded")]
        for code, count in collections.Counter(map(Status, status.tolist())).most_common():
            rows.append(("status", f"{count} {code.name}. {code.message}"))
        for label, values in (("fun", fun[np.isfinite(fun)]), ("nit", nit)):
            if values.size:
                rows.append((label, "min {:.6g}, median {:.6g}, max {:.6g}".format(*np.quantile(values, [0, 0.5, 1]))))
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
