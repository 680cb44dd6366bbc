"""`xp`: each array function as JAX traces it, or for the time of `on_numpy` as NumPy runs it."""

import threading
from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax

from jaxhybrid._arrays import for_numpy, for_xla, lockstep, sharding

# These are as in NumPy.
_STANDARD = """
    arange asarray bool_ broadcast_arrays broadcast_to clip concatenate diag exp2 eye full full_like int32 isfinite
    isnan linalg maximum minimum nan_to_num nextafter ones sign sin sqrt stack sum zeros
"""
_FOR_XLA = """
    all_finite any_of code dot dots each_column exp is_among largest log matmul matvec norm_and_dots rows select
    shared smallest quotient total vecmat where with_rows
"""
_ON_JAX: dict[str, Any] = {
    **{name: getattr(jnp, name) for name in _STANDARD.split()},
    **{name: getattr(for_xla, name) for name in _FOR_XLA.split()},
    "complex": lax.complex,
    "cond": sharding.cond,
    "constant": lax.stop_gradient,
    "fori_loop": lax.fori_loop,
    "gathered": sharding.gathered,
    "if_any": lockstep.if_any,
    "most": lockstep.most,
    "quorum": lockstep.quorum,
    "placed_like": sharding.placed_like,
    "rounded": for_xla.rounded,
    "seldom": lockstep.seldom,
    "solve_triangular": jax.scipy.linalg.solve_triangular,
    "when": lockstep.when,
    "zeros_like": sharding.zeros_like,
}
_ON_NUMPY = {name: getattr(for_numpy, name, None) or getattr(np, name) for name in _ON_JAX}


class _Namespace(threading.local):
    """Each thread has its own choice."""

    def __init__(self) -> None:
        vars(self).update(_ON_JAX)


xp: Any = _Namespace()


class on_numpy:
    """Within it, this thread's `xp` is NumPy, and as silent about overflow as JAX. No user's code may run there."""

    functions = _ON_NUMPY

    def __enter__(self) -> None:
        self._before, self._quiet = vars(xp).copy(), np.errstate(all="ignore")
        self._quiet.__enter__()
        vars(xp).update(self.functions)

    def __exit__(self, *error: Any) -> None:
        vars(xp).update(self._before)
        self._quiet.__exit__(*error)


class on_jax(on_numpy):
    """A pause in `on_numpy`, for a call that may trace."""

    functions = _ON_JAX
