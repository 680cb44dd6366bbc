"""Tie a run to the point that its caller is at, which need not be where the run left off."""

import jax.numpy as jnp
from jax import Array, lax

from jaxhybrid._arrays import dot, norm
from jaxhybrid._methods.method import Method
from jaxhybrid._solver.descent.bounds import confined
from jaxhybrid._solver.descent.state import Phase, State, search_along
from jaxhybrid._solver.descent.transition import initial_state

# A value and gradient that changed by less than this share were merely computed again, or rounded.
_SLIGHT = 1e-2


def anchor(method: Method, state: State, x: Array, fun: Array, g: Array, limits: tuple[Array, Array] | None) -> State:
    """The state that goes on from x, where the objective now has this value and gradient.

    An undisturbed run continues exactly, and a slightly disturbed one keeps its direction. Otherwise a new run
    begins, with `nfev` at 0 and asking for x. It inherits H from a run that was still under way in the same box.
    """
    under_way = (state.nfev > 0) & ~state.done
    same = jnp.all(x == state.x) & (fun == state.fun) & jnp.all(g == state.whole_g)
    box = state.bounds
    if box is not None and limits is not None:
        under_way &= jnp.all((box.lower == limits[0]) & (box.upper == limits[1]))
        box, g = box._replace(g=g), jnp.where(box.held(x, g), 0, g)
    d = confined(box, x, state.d)
    slope = dot(g, d)
    close = (norm(g - state.g) <= _SLIGHT * state.gnorm) & (jnp.abs(fun - state.fun) <= _SLIGHT * jnp.abs(state.fun))
    close &= (slope < 0) & (fun <= state.marks.f0)

    def redirected() -> State:
        H, Hg = method.model.at(state.H, g)
        moved = state._replace(x=x, fun=fun, g=g, gnorm=norm(g), H=H, Hg=Hg, bounds=box)
        return search_along(method, moved, d, slope, state.search.t, Phase.SEARCH)

    def warm() -> State:
        # The identity has learned no scale, so its first trial is better chosen as in a new run.
        return initial_state(method, x, H=state.H if method.model.learns else None, limits=limits)

    def cold() -> State:
        return initial_state(method, x, limits=limits)

    case = jnp.select([~under_way, same, close], [0, 1, 2], 3)
    return lax.switch(case, [cold, lambda: state, redirected, warm])
