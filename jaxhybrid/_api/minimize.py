"""`minimize`: one solve."""

from collections.abc import Callable
from typing import Any, Literal, Never

from jaxhybrid._api.call import (
    Recording,
    as_args,
    prepare_call,
    with_pytrees,
)
from jaxhybrid._api.one_run import solve
from jaxhybrid._api.options import Options, refuse_unknown
from jaxhybrid._api.result import Result
from jaxhybrid._api.stepping import AnyState, prepare_resumed
from jaxhybrid._arrays import Number
from jaxhybrid._drivers import eager
from jaxhybrid._drivers.clock import check_max_time
from jaxhybrid._drivers.watch import Callback, Watcher, check_callback
from jaxhybrid._formats.templates import upgraded
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.tailoring import Memory
from jaxhybrid._tracing.layout import Layout


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: str | Method = "bfgs-cg",
    lower: Any = None,
    upper: Any = None,
    fixed: Any = None,
    zero: Callable[..., Any] | None = None,
    nonnegative: Callable[..., Any] | None = None,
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
    preconditioner: Callable[..., Any] | None = None,
    inexact_derivatives: bool = False,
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
        lower: Lower bounds: a number, a pytree like x, a prefix of one, or a dict of some of its keys.
            None or −inf leaves that side open. The start is clipped to the bounds, and `fun` is never evaluated
            outside them.
        upper: Upper bounds, likewise.
        fixed: Bools in the form of `lower`, for what is to stay at its start. A leaf under a plain True is no unknown
            at all, and is None in `jac`. An array of bools holds single entries, as equal bounds would.
        zero: Equality constraints: a JAX function of (x, *args) that returns any pytree of arrays, all of which must be
            zero at the solution. The start need not meet them.
        nonnegative: Inequality constraints, likewise: all must be zero or more.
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
        hess_inv0: The first inverse Hessian: a positive scalar, a diagonal as a pytree like x, a matrix, or an earlier
            result's `hess_inv`.
        preconditioner: A JAX function `apply(v, *args)` that multiplies a pytree like x by a rough, positive definite
            inverse Hessian, of any scale. It becomes the first H of limited memory, and runs once for each evaluation.
        inexact_derivatives: Differentiate a run that a budget, a callback, `xtol` or `ftol` has ended as if it had
            converged. By default its derivatives are NaN.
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
        fixed=fixed,
        zero=zero,
        nonnegative=nonnegative,
        gtol=gtol,
        rtol=rtol,
        maxiter=maxiter,
        maxfev=maxfev,
        xtol=xtol,
        ftol=ftol,
        max_step=max_step,
        memory=memory,
        preconditioner=preconditioner,
        inexact_derivatives=inexact_derivatives,
        has_aux=has_aux,
        autodiff=autodiff,
        value_and_grad=value_and_grad,
    )
    check_callback(callback)
    check_max_time(max_time)
    eager.check_jit(jit)
    x0 = upgraded(x0)
    if isinstance(x0, AnyState):
        if hess_inv0 is not None:
            raise ValueError("`hess_inv0` cannot be given with a State as `x0`, which has its own H.")
        layout, loop, inputs = prepare_resumed(fun, x0, args, options, history)
    else:
        layout, x = Layout.of(x0, "x0", fixed=fixed)
        loop, inputs = prepare_call(fun, layout, x, as_args(args), options, hess_inv0=hess_inv0, history=history)

    watcher = Watcher(loop, callback, progress, layout.arrays) if callback is not None or progress else None
    return with_pytrees(layout, solve(loop, inputs, jit, watcher, max_time))
