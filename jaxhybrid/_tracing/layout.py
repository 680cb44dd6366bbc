"""Between the user's pytree of unknowns and the one real vector that the solver sees."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._arrays import xp
from jaxhybrid._formats.records import stored
from jaxhybrid._tracing.fixed import whole_leaves
from jaxhybrid._tracing.models import CONVENTIONS, constants_of_models
from jaxhybrid._tracing.prefixes import Share, shares
from jaxhybrid._util.trees import is_array, is_number, is_series
from jaxhybrid._util.unofficial import is_staging


def as_typed(tree: Any) -> Any:
    """A list or tuple of scalars, or a table of such rows, as one array; any other tree as it is."""

    def shape(node: Any) -> tuple[int, ...] | None:
        if type(node) not in (list, tuple):
            return () if is_number(node) or (is_array(node) and node.ndim == 0) else None
        shapes = {shape(child) for child in node}
        only = shapes.pop() if len(shapes) == 1 else None
        return None if only is None else (len(node), *only)

    if not shape(tree):
        return tree
    leaves = jax.tree.leaves(tree)
    precisions = {leaf.dtype for leaf in leaves if is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)}
    if not any(map(is_array, leaves)) and all(type(leaf) in (int, float) for leaf in leaves):
        return np.array(tree, float if float in map(type, leaves) else None)
    return jnp.asarray(tree) if len(precisions) <= 1 else tree


@stored
@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of the unknowns. Other leaves, such as functions or the constants of a model, are carried along.

    The flat vector holds the leaves in tree order, a complex leaf as its real and then its imaginary parts.
    """

    treedef: Any
    carried: tuple[tuple[int, Any], ...]  # position and value; None stands for an array
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    # Those arrays are data, like `args`. So they are no part of the structure, and a layout that is kept has none.
    arrays: tuple[Any, ...] = dataclasses.field(default=(), compare=False)

    @staticmethod
    def of(tree: Any, name: str, gradient: Any = None, fixed: Any = None) -> tuple["Layout", list[Array]]:
        """The layout of the argument `name`, and its unknowns as floating-point arrays.

        Where a `gradient` has None, the leaf is no unknown. That holds even after `jit` has made an array of a number.
        Nor is a leaf that `fixed` covers as a whole.
        """
        tree = as_typed(tree)
        items, treedef = jax.tree.flatten_with_path(tree)
        if gradient is None:
            constants = constants_of_models(tree)
        else:
            constants = [slope is None for slope in treedef.flatten_up_to(gradient)]  # type: ignore[attr-defined]
        carried: list[tuple[int, Any]] = []
        arrays = []
        leaves = []
        is_fixed = [False] * len(items) if fixed is None else whole_leaves(treedef, fixed)
        for position, ((path, leaf), is_constant) in enumerate(zip(items, constants, strict=True)):
            where = f"`{name}{jax.tree_util.keystr(path) if path else ''}`"
            if is_constant and is_array(leaf):
                carried.append((position, None))
                arrays.append(leaf)
            elif not is_constant and (is_number(leaf) or is_array(leaf) or is_series(leaf)):
                leaf = np.asarray(leaf) if is_series(leaf) else leaf
                if is_fixed[position]:
                    carried.append((position, None))
                    arrays.append(_as_data(leaf, where))
                else:
                    leaves.append(_as_inexact(leaf, where))
            elif path and _hashable(leaf):
                carried.append((position, leaf))
            else:
                raise TypeError(f"{where} must be a number or an array, not {leaf!r}.")
        if any(constants) and not leaves and not any(is_fixed):
            raise ValueError(f"`{name or 'params'}` has no unknowns. {CONVENTIONS}")
        shapes = tuple(leaf.shape for leaf in leaves)
        dtypes = tuple(leaf.dtype for leaf in leaves)
        return Layout(treedef, tuple(carried), shapes, dtypes, tuple(arrays)), leaves

    @staticmethod
    def of_result(x: Any, gradient: Any, is_batch: bool) -> tuple["Layout", list[Array]]:
        """The layout of one run's x, and the leaves of all. `gradient` is any pytree that has None where `jac` has."""
        # Inside a dict, a tuple of scalars stays the tuple that the solve gave to `fun`.
        layout, leaves = Layout.of({"x": x}, "res", None if gradient is None else {"x": gradient})
        shapes = tuple(shape[1:] if is_batch else shape for shape in layout.shapes)
        return dataclasses.replace(layout, treedef=jax.tree.structure(x), shapes=shapes), leaves

    def holding(self, arrays: Iterable[Any]) -> "Layout":
        """With these as the arrays that it carries."""
        return dataclasses.replace(self, arrays=tuple(arrays))

    def fits(self, other: "Layout") -> bool:
        """Whether `other` has the same unknowns. As a gradient does, it may have None for what this one carries."""
        return other.shapes == self.shapes and (bool(self.carried) or other.treedef == self.treedef)

    def picked(self, tree: Any) -> list[Any] | None:
        """What a pytree like x holds in the places of the unknowns. None if it has another structure."""
        try:
            parts = self.treedef.flatten_up_to(tree)
        except ValueError:
            return None
        return [part for position, part in enumerate(parts) if position not in dict(self.carried)]

    def shares(self, tree: Any, name: str) -> list[Share]:
        """What a keyword says of each leaf of unknowns."""
        return shares(self.treedef, tree, name, skipped=frozenset(dict(self.carried)))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) * _parts(dtype) for shape, dtype in zip(self.shapes, self.dtypes, strict=True))

    def tree(self, leaves: Sequence[Any], *, carry: bool = True) -> Any:
        """The user's pytree around these unknowns. A gradient has None in the place of the carried leaves."""
        merged = list(leaves)
        arrays = iter(self.arrays)
        for position, value in self.carried:
            kept = next(arrays, None) if value is None else value
            merged.insert(position, kept if carry else None)
        return self.treedef.unflatten(merged)

    def ravel(self, leaves: Sequence[Array], dtype: Any, lanes: int | None = None) -> Array:
        """The flat vector of these leaves. With `lanes`, they have a leading axis of that size, and so has it."""
        batch = () if lanes is None else (lanes,)
        pieces = []
        for leaf in leaves:
            pieces += [leaf.real, leaf.imag] if jnp.iscomplexobj(leaf) else [leaf]
        flat = [piece.astype(dtype).reshape(*batch, math.prod(piece.shape[len(batch) :])) for piece in pieces]
        return xp.concatenate(flat, axis=-1) if flat else xp.zeros((*batch, 0), dtype)

    def unravel(self, x: Any) -> list[Array]:
        """The leaves of a flat vector, or of a batch of them."""
        leaves, at = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            pieces = []
            for _ in range(_parts(dtype)):
                piece = x[..., at : at + math.prod(shape)]
                pieces.append(piece.reshape(*x.shape[:-1], *shape) if shape else piece[..., 0])
                at += math.prod(shape)
            pieces = [piece.astype(jnp.finfo(dtype).dtype) for piece in pieces]
            leaves.append(xp.complex(*pieces) if len(pieces) == 2 else pieces[0])
        return leaves


