"""The named methods, one row each, in their two flavours: safeguarded for work, and as published for study."""

import difflib
import functools
import inspect
from typing import Any, NamedTuple, TypeVar

from jaxhybrid import directions as d
from jaxhybrid._method import Method
from jaxhybrid._papers import PAPERS
from jaxhybrid._part import Part
from jaxhybrid.curvature import Broyden, Curvature, Dense, Identity, LimitedMemory, TwoSided
from jaxhybrid.linesearch import FromDecrease, Wolfe

P = TypeVar("P", bound=Part)


class _Row(NamedTuple):
    direction: d.Direction  # as the paper prints it
    curvature: Curvature
    papers: tuple[int, ...]  # that run it; the first one states it


# No paper gives these constants. They are ours: docs/replication.md has the sweeps that chose them.
_ETA_2014 = 1e-8
_ETA_2017 = 1e-8
_PHI = 0.1
_DELTA = 1e-6
# The bound on the CG term of the safeguarded hybrids; docs/robustness.md has its sweep.
_ADAPTIVE_ETA = 1e-4

_BFGS = Dense(Broyden(0.0))


def _hybrid(coefficient: Any, *papers: int) -> _Row:
    return _Row(d.Hybrid(d.ConjugateGradient(coefficient), _ETA_2014, adaptive=False), _BFGS, papers)


_TABLE = {
    "bfgs": _Row(d.QuasiNewton(), _BFGS, (2014, 1999)),
    "l-bfgs": _Row(d.QuasiNewton(), LimitedMemory(), ()),
    "cg": _Row(d.ConjugateGradient(d.HagerZhang()), Identity(), ()),
    "cg-fr": _Row(d.ConjugateGradient(d.fr), Identity(), (2014,)),
    "cg-prp": _Row(d.ConjugateGradient(d.prp), Identity(), (2014,)),
    "cg-hs": _Row(d.ConjugateGradient(d.hs), Identity(), (2014,)),
    "bfgs-cg": _hybrid(d.ibrahim_2014, 2014, 2018),
    "bfgs-fr": _hybrid(d.fr, 2018),
    "bfgs-prp": _hybrid(d.prp, 2018),
    "bfgs-hs": _hybrid(d.hs, 2018),
    "bfgs-dy": _hybrid(d.dy, 2018),
    "bfgs-ls": _hybrid(d.ls, 2018),
    "bfgs-cd": _hybrid(d.cd, 2018),
    "bfgs-ban": _hybrid(d.ban, 2018),
    "broyden": _Row(d.QuasiNewton(), Dense(Broyden(_PHI)), (2017,)),
    "dfp": _Row(d.QuasiNewton(), Dense(Broyden(1.0)), (2017,)),
    "cg-broyden": _Row(d.Hybrid(d.Momentum(d.ibrahim_2017), _ETA_2017, False), TwoSided(Broyden(_PHI)), (2017,)),
    "qn-sd": _Row(d.QuasiNewtonSteepest(1.0, _DELTA, adaptive=False), TwoSided(Broyden(0.0)), (2017,)),
    "wmlscd": _Row(d.ThreeTerm(d.ls_cd), Identity(), (2022,)),
    "wmmdl": _Row(d.ThreeTerm(d.MMDL()), Identity(), (2022,)),
    "mfr": _Row(d.ThreeTerm(d.fr), Identity(), (2022,)),
    "mdy": _Row(d.ThreeTerm(d.dy), Identity(), (2022,)),
    "nh1": _Row(d.ThreeTerm(d.prp_fr), Identity(), (2022,)),
    "nh2": _Row(d.ThreeTerm(d.hs_dy), Identity(), (2022,)),
    "wh-bfgs-cg": _Row(d.Hybrid(d.ThreeTerm(d.ls_cd), 1.0, adaptive=False), TwoSided(inverse=False), (2022,)),
    "h1": _Row(d.Switching(newton_first=True, adaptive=False), _BFGS, (1999,)),
    "h2": _Row(d.Switching(newton_first=False, adaptive=False), _BFGS, (1999,)),
}

METHODS: tuple[str, ...] = tuple(_TABLE)


