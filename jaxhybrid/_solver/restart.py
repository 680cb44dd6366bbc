"""The rare half of the transition: the first evaluation, and what follows a stall.

A run has stalled when a search fails, when it has long made no progress, or when its next step is negligible.
With `gtol=None` the check then probes whether x is a minimum. If it is not, H is reset and the run goes on; a
second stall with nothing gained ends it. But a run that stalls just short of a given `gtol` is nudged by a few
units of rounding and converges again, several times over: what is left of its gradient is chance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._methods.method import Method
from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver.check import Check
from jaxhybrid._solver.progress import Progress
from jaxhybrid._solver.state import Phase, Point, State, search_along, where_code
from jaxhybrid._solver.status import Status
from jaxhybrid._util.algebra import all_finite, largest, norm, norm_and_dots
from jaxhybrid._util.trees import select

# A fresh H is this much larger than its first trial step needs: the update mends too large an H more quickly.
_OPTIMISM = 10.0


class _Plan(NamedTuple):
    """What to do about a stall: end with `status`, evaluate at `step` as a probe, move by it, or search along it."""

    status: Array
    probing: Array
    nudging: Array
    step: Array
    check: Check
    progress: Progress


def restart(method: Method, state: State, point: Point) -> State:
    """Begin a search with a fresh H, or ask for the check's next probe, or end the run."""
    stop, model = method.stopping, method.model
    first, warm = state.starting, state.phase == int(Phase.WARM_START)
    state = state._replace(progress=select(first, Progress.at_start(state.x, state.fun, state.gnorm), state.progress))

    stuck = state.progress.stuck(stop, state.fun, state.gnorm) | (not method.safeguarded)
    plan = _probe(stop, state, point, stuck) if stop.gtol is None else _give_up_or_retry(method, state, stuck)
    stationary = (plan.status == int(Status.CONVERGED)) | (state.gnorm == 0)
    unconfirmed = (plan.status > int(Status.CONVERGED)) | (stationary & _at_edge(stop, state))
    ran_off = unconfirmed & state.progress.ran_off(stop, state.x, state.fun)
    status = where_code(first, _judge_start(state), where_code(ran_off, Status.UNBOUNDED, plan.status))
    probing = plan.probing & ~first

    # A run's first trial has unit length, or as much more as it takes to change a very large x.
    length = norm(jnp.where(first, stop.eps**0.5 * state.x, plan.step))
    length = jnp.where(first, jnp.maximum(1, length), length)
    scale = _OPTIMISM * length / state.gnorm if method.safeguarded else jnp.ones_like(length)
    fresh = model.reset(state.H, jnp.where((scale > 0) & (scale < jnp.inf), scale, 1))
    H, Hg = model.at(select(warm | probing | (status != int(Status.RUNNING)), state.H, fresh), state.g)

    d = jnp.where(first, -Hg, plan.step)
    d_norm, slope = norm_and_dots(d, state.g)
    t = length / d_norm if method.safeguarded else method.search.first_step(slope, 0 * length, length)
    progress = select(first | probing, state.progress, plan.progress)
    state = state._replace(H=H, Hg=Hg, progress=progress, check=plan.check, status=status)
    state = search_along(method, state, d, slope, jnp.where(first & ~warm, t, 1), Phase.SEARCH)
    search = state.search._replace(t=jnp.where(probing, 1, state.search.t), settling=plan.nudging & ~first)
    return state._replace(search=search, phase=where_code(probing, Phase.CHECK, Phase.SEARCH))


def _judge_start(state: State) -> Array:
    status = where_code(jnp.isfinite(state.gnorm), Status.RUNNING, Status.NONFINITE_GRADIENT)
    status = where_code(jnp.isfinite(state.fun), status, Status.NONFINITE_VALUE)
    return where_code(all_finite(state.x), status, Status.NONFINITE_X)


