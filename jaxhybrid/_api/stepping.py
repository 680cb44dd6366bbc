"""`init` and `step`, for callers who drive the loop themselves or keep checkpoints."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._api.call import DEFAULT_METHOD, Recording, as_args, prepare_call
from jaxhybrid._api.options import Options
from jaxhybrid._drivers import eager
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._drivers.passes import Carry, Until
from jaxhybrid._formats.migrations import FORMAT
from jaxhybrid._formats.templates import as_in_format, check_format, in_format, upgraded
from jaxhybrid._methods.flavours import resolve
from jaxhybrid._solver.constrained.augmented.state import AugmentedState
from jaxhybrid._solver.constrained.sqp.state import SqpState
from jaxhybrid._solver.descent.state import State
from jaxhybrid._solver.terms import Terms
from jaxhybrid._solver.trust_region.state import SquaresState
from jaxhybrid._tracing.cache import types_of
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.limits import Limits
from jaxhybrid._util.checks import MOST_COUNTED, require, require_count
from jaxhybrid._util.trees import is_local

AnyState = State | SquaresState | SqpState | AugmentedState


def init(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    hess_inv0: Any = None,
    format: int | None = None,
    jit: bool | None = None,
    **options: Unpack[Options],
) -> AnyState:
    """The state at `x0`, after one evaluation. The arguments are those of `minimize`, `jit` included.

    `format` gives the state as that format had it: the template that Orbax, Flax or Equinox need to read an older
    checkpoint. `step` and `minimize` take such a state as they take any other.
    """
    check_format(format)
    if format not in (None, FORMAT):
        options["method"] = as_in_format(resolve(options.get("method", DEFAULT_METHOD)), format)
    layout, x = Layout.of(x0, "x0", fixed=options.get("fixed"))
    loop, inputs = prepare_call(fun, layout, x, as_args(args), options, hess_inv0=hess_inv0)
    return in_format(_advance(layout, loop, inputs, 0, jit), format)


def step(
    fun: Callable[..., Any],
    state: AnyState,
    args: Any = (),
    *,
    iterations: int | Array = 1,
    jit: bool | None = None,
    **options: Unpack[Options],
) -> AnyState:
    """The state after one more accepted iteration, or after `iterations` of them. A finished run stays as it is.

    Pass the `fun`, `args` and options that `init` got. Only the budgets and tolerances may differ: a run goes
    on under a larger budget, or a tighter tolerance, than the one that ended it. No derivative flows through a state.
    """
    state = upgraded(state)
    if not isinstance(state, AnyState):
        raise TypeError(f"`state` must be what `init` or `step` returned, not a {type(state).__name__}.")
    require_count("iterations", iterations)
    if is_local(iterations):
        iterations = min(int(iterations), MOST_COUNTED)
    return _advance(*prepare_resumed(fun, state, args, options), iterations, jit)


def prepare_resumed(
    fun: Any, state: AnyState, args: Any, options: Options, history: Recording = False
) -> tuple[Layout, Loop, Inputs]:
    """`prepare_call` for a run that is under way."""
    require("state.format", state.format, lambda v: v == FORMAT, f"{FORMAT}, the format that this release reads")
    layout, x = Layout.of(state.x, "state.x", fixed=options.get("fixed"))
    H = state.H if isinstance(state, State) else None
    loop, inputs = prepare_call(fun, layout, x, as_args(args), options, history=history, others=state, H=H)
    state = _with_terms(state, loop)
    if inputs.limits is None and state.bounds is not None:  # the state's own hold
        lower, upper, *_ = state.bounds
        inputs = inputs._replace(limits=Limits(layout.unravel(lower), layout.unravel(upper)))
    blank = loop.objective.remembered(
        (_blank, loop, types_of(inputs)), lambda: jax.eval_shape(lambda: _blank(loop, inputs))
    )
    state = state._replace(x=None)
    if type(state) is not type(blank):
        raise ValueError(
            "`state` was made by another solver than this call has. Pass the objective, the constraints, `method` and "
            "`memory` as `init` got them, since those choose the solver."
        )
    for name, given, expected in zip(state._fields, state, blank, strict=True):
        if name != "x" and _types(given) != _types(expected):
            raise ValueError(
                f"`state.{name}` does not fit this call: it holds {_types(given)}, not {_types(expected)}. Pass the "
                "`method`, `memory`, `has_aux`, `fixed` and bounds that the state was made with, "
                "under the same `jax_enable_x64`."
            )
    return layout, loop, inputs._replace(state=state)


def _with_terms(state: AnyState, loop: Loop) -> AnyState:
    """An older format did not say under which tolerances a run had ended, so they count as loose."""
    dtype = loop.objective.dtype
    if isinstance(state, State) and state.terms is None:
        loose: Any = np.full((), np.inf, dtype)
        width: Any = np.zeros(state.g.dtype.itemsize, np.int32)
        state = state._replace(terms=Terms(width, loose, loose, loose))
    assert state.terms is not None
    if (bits := 8 * state.terms.bytes.shape[-1]) > 8 * dtype.itemsize:
        raise ValueError(
            f"`state` was made in float{bits}, and would go on in {dtype}. Call "
            "jax.config.update('jax_enable_x64', True) before you load it, or begin a new run from `state.x`."
        )
    return state


def _types(tree: Any) -> list[str]:
    return [f"{leaf.dtype}{list(leaf.shape)}" for leaf in jax.tree.leaves(tree)]


def _blank(loop: Loop, inputs: Inputs) -> AnyState:
    prepared = loop.prepare(inputs)
    return _state(loop, prepared, loop.begin(prepared))


def _state(loop: Loop, inputs: Inputs, carry: Carry) -> AnyState:
    state = inputs.solver.at_rest(carry.state)
    return state._replace(x=loop.objective.layout.unravel(state.x))


def _advance(layout: Layout, loop: Loop, inputs: Inputs, iterations: Any, jit: bool | None) -> AnyState:
    eager.check_jit(jit)
    values = eager.eager_values(loop.objective, (inputs, iterations))
    if values is not None:
        state = eager.solve(loop, values[0], _state, jit, iterations=int(values[1]))
    else:
        if inputs.state is None:  # the first evaluation is made by the program of `step`
            blank = loop.objective.compiled(_blank, loop)(inputs)
            inputs = inputs._replace(start=blank.x, state=blank._replace(x=None), hess_inv0=None)
        state = loop.objective.compiled(_run, loop)(inputs, iterations)
    return state._replace(x=layout.tree(state.x))


def _run(loop: Loop, inputs: Inputs, iterations: Array) -> AnyState:
    inputs = loop.prepare(inputs)
    carry = loop.begin(inputs)
    nit = carry.state.nit
    until = Until(nit + jnp.minimum(jnp.int32(jnp.minimum(iterations, MOST_COUNTED)), MOST_COUNTED - nit))
    return _state(loop, inputs, loop.as_one_kernel(loop.run, inputs)(inputs, carry, until))
