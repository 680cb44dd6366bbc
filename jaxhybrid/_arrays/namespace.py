"""`xp`: each array function as JAX traces it, or for the time of `on_numpy` as NumPy runs it."""

import threading
from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import lax

from jaxhybrid._arrays import for_numpy, for_xla, lockstep, sharding


class _Functions:
    """As JAX traces them. These give the types, which NumPy's imitate."""

    # As in NumPy
    arange = staticmethod(jnp.arange)
    asarray = staticmethod(jnp.asarray)
    bool_ = jnp.bool_
    broadcast_arrays = staticmethod(jnp.broadcast_arrays)
    broadcast_to = staticmethod(jnp.broadcast_to)
    clip = staticmethod(jnp.clip)
    concatenate = staticmethod(jnp.concatenate)
    diag = staticmethod(jnp.diag)
    exp2 = staticmethod(jnp.exp2)
    eye = staticmethod(jnp.eye)
    full = staticmethod(jnp.full)
    full_like = staticmethod(jnp.full_like)
    int32 = jnp.int32
    isfinite = staticmethod(jnp.isfinite)
    isnan = staticmethod(jnp.isnan)
    linalg = jnp.linalg
    logical_or = staticmethod(jnp.logical_or)
    max = staticmethod(jnp.max)
    maximum = staticmethod(jnp.maximum)
    minimum = staticmethod(jnp.minimum)
    nan_to_num = staticmethod(jnp.nan_to_num)
    nextafter = staticmethod(jnp.nextafter)
    ones = staticmethod(jnp.ones)
    sign = staticmethod(jnp.sign)
    sin = staticmethod(jnp.sin)
    sqrt = staticmethod(jnp.sqrt)
    stack = staticmethod(jnp.stack)
    sum = staticmethod(jnp.sum)
    zeros = staticmethod(jnp.zeros)
    solve_triangular = staticmethod(jax.scipy.linalg.solve_triangular)

    # As in `lax`
    complex = staticmethod(lax.complex)
    constant = staticmethod(lax.stop_gradient)
    fori_loop = staticmethod(lax.fori_loop)

    # In the forms that suit XLA
    all_finite = staticmethod(for_xla.all_finite)
    any_of = staticmethod(for_xla.any_of)
    code = staticmethod(for_xla.code)
    diagonal = staticmethod(for_xla.diagonal)
    dot = staticmethod(for_xla.dot)
    dots = staticmethod(for_xla.dots)
    each_column = staticmethod(for_xla.each_column)
    exp = staticmethod(for_xla.exp)
    gram = staticmethod(for_xla.gram)
    is_among = staticmethod(for_xla.is_among)
    largest = staticmethod(for_xla.largest)
    log = staticmethod(for_xla.log)
    matmul = staticmethod(for_xla.matmul)
    matvec = staticmethod(for_xla.matvec)
    norm_and_dots = staticmethod(for_xla.norm_and_dots)
    quotient = staticmethod(for_xla.quotient)
    rounded = staticmethod(for_xla.rounded)
    row_products = staticmethod(for_xla.row_products)
    rows = staticmethod(for_xla.rows)
    select = staticmethod(for_xla.select)
    shared = staticmethod(for_xla.shared)
    smallest = staticmethod(for_xla.smallest)
    total = staticmethod(for_xla.total)
    vecmat = staticmethod(for_xla.vecmat)
    where = staticmethod(for_xla.where)
    with_rows = staticmethod(for_xla.with_rows)

    # Branches that stay branches in a batch
    if_any = staticmethod(lockstep.if_any)
    most = staticmethod(lockstep.most)
    quorum = staticmethod(lockstep.quorum)
    repeated = staticmethod(lockstep.repeated)
    seldom = staticmethod(lockstep.seldom)
    when = staticmethod(lockstep.when)

    # On the mesh of a run's vectors
    cond = staticmethod(sharding.cond)
    gathered = staticmethod(sharding.gathered)
    placed_like = staticmethod(sharding.placed_like)
    zeros_like = staticmethod(sharding.zeros_like)


class _OfThisThread(_Functions, threading.local):
    """A thread puts NumPy's functions in the place of the class's, for itself alone."""


xp: _Functions = _OfThisThread()

_ON_JAX: dict[str, Any] = {name: getattr(xp, name) for name in vars(_Functions) if not name.startswith("_")}
_ON_NUMPY = {name: getattr(for_numpy, name, None) or getattr(np, name) for name in _ON_JAX}


class on_numpy:
    """Within it, this thread's `xp` is NumPy, and as silent about overflow as JAX. No user's code may run there."""

    functions = _ON_NUMPY

    def __enter__(self) -> None:
        self._before = vars(xp).copy() or _ON_JAX
        self._quiet = np.errstate(all="ignore")
        self._quiet.__enter__()
        vars(xp).update(self.functions)

    def __exit__(self, *error: Any) -> None:
        vars(xp).update(self._before)
        self._quiet.__exit__(*error)


class on_jax(on_numpy):
    """A pause in `on_numpy`, for a call that may trace."""

    functions = _ON_JAX
