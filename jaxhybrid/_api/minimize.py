"""`minimize`: one solve."""

from collections.abc import Callable
from typing import Any, Literal, Never

from jaxhybrid._api.call import Recording, as_args, flat_result, prepare_call, with_pytrees
from jaxhybrid._api.options import Options, refuse_unknown
from jaxhybrid._api.result import Result
from jaxhybrid._api.stepping import prepare_resumed
from jaxhybrid._drivers.implicit import with_derivatives
from jaxhybrid._drivers.loop import Carry, Inputs, Loop
from jaxhybrid._drivers.watch import Callback, check_callback, watched
from jaxhybrid._formats.format1 import upgraded
from jaxhybrid._methods.fitting import Memory
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.state import State
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._util.algebra import Number


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "bfgs-cg",
    lower: Any = None,
    upper: Any = None,
    gtol: Number | None = None,
    rtol: Number | None = None,
    maxiter: int | None = None,
    maxfev: int | None = None,
    memory: Memory = None,
    has_aux: bool = False,
    autodiff: Literal["reverse", "forward"] = "reverse",
    callback: Callback | None = None,
    progress: bool = False,
    history: Recording = False,
    xtol: Number | None = None,
    ftol: Number | None = None,
    max_step: Number | None = None,
    hess_inv0: Any = None,
    value_and_grad: bool = False,
    **unknown: Never,
) -> Result:
    """Minimise the smooth function `fun(x, *args)` from `x0`.

    It works eagerly and under `jit`, `vmap`, `scan` and `grad`. A mistaken call raises; a numerical failure
    never does, and shows in `success`, `status` and `message`.

    Args:
        fun: A JAX function with a real scalar value. It is traced at each call, and compiled only if its
            operations are new. In a hot loop, put the call under `jax.jit`.
        x0: Any pytree of numbers and arrays, real or complex; or a `State` to resume.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        method: A name from `METHODS`, or a `Method`. Keywords left at None defer to it.
        lower: Lower bounds: a number, a pytree like x, or a prefix of one. None or −inf leaves that side open.
            The start is clipped to the bounds, and `fun` is never evaluated outside them.
        upper: Upper bounds, likewise. `lower == upper` fixes an unknown.
        gtol: Succeed if and only if ‖∇f‖₂ ≤ gtol. None converges as far as f allows, whatever its units,
            and succeeds if f cannot be lowered materially from there.
        rtol: Succeed once the decrease of f that is estimated to remain is below rtol · |f|. Where f tends to zero,
            also once it is below rtol times the decrease so far, and moves no unknown by more than rtol of its size.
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
    refuse_unknown(unknown, ("callback", "progress", "history", "hess_inv0"))
    options = Options(
        method=method,
        lower=lower,
        upper=upper,
        gtol=gtol,
        rtol=rtol,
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
    check_callback(callback)
    x0 = upgraded(x0)
    if isinstance(x0, State):
        if hess_inv0 is not None:
            raise ValueError("`hess_inv0` cannot be given with a State as `x0`, which has its own H.")
        loop, inputs = prepare_resumed(fun, x0, args, options, history)
    else:
        layout, x = Layout.of(x0, "x0")
        loop, inputs = prepare_call(fun, layout, x, as_args(args), options, hess_inv0=hess_inv0, history=history)

    compiled = loop.objective.compiled
    if callback is None and not progress:
        result = compiled(_solve, loop)(inputs)
    else:
        prepared, carry = compiled(_begin, loop)(inputs)
        result = compiled(_end, loop)(inputs, watched(loop, prepared, carry, callback, progress))
    return with_pytrees(loop.objective.layout, result)


def _solve(loop: Loop, inputs: Inputs) -> Result:
    prepared = loop.prepare(inputs)
    outcome = loop.as_one_kernel(loop.solve, prepared)(prepared)
    return flat_result(loop, prepared.method, with_derivatives(loop.objective, inputs.params, outcome, inputs.limits))


def _begin(loop: Loop, inputs: Inputs) -> tuple[Inputs, Carry]:
    prepared = loop.prepare(inputs)
    return prepared, loop.begin(prepared)


def _end(loop: Loop, inputs: Inputs, carry: Carry) -> Result:
    outcome = with_derivatives(loop.objective, inputs.params, loop.end(carry), inputs.limits)
    return flat_result(loop, inputs.method, outcome)
