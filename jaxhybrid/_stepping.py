"""`init` and `step`, for callers who drive the loop themselves or keep checkpoints."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxhybrid import _door
from jaxhybrid._layout import Layout
from jaxhybrid._loop import Inputs, Loop
from jaxhybrid._options import Options
from jaxhybrid._part import require
from jaxhybrid._state import FORMAT, State


def init(
    fun: Callable[..., Any], x0: Any, args: Any = (), *, hess_inv0: Any = None, **options: Unpack[Options]
) -> State:
    """The state at `x0`, after one evaluation. The arguments are those of `minimize`."""
    layout, x = Layout.of(x0, "x0")
    loop, inputs = _door.enter(fun, layout, x, _door.as_args(args), options, hess_inv0=hess_inv0)
    return _advance(loop, inputs, 0)


def step(
    fun: Callable[..., Any], state: State, args: Any = (), *, iterations: int | Array = 1, **options: Unpack[Options]
) -> State:
    """The state after one more accepted iteration, or after `iterations` of them. A finished run stays as it is.

    Pass the `fun`, `args` and options that `init` got. Only the budgets may differ: a run that used up its
    budget goes on under a larger one. No derivative flows through a state.
    """
    if not isinstance(state, State):
        raise TypeError(f"`state` must be what `init` or `step` returned, not a {type(state).__name__}.")
    require("iterations", iterations, lambda v: (v >= 0) & (v == v.round()), "a whole number, not negative")
    return _advance(*reenter(fun, state, args, options), iterations)


def reenter(
    fun: Any, state: State, args: Any, options: Options, history: _door.Recording = False
) -> tuple[Loop, Inputs]:
    """`_door.enter` for a run that is under way."""
    require("state.format", state.format, lambda v: v == FORMAT, f"{FORMAT}, the format that this release reads")
    layout, x = Layout.of(state.x, "state.x")
    loop, inputs = _door.enter(fun, layout, x, _door.as_args(args), options, history=history)
    blank = loop.objective.compiled(_blank, loop).eval_shape(inputs)
    state = state._replace(x=x)
    for name, given, expected in zip(State._fields, state, blank, strict=True):
        if name != "x" and _types(given) != _types(expected):
            raise ValueError(
                f"`state.{name}` does not fit this call: it holds {_types(given)}, not {_types(expected)}. Pass the "
                "`method`, `memory` and `has_aux` that the state was made with, under the same `jax_enable_x64`."
            )
    return loop, inputs._replace(start=state)


def _types(tree: Any) -> list[str]:
    return [f"{leaf.dtype}{list(leaf.shape)}" for leaf in jax.tree.leaves(tree)]


def _blank(loop: Loop, inputs: Inputs) -> State:
    return loop.begin(loop.prepare(inputs)).state


def _advance(loop: Loop, inputs: Inputs, iterations: int | Array) -> State:
    state = loop.objective.compiled(_run, loop)(inputs, iterations)
    return state._replace(x=loop.objective.layout.tree(state.x))


def _run(loop: Loop, inputs: Inputs, iterations: Array) -> State:
    inputs = loop.prepare(inputs)
    carry = loop.begin(inputs)
    state = loop.fastest(loop.run, inputs)(inputs, carry, carry.state.nit + jnp.int32(iterations)).state
    return state._replace(x=loop.objective.layout.unravel(state.x))
