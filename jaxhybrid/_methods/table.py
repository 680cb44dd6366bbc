"""The named methods, one row each, as their papers print them."""

import difflib
from typing import Any, NamedTuple

from jaxhybrid import directions as d
from jaxhybrid.curvature import Broyden, Curvature, Dense, Identity, LimitedMemory, SelfScaledBroyden, TwoSided


class _Row(NamedTuple):
    direction: d.Direction  # as the paper prints it
    curvature: Curvature
    papers: tuple[int, ...]  # that run it; the first one states it


# No paper gives these constants. They are ours: docs/appendix/replication.md has the sweeps that chose them.
_ETA_2014 = 1e-8
_ETA_2017 = 1e-8
_PHI = 0.1
_DELTA = 1e-6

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
    "ss-broyden": _Row(d.QuasiNewton(), Dense(SelfScaledBroyden()), ()),
}

METHODS: tuple[str, ...] = tuple(_TABLE)


def row_of(name: str) -> _Row:
    if not isinstance(name, str):
        raise TypeError(f"`name` must be a string from jaxhybrid.METHODS, not {name!r}.")
    if name.lower() not in _TABLE:
        near = difflib.get_close_matches(name.lower(), METHODS, cutoff=0.5) or METHODS
        raise ValueError(f"Unknown `method` {name!r}. Did you mean one of: {', '.join(near)}?")
    return _TABLE[name.lower()]
