"""The state of a run: arrays in named tuples, so that any checkpointing tool can store it."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxhybrid._formats.records import stored
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.check import Check
from jaxhybrid._solver.progress import Progress
from jaxhybrid._solver.status import Status
from jaxhybrid._util.algebra import Number, norm
from jaxhybrid.linesearch._search import Search


class Phase(enum.IntEnum):
    """What the next evaluation is for."""

    SEARCH = 0
    SECOND_SEARCH = 1  # after the direction rule's veto
    START = 2
    WARM_START = 3  # with a given H
    CHECK = 4
    STALLED = 5  # only within a transition


class Point(NamedTuple):
    """One evaluation of the objective."""

    x: Array
    fun: Array
    g: Array
    gnorm: Array
    aux: Any


@stored
class State(NamedTuple):
    """Everything that a run carries from one evaluation to the next.

    `x`, `fun`, `aux`, `nit`, `nfev`, `status` and `done` are for callers; `init` and `step` give `x` as the
    caller's pytree. The other vectors are flat.
    """

    x: Any
    fun: Array
    g: Array
    gnorm: Array
    aux: Any
    H: Any
    Hg: Array
    d: Array  # the next evaluation is at x + search.t · d
    d_prev: Array
    g_prev: Array
    alpha: Array  # the last step was alpha · d_prev
    search: Search
    check: Check
    progress: Progress
    phase: Array
    nit: Array
    nfev: Array
    status: Array
    format: Array

    @property
    def done(self) -> Array:
        return self.status != int(Status.RUNNING)

    @property
    def starting(self) -> Array:
        return (self.phase == int(Phase.START)) | (self.phase == int(Phase.WARM_START))


def where_code(condition: Array | bool, if_true: Array | int, if_false: Array | int) -> Array:
    """`jnp.where` for the integer codes of `Status` and `Phase`."""
    return jnp.where(condition, jnp.int32(if_true), jnp.int32(if_false))


def search_along(method: Method, state: State, d: Array, slope: Array, t: Number, phase: Phase) -> State:
    """Begin a search from the current point, with the first trial t."""
    t_max = method.search.t_max
    if method.stopping.max_step is not None:
        t_max = jnp.minimum(t_max, method.stopping.max_step / norm(d))
    return state._replace(d=d, search=Search.begin(state.fun, slope, t, t_max), phase=jnp.int32(phase))
