"""The way in and out of every solve: from the caller's arguments to a `Loop`, and from its outcome to a `Result`."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np

from jaxhybrid._api.constraints import constrained_solver, refuse_beside_constraints
from jaxhybrid._api.options import Options, refuse_unknown
from jaxhybrid._api.result import Result
from jaxhybrid._arrays import xp
from jaxhybrid._arrays.sharding import is_on_one_device, is_split, placed_like
from jaxhybrid._drivers.history import History
from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._methods.inverse_hessian import InverseHessian, checked_hess_inv0, is_diagonal, model_of, model_of_state
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.own import own_key
from jaxhybrid._methods.tailoring import may_be_dense, refuse_published, tailor
from jaxhybrid._solver.constrained.rows import Rows
from jaxhybrid._solver.descent.solver import Descent
from jaxhybrid._solver.protocol import AnySolver, Outcome, Standing
from jaxhybrid._solver.status import Status
from jaxhybrid._solver.trust_region.settings import Settings
from jaxhybrid._solver.trust_region.solver import TrustRegion
from jaxhybrid._tracing import kernel
from jaxhybrid._tracing.constraints import checked_functions
from jaxhybrid._tracing.gradient import Convention
from jaxhybrid._tracing.layout import Layout, conjugate
from jaxhybrid._tracing.limits import limits_of, with_fixed_entries
from jaxhybrid._tracing.objective import Objective
from jaxhybrid._tracing.squares import ForJacobian
from jaxhybrid._tracing.trace import trace
from jaxhybrid._util.checks import refuse_beyond_memory
from jaxhybrid._util.transfers import on_device_of, on_host
from jaxhybrid._util.trees import is_traced, setting
from jaxhybrid._util.unofficial import varying_axes

Recording = bool | Literal["x"]

DEFAULT_METHOD = "bfgs-cg"
# A Jacobian costs n evaluations, and a step 4n³ operations several times over. With more unknowns than this, the
# solvers without one are done sooner although they take more passes.
MOST_FOR_JACOBIAN = 100


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a plain tuple is one argument."""
    return args if type(args) is tuple else (args,)


def prepare_call(
    fun: Any,
    layout: Layout,
    x: Sequence[Any],
    args: tuple[Any, ...],
    options: Options,
    *,
    hess_inv0: Any = None,
    history: Recording = False,
    copies: int = 1,
    others: Any = (),
    H: Any = None,
    starts: Sequence[Any] | None = None,
) -> tuple[Loop, Inputs]:
    """Check the call, trace the objective, and fit the method to it.

    `others` are the run's further arrays, and `H` is that of a state to go on from. Of a batch, `copies`
    must hold an H at the same time, and `starts` are the leaves of all its lanes.
    """
    rest: dict[str, Any] = dict(options)
    refuse_unknown(rest)
    convention = Convention(**{name: rest.pop(name) for name in Convention.__annotations__ if name in rest})
    preconditioner = rest.pop("preconditioner", None)
    inexact_derivatives = rest.pop("inexact_derivatives", False)
    if not isinstance(inexact_derivatives, bool | np.bool_):
        raise TypeError(f"`inexact_derivatives` must be True or False, not {inexact_derivatives!r}.")
    constraints = checked_functions(rest.pop("zero", None), rest.pop("nonnegative", None))
    if constraints:
        refuse_beside_constraints({**options, "hess_inv0": hess_inv0})
    wants_jacobian = isinstance(fun, ForJacobian) or _suits_jacobian(layout, x, options)

    def traced(x: Sequence[Any]) -> tuple[Objective, list[Any]]:
        return trace(
            fun,
            layout,
            x,
            args,
            convention,
            preconditioner=preconditioner,
            wants_jacobian=wants_jacobian,
            constraints=constraints,
        )

    objective, params = traced(x)
    # Where f differs between the devices of a `shard_map`, so must x: else its gradient is summed over them.
    if varying_axes(objective.outputs[0]) - varying_axes(x):
        x = placed_like(objective.outputs[0], x)
        objective, params = traced(x)
    lanes = len(starts[0]) if starts else None
    limits = limits_of(layout, rest.pop("lower", None), rest.pop("upper", None), lanes)
    limits = with_fixed_entries(limits, layout, rest.pop("fixed", None), starts or x, lanes)
    hess_inv0 = checked_hess_inv0(hess_inv0, layout)
    if preconditioner is not None and not isinstance(hess_inv0, InverseHessian | None):
        raise ValueError("Beside a `preconditioner`, `hess_inv0` can only be the `hess_inv` of a run that had it too.")
    method = tailor(
        rest.pop("method", DEFAULT_METHOD),
        layout.size,
        objective.dtype,
        objective.eps,
        inherited=model_of(hess_inv0) or model_of_state(H),
        cost=(lambda: objective.flops) if may_be_dense(layout.size, copies) else None,
        split=is_split(x),
        first="preconditioner" if preconditioner is not None else "diagonal" if is_diagonal(hess_inv0) else None,
        **rest,
    )

    if limits is not None or constraints:
        refuse_published(method)
    if history not in (True, False, "x"):
        raise ValueError(f"`history` must be True, False or 'x', not {history!r}.")
    rows = _history_rows(method) if history else 0
    solver = _solver_for(objective, method)
    inputs = Inputs(start=list(x), params=params, solver=solver, hess_inv0=hess_inv0, limits=limits)
    # `jax_debug_nans` would take the padding for a fault.
    padding = "nan" if not setting("jax_debug_nans") else "-1" if setting("jax_debug_infs") else "inf"
    by_name = isinstance(options.get("method", ""), str) and hess_inv0 is None
    own = () if by_name else own_key(layout.size, objective.dtype, method, getattr(hess_inv0, "model", None))
    return Loop(
        objective,
        rows,
        record_x=history == "x",
        kernel_allowed=kernel.is_allowed((inputs, others)),
        padding=padding,
        own_code=own,
        inexact_derivatives=bool(inexact_derivatives),
    ), inputs


