"""Every function with its valid sizes, standard start, known minima and source."""

import difflib
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxhybrid.problems import _functions as f
from jaxhybrid.problems._problem import Kind, Minimum, Objective, Problem, Vector

_Minima = Callable[[int], Sequence[Minimum]]


@dataclass(frozen=True)
class _Sizes:
    least: int
    step: int = 1
    most: int | None = None

    def __contains__(self, n: int) -> bool:
        return n >= self.least and (n - self.least) % self.step == 0 and (self.most is None or n <= self.most)

    def __str__(self) -> str:
        if self.most is None:
            return f"n = {self.least}, {self.least + self.step}, {self.least + 2 * self.step}, ..."
        return f"n = {self.least}" if self.least == self.most else f"n = {self.least} to {self.most}"


_ANY, _PAIRS, _QUADS, _TWO = _Sizes(1), _Sizes(2, step=2), _Sizes(4, step=4), _Sizes(2, most=2)


@dataclass(frozen=True)
class _Entry:
    fun: Objective
    sizes: _Sizes
    start: Sequence[float] | Callable[[int], Vector]  # A sequence is repeated to length n.
    minima: _Minima
    source: str
    note: str = ""
    default_n: int | None = None  # None means the least size.
    doubt: str = ""  # What is unconfirmed, at the sizes from `doubt_from` on.
    doubt_from: int = 1


def repeat(block: Sequence[float] | Vector, n: int) -> Vector:
    """`block` repeated and cut to length `n`."""
    return np.tile(np.asarray(block, dtype=np.float64), math.ceil(n / len(block)))[:n]


def _at(value: float, *points: Sequence[float], kind: Kind = "global") -> list[Minimum]:
    return [Minimum(value, point, kind) for point in points]


