"""`minimize`: one solve."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, Never

from jaxhybrid._api.call import (
    Recording,
    as_args,
    flat_history,
    flat_result,
    prepare_call,
    refuse_long_history,
    with_pytrees,
)
from jaxhybrid._api.options import Options, refuse_unknown
from jaxhybrid._api.result import Result
from jaxhybrid._api.stepping import prepare_resumed
from jaxhybrid._arrays import Number, on_numpy
from jaxhybrid._drivers import eager
from jaxhybrid._drivers.clock import Clock, Timer, check_max_time
from jaxhybrid._drivers.history import Journal
from jaxhybrid._drivers.loop import Inputs, Loop, Outcome
from jaxhybrid._drivers.passes import Carry
from jaxhybrid._drivers.watch import Callback, Watcher, check_callback, watched
from jaxhybrid._formats.templates import upgraded
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.tailoring import Memory
from jaxhybrid._sensitivity.implicit import with_derivatives
from jaxhybrid._solver.state import State
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._util.transfers import on_device_of
from jaxhybrid._util.trees import has_tracer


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
    max_time: float | None = None,
    jit: bool | None = None,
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
        memory: "dense" for the full inverse Hessian, an integer for that many pairs, None to choose by size and cost.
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
        max_time: The most seconds, from the end of the first evaluation. The run then ends with `Status.MAXTIME`.
        jit: For an eager call: True compiles the solver at once, and False runs it on NumPy around the compiled `fun`.
            None begins on NumPy, and compiles once that pays. The two round differently.
    """
    refuse_unknown(unknown, ("callback", "progress", "history", "hess_inv0", "max_time", "jit"))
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
    check_max_time(max_time)
    eager.check_jit(jit)
    x0 = upgraded(x0)
    if isinstance(x0, State):
        if hess_inv0 is not None:
            raise ValueError("`hess_inv0` cannot be given with a State as `x0`, which has its own H.")
        layout, loop, inputs = prepare_resumed(fun, x0, args, options, history)
    else:
        layout, x = Layout.of(x0, "x0")
        loop, inputs = prepare_call(fun, layout, x, as_args(args), options, hess_inv0=hess_inv0, history=history)

    watcher = Watcher(loop, callback, progress, layout.arrays) if callback is not None or progress else None
    return with_pytrees(layout, solve(loop, inputs, jit, watcher, max_time))


def solve(loop: Loop, inputs: Inputs, jit: bool | None, watcher: Watcher | None = None, max_time: Any = None) -> Result:
    """One run, eager or as part of the caller's program. Its pytrees are lists of leaves."""
    compiled, values = loop.objective.compiled, eager.eager_values(loop.objective, inputs)
    if values is not None:
        return _eagerly(loop, inputs, values, jit, watcher, None if max_time is None else Timer(max_time))
    refuse_long_history(loop)
    if watcher is None and max_time is None:
        return compiled(_solve, loop)(inputs)
    paced = max_time is not None or (watcher is not None and watcher.callback is None)
    carry, _ = watched(loop, loop.prepare(inputs), watcher, Clock.of(Timer(max_time), 1) if paced else None)
    return _differentiable(loop, inputs, loop.end(carry))


def _eagerly(
    loop: Loop, inputs: Inputs, values: Inputs, jit: bool | None, watcher: Watcher | None, timer: Timer | None
) -> Result:
    """`values` are those of the inputs, which an eager `grad` may be working on."""
    objective = loop.objective
    journal = None
    if loop.rows:
        first = int(values.start.nit) if isinstance(values.start, State) else 0
        journal = Journal(objective.layout.size, loop.record_x, first, float(loop.padding))
        loop = dataclasses.replace(loop, rows=journal.rows)
    end = eager.outcome if has_tracer(inputs) else _result
    result = eager.solve(loop, values, end, jit, watcher=watcher, timer=timer, journal=journal)
    if has_tracer(inputs):
        result = objective.compiled(_differentiable, loop)(inputs, result)
    if journal is None:
        return result
    with on_numpy():
        history = flat_history(objective, journal.whole())
    with eager.unchecked():
        return dataclasses.replace(result, history=on_device_of(values, history))


def _result(loop: Loop, inputs: Inputs, carry: Carry) -> Result:
    return flat_result(loop, inputs.method, loop.end(carry))


def _solve(loop: Loop, inputs: Inputs) -> Result:
    prepared = loop.prepare(inputs)
    return _differentiable(loop, inputs, loop.as_one_kernel(loop.solve, prepared)(prepared), prepared.method)


def _differentiable(loop: Loop, inputs: Inputs, outcome: Outcome, prepared: Method | None = None) -> Result:
    method = prepared or loop.method_of(inputs)
    return flat_result(loop, method, with_derivatives(loop.objective, inputs.params, outcome, inputs.limits))
