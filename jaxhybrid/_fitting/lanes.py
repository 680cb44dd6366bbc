"""A batch of fits: which arguments have a row for each."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jaxhybrid._api.result import Result
from jaxhybrid._fitting.data import Data, has_integers, with_floats
from jaxhybrid._tracing.guards import with_guards
from jaxhybrid._tracing.layout import Layout, as_typed
from jaxhybrid._util.trees import is_array, is_number

_NAMES = ("p0", "x", "y", "sigma")


def names_in(batched: Any) -> frozenset[str]:
    names = (batched,) if isinstance(batched, str) else batched
    if not isinstance(names, tuple | list | set | frozenset) or not all(name in _NAMES for name in names):
        raise ValueError(f"`batched` must be one of {_NAMES}, or a tuple of them, not {batched!r}.")
    return frozenset(names)


def axes_of(data: Data, batched: Collection[str]) -> Data:
    """As `vmap` takes them."""
    x, y, sigma = (0 if name in batched else None for name in ("x", "y", "sigma"))
    return Data(x, y, sigma, None if data.whitener is None else sigma)


def as_starts(p0: Any, batched: Collection[str]) -> Any:
    """With a leading axis, of 1 if the fits share their start."""
    if "p0" in batched:
        return p0

    def with_axis(leaf: Any) -> Any:
        return leaf[None] if isinstance(leaf, jax.Array) else np.asarray(leaf)[None] if _is_numeric(leaf) else leaf

    layout, leaves = Layout.of(p0, "p0", fixed=False)
    return layout.holding(map(with_axis, layout.arrays)).tree([with_axis(leaf) for leaf in leaves])


def _is_numeric(leaf: Any) -> bool:
    return is_array(leaf) or is_number(leaf)


def usable_predictors(model: Callable[..., Any], p0: Any, x: Any, batched: Collection[str]) -> Any:
    """x with floats in the place of its integers, unless the model needs those as indices."""
    if not has_integers(x):
        return x

    def one_row(tree: Any, name: str) -> Any:
        return jax.tree.map(lambda leaf: leaf[0] if name in batched and is_array(leaf) else leaf, tree)

    floats = with_floats(x)
    layout, leaves = Layout.of(one_row(as_typed(p0), "p0"), "p0")
    try:
        jax.eval_shape(lambda leaves: model(layout.tree(leaves), one_row(floats, "x")), leaves)
    except (TypeError, IndexError):
        return x
    return floats


def for_each_fit(function: Callable[..., Any], res: Result, data: Data, batched: Collection[str], *own: Any) -> Any:
    """`function(p, data, *own)` at the estimates. In a batch, `own` have a row for each fit."""
    layout, leaves = Layout.of_result(res.x, res.jac, is_batch=bool(batched))

    def of_fit(leaves: list[Any], carried: tuple[Any, ...], data: Data, own: tuple[Any, ...]) -> Any:
        return function(layout.holding(carried).tree(leaves), data, *own)

    whole = jax.vmap(of_fit, (0, 0, axes_of(data, batched), 0)) if batched else of_fit
    return jax.jit(with_guards(whole))(leaves, layout.arrays, data, own)