def as_safeguarded(name: str, **settings: Any) -> Method:
    """The method that `minimize` runs under this name, with some of its settings changed.

    Args:
        name: One of `METHODS`, in any letter case.
        **settings: Any field of the method's parts, such as `eta`, `coefficient`, `phi`, `c1` or `c2`.
    """
    direction, published, _ = _row(name)
    curvature: Curvature | None = published
    search = Wolfe()
    if isinstance(published, Identity):
        # c2 as in SciPy's CG: conjugacy needs a closer search than a quasi-Newton direction does.
        direction, search = d.Restarting(direction), Wolfe(FromDecrease(newton=False), c2=0.4)
    elif isinstance(published, Dense | TwoSided):
        member = published.member
        curvature = None if member == Broyden(0.0) else Dense(member.replace(scaled=True))

    # Every term of a hybrid is bounded relative to −Hg, and the 2017 term takes the sign of the paper's proof.
    weight = "delta" if isinstance(direction, d.QuasiNewtonSteepest) else "eta"
    changes = {"adaptive": True, weight: _ADAPTIVE_ETA, "sign": -1.0}
    return _configure(name, Method(_change(direction, changes), curvature, search), settings)


def as_published(name: str, *, paper: int | None = None, restart: bool = False, **settings: Any) -> Method:
    """A method exactly as its paper states it: line search, constants, stopping rule and unscaled update.

    Args:
        name: One of `METHODS`, except `l-bfgs` and `cg`, which no paper states.
        paper: The year of the paper whose settings to take, for a method that two papers run.
        restart: Search along −Hg where the published direction points uphill, instead of ending the run.
        **settings: The paper's parameters under its own symbols: `eta`, `phi`, `mu`, `delta`, `s`, `beta`,
            `sigma`, `rho`; also `coefficient`, `sign`, `gtol` and `maxiter`. docs/methods.md lists them by paper.
    """
    direction, curvature, papers = _row(name)
    if not papers:
        raise ValueError(f"No paper states {name!r}, so it has no published form. Pass the name as `method`.")
    if paper is not None and paper not in papers:
        raise ValueError(f"`paper` must be {' or '.join(map(str, papers))} for {name!r}, not {paper!r}.")
    rules = PAPERS[paper or papers[0]]
    symbols = tuple(inspect.signature(rules).parameters)
    search, stopping = rules(**{symbol: settings.pop(symbol) for symbol in symbols if symbol in settings})
    method = Method(d.Restarting(direction) if restart else direction, curvature, search, stopping, safeguarded=False)
    return _configure(name, method, settings, symbols)


def resolve(method: str | Method) -> Method:
    """The `method` argument as a `Method`."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"`method` must be a name from jaxhybrid.METHODS or a Method, not {method!r}.")
    return _named(method)


_named = functools.cache(as_safeguarded)


def _row(name: str) -> _Row:
    if not isinstance(name, str):
        raise TypeError(f"`name` must be a string from jaxhybrid.METHODS, not {name!r}.")
    if name.lower() not in _TABLE:
        near = difflib.get_close_matches(name.lower(), METHODS, cutoff=0.5) or METHODS
        raise ValueError(f"Unknown `method` {name!r}. Did you mean one of: {', '.join(near)}?")
    return _TABLE[name.lower()]


def _fields(part: Part) -> dict[str, Any]:
    """The fields of a part and of the parts within it."""
    own = part._fields()
    inner = [_fields(value) for value in own.values() if isinstance(value, Part)]
    return {name: value for fields in (*inner, own) for name, value in fields.items()}


def _change(part: P, changes: dict[str, Any]) -> P:
    """`part` with each named field changed, at whatever depth it lies."""
    own = part._fields()
    inner = {name: _change(value, changes) for name, value in own.items() if isinstance(value, Part)}
    return part.replace(**inner | {name: value for name, value in changes.items() if name in own})


def _configure(name: str, method: Method, settings: dict[str, Any], symbols: tuple[str, ...] = ()) -> Method:
    known = _fields(method).keys() - {"eps"}
    for setting in settings.keys() - known:
        offered = ", ".join(sorted({*known, *symbols}))
        raise TypeError(f"{name!r} has no setting `{setting}`. It has: {offered}.")
    return _change(method, settings)