def _per_block(minima: list[Minimum]) -> _Minima:
    """The stationary points of a sum over blocks that have every block at the same one of `minima`."""
    return lambda n: [Minimum(m.fun * (n // m.x.size), repeat(m.x, n), m.kind) for m in minima if m.x is not None]


def _per_size(minima: dict[int, list[Minimum]]) -> _Minima:
    return lambda n: minima.get(n, [])


_ZERO_AT_ONES, _ZERO_AT_ORIGIN = _per_block(_at(0, [1])), _per_block(_at(0, [0]))


def _freudenstein_roth_minima(n: int) -> list[Minimum]:
    # Any number of pairs can be in the local minimum. Listing every count takes n² memory, hence the limit.
    pairs = n // 2
    minima = _at(0, [5, 4] * pairs)
    for k in range(1, pairs + 1) if n <= 100 else [pairs]:
        minima += _at(k * 48.9842536792, [11.41277894, -0.89680526] * k + [5, 4] * (pairs - k), kind="local")
    return minima


def _trigonometric_minima(n: int) -> list[Minimum]:
    local = [0.09686447, 0.10242953, 0.10956341, 0.34346136, 0.13315116, 0.14236568]
    return _at(0, [0] * n) + (_at(2.74129430788e-4, local, kind="local") if n == 6 else [])


_BIGGS_MINIMA = [
    *_at(0, [1, 10, 1, 5, 4, 3], [4, 10, 3, 5, 1, 1]),
    *_at(5.6556499255e-3, [1.711416, 17.683198, 1.163144, 5.186562, 1.711416, 1.163144], kind="saddle"),
]
_CAMEL_MINIMA = [
    *_at(-1.03162845349, [0.08984201, -0.7126564], [-0.08984201, 0.7126564]),
    *_at(-0.215463824384, [-1.70360671, 0.79608357], [1.70360671, -0.79608357], kind="local"),
    *_at(2.10425031031, [1.60710475, 0.56865145], [-1.60710475, -0.56865145], kind="local"),
]
_CHEBYQUAD_MINIMA = {
    4: _at(0, [0.10267276, 0.40620376, 0.59379624, 0.89732724]),
    6: _at(0, [0.06687659, 0.28874067, 0.3666823, 0.6333177, 0.71125933, 0.93312341]),
}
_DIAGONAL_3_MINIMA = [
    *_at(-2.98209349, [-4.72129276, -4.7168606], kind="local"),
    *_at(-0.99103679, [0, -4.7168606], kind="local"),
    *_at(-0.30332188, [-4.72129276, 0.53978516], kind="local"),
    *_at(1.68773481556, [0, 0.53978516], kind="local"),
]
_GOLDSTEIN_PRICE_MINIMA = [
    *_at(3, [0, -1]),
    *_at(30, [-0.6, -0.4], kind="local"),
    *_at(84, [1.8, 0.2], kind="local"),
    *_at(840, [1.2, 0.8], kind="local"),
]
_HIMMELBLAU_MINIMA = _at(0, [3, 2], [-2.80511809, 3.13131252], [-3.77931025, -3.28318599], [3.58442834, -1.84812653])
_PENALTY_1_MINIMA = {2: _at(8.3577808e-6, [0.35355985] * 2), 4: _at(2.2499775009e-5, [0.2500075] * 4)}
_WATSON_MINIMA = {
    4: _at(6.95877267859e-2, [-0.183048079, 1.08073869, -0.452658809, 0.614456339]),
    6: _at(2.28767005355e-3, [-0.0157250864, 1.01243487, -0.232991626, 1.26043009, -1.51372892, 0.992996432]),
    8: _at(
        1.81622821233e-5,
        [-1.79906186e-4, 1.00091609, -0.0409168921, 0.712335619,
         -1.47928377, 2.96805212, -2.67197331, 1.06778984],
    ),
}  # fmt: skip
_WOOD_MINIMA = [
    *_at(0, [1, 1, 1, 1]),
    *_at(7.876967165, [-0.96797402, 0.94713914, -0.96951631, 0.95124767], kind="saddle"),
]

_MGH = "Moré, Garbow and Hillstrom (1981), problem"
_ANDREI = "Andrei (2008)"
_BURKARDT = "Burkardt's TEST_OPT, after Michalewicz"
_OSINUGA = "Osinuga and Olofin (2018), problem"
_NAMED_ONLY = "Named, without a formula, by Ibrahim, Mamat and Leong (2014)"
_NO_SOURCE = "Unconfirmed: no source was found for the formula or the start."
_FIRST_START = "There is no standard start; the default is the first of the 2018 paper."
_BURKARDT_START = "There is no standard start; the default is Burkardt's."

_ENTRIES = {
    "beale": _Entry(
        f.beale,
        _PAIRS,
        [1],
        _per_block(_at(0, [3, 0.5])),
        f"{_MGH} 5",
        "A valley without a minimiser runs off to (-inf, 1), where f tends to 0.45200893 per pair.",
    ),
    "biggs-exp6": _Entry(
        f.biggs_exp6,
        _Sizes(6, most=6),
        [1, 2, 1, 1, 1, 1],
        _per_size({6: _BIGGS_MINIMA}),
        f"{_MGH} 18, with 13 residuals",
        "The symmetry of the standard start leads gradient methods to the saddle; accept either value.",
    ),
    "booth": _Entry(f.booth, _TWO, [10], _per_block(_at(0, [1, 3])), f"{_OSINUGA} 2", _FIRST_START),
    "chained-rosenbrock": _Entry(f.chained_rosenbrock, _Sizes(2), [-1.2, 1], _ZERO_AT_ONES, "SciPy's rosen"),
    "chebyquad": _Entry(
        f.chebyquad,
        _Sizes(1, most=10),  # The recurrence is unrolled.
        lambda n: np.arange(1.0, n + 1) / (n + 1),
        _per_size(_CHEBYQUAD_MINIMA),
        f"{_MGH} 35",
        "Every permutation of a minimiser is a minimiser.",
        default_n=4,
    ),
    "cube": _Entry(
        f.cube,
        _Sizes(2),
        [-1.2, 1],
        _ZERO_AT_ONES,
        f"CUTEst's CUBE at n = 2; {_ANDREI} for the chained form",
        "The Hessian at the minimiser is nearly singular from about n = 10: judge a run by f, not x.",
        doubt="Unconfirmed: for n > 2 the papers may mean pairs ('white-holst'), not this chained form.",
        doubt_from=3,
    ),
    "diagonal-3": _Entry(
        f.diagonal_3,
        _ANY,
        [1],
        _per_size({2: _DIAGONAL_3_MINIMA}),
        _ANDREI,
        "There is no global minimum: local minima approach -n(n+1)/2. Judge a run by the gradient.",
        default_n=2,
    ),
    "diagonal-4": _Entry(f.diagonal_4, _PAIRS, [1], _ZERO_AT_ORIGIN, _ANDREI),
    "diagonal-5": _Entry(f.diagonal_5, _ANY, [1.1], _per_block(_at(math.log(2), [0])), _ANDREI, default_n=3),
    "freudenstein-roth": _Entry(f.freudenstein_roth, _PAIRS, [0.5, -2], _freudenstein_roth_minima, f"{_MGH} 2"),
    "goldstein-price": _Entry(
        f.goldstein_price, _TWO, [-0.5, 0.25], _per_block(_GOLDSTEIN_PRICE_MINIMA), _BURKARDT, _BURKARDT_START
    ),
    "himmelblau": _Entry(f.himmelblau, _PAIRS, [1], _per_block(_HIMMELBLAU_MINIMA), _ANDREI),
    "maratos": _Entry(
        f.maratos,
        _PAIRS,
        [1.1, 0.1],
        _per_block(_at(-1.0006242207, [-1.00124766, 0]) + _at(0.99937422, [0.99874765, 0], kind="saddle")),
        _ANDREI,
    ),
    "matyas": _Entry(f.matyas, _TWO, [1], _ZERO_AT_ORIGIN, f"{_OSINUGA} 1", _FIRST_START),
    "penalty-1": _Entry(
        f.penalty_1,
        _ANY,
        lambda n: np.arange(1.0, n + 1),
        _per_size(_PENALTY_1_MINIMA),
        f"{_MGH} 23",
        default_n=2,
    ),
    "powell-badly-scaled": _Entry(
        f.powell_badly_scaled,
        _TWO,
        [0, 1],
        _per_block(_at(0, [1.09815933e-5, 9.10614674], [9.10614674, 1.09815933e-5])),
        f"{_MGH} 3",
        "The Hessian at the minimiser has a condition number of about 7e17.",
    ),
    "powell-singular": _Entry(
        f.powell_singular,
        _QUADS,
        [3, -1, 0, 1],
        _ZERO_AT_ORIGIN,
        f"{_MGH} 22",
        "The Hessian at the minimiser is singular: judge a run by f, not x.",
    ),
    "qf1": _Entry(f.qf1, _ANY, [1], lambda n: _at(-0.5 / n, [0] * (n - 1) + [1 / n]), _ANDREI, default_n=2),
    "quadratic": _Entry(
        f.quadratic,
        _PAIRS,
        [5],
        _per_block(_at(-3873.72418219, [0.19388017, 0.48513391])),
        f"{_OSINUGA} 6",
        _FIRST_START,
        doubt="Unconfirmed: the paper defines the function for n = 2 only; this is its sum over pairs.",
        doubt_from=3,
    ),
    "raydan-1": _Entry(f.raydan_1, _ANY, [1], lambda n: _at(n * (n + 1) / 20, [0] * n), _ANDREI, default_n=2),
    "raydan-2": _Entry(f.raydan_2, _ANY, [1], _per_block(_at(1, [0])), _ANDREI, default_n=2),
    "rosenbrock": _Entry(
        f.rosenbrock,
        _PAIRS,
        [-1.2, 1],
        _ZERO_AT_ONES,
        f"{_MGH} 21",
        "This is the extended form, a sum over pairs; SciPy's rosen is 'chained-rosenbrock'.",
    ),
    "shallow": _Entry(f.shallow, _PAIRS, [-2], _ZERO_AT_ONES, _NAMED_ONLY, doubt=_NO_SOURCE),
    "six-hump-camel": _Entry(
        f.six_hump_camel, _TWO, [-1.5, 0.5], _per_block(_CAMEL_MINIMA), _BURKARDT, _BURKARDT_START
    ),
    "strait": _Entry(f.strait, _PAIRS, [-2], _ZERO_AT_ONES, _NAMED_ONLY, doubt=_NO_SOURCE),
    "trigonometric": _Entry(
        f.trigonometric,
        _ANY,
        [0.2],
        _trigonometric_minima,
        f"{_MGH} 26, with the start of {_ANDREI}",
        "There are more local minima than those listed.",
        default_n=6,
    ),
    "variably-dimensioned": _Entry(
        f.variably_dimensioned,
        _ANY,
        lambda n: 1 - np.arange(1.0, n + 1) / n,
        _ZERO_AT_ONES,
        f"{_MGH} 25",
        default_n=4,
    ),
    "watson": _Entry(f.watson, _Sizes(2, most=31), [0], _per_size(_WATSON_MINIMA), f"{_MGH} 20", default_n=4),
    "white-holst": _Entry(f.white_holst, _PAIRS, [-1.2, 1], _ZERO_AT_ONES, _ANDREI),
    "wood": _Entry(f.wood, _QUADS, [-3, -1], _per_block(_WOOD_MINIMA), f"{_MGH} 14"),
}


def _entry(name: str) -> _Entry:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, such as 'rosenbrock', got {name!r}")
    if name in _ENTRIES:
        return _ENTRIES[name]
    key = name.lower()
    near = difflib.get_close_matches(key, _ENTRIES)
    near += [known for known in _ENTRIES if known not in near and (known in key or key in known)]
    hint = f"Did you mean {' or '.join(map(repr, near))}? " if key and near else ""
    raise ValueError(f"Unknown problem {name!r}. {hint}The problems are: {', '.join(_ENTRIES)}.")


def get(name: str, n: int | None = None) -> Problem:
    """One function with its standard start, such as `get("rosenbrock", 10)`.

    `n` defaults to the smallest size that the papers use. `fun` is the same object at every size and in
    every collection, so a compiled solve can be cached by `(fun, n)`.

    Raises:
        ValueError: If the name is unknown, or the function is not available at this size.
    """
    entry = _entry(name)
    if n is None:
        n = entry.default_n or entry.sizes.least
    try:
        n = operator.index(n)
    except TypeError:
        raise TypeError(f"n must be an integer, got {n!r}") from None
    if n not in entry.sizes:
        raise ValueError(f"Problem {name!r} takes {entry.sizes}; got n = {n}")
    start = entry.start(n) if callable(entry.start) else repeat(entry.start, n)
    doubt = entry.doubt if n >= entry.doubt_from else ""
    note = f"{doubt} {entry.note}".strip()
    return Problem(name, entry.fun, [start], entry.minima(n), entry.source, confirmed=not doubt, note=note)