def _at_edge(stop: Stopping, state: State) -> Array:
    """Whether x is so large that a vanishing gradient confirms nothing, since a slope like 1/x underflows there.

    A gradient of exactly zero cannot be probed, so it is doubted as soon as 1/x² underflows; unless f is zero too.
    """
    edge = stop.eps / float(jnp.finfo(state.x.dtype).tiny)
    return largest(state.x) > jnp.where((state.gnorm == 0) & (state.fun != 0), edge**0.5, edge)


def _probe(stop: Stopping, state: State, point: Point, stuck: Array) -> _Plan:
    """Without a `gtol`, the check decides; and its Newton step is the way out of a false stall."""
    w = state.progress.scales(stop, state.x)
    probed = state.check.after_probe(stop, state.g, point.g - state.g, w)
    check, convex = select(state.phase == int(Phase.CHECK), probed, (Check.begin(state.g, w), jnp.bool_(True)))
    confirmed, undecided = check.verdict(stop, state.fun, stuck, convex)
    probing = ~confirmed & undecided
    tries = jnp.where(state.progress.f_stall - state.fun > stop.leniency * jnp.abs(state.fun), 0, state.progress.tries)
    tried, step = _last_doubt(stop, state, check, w, tries)
    step = jnp.where(probing, check.probe_length(stop) * check.p, jnp.where(confirmed, step, check.z))
    status = where_code(stuck & ~probing & ~confirmed, Status.NO_PROGRESS, Status.RUNNING)
    status = where_code(confirmed & (tried == tries), Status.CONVERGED, status)
    progress = state.progress.after_stall(state.fun, state.gnorm, jnp.where(confirmed, tried, tries))
    return _Plan(status, probing, jnp.bool_(False), step * w, check, progress)


def _last_doubt(stop: Stopping, state: State, check: Check, w: Array, tries: Array) -> tuple[Array, Array]:
    """A confirmed point may deserve two more searches: one down a faint slope, then one across level ground.

    Returns which is due (1 or 2, or `tries` for neither), and its direction in units of w.
    """
    size = jnp.abs(state.fun)
    # At a minimum a probe swamps what is left of the gradient. An idle entry may belong to an unknown on a
    # plateau, such as a saturated exponential's. If it has underflowed, the way off is most likely towards zero.
    idle = check.idle & (size > stop.resolution * check.unit)
    downhill, inwards = jnp.where(idle, -jnp.sign(state.g), 0), jnp.where(idle & (state.g == 0), -jnp.sign(state.x), 0)
    sloped, flat = jnp.any(downhill != 0), jnp.any(inwards != 0)
    # An unknown below the floor of w may be small rather than zero, and still lack digits that matter to f.
    change = jnp.abs(check.z * w / state.x)
    rough = jnp.any((change > stop.resolution) & (10 * change < 1)) & (check.gain * check.unit > stop.leniency * size)
    first = (tries == 0) & (sloped | rough)
    step = jnp.where(first, jnp.where(sloped, downhill / 10, check.z), inwards / 10)
    return where_code(first, 1, where_code(flat, 2, tries)), step


def _give_up_or_retry(method: Method, state: State, stuck: Array) -> _Plan:
    """With a `gtol`, a stall is never a success. It is put down to precision if g is small beside f, or f is 0."""
    stop = method.stopping
    w = state.progress.scales(stop, state.x)
    check = Check.begin(state.g, w)
    relative_f = jnp.abs(state.fun) / check.unit
    at_floor = (stop.leniency * relative_f >= 1) | ((relative_f <= stop.resolution) & (state.nit > 0))
    progress = state.progress.after_stall(state.fun, state.gnorm, state.progress.tries + 1)
    nudging = progress.near_gtol(stop) & method.safeguarded
    status = where_code(stuck & ~nudging, where_code(at_floor, Status.PRECISION, Status.NO_PROGRESS), Status.RUNNING)
    # Each nudge is longer than the last, so that none repeats another.
    t = check.probe_length(stop) * jnp.where(nudging, 8 * stop.eps**0.5 * progress.tries.astype(w.dtype), 1)
    return _Plan(status, jnp.bool_(False), nudging, t * check.p * w, state.check, progress)
