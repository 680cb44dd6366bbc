"""`as_optax`: one accepted iteration as an optax update."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._api.call import prepare_call
from jaxhybrid._api.options import refuse_unknown
from jaxhybrid._drivers.loop import Loop
from jaxhybrid._formats.format1 import check_format, in_format, upgraded
from jaxhybrid._formats.records import stored
from jaxhybrid._methods.fitting import Memory, as_in_format, fit, in_precision, refuse_published
from jaxhybrid._methods.flavours import resolve
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.bounds import clipped
from jaxhybrid._solver.state import Phase, State
from jaxhybrid._solver.transition import advance, initial_state, next_point
from jaxhybrid._tracing.layout import Layout, conjugate
from jaxhybrid._tracing.limits import Limits, limits_of
from jaxhybrid._util.algebra import Number
from jaxhybrid.interop._anchor import anchor
from jaxhybrid.interop._landing import step_within

if TYPE_CHECKING:
    import optax


@stored
class OptaxState(NamedTuple):
    """The first four fields have optax's names, for `optax.tree.get` and `optax.value_and_grad_from_state`."""

    count: Array  # type: ignore[assignment]
    value: Array  # at the updated parameters, like grad; inf before the first update
    grad: Any
    num_linesearch_steps: Array  # the evaluations of `value_fn` in the last update
    solver: State  # with bounds, its `aux` holds the updated parameters, which may be a rounding error short of its `x`


class _Given(NamedTuple):
    """The arguments of an update, as leaves."""

    params: list[Array]
    value: Array
    grad: list[Array]
    updates: list[Array]


