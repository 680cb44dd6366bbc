"""The sizes and starts at which each paper runs the functions."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from numbers import Integral

import numpy as np

from jaxhybrid.problems._catalogue import get
from jaxhybrid.problems._minima import repeat
from jaxhybrid.problems._problem import Problem, Vector


def _as_run(base: Problem, starts: Sequence[Vector], doubt: str = "", note: str = "") -> Problem:
    """`base` with a paper's starts. A `doubt` makes it unconfirmed."""
    notes = " ".join(filter(None, [doubt, base.note, note]))
    confirmed = base.confirmed and not doubt
    return Problem(base.name, base.fun, starts, minima=base.minima, source=base.source, confirmed=confirmed, note=notes)


def _hassan() -> Iterator[Problem]:
    for name, factors, doubt, note in [
        ("rosenbrock", (1, 10, 100), "", ""),
        ("powell-singular", (1, 10, 100), "", ""),
        ("wood", (1, 10, 50), "Unconfirmed: the paper prints -19.8 for +19.8, and may have run either.", ""),
        ("beale", (1, 5, 10), "", "The printed formula differs; the paper's solution fits only this one."),
    ]:
        base = get(name, 2 if name == "rosenbrock" else 4)
        yield _as_run(base, [factor * base.starts[0] for factor in factors], doubt, note)


# The papers' problem 18, "Scale", is not identified and is left out.
_IBRAHIM_SIZES = {
    "powell-badly-scaled": (2,),
    "beale": (2,),
    "biggs-exp6": (6,),
    "chebyquad": (4, 6),
    "wood": (4,),
    "variably-dimensioned": (4, 8),
    "freudenstein-roth": (2,),
    "goldstein-price": (2,),
    "himmelblau": (2,),
    "penalty-1": (2, 4),
    "powell-singular": (4, 8),
    "rosenbrock": (2, 10, 100, 200, 500, 1000),
    "trigonometric": (6,),
    "watson": (4, 8),
    "six-hump-camel": (2,),
    "shallow": (2, 4, 10, 100, 200, 500, 1000),
    "strait": (2, 4, 10, 100, 200, 500, 1000),
    "raydan-1": (2, 4),
    "raydan-2": (2, 4),
    "diagonal-3": (2,),
    "cube": (2, 10, 100, 200),
}


def _ibrahim() -> Iterator[Problem]:
    for name, sizes in _IBRAHIM_SIZES.items():
        for n in sizes:
            base = get(name, n)
            x0 = base.starts[0]
            outward, chosen = (x0, "10 x0 and 100 x0") if x0.any() else (np.ones(n), "all 10 and all 100")
            doubt = f"Unconfirmed starts: the papers print none; these are the standard x0, {chosen}."
            note = "The papers call it the Colville polynomial." if name == "wood" else ""
            yield _as_run(base, [x0, 10 * outward, 100 * outward], doubt, note)


def _all(*values: float) -> list[list[float]]:
    return [[value] for value in values]


_OSINUGA_RUNS: dict[str, tuple[tuple[int, ...], list[list[float]]]] = {
    "matyas": ((2,), _all(1, 5, 10, 50)),
    "booth": ((2,), _all(10, 20, 50, 100)),
    "six-hump-camel": ((2,), _all(1, 2, 5, 10, -10, 8, -8)),
    "wood": ((4,), [[-1, -1], [-3, -1], [-2, -1], [-4, -1]]),
    "freudenstein-roth": ((2, 4), _all(2, -2, 5, -5, 8, -8, 10, -10)),
    "quadratic": ((2, 4, 10), _all(5, 20, 23, 50)),
    "maratos": ((2, 4, 10), [[0, 0], [0.5, 5], [10, 0.5], [70, 70]]),
    "raydan-1": ((2, 4, 10, 100), _all(1, 3, 5, -10)),
    "qf1": ((2, 4, 10, 100), _all(5, 7, 10, 100)),
    "white-holst": ((2, 4, 10, 100, 500, 1000), _all(-3, 6, 10, 3)),
    "diagonal-4": ((2, 4, 10, 100, 500, 1000), _all(2, 5, 10, 15)),
    "rosenbrock": ((2, 4, 10, 100, 500, 1000), _all(13, 16, 20, 30)),
}


def _osinuga() -> Iterator[Problem]:
    for name, (sizes, starts) in _OSINUGA_RUNS.items():
        for n in sizes:
            doubt = note = ""
            if name == "six-hump-camel":
                doubt = "Unconfirmed size: the paper lists n = 4, but its formula and starts have n = 2."
            elif len(sizes) > 1 and n > 2:
                doubt = "Unconfirmed starts: the paper prints short vectors, repeated here to length n."
            if name not in ("matyas", "six-hump-camel", "quadratic"):
                note = "This is the standard formula; the printed one is faulty or incomplete."
            yield _as_run(get(name, n), [repeat(start, n) for start in starts], doubt, note)


def _khelladi() -> Iterator[Problem]:
    yield from (get("raydan-2", n) for n in (3, 100, 500))
    yield from (get("diagonal-5", n) for n in (3, 100, 200, 300))


_Builder = Callable[[], Iterator[Problem]]
_BUILDERS: dict[str, _Builder] = {
    "1999": _hassan,
    "2014": _ibrahim,
    "2017": _ibrahim,
    "2018": _osinuga,
    "2022": _khelladi,
}

COLLECTIONS: tuple[str, ...] = tuple(_BUILDERS)


@cache
def _build(builder: _Builder) -> tuple[Problem, ...]:
    return tuple(builder())


def collection(name: str | int) -> tuple[Problem, ...]:
    """The problems of one paper, in its order, with one `Problem` for each function and size.

    `name` is the year of the paper, as a string or an integer; `COLLECTIONS` lists the names.
    """
    if not isinstance(name, str | Integral) or str(name) not in _BUILDERS:
        raise ValueError(f"Unknown collection {name!r}. The collections are: {', '.join(COLLECTIONS)}.")
    return _build(_BUILDERS[str(name)])
