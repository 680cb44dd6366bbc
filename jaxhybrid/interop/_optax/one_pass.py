"""An update without a `value_fn`: one pass of the transition, after which the parameters are the next trial."""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import dot, floats_of, largest
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.tailoring import in_precision
from jaxhybrid._solver.descent.state import State
from jaxhybrid._solver.descent.transition import advance, next_point
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.limits import Limits
from jaxhybrid.interop._optax.anchor import anchor
from jaxhybrid.interop._optax.state import Given, OptaxState, counted

# An update may miss its aim by this many roundings of the largest parameter.
_ROUNDINGS = 100
# Over a move of less than this share of the largest parameter, one loss changes by at most this many times what its
# slopes say, plus this share of its value, plus that many roundings of its first value.
_SHORT_MOVE = 1e-3
_BEYOND_SLOPES = 10
_MOST_NOISE = 1e-3


@functools.partial(jax.jit, static_argnames=("layout", "own_code"))
def one_pass(
    layout: Layout, own_code: Hashable, method: Method, state: OptaxState, given: Given, limits: Limits | None
) -> tuple[list[Array], OptaxState]:
    """The leaves of the update, and the next state with `grad` as leaves. `own_code` keys the user's parts."""
    solver, dtype = state.solver._replace(aux=None), state.solver.x.dtype
    method, fun = in_precision(method, dtype), given.value.astype(dtype)
    x, held = layout.ravel(given.params, dtype), given.held(layout, dtype)
    g = jnp.where(held, 0, layout.ravel(given.grad, dtype))
    # The parameters are no trial at the start, or after an update with a `value_fn`.
    begins, inside, box = (solver.nfev == 0) | jnp.isfinite(state.value), jnp.bool_(True), None
    if limits is not None:
        limits = limits.rounded(layout)
        box = limits.flat(layout, dtype)
        inside = ~jnp.any((x < box[0]) | (x > box[1]))
        # Where the last update fell short of a bound by rounding, it counts as having reached it.
        meant = jnp.where(begins, solver.x, next_point(solver))
        short = (x == state.solver.aux) & ((meant == box[0]) | (meant == box[1]))
        x = jnp.clip(jnp.where(short, meant, x), *box)

    eps = max((floats_of(kind).eps for kind in layout.dtypes), default=0.0)
    begins |= jnp.where(solver.done, _has_changed(eps, solver, x, fun, g), _has_jumped(eps, solver, x, fun, g))

    def told(solver: State) -> State:
        return advance(method, solver, x, fun, g)

    solver = lax.cond(
        begins, lambda: anchor(method, solver, x, jnp.where(inside, fun, jnp.nan), g, box), lambda: solver
    )
    solver = lax.cond(solver.running & inside & (~begins | (solver.nfev == 0)), told, lambda solver: solver, solver)

    trial = jnp.where(solver.running, next_point(solver), solver.x)
    steps = given.steps_to(layout, jnp.where(held, x, trial), limits)
    # No later update could bring back a parameter that has overflowed.
    steps = [jnp.where(jnp.isfinite(old + step), step, 0) for old, step in zip(given.params, steps, strict=True)]
    return steps, OptaxState(
        count=counted(state.count),
        value=jnp.full_like(state.value, jnp.inf),
        grad=[jnp.zeros_like(leaf) for leaf in given.params],
        num_linesearch_steps=jnp.zeros_like(state.num_linesearch_steps),
        solver=solver._replace(aux=None if box is None else given.after(layout, steps, dtype)),
    )


def _has_changed(eps: float, finished: State, x: Array, fun: Array, g: Array) -> Array:
    """Whether the loss is no longer the one that this run has finished on, or the parameters were moved."""
    was_moved = largest(x - finished.x) > _ROUNDINGS * eps * largest(finished.x)
    # Until the parameters are exactly back at the best point, another value says nothing.
    is_back = jnp.all(x == finished.x)
    is_same = (fun == finished.fun) & jnp.all(g == finished.whole_g)
    return was_moved | (is_back & ~is_same) | ~jnp.isfinite(finished.gnorm)


def _has_jumped(eps: float, running: State, x: Array, fun: Array, g: Array) -> Array:
    """Whether a trial has met another loss. A line search that compares two of them only shrinks its steps."""
    move = x - running.x
    by_slopes = _BEYOND_SLOPES * dot(abs(g) + abs(running.whole_g), abs(move))
    noise = _MOST_NOISE * abs(running.fun) + _ROUNDINGS * eps * abs(running.marks.f0)
    is_short = largest(move) <= _SHORT_MOVE * largest(running.x)
    return is_short & jnp.isfinite(fun) & (abs(fun - running.fun) > by_slopes + noise)
