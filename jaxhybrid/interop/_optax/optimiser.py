"""`as_optax`: the solver as an optax optimiser, and the checks of its arguments."""

import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid._api.call import prepare_call
from jaxhybrid._api.constraints import refuse_constraints
from jaxhybrid._api.options import Options, refuse_unknown
from jaxhybrid._arrays import Number
from jaxhybrid._arrays.sharding import is_split
from jaxhybrid._formats.templates import as_in_format, check_format, in_format, upgraded
from jaxhybrid._methods.flavours import resolve
from jaxhybrid._methods.inverse_hessian import model_of_state
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.own import own_key
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._methods.tailoring import Memory, in_precision, refuse_published, tailor
from jaxhybrid._solver.descent.solver import Descent
from jaxhybrid._solver.descent.transition import initial_state
from jaxhybrid._tracing.layout import Layout
from jaxhybrid.interop._optax.iteration import iterate
from jaxhybrid.interop._optax.links import refuse_additions
from jaxhybrid.interop._optax.one_pass import one_pass
from jaxhybrid.interop._optax.state import Given, OptaxState, layout_of, limits_like, tree_of

if TYPE_CHECKING:
    import optax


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
    zero: None = None,
    nonnegative: None = None,
) -> "optax.GradientTransformationExtraArgs":
    """The method as an optax optimiser, for an ordinary training loop or to be used as `optax.lbfgs()` is.

    `update(grad, state, params, value=value)` takes one evaluation, and moves the parameters to the next trial, at
    which the loss may rise. Once no lower point is found they return to the best one, and stay. `best_params` gives
    that point at any time. A run begins afresh when it notices that the loss has changed. But a line search
    compares values of one function, so minibatches need a `value_fn`, and a penalty belongs in the loss.

    A trial may have a NaN loss, after which the next one is shorter. So the loop must keep the state of every update:
    do not use `optax.apply_if_finite` or NumPyro's `stable_update=True`, which discard it and stay on that trial.

    `update(grad, state, params, value=value, grad=grad, value_fn=fun)` makes a whole iteration, line search
    included, so it comes last in a chain. Further keywords go to `value_fn` if it takes them. Where no lower point
    is found the update is zero, and the next one starts afresh. The caller's loop decides when to stop: the
    tolerances and budgets of a `Method` do not apply.

    The step is built from `grad`. Entries that an earlier link set to zero are held fixed, and clipping has no
    effect. A link that adds to the gradient, such as weight decay, is refused. For complex parameters pass the
    conjugate of `jax.grad`'s result.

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
        zero, nonnegative: Refused. General constraints need `jaxhybrid.minimize`.
    """
    import optax

    check_format(format)
    if bounds is not None:
        refuse_unknown(["bounds"])
    refuse_constraints("as_optax", {"zero": zero, "nonnegative": nonnegative})
    chosen = resolve(method)
    if lower is not None or upper is not None:
        refuse_published(chosen)
    cap = chosen.stopping.max_step if max_step is None else max_step
    endless = chosen.replace(stopping=Stopping(gtol=0.0, maxiter=math.inf, maxfev=math.inf, max_step=cap))  # type: ignore[arg-type]

    def init(params: Any) -> OptaxState:
        layout, leaves = layout_of(params, "params")
        finest = jnp.result_type(*(jnp.finfo(dtype).dtype for dtype in layout.dtypes or (jnp.float32,)))
        dtype = jnp.promote_types(finest, jnp.float32)
        eps, stored = float(jnp.finfo(dtype).eps), as_in_format(endless, format)
        fitted = in_precision(tailor(stored, layout.size, dtype, eps, memory, split=is_split(leaves)), dtype)
        x, limits = layout.ravel(leaves, dtype), limits_like(layout, lower, upper)
        if limits is None:
            solver = initial_state(fitted, x)
        else:
            solver = initial_state(fitted, x, aux=x, limits=limits.rounded(layout).flat(layout, dtype))
        value = jnp.full((), jnp.inf, finest if value_dtype is None else value_dtype)
        state = OptaxState(
            count=jnp.int32(0),
            value=value,
            grad=[jnp.zeros_like(leaf) for leaf in leaves],
            num_linesearch_steps=jnp.int32(0),
            solver=in_format(solver, format),
        )
        # A state can be donated only if no two leaves share a buffer.
        state = jax.tree.map(jnp.copy, state)
        return state._replace(grad=tree_of(layout, state.grad))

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
        if grad is not None and not _is_same_tree(grad, updates):
            refuse_additions(given.grad, given.updates)
        solver, limits = upgraded(state.solver), limits_like(layout, lower, upper)
        if (limits is None) != (solver.bounds is None):
            made, used = ("with", "none") if limits is None else ("without", "them")
            raise ValueError(f"`state` was made {made} bounds, but this optimiser has {used}. Call its own `init`.")
        state = state._replace(grad=None, solver=solver)
        if value_fn is None:
            dtype, floats = solver.x.dtype, (*layout.dtypes, jnp.result_type(given.value, 1.0))
            eps = max(float(jnp.finfo(kind).eps) for kind in (dtype, *floats))
            fitted = tailor(endless, layout.size, dtype, eps, memory, model_of_state(solver.H))
            steps, new = one_pass(layout, own_key(layout.size, dtype, fitted), fitted, state, given, limits)
        else:
            fun = lambda boxed, keywords: value_fn(boxed["params"], **keywords)  # noqa: E731
            args, options = (_keywords_of(value_fn, extra_args),), Options(method=endless, memory=memory)
            loop, inputs = prepare_call(fun, layout, given.params, args, options, H=solver.H)
            fitted = cast(Descent, inputs.solver).method
            steps, new = loop.objective.compiled(iterate, loop)(fitted, inputs.params, state, given, limits)
        return tree_of(layout, steps), new._replace(grad=tree_of(layout, new.grad))

    return optax.GradientTransformationExtraArgs(init, update)


