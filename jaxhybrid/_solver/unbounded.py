"""Whether a run that has ended did so because its descent has exhausted the floats."""

from jax import Array

from jaxhybrid._arrays import any_of, dot, floats_of, largest, xp
from jaxhybrid._solver.check.yardsticks import CHANCE, CLEARLY, LENIENT
from jaxhybrid._solver.state import State
from jaxhybrid._solver.status import Status


def is_unbounded(eps: float, state: State) -> Array:
    marks, info, x, g, f = state.marks, floats_of(state.x.dtype), abs(state.x), state.g, abs(state.fun)
    farthest, drop = largest(x), state.drop
    # The start is lost in the rounding of x or of f; or the logarithm of a scale has carried f steadily down.
    ran_off = (farthest * eps > largest(marks.x0) + 1) | (-eps * state.fun > abs(marks.f0) + 1)
    ran_off |= any_of((g * (marks.x0 - state.x) > drop / CHANCE) & (x > info.maxexp / CLEARLY)) & (
        (state.fun < 0) | ~state.check.cancels
    )
    if state.bounds is not None:  # a spike on a bound is a fault of that bound
        g = xp.where(state.bounds.excludes(state.x - 2 * xp.sign(g) * state.sizes), 0, g)
    ran_off |= (dot(abs(g), x) > LENIENT / eps * f) & (LENIENT * state.gnorm > marks.gnorm0)  # into a sharp spike
    # Far out a slope like 1/x underflows, and the check itself overflows: then even a success is in doubt.
    unseen = (farthest > xp.where(state.gnorm == 0, (eps / info.tiny) ** 0.5, eps / info.tiny)) | (f > eps * info.max)
    in_doubt = (state.status != int(Status.CONVERGED)) | (unseen & ~state.check.asymptote)
    return ran_off & in_doubt & (f > LENIENT * drop)
