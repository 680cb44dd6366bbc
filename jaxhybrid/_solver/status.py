"""Why a run ended."""

import enum

from jax import Array

from jaxhybrid._arrays import xp
from jaxhybrid._formats.records import named


@named
class Status(enum.IntEnum):
    """The values of `Result.status`. Only `CONVERGED` is a success."""

    RUNNING = -1
    CONVERGED = 0
    MAXITER = 1
    MAXFEV = 2
    PRECISION = 3
    NO_PROGRESS = 4
    UNBOUNDED = 5
    NONFINITE_X = 6
    NONFINITE_VALUE = 7
    NONFINITE_GRADIENT = 8
    UPHILL = 9
    SMALL_STEP = 10
    SMALL_DECREASE = 11
    STOPPED = 12
    INVALID_BOUNDS = 13
    MAXTIME = 14
    INVALID_PRECONDITIONER = 15
    INFEASIBLE = 16

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return message(self)


# A run that has ended so goes on when it is resumed.
PAUSED = Status.MAXITER, Status.MAXFEV, Status.MAXTIME, Status.STOPPED


class Reason(enum.IntEnum):
    """The test that ended a run."""

    UNKNOWN = 0
    GTOL = 1
    STATIONARY = 2
    CORNER = 3
    SETTLED = 4
    RTOL = 5
    ZERO = 6
    NOISE = 7
    CREPT = 8
    ROUGH = 9
    UNREALISED = 10
    CREEPING = 11
    CONFIRMED = 12
    FLAT = 13
    HIDDEN = 14
    SPIKE = 15
    BLURRED = 16
    KKT = 17

    @staticmethod
    def is_verdict(reason: Array) -> Array:
        """Whether a check has given it."""
        return reason >= int(Reason.SETTLED)

    @staticmethod
    def is_failure(reason: Array) -> Array:
        return xp.is_among(reason, _FAILURES)


_FAILURES = Reason.ROUGH, Reason.UNREALISED, Reason.CREEPING, Reason.FLAT, Reason.HIDDEN, Reason.SPIKE


def message(
    status: Status,
    reason: int = Reason.UNKNOWN,
    asymptote: bool = False,
    at_floor: bool = False,
    in_float64: bool = False,
    bounded: bool = False,
    constrained: bool = False,
) -> str:
    """The message that fits a run with this status. `at_floor`: rounding explains what is left of its gradient."""
    if asymptote:
        return _ASYMPTOTE
    text = _AT_FLOOR if at_floor and status in (Status.MAXITER, Status.MAXFEV, Status.MAXTIME) else _MESSAGES[status]
    if status == (Status.NO_PROGRESS if reason in _FAILURES else Status.CONVERGED):
        text = _REASONS.get(Reason(reason), text)
    if status == Status.PRECISION and reason == Reason.BLURRED:
        text = _BLURRED
    if constrained:
        text = _WITH_CONSTRAINTS.get(status, text)
    return text.format(or_float64="" if in_float64 else _OR_FLOAT64) + (_IN_A_BOX.get(status, "") if bounded else "")


_OR_FLOAT64 = "; or use float64, which needs jax.config.update('jax_enable_x64', True)"
_ASYMPTOTE = (
    "f has settled, but there is no finite minimiser this way: f stays level as x moves on, as with separated classes "
    "or a variance that tends to zero. Trust f, not the size of x. To pin x down, add a penalty or drop that parameter."
)
_BLURRED = (
    "The residuals are down to their rounding, but that rounding leaves some unknown with few digits. "
    "Use a model with fewer or less correlated unknowns{or_float64}."
)
_AT_FLOOR = (
    "The budget ran out, but the gradient is already down to its rounding, so a larger one will hardly help. "
    "Loosen the tolerance or leave it at None{or_float64}."
)

