"""`minimize`: one solve."""

from collections.abc import Callable
from typing import Any, Literal

from jaxhybrid import _door, _implicit, _watch
from jaxhybrid._algebra import Number
from jaxhybrid._layout import Layout
from jaxhybrid._loop import Carry, Inputs, Loop
from jaxhybrid._method import Method
from jaxhybrid._options import Memory, Options
from jaxhybrid._result import Result
from jaxhybrid._state import State
from jaxhybrid._stepping import reenter


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "bfgs-cg",
    gtol: Number | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    memory: Memory = None,
    has_aux: bool = False,
    autodiff: Literal["reverse", "forward"] = "reverse",
    callback: _watch.Callback | None = None,
    progress: bool = False,
    history: _door.Recording = False,
    xtol: Number | None = None,
    ftol: Number | None = None,
    max_step: Number | None = None,
    hess_inv0: Any = None,
    value_and_grad: bool = False,
) -> Result:
    """Minimise the smooth function `fun(x, *args)` from `x0`.

    It works eagerly and under `jit`, `vmap`, `scan` and `grad`. A mistaken call raises; a numerical failure
    never does, and shows in `success`, `status` and `message`.

    Args:
        fun: A JAX function with a real scalar value. As under `jax.jit`, it is traced once and must be pure.
        x0: Any pytree of numbers and arrays, real or complex; or a `State` to resume.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        method: A name from `METHODS`, or a `Method`. Keywords left at None defer to it.
        gtol: Succeed if and only if ‖∇f‖₂ ≤ gtol. None converges as far as the dtype allows, whatever the
            units of f, and then confirms that x is a minimum.
        maxiter: The most accepted steps. The default is 20,000 + 20n, at most a million.
        maxfev: The most evaluations. The default is 10⁸.
        memory: "dense" for the full inverse Hessian, an integer for that many pairs, None to choose by size.
        has_aux: `fun` returns (value, aux).
        autodiff: "forward" for an objective without a reverse mode, such as one with a `while_loop`.
        callback: Called on the host with an `Iterate` after each accepted step. A true value stops the run.
        progress: Show a progress bar. Needs tqdm.
        history: Record f, ‖g‖, the step length and the evaluations for each iteration; "x" records x as well.
        xtol: Stop, without success, after a step no longer than this.
        ftol: Stop, without success, after f changes by no more than ftol · |f|.
        max_step: The longest distance that one step may cover.
        hess_inv0: The first inverse Hessian: a positive scalar, a matrix, or an earlier result's `hess_inv`.
        value_and_grad: `fun` supplies its own gradient, returning what `jax.value_and_grad` of it would.
    """
    options = Options(
        method=method,
        gtol=gtol,
        maxiter=maxiter,
        maxfev=maxfev,
        xtol=xtol,
        ftol=ftol,
        max_step=max_step,
        memory=memory,
        has_aux=has_aux,
        autodiff=autodiff,
        value_and_grad=value_and_grad,
    )
    _watch.check(callback)
    if isinstance(x0, State):
        if hess_inv0 is not None:
            raise ValueError("`hess_inv0` cannot be given with a State as `x0`, which has its own H.")
        loop, inputs = reenter(fun, x0, args, options, history)
    else:
        layout, x = Layout.of(x0, "x0")
        loop, inputs = _door.enter(fun, layout, x, _door.as_args(args), options, hess_inv0=hess_inv0, history=history)

    compiled = loop.objective.compiled
    if callback is None and not progress:
        result = compiled(_solve, loop)(inputs)
    else:
        prepared, carry = compiled(_begin, loop)(inputs)
        result = compiled(_end, loop)(inputs, _watch.watched(loop, prepared, carry, callback, progress))
    return _door.leave(loop.objective.layout, result)


def _solve(loop: Loop, inputs: Inputs) -> Result:
    prepared = loop.prepare(inputs)
    outcome = loop.fastest(loop.solve, prepared)(prepared)
    return _door.unflatten(loop, prepared.method, _implicit.attach(loop.objective, inputs.params, outcome))


def _begin(loop: Loop, inputs: Inputs) -> tuple[Inputs, Carry]:
    prepared = loop.prepare(inputs)
    return prepared, loop.begin(prepared)


def _end(loop: Loop, inputs: Inputs, carry: Carry) -> Result:
    return _door.unflatten(loop, inputs.method, _implicit.attach(loop.objective, inputs.params, loop.end(carry)))
