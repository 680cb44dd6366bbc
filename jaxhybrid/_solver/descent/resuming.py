"""Between the state inside the loop and the one that a caller keeps."""

from math import inf

from jax import Array

from jaxhybrid._arrays import xp
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.descent import bounds
from jaxhybrid._solver.descent.restart import rule_of
from jaxhybrid._solver.descent.state import Phase, State, with_product
from jaxhybrid._solver.descent.transition import within_budget
from jaxhybrid._solver.status import PAUSED, Reason, Status
from jaxhybrid._solver.terms import Terms


def at_rest(method: Method, state: State) -> State:
    """The state for a caller to keep: at the run's last iterate, and without a check that was under way."""
    state = state._replace(terms=Terms.of(method.stopping, state.x.dtype))
    if state.check is None:
        return state
    phase = xp.code(state.is_in(Phase.SURVEY, Phase.PROBE, Phase.SCOUT), Phase.STALLED, state.phase)
    home = state.at_home()
    H, Hg = xp.when(
        state.is_away, lambda now: method.model.at(now[0], home.g, **with_product(home, home.Pg)), (state.H, state.Hg)
    )
    return home._replace(H=H, Hg=Hg, phase=xp.code(state.is_away, Phase.DEPART, phase), check=None)


def resume(method: Method, state: State, limits: tuple[Array, Array] | None = None) -> State:
    """Take up a state that was `at_rest`. A run reopens unless `method`'s budgets and tolerances would end it too."""
    stop = method.stopping
    rule = rule_of(stop)
    assert state.terms is not None, "a caller's state has its terms"
    is_premature = state.terms.ended_too_soon(stop, state.status, state.findings.reason, state.gnorm)
    never = xp.full_like(state.fun, inf)
    state = xp.select(is_premature, state.with_marks(f_stall=never, gnorm_stall=never), state)
    if stop.gtol is None:  # a success by another test is checked
        is_checked = is_premature & (state.status == int(Status.CONVERGED))
        state = state._replace(phase=xp.code(is_checked, Phase.STALLED, state.phase))
        state = state.with_findings(reason=xp.code(is_checked, Reason.UNKNOWN, state.findings.reason))
    else:  # whichever rule the run had before
        state = state.with_findings(reason=xp.int32(Reason.GTOL), asymptote=xp.bool_(False))

    state = rule.resumed(method, state._replace(terms=None))
    goes_on = is_premature | xp.is_among(state.status, PAUSED)
    reopened = within_budget(method, state._replace(status=xp.code(goes_on, Status.RUNNING, state.status)))
    state = xp.select(state.nfev > 0, reopened, state)
    if limits is None or state.bounds is None:
        return state
    return state._replace(status=xp.code(bounds.began_as(state.bounds, *limits), state.status, Status.INVALID_BOUNDS))
