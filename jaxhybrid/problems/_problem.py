"""The records that describe a test problem."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, get_args

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

Vector = NDArray[np.float64]
Function = Callable[[jax.Array], jax.Array]
Kind = Literal["global", "local", "saddle"]


def _vector(value: ArrayLike, label: str) -> Vector:
    """A read-only float64 copy of `value`, which must be a finite real vector."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{label} must be a 1-D array, got {value!r}") from error
    if not np.can_cast(array.dtype, np.longdouble):
        raise TypeError(f"{label} must hold real numbers, got {value!r}")
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{label} must be a non-empty 1-D array, got shape {array.shape}")
    vector = array.astype(np.float64)
    if not np.isfinite(vector).all():
        raise ValueError(f"{label} must be finite, got {vector}")
    vector.flags.writeable = False
    return vector


def _set(record: object, **fields: Any) -> None:
    """Fill a frozen record. The records define `__init__` because they accept more types than they store."""
    for name, value in fields.items():
        object.__setattr__(record, name, value)


@dataclass(frozen=True, eq=False, init=False)
class Minimum:
    """A known stationary point.

    Attributes:
        fun: The value of the objective there.
        x: The point as a read-only float64 array, or None if only the value is known.
        kind: "global", "local", or "saddle" for a saddle point at which descent methods can stop.
    """

    fun: float
    x: Vector | None
    kind: Kind

    def __init__(self, fun: float, x: ArrayLike | None = None, kind: Kind = "global") -> None:
        try:
            value = float(fun)
        except (TypeError, ValueError) as error:
            raise TypeError(f"fun must be the value at the minimum, a real number, got {fun!r}") from error
        if not np.isfinite(value):
            raise ValueError(f"fun must be finite, got {value}")
        if kind not in get_args(Kind):
            raise ValueError(f"kind must be one of {get_args(Kind)}, got {kind!r}")
        _set(self, fun=value, x=None if x is None else _vector(x, "x"), kind=kind)


@dataclass(frozen=True, eq=False, init=False)
class Problem:
    """One function at one size, with its starts: `Problem("mine", fun, starts=[[1.0, 2.0]])`.

    Problems compare and hash by identity.

    Attributes:
        name: The name of the function. Within a collection, `(name, n)` is unique.
        fun: A JAX function from a 1-D array to a scalar.
        starts: The starting points, as read-only float64 arrays of length `n`.
        minima: Known stationary points, not necessarily all. The built-in problems list the lowest first.
        source: Where the problem comes from.
        confirmed: False if the formula, the size or the starts are an unconfirmed reading of the source.
        note: What is unconfirmed, and what to know when judging a run.
    """

    name: str
    fun: Function
    starts: tuple[Vector, ...]
    minima: tuple[Minimum, ...]
    source: str
    confirmed: bool
    note: str

    def __init__(
        self,
        name: str,
        fun: Function,
        starts: Iterable[ArrayLike],
        minima: Iterable[Minimum] = (),
        source: str = "",
        confirmed: bool = True,
        note: str = "",
    ) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, got {name!r}")
        if not name:
            raise ValueError("name must not be empty")
        if not callable(fun):
            raise TypeError(f"fun must be callable, got {fun!r}")

        if not np.iterable(starts):
            raise TypeError(f"starts must be a sequence of points, such as [[1.0, 2.0]], got {starts!r}")
        given = list(starts)
        if not given:
            raise ValueError("starts must hold at least one point")
        if not any(np.iterable(start) for start in given):
            raise ValueError("starts must be a sequence of points; for a single start x0, pass starts=[x0]")
        points = tuple(_vector(start, f"starts[{i}]") for i, start in enumerate(given))
        lengths = sorted({point.size for point in points})
        if len(lengths) > 1:
            raise ValueError(f"starts must all have the same length, got lengths {lengths}")

        if not np.iterable(minima):
            raise TypeError(f"minima must be a sequence, such as [Minimum(0.0)], got {minima!r}")
        known = tuple(minima)
        for i, minimum in enumerate(known):
            if not isinstance(minimum, Minimum):
                raise TypeError(f"minima[{i}] must be a Minimum, such as Minimum(0.0), got {minimum!r}")
            if minimum.x is not None and minimum.x.size != lengths[0]:
                raise ValueError(f"minima[{i}].x has length {minimum.x.size}, the starts {lengths[0]}")

        _set(self, name=name, fun=fun, starts=points, minima=known)
        _set(self, source=source, confirmed=confirmed, note=note)

    @property
    def n(self) -> int:
        """The number of variables."""
        return self.starts[0].size

    def __repr__(self) -> str:
        starts = f"{len(self.starts)} start{'s' if len(self.starts) > 1 else ''}"
        return f"<Problem {self.name!r}, n={self.n}, {starts}{'' if self.confirmed else ', unconfirmed'}>"