_MESSAGES = {
    Status.RUNNING: "Not finished. Call `step` again, or pass the state to `minimize`.",
    Status.CONVERGED: "Converged.",
    Status.MAXITER: "Reached the iteration limit. Raise `maxiter`, or rescale the unknowns to similar sizes.",
    Status.MAXFEV: "Reached the evaluation limit. Raise `maxfev`, or rescale the unknowns to similar sizes.",
    Status.MAXTIME: (
        "Reached the time limit. Raise `max_time`, or go on from here with `x0=res.x, hess_inv0=res.hess_inv`."
    ),
    Status.PRECISION: (
        "At the limit of floating-point precision, with the gradient still above `gtol`. "
        "Loosen `gtol` or leave it at None{or_float64}."
    ),
    Status.NO_PROGRESS: (
        "The line search finds no lower point, yet x could not be confirmed as a minimum. Check that the objective "
        "is smooth and finite near x and that its gradient is right. If so, precision is the limit: "
        "rescale the unknowns{or_float64}."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded below: it fell until the floats ran out. Check its sign, or add a penalty."
    ),
    Status.NONFINITE_X: "`x0` holds NaN or inf. Start from a finite point.",
    Status.NONFINITE_VALUE: "The objective is NaN or inf at `x0`. Start where it is finite.",
    Status.NONFINITE_GRADIENT: (
        "The gradient is NaN or inf at `x0`. Start elsewhere, or look for a sqrt or norm at zero, "
        "or a `where` with a non-finite branch."
    ),
    Status.UPHILL: (
        "The published direction points uphill or is not finite. "
        "Pass `restart=True` to `as_published`, or give the method by name."
    ),
    Status.SMALL_STEP: "The step fell to `xtol` before the gradient test was met. Lower `xtol` to go on.",
    Status.SMALL_DECREASE: "The change of f fell to `ftol` before the gradient test was met. Lower `ftol` to go on.",
    Status.STOPPED: "Stopped by the callback. Return a false value from it to go on.",
    Status.INVALID_PRECONDITIONER: (
        "The `preconditioner` is not positive definite: for the gradient g, gᵀ apply(g) is negative, zero or not "
        "finite. It must approximate the inverse of the Hessian. Check its sign, and that it divides by no zero."
    ),
    Status.INFEASIBLE: (
        "The constraints could not be met, and x is the least violation that was found. This finding is local: another "
        "start may reach a feasible point. Check the signs of the constraints, and that they agree with the bounds."
    ),
    Status.INVALID_BOUNDS: (
        "`lower` and `upper` hold NaN, or leave no finite number between them, or are not those that this state was "
        "made with."
    ),
}

_REASONS = {
    Reason.GTOL: "Converged: the norm of the gradient is within `gtol`.",
    Reason.STATIONARY: "Converged at the start: there is no slope to follow.",
    Reason.CORNER: "Converged: every unknown is held by a bound.",
    Reason.SETTLED: "Converged: Newton's step would not lower f materially.",
    Reason.RTOL: "Converged: the decrease of f that remains is within `rtol`.",
    Reason.ZERO: "Converged: f is zero, to its rounding.",
    Reason.NOISE: "Converged: no search can realise the little that remains, which the noise of f explains.",
    Reason.CREPT: (
        "Converged: f has crept down to zero, as in a fit that tends slowly to it. "
        "To stop sooner, give `rtol` or `max_time`."
    ),
    Reason.CONFIRMED: "Converged: two further solves, from either side of x, came back to the same f.",
    Reason.KKT: "Converged: x meets the constraints, and no move that they allow would lower f materially.",
    Reason.FLAT: (
        "f is flat here: it does not respond to some or all of the unknowns, so there is no way to tell where a "
        "minimum lies. Start nearer to the solution, where the model meets the data."
    ),
    Reason.HIDDEN: (
        "A constant makes up nearly all of f, and its rounding hides whether f still falls along a valley or plateau. "
        "Leave that constant out{or_float64}."
    ),
    Reason.SPIKE: (
        "f jumps up as soon as x moves, so x is in a spike or at a step of f, and no minimum. If a width or a variance "
        "has shrunk onto one data point, give it a lower bound or a penalty."
    ),
    Reason.ROUGH: (
        "The line search finds no lower point, yet the gradient has not vanished or does not match f. Check that the "
        "objective is smooth and finite near x and that its gradient is right."
    ),
    Reason.UNREALISED: (
        "The gradient promises a lower f than any search finds, so x could not be confirmed as a minimum. If the "
        "gradient is right, precision is the limit: rescale the unknowns and centre the data{or_float64}."
    ),
    Reason.CREEPING: (
        "f has crept down to a tiny share of its first value, as in a fit that tends slowly to zero, and rounding has "
        "now halted it short of a minimum. If f is small enough, use x. To stop sooner, give `rtol` or `max_time`."
    ),
}

_WITH_CONSTRAINTS = {
    Status.NO_PROGRESS: (
        "No step makes progress, yet x could not be confirmed as a feasible minimum. Check that the objective and the "
        "constraints are smooth and finite near x. If so, precision is the limit: rescale the unknowns{or_float64}."
    ),
    Status.NONFINITE_VALUE: "The objective or a constraint is NaN or inf at `x0`. Start where all are finite.",
    Status.NONFINITE_GRADIENT: (
        "The gradient of the objective or of a constraint is NaN or inf at `x0`. Start elsewhere, or look for a sqrt "
        "or norm at zero, or a `where` with a non-finite branch."
    ),
    Status.MAXTIME: "Reached the time limit. Raise `max_time`, or go on from here with `x0=res.x`.",
}

_START_INSIDE = " The start was clipped to the bounds: if it lies on one, start strictly inside."
_IN_A_BOX = {
    Status.NONFINITE_VALUE: _START_INSIDE,
    Status.NONFINITE_GRADIENT: _START_INSIDE,
    Status.NO_PROGRESS: " If f is not finite on a bound, move that bound inwards, as from 0 to 1e-12.",
}
