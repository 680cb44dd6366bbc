"""Every function with its valid sizes, standard start, known minima and source."""

import difflib
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxhybrid.problems import _functions as f
from jaxhybrid.problems import _minima as known
from jaxhybrid.problems._minima import at, per_block, per_size, repeat
from jaxhybrid.problems._problem import Function, Problem, Vector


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
    fun: Function
    sizes: _Sizes
    start: Sequence[float] | Callable[[int], Vector]  # A sequence is repeated to length n.
    minima: known.Minima
    source: str
    note: str = ""
    default_n: int | None = None  # None means the least size.
    doubt: str = ""  # What is unconfirmed, at the sizes from `doubt_from` on.
    doubt_from: int = 1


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
        per_block(at(0, [3, 0.5])),
        f"{_MGH} 5",
        "A valley without a minimiser runs off to (-inf, 1), where f tends to 0.45200893 per pair.",
    ),
    "biggs-exp6": _Entry(
        f.biggs_exp6,
        _Sizes(6, most=6),
        [1, 2, 1, 1, 1, 1],
        per_size({6: known.BIGGS}),
        f"{_MGH} 18, with 13 residuals",
        "The symmetry of the standard start leads gradient methods to the saddle; accept either value.",
    ),
    "booth": _Entry(f.booth, _TWO, [10], per_block(at(0, [1, 3])), f"{_OSINUGA} 2", _FIRST_START),
    "chained-rosenbrock": _Entry(f.chained_rosenbrock, _Sizes(2), [-1.2, 1], known.ZERO_AT_ONES, "SciPy's rosen"),
    "chebyquad": _Entry(
        f.chebyquad,
        _Sizes(1, most=10),  # The recurrence is unrolled.
        lambda n: np.arange(1.0, n + 1) / (n + 1),
        per_size(known.CHEBYQUAD),
        f"{_MGH} 35",
        "Every permutation of a minimiser is a minimiser.",
        default_n=4,
    ),
    "cube": _Entry(
        f.cube,
        _Sizes(2),
        [-1.2, 1],
        known.ZERO_AT_ONES,
        f"CUTEst's CUBE at n = 2; {_ANDREI} for the chained form",
        "The Hessian at the minimiser is nearly singular from about n = 10: judge a run by f, not x.",
        doubt="Unconfirmed: for n > 2 the papers may mean pairs ('white-holst'), not this chained form.",
        doubt_from=3,
    ),
    "diagonal-3": _Entry(
        f.diagonal_3,
        _ANY,
        [1],
        per_size({2: known.DIAGONAL_3}),
        _ANDREI,
        "There is no global minimum: local minima approach -n(n+1)/2. Judge a run by the gradient.",
        default_n=2,
    ),
    "diagonal-4": _Entry(f.diagonal_4, _PAIRS, [1], known.ZERO_AT_ORIGIN, _ANDREI),
    "diagonal-5": _Entry(f.diagonal_5, _ANY, [1.1], per_block(at(math.log(2), [0])), _ANDREI, default_n=3),
    "freudenstein-roth": _Entry(f.freudenstein_roth, _PAIRS, [0.5, -2], known.freudenstein_roth, f"{_MGH} 2"),
    "goldstein-price": _Entry(
        f.goldstein_price, _TWO, [-0.5, 0.25], per_block(known.GOLDSTEIN_PRICE), _BURKARDT, _BURKARDT_START
    ),
    "himmelblau": _Entry(f.himmelblau, _PAIRS, [1], per_block(known.HIMMELBLAU), _ANDREI),
    "maratos": _Entry(
        f.maratos,
        _PAIRS,
        [1.1, 0.1],
        per_block(at(-1.0006242207, [-1.00124766, 0]) + at(0.99937422, [0.99874765, 0], kind="saddle")),
        _ANDREI,
    ),
    "matyas": _Entry(f.matyas, _TWO, [1], known.ZERO_AT_ORIGIN, f"{_OSINUGA} 1", _FIRST_START),
    "penalty-1": _Entry(
        f.penalty_1,
        _ANY,
        lambda n: np.arange(1.0, n + 1),
        per_size(known.PENALTY_1),
        f"{_MGH} 23",
        default_n=2,
    ),
    "powell-badly-scaled": _Entry(
        f.powell_badly_scaled,
        _TWO,
        [0, 1],
        per_block(at(0, [1.09815933e-5, 9.10614674], [9.10614674, 1.09815933e-5])),
        f"{_MGH} 3",
        "The Hessian at the minimiser has a condition number of about 7e17.",
    ),
    "powell-singular": _Entry(
        f.powell_singular,
        _QUADS,
        [3, -1, 0, 1],
        known.ZERO_AT_ORIGIN,
        f"{_MGH} 22",
        "The Hessian at the minimiser is singular: judge a run by f, not x.",
    ),
    "qf1": _Entry(f.qf1, _ANY, [1], lambda n: at(-0.5 / n, [0] * (n - 1) + [1 / n]), _ANDREI, default_n=2),
    "quadratic": _Entry(
        f.quadratic,
        _PAIRS,
        [5],
        per_block(at(-3873.72418219, [0.19388017, 0.48513391])),
        f"{_OSINUGA} 6",
        _FIRST_START,
        doubt="Unconfirmed: the paper defines the function for n = 2 only; this is its sum over pairs.",
        doubt_from=3,
    ),
    "raydan-1": _Entry(f.raydan_1, _ANY, [1], lambda n: at(n * (n + 1) / 20, [0] * n), _ANDREI, default_n=2),
    "raydan-2": _Entry(f.raydan_2, _ANY, [1], per_block(at(1, [0])), _ANDREI, default_n=2),
    "rosenbrock": _Entry(
        f.rosenbrock,
        _PAIRS,
        [-1.2, 1],
        known.ZERO_AT_ONES,
        f"{_MGH} 21",
        "This is the extended form, a sum over pairs; SciPy's rosen is 'chained-rosenbrock'.",
    ),
    "shallow": _Entry(f.shallow, _PAIRS, [-2], known.ZERO_AT_ONES, _NAMED_ONLY, doubt=_NO_SOURCE),
    "six-hump-camel": _Entry(f.six_hump_camel, _TWO, [-1.5, 0.5], per_block(known.CAMEL), _BURKARDT, _BURKARDT_START),
    "strait": _Entry(f.strait, _PAIRS, [-2], known.ZERO_AT_ONES, _NAMED_ONLY, doubt=_NO_SOURCE),
    "trigonometric": _Entry(
        f.trigonometric,
        _ANY,
        [0.2],
        known.trigonometric,
        f"{_MGH} 26, with the start of {_ANDREI}",
        "There are more local minima than those listed.",
        default_n=6,
    ),
    "variably-dimensioned": _Entry(
        f.variably_dimensioned,
        _ANY,
        lambda n: 1 - np.arange(1.0, n + 1) / n,
        known.ZERO_AT_ONES,
        f"{_MGH} 25",
        default_n=4,
    ),
    "watson": _Entry(f.watson, _Sizes(2, most=31), [0], per_size(known.WATSON), f"{_MGH} 20", default_n=4),
    "white-holst": _Entry(f.white_holst, _PAIRS, [-1.2, 1], known.ZERO_AT_ONES, _ANDREI),
    "wood": _Entry(f.wood, _QUADS, [-3, -1], per_block(known.WOOD), f"{_MGH} 14"),
}


def _entry(name: str) -> _Entry:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, such as 'rosenbrock', got {name!r}")
    if name in _ENTRIES:
        return _ENTRIES[name]
    key = name.lower()
    near = difflib.get_close_matches(key, _ENTRIES)
    near += [other for other in _ENTRIES if other not in near and (other in key or key in other)]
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