def as_optax(
    method: str | Method = "bfgs-cg",
    *,
    lower: Any = None,
    upper: Any = None,
    memory: Memory = None,
    max_step: Number | None = None,
    value_dtype: Any = None,
    format: int | None = None,
    bounds: None = None,
) -> "optax.GradientTransformationExtraArgs":
    """The method as an optax optimiser, to be used as `optax.lbfgs()` is.

    `update(grad, state, params, value=value, grad=grad, value_fn=fun)` makes one iteration, line search
    included, so it comes last in a chain. Further keywords go to `value_fn` if it takes them. Where no lower point
    is found the update is zero, and the next one starts afresh. The caller's loop decides when to stop: the
    tolerances and budgets of a `Method` do not apply.

    The step is built from `grad`. Entries that an earlier link set to zero are held fixed; other changes to the
    gradient, such as clipping, have no effect. For complex parameters pass the conjugate of `jax.grad`'s result.

    With bounds, `update` evaluates `value_fn` only inside them, and `optax.apply_updates` gives parameters inside
    them. Where the sum of a parameter and its update cannot round to a bound, it ends just inside, and the next
    update puts it exactly there; a bound that is smaller than that gap can take more. From parameters outside the box,
    an update ignores `value` and `grad` and starts at the nearest point inside.

    Args:
        method: A name from `METHODS`, or a `Method`.
        lower, upper: Bounds on the parameters: each a number, a pytree like them, or a prefix of one. None or an
            infinity leaves a side open, and equal bounds fix a parameter.
        memory: "dense" for the full inverse Hessian, an integer for that many pairs, None to choose by size.
        max_step: The longest distance that one update may cover.
        value_dtype: The dtype of the objective's value, which `optax.value_and_grad_from_state` needs the state to
            have. The default is the finest real dtype among the parameters.
        format: Make `init` give the state as that format had it, as the template for reading an older checkpoint.
        bounds: Refused, since libraries disagree on its shape. Use `lower` and `upper`.
    """
    import optax

    check_format(format)
    if bounds is not None:
        refuse_unknown(["bounds"])
    chosen = resolve(method)
    if lower is not None or upper is not None:
        refuse_published(chosen)
    cap = chosen.stopping.max_step if max_step is None else max_step
    endless = chosen.replace(stopping=Stopping(gtol=0.0, maxiter=math.inf, maxfev=math.inf, max_step=cap))  # type: ignore[arg-type]

    def init(params: Any) -> OptaxState:
        layout, leaves = _layout(params, "params")
        finest = jnp.result_type(*(jnp.finfo(dtype).dtype for dtype in layout.dtypes or (jnp.float32,)))
        dtype = jnp.promote_types(finest, jnp.float32)
        fitted = in_precision(
            fit(as_in_format(endless, format), layout.size, dtype, float(jnp.finfo(dtype).eps), memory), dtype
        )
        x, limits = layout.ravel(leaves, dtype), _limits(layout, lower, upper)
        if limits is None:
            solver = initial_state(fitted, x)
        else:
            solver = initial_state(fitted, x, aux=x, limits=limits.rounded(layout).flat(layout, dtype))
        value = jnp.full((), jnp.inf, finest if value_dtype is None else value_dtype)
        state = OptaxState(
            jnp.int32(0), value, [jnp.zeros_like(leaf) for leaf in leaves], jnp.int32(0), in_format(solver, format)
        )
        # A state can be donated only if no two leaves share a buffer.
        state = jax.tree.map(jnp.copy, state)
        return state._replace(grad=_tree(layout, state.grad))

    def update(
        updates: Any,
        state: OptaxState,
        params: Any = None,
        *,
        value: Any = None,
        grad: Any = None,
        value_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[Any, OptaxState]:
        layout, given = _checked(updates, state, params, value, grad, value_fn)
        solver, limits = upgraded(state.solver), _limits(layout, lower, upper)
        if (limits is None) != (solver.bounds is None):
            made, used = ("with", "none") if limits is None else ("without", "them")
            raise ValueError(f"`state` was made {made} bounds, but this optimiser has {used}. Call its own `init`.")
        fun = lambda boxed, keywords: value_fn(boxed["params"], **keywords)  # noqa: E731
        args = (_keywords_of(value_fn, extra_args),)
        loop, inputs = prepare_call(
            fun, layout, given.params, args, {"method": endless, "memory": memory}, H=state.solver.H
        )
        iterate = loop.objective.compiled(_iterate, loop)
        steps, new = iterate(inputs.method, inputs.params, state._replace(grad=None, solver=solver), given, limits)
        return _tree(layout, steps), new._replace(grad=_tree(layout, new.grad))

    return optax.GradientTransformationExtraArgs(init, update)


def _layout(tree: Any, name: str) -> tuple[Layout, list[Array]]:
    """Inside a dict, a list of scalars keeps its structure, which `optax.apply_updates` relies on."""
    return Layout.of({name: tree}, "")


def _limits(layout: Layout, lower: Any, upper: Any) -> Limits | None:
    """The caller's bounds are like the parameters themselves, without the dict around them."""
    return limits_of(dataclasses.replace(layout, treedef=layout.treedef.children()[0]), lower, upper)


def _tree(layout: Layout, leaves: list[Array]) -> Any:
    return layout.tree(leaves, carry=False)["params"]


def _checked(updates: Any, state: Any, params: Any, value: Any, grad: Any, value_fn: Any) -> tuple[Layout, _Given]:
    for name, argument in (("params", params), ("value", value), ("grad", grad), ("value_fn", value_fn)):
        if argument is None:
            raise TypeError(
                f"`update` needs `{name}` for its line search. "
                "Call it as update(grad, state, params, value=value, grad=grad, value_fn=fun)."
            )
    if not callable(value_fn):
        raise TypeError(f"`value_fn` must be a function of the parameters, not {value_fn!r}.")
    if not isinstance(state, OptaxState):
        raise TypeError(f"`state` must be what `init` or `update` returned, not a {type(state).__name__}.")
    if isinstance(value, tuple) or jnp.size(value) != 1:
        raise ValueError(f"`value` must be the scalar that `value_fn` returns at `params`, not {value!r}.")
    layout, leaves = _layout(params, "params")

    def like_params(tree: Any, name: str) -> list[Array]:
        other, found = _layout(tree, name)
        if other.shapes != layout.shapes:
            raise ValueError(f"`{name}` has leaves of shapes {other.shapes}, but `params` has {layout.shapes}.")
        return [leaf.astype(dtype) for leaf, dtype in zip(found, layout.dtypes, strict=True)]

    like_params(state.grad, "state")
    return layout, _Given(leaves, jnp.reshape(value, ()), like_params(grad, "grad"), like_params(updates, "updates"))


def _keywords_of(value_fn: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `value_fn` takes. The others are meant for other links of a chain."""
    if not extra_args:
        return {}
    parameters = inspect.signature(value_fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra_args
    return {name: value for name, value in extra_args.items() if name in parameters}


def _iterate(
    loop: Loop, method: Method, data: list[Any], state: OptaxState, given: _Given, limits: Limits | None
) -> tuple[list[Array], OptaxState]:
    """The leaves of the update, and the next state with `grad` as leaves."""
    objective = loop.objective
    layout, dtype = objective.layout, state.solver.x.dtype
    method = in_precision(method, dtype)
    x, g, passed_on = (layout.ravel(leaves, dtype) for leaves in (given.params, given.grad, given.updates))
    fun = given.value.astype(dtype)
    held = (passed_on == 0) & jnp.any(passed_on != g)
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

    def steps_to(point: Array) -> list[Array]:
        if limits is None:
            return [new - old for new, old in zip(layout.unravel(point), given.params, strict=True)]
        return list(map(step_within, given.params, layout.unravel(point), *limits))

    def after(steps: list[Array]) -> Array:
        return layout.ravel([old + step for old, step in zip(given.params, steps, strict=True)], dtype)

    def evaluate(point: Array) -> tuple[Array, ...]:
        """At the point as `optax.apply_updates` will round it, so that the cached values belong to the parameters."""
        point = jnp.where(held, x, point)
        # From outside, a box that is narrower than the rounding of the update may be missed.
        reached = clipped(first.bounds, after(steps_to(point)))
        reached, value, gradient = (part.astype(dtype) for part in objective(reached, data)[:3])
        if box is not None:
            reached = jnp.where((point == box[0]) | (point == box[1]), point, reached)
        return reached, value, gradient

    def one_pass(solver: State) -> State:
        known = trusted & (solver.nfev == 0)
        point, value, gradient = lax.cond(known, lambda _: (x, fun, g), evaluate, next_point(solver))
        return advance(method, solver, point, value, jnp.where(held, 0, gradient), gradient)

    def going(solver: State) -> Array:
        return ~solver.done & ((solver.nit == first.nit) | (solver.phase != int(Phase.SEARCH)))

    # The core minimises over the free entries, and carries the whole gradient as its auxiliary output.
    first = anchor(method, state.solver._replace(aux=g), x, fun, jnp.where(held, 0, g), box)
    last = lax.while_loop(going, one_pass, first)
    moved = last.nit > first.nit
    if box is not None:  # a start that was evaluated here may lie in the box, or on a bound, where `params` do not
        moved |= ~trusted & (last.nfev > 0)
    steps = [jnp.where(moved, step, 0) for step in steps_to(last.x)]
    return steps, OptaxState(
        count=state.count + (state.count < jnp.iinfo(jnp.int32).max).astype(jnp.int32),
        value=last.fun.astype(state.value.dtype),
        grad=conjugate(layout.unravel(last.aux)),
        num_linesearch_steps=last.nfev - first.nfev - (trusted & (first.nfev == 0) & ~first.done).astype(jnp.int32),
        solver=last._replace(aux=None if box is None else after(steps)),
    )
