"""The known stationary points of the functions, and how they extend to each size."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jaxhybrid.problems._problem import Kind, Minimum, Vector

Minima = Callable[[int], Sequence[Minimum]]


def repeat(block: Sequence[float] | Vector, n: int) -> Vector:
    """`block` repeated and cut to length `n`."""
    return np.tile(np.asarray(block, dtype=np.float64), math.ceil(n / len(block)))[:n]


def at(value: float, *points: Sequence[float], kind: Kind = "global") -> list[Minimum]:
    return [Minimum(value, point, kind) for point in points]


def per_block(minima: list[Minimum]) -> Minima:
    """The stationary points of a sum over blocks that have every block at the same one of `minima`."""
    return lambda n: [Minimum(m.fun * (n // m.x.size), repeat(m.x, n), m.kind) for m in minima if m.x is not None]


def per_size(minima: dict[int, list[Minimum]]) -> Minima:
    return lambda n: minima.get(n, [])


ZERO_AT_ONES, ZERO_AT_ORIGIN = per_block(at(0, [1])), per_block(at(0, [0]))


def freudenstein_roth(n: int) -> list[Minimum]:
    # Any number of pairs can be in the local minimum. Listing every count takes n² memory, hence the limit.
    pairs = n // 2
    minima = at(0, [5, 4] * pairs)
    for k in range(1, pairs + 1) if n <= 100 else [pairs]:
        minima += at(k * 48.9842536792, [11.41277894, -0.89680526] * k + [5, 4] * (pairs - k), kind="local")
    return minima


def trigonometric(n: int) -> list[Minimum]:
    local = [0.09686447, 0.10242953, 0.10956341, 0.34346136, 0.13315116, 0.14236568]
    return at(0, [0] * n) + (at(2.74129430788e-4, local, kind="local") if n == 6 else [])


BIGGS = [
    *at(0, [1, 10, 1, 5, 4, 3], [4, 10, 3, 5, 1, 1]),
    *at(5.6556499255e-3, [1.711416, 17.683198, 1.163144, 5.186562, 1.711416, 1.163144], kind="saddle"),
]
CAMEL = [
    *at(-1.03162845349, [0.08984201, -0.7126564], [-0.08984201, 0.7126564]),
    *at(-0.215463824384, [-1.70360671, 0.79608357], [1.70360671, -0.79608357], kind="local"),
    *at(2.10425031031, [1.60710475, 0.56865145], [-1.60710475, -0.56865145], kind="local"),
]
CHEBYQUAD = {
    4: at(0, [0.10267276, 0.40620376, 0.59379624, 0.89732724]),
    6: at(0, [0.06687659, 0.28874067, 0.3666823, 0.6333177, 0.71125933, 0.93312341]),
}
DIAGONAL_3 = [
    *at(-2.98209349, [-4.72129276, -4.7168606], kind="local"),
    *at(-0.99103679, [0, -4.7168606], kind="local"),
    *at(-0.30332188, [-4.72129276, 0.53978516], kind="local"),
    *at(1.68773481556, [0, 0.53978516], kind="local"),
]
GOLDSTEIN_PRICE = [
    *at(3, [0, -1]),
    *at(30, [-0.6, -0.4], kind="local"),
    *at(84, [1.8, 0.2], kind="local"),
    *at(840, [1.2, 0.8], kind="local"),
]
HIMMELBLAU = at(0, [3, 2], [-2.80511809, 3.13131252], [-3.77931025, -3.28318599], [3.58442834, -1.84812653])
PENALTY_1 = {2: at(8.3577808e-6, [0.35355985] * 2), 4: at(2.2499775009e-5, [0.2500075] * 4)}
WATSON = {
    4: at(6.95877267859e-2, [-0.183048079, 1.08073869, -0.452658809, 0.614456339]),
    6: at(2.28767005355e-3, [-0.0157250864, 1.01243487, -0.232991626, 1.26043009, -1.51372892, 0.992996432]),
    8: at(
        1.81622821233e-5,
        [-1.79906186e-4, 1.00091609, -0.0409168921, 0.712335619,
         -1.47928377, 2.96805212, -2.67197331, 1.06778984],
    ),
}  # fmt: skip
WOOD = [
    *at(0, [1, 1, 1, 1]),
    *at(7.876967165, [-0.96797402, 0.94713914, -0.96951631, 0.95124767], kind="saddle"),
]
