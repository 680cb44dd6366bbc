"""The optimiser's state, and the parameters as the solver sees them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid._formats.records import stored
from jaxhybrid._formats.templates import upgraded
from jaxhybrid._solver.descent.state import Phase, State
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.limits import Limits, limits_of
from jaxhybrid.interop._optax.landing import step_within


@stored
class OptaxState(NamedTuple):
    """The first four fields have optax's names, for `optax.tree.get` and `optax.value_and_grad_from_state`."""

    count: Array  # type: ignore[assignment]
    value: Array  # at the updated parameters, like grad; inf where they have not been evaluated
    grad: Any
    num_linesearch_steps: Array  # the evaluations of `value_fn` in the last update
    solver: State  # with bounds, its `aux` holds the updated parameters, which may be a rounding error short of a bound


class Given(NamedTuple):
    """The arguments of an update, as leaves."""

    params: list[Array]
    value: Array
    grad: list[Array]
    updates: list[Array]

    def held(self, layout: Layout, dtype: Any) -> Array:
        """The entries that an earlier link of a chain has set to zero."""
        g, passed_on = (layout.ravel(leaves, dtype) for leaves in (self.grad, self.updates))
        return (passed_on == 0) & jnp.any(passed_on != g)

    def steps_to(self, layout: Layout, point: Array, limits: Limits | None) -> list[Array]:
        if limits is None:
            return [new - old for new, old in zip(layout.unravel(point), self.params, strict=True)]
        return list(map(step_within, self.params, layout.unravel(point), *limits))

    def after(self, layout: Layout, steps: list[Array], dtype: Any) -> Array:
        """The parameters as `optax.apply_updates` will round them."""
        return layout.ravel([old + step for old, step in zip(self.params, steps, strict=True)], dtype)


def layout_of(tree: Any, name: str) -> tuple[Layout, list[Array]]:
    """Inside a dict, a list of scalars keeps its structure, which `optax.apply_updates` relies on."""
    return Layout.of({name: tree}, "")


def limits_like(layout: Layout, lower: Any, upper: Any) -> Limits | None:
    """The caller's bounds are like the parameters themselves, without the dict around them."""
    return limits_of(dataclasses.replace(layout, treedef=layout.treedef.children()[0]), lower, upper)


def tree_of(layout: Layout, leaves: list[Array]) -> Any:
    return layout.tree(leaves, carry=False)["params"]


def counted(count: Array) -> Array:
    """One more, short of overflow."""
    return count + (count < jnp.iinfo(jnp.int32).max).astype(jnp.int32)


def best_params(state: Any) -> Any:
    """The lowest point so far of an `as_optax` optimiser, as a pytree like the parameters. It works under `jit`.

    Without a `value_fn` the parameters of your loop are trials, at which the loss may rise. Take these instead.

    Args:
        state: The optimiser's state, or a pytree that holds one: that of an `optax.chain`, say, or NumPyro's.
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, OptaxState))
    found = [node for node in nodes if isinstance(node, OptaxState)]
    if len(found) != 1:
        raise ValueError(
            f"`state` must hold one state of `as_optax`, and this {type(state).__name__} has {len(found)}."
        )
    solver, layout = upgraded(found[0].solver), layout_of(found[0].grad, "params")[0]
    # Flax wraps each array of a state in a variable, which is a pytree of that array.
    x, d, fun, phase = jax.tree.leaves((solver.x, solver.d, solver.fun, solver.phase))
    t, f = jax.tree.leaves((solver.search.t_best, solver.search.f_best))
    box = solver.bounds and jax.tree.leaves((solver.bounds.lower, solver.bounds.upper))
    if x.ndim != 1:
        raise ValueError("`state` is a batch of states. Use `jax.vmap(best_params)`.")
    lower_trial = (f < fun) & (phase <= int(Phase.SECOND_SEARCH))  # which the search has not accepted
    x = jnp.where(lower_trial, x + t * d, x)
    return tree_of(layout, layout.unravel(x if box is None else jnp.clip(x, *box)))
