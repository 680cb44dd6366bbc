"""Branches in a batch whose lanes advance together, as they do under `vmap`.

There JAX runs both sides of every `cond` and selects between all their results, and likewise over the whole state of a
`while_loop`. So a transition that is being batched is traced a second time, in lockstep: its conditions are then the
same for all lanes, which keeps them branches, and only what a branch changes is selected. The objective takes no part
in that, so it is batched as it would be outside the solver.
"""

import contextvars
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhybrid._arrays.for_xla import IN_KERNEL, IN_LOCKSTEP, select
from jaxhybrid._arrays.sharding import cond
from jaxhybrid._util.trees import Tree, same_precision, setting

# (waiting, busy, age) of one lane → whether the lanes that wait are to be served now
IsDue = Callable[[Array, Array, Array], Any]

_POOL_QUORUM = 0.25  # the share of its lanes that may be waiting
# A lane waits until another is this many times as old. With 2, runs from random starts are checked in three rounds.
_LONGEST_WAIT = 4
# Skipping more turns of a loop than this would take longer than a wait for the host at each.
_MOST_IDLE_TURNS = 20


def once_one_has_waited_long(waiting: Array, busy: Array, age: Array) -> Array:
    """A batch lasts as long as its slowest lane, so the others can wait for that; but not far longer than they ran."""
    oldest = over_lanes(jnp.where(busy, age, 0))
    return over_lanes(waiting & (_LONGEST_WAIT * age <= oldest)) | ~over_lanes(busy)


def once_many_wait(waiting: Array, busy: Array, age: Array) -> Array:
    """In a pool, a lane that waits holds up the queue."""
    return (_share_of_lanes(waiting) >= _POOL_QUORUM) | ~over_lanes(busy)


def at_once(waiting: Array, busy: Array, age: Array) -> Any:
    """Among thousands of lanes that began at different times, some need the rare branches in every pass anyway."""
    return np.True_


class _Manner(NamedTuple):
    is_due: IsDue = at_once
    branch_free: bool = False


_MANNER = contextvars.ContextVar("manner", default=_Manner())  # noqa: B039, since it cannot change


def is_active() -> bool:
    return IN_LOCKSTEP.get()


def in_lockstep(
    function: Callable[..., Any], is_due: IsDue = once_one_has_waited_long, branch_free: bool = False
) -> Callable[..., Any]:
    """`function` of one lane, in the form to give to `vmap`. `is_due` says when stalled lanes are checked.

    If it is `branch_free`, every pass computes the rare phases too. On a GPU that takes fewer kernels than skipping
    them, since the skipped side of a branch copies each array that the other side would change.
    """

    def run(*args: Any) -> Any:
        tokens = IN_LOCKSTEP.set(True), _MANNER.set(_Manner(is_due, branch_free))
        try:
            return function(*args)
        finally:
            IN_LOCKSTEP.reset(tokens[0])
            _MANNER.reset(tokens[1])

    return run


def in_lockstep_if_batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which a caller's `vmap` will trace again in lockstep. It must close over no traced value."""
    if is_active() or setting("jax_disable_jit"):
        return function
    alone = jax.custom_batching.custom_vmap(lambda *args: function(*args))
    lane = jax.jit(in_lockstep(function), inline=True)  # traced once, though a loop is batched several times over

    @alone.def_vmap
    @same_precision
    def batched(size: Any, mapped: Any, *args: Any) -> tuple[Any, Any]:
        leaves, treedef = jax.tree.flatten(args)
        axes = [0 if flag else None for flag in jax.tree.leaves(mapped)]
        out = jax.vmap(lambda leaves: lane(*jax.tree.unflatten(treedef, leaves)), (axes,))(leaves)
        return out, jax.tree.map(lambda _: True, out)

    return alone


def most(value: Array) -> Array:
    """The largest of the lanes' counts; of conditions, whether any holds."""
    return over_lanes(value) if is_active() else value


@jax.custom_batching.custom_vmap
def over_lanes(value: Array) -> Array:
    """`most`, for a program that may yet be batched."""
    return value


@over_lanes.def_vmap
def _(size: Any, mapped: list[bool], value: Array) -> tuple[Array, bool]:
    return over_lanes(jnp.max(value, axis=0, initial=0) if mapped[0] else value), False


def quorum(waiting: Array, busy: Array, age: Array) -> Any:
    """Whether to serve the waiting lanes now, which makes the pass dearer for all. A run on its own never waits."""
    return _MANNER.get().is_due(waiting, busy, age)


@jax.custom_batching.custom_vmap
def _share_of_lanes(flag: Array) -> Array:
    return flag.astype(jnp.float32)


@_share_of_lanes.def_vmap
def _(size: Any, mapped: list[bool], flag: Array) -> tuple[Array, bool]:
    return _share_of_lanes(jnp.mean(flag.astype(jnp.float32), axis=0) if mapped[0] else flag), False


def while_any(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`lax.while_loop` for as long as any lane is `going`. `body` must leave the other lanes as they are."""
    if setting("jax_disable_jit") and not is_active():
        return lax.while_loop(going, body, tree)
    return lax.while_loop(lambda tree: over_lanes(going(tree)), body, tree)


def repeated(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], tree: Tree, most_turns: int) -> Tree:
    """`body` for as long as it is `going`, but at most so many times.

    A short loop has a known length and skips its idle turns, so that a GPU need not wait for the host. In a CPU's
    kernel that gains nothing.
    """

    def is_going(now: tuple[Array, Tree]) -> Array:
        return going(now[1]) & (now[0] < most_turns)

    def turn(now: tuple[Array, Tree]) -> tuple[Array, Tree]:
        after = body(now[1])
        return now[0] + 1, select(going(now[1]), after, now[1]) if is_active() else after

    first = jnp.int32(0), tree
    if IN_KERNEL.get() or most_turns > _MOST_IDLE_TURNS:
        return lax.while_loop(lambda now: most(is_going(now)), turn, first)[1]
    return lax.fori_loop(0, most_turns, lambda _, now: if_any(is_going(now), turn, now), first)[1]


def if_any(condition: Array, function: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`function(tree)` if `condition` holds in any lane. For a function that does no harm in the others."""
    return cond(most(condition), function, lambda tree: tree, tree)


def seldom(condition: Array, function: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`if_any`, for a function that also does no harm if `condition` holds in no lane."""
    if _MANNER.get().branch_free:
        # Behind the barrier no kernel reads the state of the last pass, so XLA can overwrite that without a copy.
        return function(lax.optimization_barrier(tree))
    return if_any(condition, function, tree)


def when(condition: Array, function: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`function(tree)` where `condition` holds, and else `tree`."""
    if _MANNER.get().branch_free:
        return select(condition, function(tree), tree)
    if is_active():
        return if_any(condition, lambda tree: select(condition, function(tree), tree), tree)
    return if_any(condition, function, tree)
