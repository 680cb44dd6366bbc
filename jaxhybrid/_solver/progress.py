"""Noticing that a run has stalled."""

import jax.numpy as jnp
from jax import Array

from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._solver import scales
from jaxhybrid._solver.state import Progress, State, where_code
from jaxhybrid._solver.status import Status
from jaxhybrid._util.trees import select
from jaxhybrid.linesearch import Sample, Search

# At its rounding floor ‖g‖ scatters over two to three decades from one try to the next (CUTEst's ARGLINC).
_SCATTER, _TRIES = 300, 30
# Steps of these shares of x are too long for a run that converges: where f has vanished, and where it has settled.
_MOVING, _STRIDING = 1e-3, 0.02
# The further evaluations that a run gets after a check has found fault with it.
_SECOND_CHANCE = 15


def at_start(x: Array, f: Array, gnorm: Array) -> Progress:
    never, count = jnp.full_like(f, jnp.inf), jnp.int32(0)
    return Progress(x, f, gnorm, f, gnorm, count, count, never, never, count, count, jnp.int32(Status.RUNNING))


def after_step(stop: Stopping, state: State) -> Progress:
    progress = state.marks
    return select(_improves(stop, state, progress.f, progress.gnorm), _marked(state), progress)


def after_stall(state: State, fallback: Array) -> Progress:
    progress = state.marks
    return _marked(state)._replace(
        f_stall=jnp.minimum(state.fun, progress.f_stall),
        gnorm_stall=jnp.minimum(state.gnorm, progress.gnorm_stall),
        stalls=progress.stalls + 1,
        quiet_until=state.nfev + _patience(state.nfev),
        fallback=fallback,
    )


def is_stuck(stop: Stopping, state: State) -> Array:
    """Whether the restart after the last stall has gained nothing."""
    return ~_improves(stop, state, state.marks.f_stall, state.marks.gnorm_stall)


def is_out_of_patience(stop: Stopping, state: State) -> Array:
    """A slow run gets longer to show progress, and so does one that must reach a given `gtol`."""
    progress = state.marks
    if stop.gtol is not None:
        return state.nit - progress.nit > jnp.where(is_near_gtol(stop, progress), 10, 50 + state.nit // 4)
    return state.nfev - progress.nfev >= _patience(progress.nfev) + where_code(_in_doubt(progress), _SECOND_CHANCE, 0)


def is_near_gtol(stop: Stopping, progress: Progress) -> Array:
    """Whether a stall came so close to `gtol` that other rounding errors might meet it, and tries are left."""
    assert stop.gtol is not None
    return (progress.gnorm_stall < _SCATTER * stop.gtol) & (progress.stalls < _TRIES)


def seems_done(stop: Stopping, state: State, step: Array) -> Array:
    """Without a `gtol`: whether the search that is about to begin is not worth making. `step` is relative to x."""
    promised = -state.search.start.slope
    # An asymptote is plainest while f is still far above its noise, so the first look at one comes early.
    little = jnp.where(state.check.asymptote, scales.remainder(stop, state) / 30, scales.slight(stop, state) / 2)
    hope = (scales.has_vanished(stop, state) & (step > _MOVING)) | ((promised <= little) & (step > _STRIDING))
    hope |= scales.is_faint(stop, state) & ~state.check.asymptote & (step > 2 * _STRIDING)
    if stop.rtol is not None:  # H promises too little where it has not learned yet, hence the tenth
        hope |= (promised <= stop.rtol / 10 * jnp.abs(state.fun)) | (step <= stop.rtol / 10)
    return (step <= stop.resolution) | (state.gnorm == 0) | (hope & (state.nfev >= state.marks.quiet_until))


def has_met_noise(stop: Stopping, state: State, trial: Sample, noise: Array) -> Array:
    """Whether a search that changes f but little has met a value that the slopes at neither end explain.

    Then f has become noisier than was known, as it does where terms cancel. To search on would select for errors.
    """
    start = state.search.start
    first, last, change = trial.t * start.slope, trial.t * trial.slope, trial.f - start.f
    unexplained = jnp.abs(change - (first + last) / 2) > jnp.abs(last - first) / 2 - first / 10 + noise
    at_stake = jnp.maximum(jnp.maximum(jnp.abs(last - first), jnp.abs(change)), start.f - state.search.f_best)
    little = at_stake <= 3 * stop.lenient * scales.size_of_f(state)
    # A far larger fall than the slope promised is either a cliff or deep cancellation. A check can tell which.
    windfall = (change < 0) & (-first <= stop.lenient * scales.size_of_f(state)) & ~is_stuck(stop, state)
    return unexplained & (little | windfall) & (state.nfev >= state.marks.quiet_until)


def is_futile(stop: Stopping, state: State, search: Search) -> Array:
    """Whether a search has outlasted the run's patience, with nothing found and nothing left in its bracket."""
    empty = -search.start.slope * search.hi.t <= stop.material * scales.size_of_f(state)
    return empty & (search.f_best >= state.fun - scales.visible(stop, state)) & is_out_of_patience(stop, state)


def _patience(nfev: Array) -> Array:
    """The evaluations that a run may spend after f has stopped moving. The gradient still adds digits to x in them."""
    return 4 + nfev // 5


def _marked(state: State) -> Progress:
    progress = state.marks
    return progress._replace(f=jnp.minimum(state.fun, progress.f), gnorm=state.gnorm, nit=state.nit, nfev=state.nfev)


def _improves(stop: Stopping, state: State, f_mark: Array, gnorm_mark: Array) -> Array:
    """Halving the gradient is progress too, where a small one is the aim or a check has found it too large."""
    flatter = 2 * state.gnorm < gnorm_mark
    if stop.gtol is not None:
        return (state.fun + 8 * stop.eps * jnp.abs(state.fun) < f_mark) | flatter
    least = jnp.maximum(scales.visible(stop, state), stop.wanted / 10 * scales.size_of_f(state))
    return (state.fun + least < f_mark) | (flatter & _in_doubt(state.marks))


def _in_doubt(progress: Progress) -> Array:
    return progress.fallback == int(Status.NO_PROGRESS)
