"""What the loop asks of a curvature model, and the model that learns nothing."""

from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhybrid._arrays import largest, xp
from jaxhybrid._util.part import Part


class Pair(NamedTuple):
    """A step s and the change y = g − g₋ that it caused. `Hg_prev` is Hg₋ with the H before the update."""

    s: Array
    y: Array
    g: Array
    g_prev: Array
    Hg_prev: Array


class Curvature(Part):
    """A way to store and update H. The stored form is a pytree of arrays that only the model reads.

    A subclass defines `init`, `reset`, `update` and `apply`. The other members have defaults.
    """

    is_dense: ClassVar[bool] = False  # it stores an n × n matrix, which no number of pairs can stand in for
    is_limited: ClassVar[bool] = False  # it stores a few vectors, and its matrix may be too large to form
    learns: ClassVar[bool] = True  # `update` changes H

    def size(self, n: int) -> int:
        """About how many numbers it stores for n unknowns."""
        stored_form = jax.eval_shape(self.init, jax.ShapeDtypeStruct((n,), np.float32))
        return sum(leaf.size for leaf in jax.tree.leaves(stored_form))

    def init(self, x: Array) -> Any:
        """H = I, for vectors like x."""
        raise NotImplementedError

    def reset(self, H: Any, scale: Array) -> Any:
        """Forget every pair: H = scale · I."""
        raise NotImplementedError

    def reset_to(self, H: Any, diagonal: Array) -> Any:
        """Forget every pair, and start from this diagonal as far as the model can hold one."""
        return self.reset(H, largest(diagonal))

    def update(self, H: Any, pair: Pair) -> tuple[Any, Array]:
        """H after a step, and its product with the new gradient. A pair without sᵀy > 0 must be skipped.

        In a batch, a lane that has made no step gets the pair s = y = 0.
        """
        raise NotImplementedError

    def apply(self, H: Any, v: Array) -> Array:
        """Hv."""
        raise NotImplementedError

    def _without_opening(self, H: Any) -> Any:
        """A fresh H in a form that the next pairs will not rescale as a whole."""
        return H

    def at(self, H: Any, g: Array) -> tuple[Any, Array]:
        """What `update` returns, for a new gradient that no step led to."""
        return H, self.apply(H, g)

    def from_diagonal(self, diagonal: Array) -> Any:
        """The stored form of a given H that is diagonal."""
        if not self.learns:
            raise ValueError("`hess_inv0` is a diagonal, which needs a quasi-Newton method.")
        return self.reset_to(self.init(diagonal), diagonal)

    def from_matrix(self, matrix: Array) -> Any:
        """The stored form of a given H."""
        raise ValueError("`hess_inv0` is a matrix, which needs a quasi-Newton method with `memory='dense'`.")


class Identity(Curvature):
    """H = I throughout: the model of the conjugate-gradient methods."""

    learns = False

    def size(self, n: int) -> int:
        return n

    def init(self, x: Array) -> Array:
        return xp.ones((), x.dtype)

    def reset(self, H: Array, scale: Array) -> Array:
        return H

    def update(self, H: Array, pair: Pair) -> tuple[Array, Array]:
        return H, pair.g

    def apply(self, H: Array, v: Array) -> Array:
        return v
