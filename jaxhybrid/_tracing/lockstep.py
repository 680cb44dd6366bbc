"""Branches in a batch whose lanes advance together, as they do under `vmap`.

There JAX runs both sides of every `cond` and selects between all their results, and likewise over the whole state of a
`while_loop`. So a loop that is being batched is traced a second time, in lockstep: its conditions are then the same for
all lanes, which keeps them branches, and only what a branch changes is selected.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid._tracing.sharding import cond
from jaxhybrid._util.algebra import IN_LOCKSTEP
from jaxhybrid._util.trees import Tree, select, setting


def is_active() -> bool:
    return IN_LOCKSTEP.get()


def in_lockstep(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of one lane, in the form to give to `vmap`."""

    def run(*args: Any) -> Any:
        token = IN_LOCKSTEP.set(True)
        try:
            return function(*args)
        finally:
            IN_LOCKSTEP.reset(token)

    return run


def in_lockstep_if_batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which a caller's `vmap` will trace again in lockstep. It must close over no traced value."""
    if is_active() or setting("jax_disable_jit"):
        return function
    alone = jax.custom_batching.custom_vmap(lambda *args: function(*args))

    @alone.def_vmap
    def batched(size: Any, mapped: Any, *args: Any) -> tuple[Any, Any]:
        leaves, treedef = jax.tree.flatten(args)
        axes = [0 if flag else None for flag in jax.tree.leaves(mapped)]
        out = jax.vmap(in_lockstep(lambda leaves: function(*jax.tree.unflatten(treedef, leaves))), (axes,))(leaves)
        return out, jax.tree.map(lambda _: True, out)

    return alone


def most(value: Array) -> Array:
    """The largest of the lanes' counts; of conditions, whether any holds."""
    return _over_lanes(value) if is_active() else value


@jax.custom_batching.custom_vmap
def _over_lanes(value: Array) -> Array:
    return value


@_over_lanes.def_vmap
def _(size: Any, mapped: list[bool], value: Array) -> tuple[Array, bool]:
    return _over_lanes(jnp.max(value, axis=0, initial=0) if mapped[0] else value), False


def if_any(condition: Array, function: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`function(tree)` if `condition` holds in any lane. For a function that does no harm in the others."""
    return cond(most(condition), function, lambda tree: tree, tree)


def when(condition: Array, function: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`function(tree)` where `condition` holds, and else `tree`."""
    if is_active():
        return if_any(condition, lambda tree: select(condition, function(tree), tree), tree)
    return if_any(condition, function, tree)
