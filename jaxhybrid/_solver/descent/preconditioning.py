"""What a run asks of a preconditioner P: one product after each evaluation, and that P is positive definite."""

from jax import Array

from jaxhybrid._arrays import dot, floats_of, norm, xp
from jaxhybrid._solver.descent.check import probes, survey
from jaxhybrid._solver.descent.state import Phase, Point, State
from jaxhybrid._solver.status import Status


def to_precondition(state: State, x: Array, fun: Array, g: Array) -> Array:
    """The projected gradient of this evaluation. But after a probe, the residual that the next probe will need."""
    box = state.bounds and state.bounds._replace(g=g, inset=state.bounds.inset & ~state.is_away)
    projected = g if box is None else xp.where(box.held(x, g), 0, g)
    if state.check is None:
        return projected

    def residual(_: Array) -> Array:
        point = Point(x, fun, projected, state.gnorm, state.aux, box)
        return probes.after_probe(state, survey.response(state, point)).check.probes.residual

    return xp.when(state.is_in(Phase.PROBE), residual, projected)


def with_preconditioner_checked(state: State) -> State:
    """End a run at whose point gᵀPg is not positive. Where g is so small that Pg may underflow, it shows nothing."""
    if state.Pg is None:
        return state
    is_telling = state.running & (state.gnorm > floats_of(state.x.dtype).tiny ** 0.5)
    is_invalid = is_telling & ~(dot(state.g / state.gnorm, state.Pg / norm(state.Pg)) > 0)
    return state._replace(status=xp.code(is_invalid, Status.INVALID_PRECONDITIONER, state.status))
