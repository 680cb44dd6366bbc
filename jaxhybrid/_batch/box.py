"""`Box`: starts that are drawn between two corners."""

import dataclasses
import math
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhybrid._formats.records import stored
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._tracing.limits import per_leaf
from jaxhybrid._util.checks import refuse_beyond_memory, require
from jaxhybrid._util.trees import is_array, is_local, is_number

Sampling = Literal["uniform", "sobol", "latin"]

_BITS = 32  # of a coordinate in Sobol's sequence


@stored
@dataclasses.dataclass(frozen=True)
class Box:
    """`count` starts, drawn with the random `key` between the pytrees `lower` and `upper`.

    The box bounds the starts only: a run may leave it.

    Attributes:
        sampling: "uniform" draws each start by itself. "latin" puts one start into each of `count` equal slices of
            every unknown's range. "sobol" fills the whole box evenly, best of all if `count` is a power of two.
        log: Draw evenly in the logarithm, for positive unknowns that span decades. A bool for all of them, or a
            pytree of bools like `lower`, or a prefix of one.
    """

    lower: Any
    upper: Any
    count: int
    key: Array
    sampling: Sampling = "uniform"
    log: Any = False

    def draw(self) -> Any:
        """The starts, with a leading axis of length `count`."""
        require("count", self.count, lambda v: (v >= 1) & (v.dtype.kind in "iu"), "a positive integer")
        check_key(self.key)
        if self.sampling not in get_args(Sampling):
            raise ValueError(f"`sampling` must be one of {get_args(Sampling)}, not {self.sampling!r}.")
        lower = jax.tree.map(_kept_positive, self.lower)
        (layout, lows), (other, highs) = Layout.of(lower, "lower"), Layout.of(self.upper, "upper")
        if layout.treedef != other.treedef:
            raise ValueError(f"`lower` and `upper` must have one structure, not {layout.treedef} and {other.treedef}.")
        layout = dataclasses.replace(layout, shapes=tuple(map(np.broadcast_shapes, layout.shapes, other.shapes)))
        count, sizes = int(self.count), list(map(math.prod, layout.shapes))
        size = sum(size * dtype.itemsize for size, dtype in zip(sizes, layout.dtypes, strict=True))
        refuse_batch(count, size, f"A `Box` of {count:,} starts")
        points = np.split(_sobol(count, sum(sizes)), np.cumsum(sizes)[:-1], 1) if self.sampling == "sobol" else sizes

        def leaf(key: Array, low: Array, high: Array, log: np.ndarray, points: Any) -> Array:
            low, high = jnp.broadcast_arrays(low, high)
            width, log = high - low, np.broadcast_to(log, low.shape)
            require("upper - lower", width, _is_width, "finite and not negative", rank=width.ndim)
            require("lower", low, lambda v: (v > 0) | ~log, "positive where `log` is true", rank=low.ndim)
            shape, dtype = (count, *low.shape), jnp.result_type(low, high)
            ends = (jnp.where(log, jnp.log(jnp.where(log, end, 1)), end) if log.any() else end for end in (low, high))
            first, last = (end[None] for end in ends)
            if self.sampling == "uniform":
                drawn = jax.random.uniform(key, shape, dtype, first, last)
            else:
                shares = _latin(key, shape) if self.sampling == "latin" else _shifted(key, points).reshape(shape)
                drawn = first + shares.astype(dtype) * (last - first)
            drawn = jnp.where(log[None], jnp.exp(drawn), drawn) if log.any() else drawn
            return drawn if self.sampling == "uniform" and not log.any() else jnp.clip(drawn, low[None], high[None])

        keys = jax.random.split(self.key, len(lows))
        layout = layout.holding(jnp.broadcast_to(array, (count, *array.shape)) for array in layout.arrays)
        return layout.tree(list(map(leaf, keys, lows, highs, _flags(layout, self.log), points)))


def check_key(key: Any) -> None:
    if not is_array(key):
        raise TypeError(f"`key` must be a random key, such as `jax.random.key(0)`, not {key!r}.")


def refuse_batch(lanes: int, size: int, what: str) -> None:
    """Before a batch is made in which one start takes `size` bytes."""
    # The starts as given and flat; x and the gradient, flat and as leaves; and the scalars of a result, twice.
    if isinstance(lanes * size, int):
        refuse_beyond_memory(lanes * (6 * size + 40), what, "Solve them in several smaller batches.")


def _kept_positive(end: Any) -> Any:
    """A positive number below the smallest normal one becomes that, since XLA would take it for zero."""
    if not ((is_number(end) or is_array(end)) and is_local(end) and jnp.issubdtype(jnp.result_type(end), jnp.floating)):
        return end
    values = np.asarray(end)
    tiny = jnp.finfo(jnp.result_type(end)).tiny
    is_tiny = (values > 0) & (values < tiny)
    return np.where(is_tiny, tiny, values) if is_tiny.any() else end


def _is_width(v: np.ndarray) -> np.ndarray:
    return np.isreal(v) & np.isfinite(v) & (v >= 0)


def _flags(layout: Layout, log: Any) -> list[np.ndarray]:
    """`log` for each leaf."""

    def as_number(flag: Any) -> np.ndarray:
        if isinstance(flag, jax.core.Tracer) or np.asarray(flag).dtype != bool:
            raise TypeError(f"`log` must hold True or False, and not be traced. It holds {flag!r}.")
        return np.asarray(flag, float)

    return [numbers > 0 for numbers, _ in per_leaf(layout, jax.tree.map(as_number, log), "log", 0.0)]


def _sobol(count: int, n: int) -> np.ndarray:
    """The first points of the sequence, as whole numbers. They depend on no key, so `jit` takes them as constants."""
    from scipy.stats import qmc  # slow to import

    if n > qmc.Sobol.MAXDIM:
        raise ValueError(f"Sobol's sequence has {qmc.Sobol.MAXDIM:,} dimensions, not {n:,}. Use `sampling='latin'`.")
    points = qmc.Sobol(n, scramble=False, bits=_BITS).random_base2((count - 1).bit_length())[:count]
    return (points * 2.0**_BITS).astype(np.uint32)


def _shifted(key: Array, points: np.ndarray) -> Array:
    """Flipping the same random bits in all points keeps them as even as they were, and makes each one uniform."""
    dtype = jnp.result_type(float)
    lost = max(_BITS - jnp.finfo(dtype).nmant, 0)  # rounding these up could carry a point into the next slice
    bits = (points ^ jax.random.bits(key, (1, points.shape[1]), jnp.uint32)) >> lost
    return bits.astype(dtype) / 2.0 ** (_BITS - lost)


def _latin(key: Array, shape: tuple[int, ...]) -> Array:
    order, within = jax.random.split(key)
    slices = jax.lax.broadcasted_iota(jnp.result_type(float), shape, 0)
    return (jax.random.permutation(order, slices, independent=True) + jax.random.uniform(within, shape)) / shape[0]
