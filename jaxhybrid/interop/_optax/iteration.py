"""An update with a `value_fn`: one accepted iteration, line search included."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._drivers.loop import Loop
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.tailoring import in_precision
from jaxhybrid._solver.descent.bounds import clipped
from jaxhybrid._solver.descent.state import Phase, State
from jaxhybrid._solver.descent.transition import advance, next_point
from jaxhybrid._tracing.layout import conjugate
from jaxhybrid._tracing.limits import Limits
from jaxhybrid.interop._optax.anchor import anchor
from jaxhybrid.interop._optax.state import Given, OptaxState, counted


def iterate(
    loop: Loop, method: Method, data: list[Any], state: OptaxState, given: Given, limits: Limits | None
) -> tuple[list[Array], OptaxState]:
    """The leaves of the update, and the next state with `grad` as leaves."""
    objective = loop.objective
    layout, dtype = objective.layout, state.solver.x.dtype
    method = in_precision(method, dtype)
    x, g = (layout.ravel(leaves, dtype) for leaves in (given.params, given.grad))
    fun, held = given.value.astype(dtype), given.held(layout, dtype)
    # A search may have failed because the cached value and gradient were stale, so the next one takes its own.
    trusted = ~state.solver.done
    box = None
    if limits is not None:
        limits = limits.rounded(layout)
        box = limits.flat(layout, dtype)
        # Values from outside the box say nothing about the start inside it.
        inside = ~jnp.any((x < box[0]) | (x > box[1]))
        trusted, fun = trusted & inside, jnp.where(inside, fun, jnp.nan)
        # Where the last update fell short of a bound by rounding, the run goes on from that bound.
        as_left = (x == state.solver.aux) & (state.solver.nfev > 0)
        x = jnp.clip(jnp.where(as_left, state.solver.x, x), *box)

    def evaluate(point: Array) -> tuple[Array, ...]:
        """At the point as `optax.apply_updates` will round it, so that the cached values belong to the parameters."""
        point = jnp.where(held, x, point)
        # From outside, a box that is narrower than the rounding of the update may be missed.
        reached = clipped(first.bounds, given.after(layout, given.steps_to(layout, point, limits), dtype))
        reached, value, gradient = (part.astype(dtype) for part in objective(reached, data)[:3])
        if box is not None:
            reached = jnp.where((point == box[0]) | (point == box[1]), point, reached)
        return reached, value, gradient

    def one_pass(carry: tuple[State, Array]) -> tuple[State, Array]:
        solver, kept = carry
        known = trusted & (solver.nfev == 0)
        point, value, gradient = lax.cond(known, lambda _: (x, fun, g), evaluate, next_point(solver))
        after = advance(method, solver, point, value, jnp.where(held, 0, gradient))
        return after, jnp.where((after.nit > solver.nit) | (solver.nfev == 0), gradient, kept)

    def going(carry: tuple[State, Array]) -> Array:
        solver = carry[0]
        return ~solver.done & ((solver.nit == first.nit) | (solver.phase != int(Phase.SEARCH)))

    # The core minimises over the free entries, so the whole gradient at its point is carried beside it.
    first = anchor(method, state.solver._replace(aux=None), x, fun, jnp.where(held, 0, g), box)
    last, whole_g = lax.while_loop(going, one_pass, (first, g))
    moved = last.nit > first.nit
    if box is not None:  # a start that was evaluated here may lie in the box, or on a bound, where `params` do not
        moved |= ~trusted & (last.nfev > 0)
    steps = [jnp.where(moved, step, 0) for step in given.steps_to(layout, last.x, limits)]
    return steps, OptaxState(
        count=counted(state.count),
        value=last.fun.astype(state.value.dtype),
        grad=conjugate(layout.unravel(whole_g)),
        num_linesearch_steps=last.nfev - first.nfev - (trusted & (first.nfev == 0) & ~first.done).astype(jnp.int32),
        solver=last._replace(aux=None if box is None else given.after(layout, steps, dtype)),
    )
