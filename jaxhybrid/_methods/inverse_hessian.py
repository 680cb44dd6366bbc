"""H as users see it: `hess_inv` in a result, and `hess_inv0` in a call."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._arrays import xp
from jaxhybrid._formats.records import stored
from jaxhybrid._tracing.layout import Layout, as_typed
from jaxhybrid._tracing.prefixes import as_numbers, check_fits
from jaxhybrid._util.checks import refuse_beyond_memory, require
from jaxhybrid._util.trees import is_array, is_number
from jaxhybrid.curvature import Curvature, Dense, LimitedMemory
from jaxhybrid.curvature._dense import Deferred
from jaxhybrid.curvature._limited import Ring, ScaledPairs
from jaxhybrid.curvature._preconditioned import Preconditioned, PreconditionedPairs
from jaxhybrid.curvature._rescaled import Opening, Rescaled


@stored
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
        has_fixed_leaves = bool(self.layout.carried) and jax.tree.structure(v) == self.layout.treedef
        unknowns = self.layout.tree([0] * len(self.layout.shapes), carry=False) if has_fixed_leaves else None
        layout, leaves = Layout.of(v, "v", gradient=unknowns)
        layout = layout.holding(()) if has_fixed_leaves else layout
        if self.layout.fits(layout) and layout.size == n:
            return layout.tree(layout.unravel(self._columns(layout.ravel(leaves, self.like.dtype)[:, None])[..., 0]))
        if not jax.tree_util.treedef_is_leaf(layout.treedef) or v.ndim not in (1, 2) or len(v) != n:
            raise ValueError(f"`hess_inv` acts on a pytree like x or an array of {n} rows, not on {layout.shapes}.")
        flat = leaves[0].astype(self.like.dtype)
        return self._columns(flat) if v.ndim == 2 else self._columns(flat[:, None])[..., 0]

    def todense(self) -> Array:
        """The n × n matrix."""
        refuse_dense(self.layout.size, self.like.dtype, self.like.size)
        return self._columns(xp.eye(self.layout.size, dtype=self.like.dtype))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype)

    def __repr__(self) -> str:
        return f"InverseHessian({type(self.model).__name__}, shape={self.shape})"

    def _columns(self, columns: Array) -> Array:
        apply = functools.partial(times_columns, self.model)
        for _ in self.like.shape:
            apply = jax.vmap(apply, (0, None))
        return apply(self.stored, columns)


def times_columns(model: Curvature, H: Any, columns: Array) -> Array:
    if type(model) is Dense:
        return xp.matmul(H.as_matrix() if isinstance(H, Deferred) else H, columns)
    return xp.each_column(functools.partial(model.apply, H), columns)


def refuse_dense(n: int, dtype: Any, count: int = 1) -> None:
    """Before `count` operators are formed as matrices, from the columns of an identity."""
    size = (1 + 2 * count) * n * n * np.dtype(dtype).itemsize
    refuse_beyond_memory(size, f"`hess_inv` as a {n:,} × {n:,} matrix", "Use `hess_inv @ v`, which forms no matrix.")


def checked_hess_inv0(hess_inv0: Any, layout: Layout) -> Any:
    """The argument as an operator, a scalar, the flat vector of a diagonal, or a matrix."""
    if hess_inv0 is None or isinstance(hess_inv0, InverseHessian):
        return hess_inv0
    H = as_typed(hess_inv0)
    if not (is_array(H) or is_number(H)) or (np.shape(H),) == layout.shapes != ((),):
        H = _flat_diagonal(H, layout)
    return checked_array(H, layout.size)


def checked_array(H: Any, n: int) -> Any:
    """A first H that is a scalar, a diagonal or a matrix."""
    H = np.array(H) if isinstance(H, np.ndarray) else H  # a copy, since the caller may refill it while the solve runs
    if np.shape(H) not in ((), (n,), (n, n)):
        raise ValueError(
            f"`hess_inv0` must be a scalar, a diagonal like x, or a matrix of the shape {(n, n)}, not {np.shape(H)}."
        )
    require("hess_inv0", H, _is_positive_definite, "positive definite", rank=2)
    return H


def _is_positive_definite(H: Any) -> Any:
    return np.isfinite(H).all() and (np.linalg.eigvalsh(H + H.T) if H.ndim == 2 else H) > 0


def _flat_diagonal(diagonal: Any, layout: Layout) -> Any:
    """A complex unknown has the same entry for both its parts."""
    pieces = []
    for (value, name), shape, dtype in zip(
        layout.shares(diagonal, "hess_inv0"), layout.shapes, layout.dtypes, strict=True
    ):
        if value is None:
            raise ValueError(f"`{name}` is missing. A diagonal needs an entry for every unknown.")
        entries = as_numbers(value, name, np.nan)
        check_fits(entries, shape, name)
        library = np if isinstance(entries, np.ndarray) else jnp
        pieces += [library.broadcast_to(entries, shape).ravel()] * (
            2 if jnp.issubdtype(dtype, jnp.complexfloating) else 1
        )
    return (np if all(isinstance(piece, np.ndarray) for piece in pieces) else jnp).concatenate(pieces)


def is_diagonal(hess_inv0: Any) -> bool:
    """Of a checked argument."""
    return is_array(hess_inv0) and hess_inv0.ndim == 1


def model_of(hess_inv0: Any) -> Curvature | None:
    """The model that keeps a first H in the form that it came in; None if any will do."""
    if isinstance(hess_inv0, InverseHessian):
        return hess_inv0.model if hess_inv0.model.is_limited or type(hess_inv0.model) is Rescaled else Dense()
    return Dense() if np.ndim(hess_inv0) == 2 else None


def model_of_state(H: Any) -> Curvature | None:
    """The model that a state's H came from, if it is one that may have been chosen by size."""
    if isinstance(H, Ring):
        return LimitedMemory(len(H.D), diagonal=isinstance(H, ScaledPairs))
    if isinstance(H, PreconditionedPairs):
        return Preconditioned(len(H.D))
    if isinstance(H, Opening):
        return Rescaled()
    return Dense() if isinstance(H, Deferred) or getattr(H, "ndim", 0) == 2 else None


def _form(model: Curvature) -> str:
    return (
        f"{model.pairs} pairs" if isinstance(model, LimitedMemory | Preconditioned) else f"{type(model).__name__} model"
    )


def first_curvature(model: Curvature, hess_inv0: Any, x: Array) -> Any:
    """`hess_inv0` in the model's stored form; None for the usual start."""
    if hess_inv0 is None:
        return None
    if isinstance(hess_inv0, InverseHessian):
        if hess_inv0.shape != (x.size, x.size):
            raise ValueError(f"`hess_inv0` has shape {hess_inv0.shape}, but there are {x.size} unknowns.")
        blank = model.init(x)
        if jax.tree.map(jnp.shape, hess_inv0.stored) == jax.tree.map(jnp.shape, blank):
            return jax.tree.map(lambda given, like: given.astype(like.dtype), hess_inv0.stored, blank)
        if model.is_limited:
            raise ValueError(
                f"`hess_inv0` holds {_form(hess_inv0.model)}, which cannot become the {_form(model)} of this call. "
                "Leave `memory` unset, so that the run keeps the form of `hess_inv0`."
            )
        hess_inv0 = hess_inv0.todense()
    H = xp.asarray(hess_inv0).astype(x.dtype)
    if H.ndim == 1:
        return model.from_diagonal(xp.placed_like(x, xp.zeros_like(x) + H))
    return model.reset(model.init(x), H) if H.ndim == 0 else model.from_matrix((H + H.T) / 2)