def _checked(updates: Any, state: Any, params: Any, value: Any, grad: Any, value_fn: Any) -> tuple[Layout, Given]:
    grad = updates if grad is None and value_fn is None else grad
    for name, argument in (("params", params), ("value", value), ("grad", grad)):
        if argument is None:
            raise TypeError(
                f"`update` needs `{name}` for its line search. Call it as update(grad, state, params, value=value), "
                "or for a whole iteration as update(grad, state, params, value=value, grad=grad, value_fn=fun)."
            )
    if not (value_fn is None or callable(value_fn)):
        raise TypeError(f"`value_fn` must be a function of the parameters, not {value_fn!r}.")
    if not isinstance(state, OptaxState):
        raise TypeError(f"`state` must be what `init` or `update` returned, not a {type(state).__name__}.")
    if isinstance(value, tuple) or jnp.size(value) != 1:
        raise ValueError(f"`value` must be the loss at `params`, a scalar, not {value!r}.")
    layout, leaves = layout_of(params, "params")

    def like_params(tree: Any, name: str) -> list[Array]:
        other, found = layout_of(tree, name)
        if other.shapes != layout.shapes:
            raise ValueError(f"`{name}` has leaves of shapes {other.shapes}, but `params` has {layout.shapes}.")
        return [leaf.astype(dtype) for leaf, dtype in zip(found, layout.dtypes, strict=True)]

    like_params(state.grad, "state")
    return layout, Given(leaves, jnp.reshape(value, ()), like_params(grad, "grad"), like_params(updates, "updates"))


def _is_same_tree(one: Any, other: Any) -> bool:
    """Whether both hold the very same arrays, so that no link can have changed them."""
    return list(map(id, jax.tree.leaves(one))) == list(map(id, jax.tree.leaves(other)))


def _keywords_of(value_fn: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `value_fn` takes. The others are meant for other links of a chain."""
    if not extra_args:
        return {}
    parameters = inspect.signature(value_fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra_args
    return {name: value for name, value in extra_args.items() if name in parameters}