def conjugate(leaves: Sequence[Array]) -> list[Array]:
    """Between `jax.grad`'s gradient in a complex unknown and the direction of steepest ascent."""
    return [leaf.conj() if jnp.iscomplexobj(leaf) else leaf for leaf in leaves]


def _parts(dtype: Any) -> int:
    return 2 if jnp.issubdtype(dtype, jnp.complexfloating) else 1


def _hashable(leaf: Any) -> bool:
    try:
        hash(leaf)
    except TypeError:
        return False
    return True


def _as_data(leaf: Any, where: str) -> Any:
    """An array of integers or bools may serve as an index, and so keeps its dtype."""
    is_discrete = is_array(leaf) and leaf.ndim > 0 and not jnp.issubdtype(leaf.dtype, jnp.inexact)
    return leaf if is_discrete else _as_inexact(leaf, where)


def _as_inexact(leaf: Any, where: str) -> Array:
    if is_array(leaf) and not jnp.issubdtype(leaf.dtype, jnp.number):
        raise TypeError(f"{where} has dtype {leaf.dtype} and cannot be an unknown. Pass it through `args`.")
    whole = isinstance(leaf, numbers.Integral) or (is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.integer))
    dtype = jnp.result_type(float if whole else leaf)
    ready = isinstance(leaf, jax.Array) and leaf.dtype == dtype and not jax.typeof(leaf).weak_type
    if not isinstance(leaf, jax.Array):  # a copy, since the caller may refill it while the solve runs
        with np.errstate(over="ignore"):
            return _as_jax(np.array(leaf, dtype))
    return leaf if ready else jnp.asarray(leaf, dtype)


def _as_jax(array: np.ndarray) -> Array:
    """`jnp.asarray` would compile a program for it."""
    return jnp.asarray(array) if is_staging() else jax.device_put(array)