def solver_of(method: Method) -> AnySolver:
    """The solver of any objective that comes without a Jacobian."""
    return Descent(method)


def _suits_jacobian(layout: Layout, x: Sequence[Any], options: Options) -> bool:
    """Whether residuals or constraints are to get theirs. A caller who says how to keep H wants a solver without it."""
    method = options.get("method", DEFAULT_METHOD)
    is_default = isinstance(method, str) and method.lower() == DEFAULT_METHOD
    if not is_default or options.get("memory") is not None or options.get("preconditioner") is not None:
        return False
    return isinstance(layout.size, int) and 0 < layout.size <= MOST_FOR_JACOBIAN and not is_split(x)


def _solver_for(objective: Objective, method: Method) -> AnySolver:
    if (constraints := objective.constraints) is not None:
        form = constraints.form
        return constrained_solver(
            method, Rows(form.equalities, form.size, objective.eps), constraints.transposed is None
        )
    if objective.with_jacobian is None:
        return solver_of(method)
    rows, *_ = objective.with_jacobian.outputs
    return TrustRegion(Settings(method.stopping, residuals=rows.shape[1]))


def _history_rows(method: Method) -> int:
    maxiter = method.stopping.maxiter
    if not isinstance(maxiter, int):
        raise TypeError("`history` is sized by `maxiter`, which must then be a Python int, not a traced value.")
    return maxiter + 1


def refuse_long_history(loop: Loop, lanes: int = 1) -> None:
    """Inside a program or a batch, a history has a row for each iteration that the budget allows."""
    if loop.rows:
        size = 2 * lanes * loop.history_entries * loop.objective.dtype.itemsize
        refuse_beyond_memory(size, "The history", "Lower `maxiter`, which sizes it.")


def flat_history(objective: Objective, history: History) -> History:
    path = None if history.x is None else objective.layout.unravel(history.x)
    return history._replace(fun=history.fun.astype(objective.outputs[0].dtype), x=path)


def flat_result(loop: Loop, solver: AnySolver, outcome: Outcome) -> Result:
    """The result of a run or a batch, with lists of leaves in the place of pytrees, so that it can leave a `jit`."""
    objective = loop.objective
    layout, dtype = objective.layout, objective.outputs[0].dtype
    like = xp.zeros(outcome.status.shape, objective.dtype)
    return Result(
        x=layout.unravel(outcome.x),
        fun=outcome.fun.astype(dtype),
        jac=conjugate(layout.unravel(outcome.g)),
        hess_inv=None if outcome.H is None else InverseHessian(solver.curvature, outcome.H, like, layout),
        aux=outcome.aux,
        success=outcome.status == int(Status.CONVERGED),
        status=outcome.status,
        nit=outcome.nit,
        nfev=outcome.nfev,
        history=outcome.history and flat_history(objective, outcome.history),
        asymptote=outcome.asymptote,
        _at_floor=outcome.at_floor,
        remaining=outcome.remaining.astype(dtype),
        noise=outcome.noise.astype(dtype),
        _reason=outcome.reason,
        _active=outcome.on_bounds and outcome.on_bounds[0] | outcome.on_bounds[1],
        **_of_constraints(objective, outcome.standing),
    )


def _of_constraints(objective: Objective, standing: Standing | None) -> dict[str, Any]:
    if standing is None or objective.constraints is None:
        return {}
    multipliers = objective.constraints.form.by_kind(standing.multipliers)
    return {
        "violation": standing.violation,
        "multipliers": multipliers,
        "_standing": standing._replace(multipliers=None),
    }


def _first_rows(columns: Any, count: int) -> Any:
    if is_traced(columns) or not is_on_one_device(columns):
        return jax.tree.map(lambda column: column[:count], columns)
    # JAX would compile a program for each length.
    return on_device_of(columns, jax.tree.map(lambda column: column[:count].copy(), on_host(columns)))


def with_pytrees(layout: Layout, result: Result) -> Result:
    """Put the caller's pytree around the leaves, and cut a single run's history to its length where that is known."""
    history = result.history
    if history is not None:
        is_known = result.nit.ndim == 0 and not isinstance(result.nit, jax.core.Tracer)
        if is_known and len(history.fun) > int(result.nit) + 1:
            history = _first_rows(history, int(result.nit) + 1)
        history = history._replace(x=None if history.x is None else layout.holding(()).tree(history.x))
    changes = {"x": layout.tree(result.x), "jac": layout.tree(result.jac, carry=False), "history": history}
    return Result(**vars(result) | changes)
