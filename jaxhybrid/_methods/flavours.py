"""The two flavours of a named method: safeguarded for work, and as published for study."""

import functools
from typing import Any

from jaxhybrid import directions as d
from jaxhybrid._methods.method import Method
from jaxhybrid._methods.papers import PAPERS, WOLFE_2018, Paper
from jaxhybrid._methods.settings import changed, configured
from jaxhybrid._methods.table import row_of
from jaxhybrid._util.checks import as_flag
from jaxhybrid.curvature import Broyden, Curvature, Dense
from jaxhybrid.linesearch import FromDecrease, Wolfe

# The bound on the CG term of the safeguarded hybrids; docs/appendix/tables.md has its sweep.
_ADAPTIVE_ETA = 1e-4


def as_safeguarded(name: str, **settings: Any) -> Method:
    """The method that `minimize` runs under this name, with some of its settings changed.

    Args:
        name: One of `METHODS`, in any letter case.
        **settings: The method's keywords, such as `eta`, `coefficient`, `phi`, `c1` or `c2`. docs/appendix/methods.md
            lists them. One that is senseless or has no effect raises an error.
    """
    direction, published, _ = row_of(name)
    curvature: Curvature | None = published
    search = Wolfe()
    if not published.learns:
        # c2 as in SciPy's CG: conjugacy needs a closer search than a quasi-Newton direction does.
        direction, search = d.Restarting(direction), Wolfe(FromDecrease(newton=False), c2=0.4)
    elif isinstance(member := getattr(published, "member", None), Broyden):
        curvature = None if member == Broyden(0.0) else Dense(member.replace(scaled=True))

    # Every term of a hybrid is bounded relative to −Hg, and the 2017 term takes the sign of the paper's proof.
    weight = "delta" if isinstance(direction, d.QuasiNewtonSteepest) else "eta"
    changes = {"adaptive": True, weight: _ADAPTIVE_ETA, "sign": -1.0}
    # The hybrids get the best H that we have. `bfgs` and `l-bfgs` stay plain, as the baselines.
    hybrid = curvature is None and direction != d.QuasiNewton()
    method = Method(changed(direction, changes), curvature, search, conjugate=hybrid, diagonal=hybrid, rescaled=hybrid)
    return configured(name, method, settings, {})


def as_published(name: str, *, paper: int | None = None, restart: bool = False, **settings: Any) -> Method:
    """A method exactly as its paper states it: line search, constants, stopping rule and unscaled update.

    Args:
        name: One of `METHODS`, except `l-bfgs`, `cg` and `ss-broyden`, which none of the five papers states.
        paper: The year of the paper whose settings to take, for a method that two papers run.
        restart: Search along −Hg where the published direction points uphill, instead of ending the run.
        **settings: The paper's parameters under its own symbols: `eta`, `phi`, `mu`, `delta`, `s`, `beta`,
            `sigma`, `rho`; also `coefficient`, `sign`, `gtol` and `maxiter`. docs/appendix/methods.md lists them
            by paper.
    """
    direction, curvature, papers = row_of(name)
    if not papers:
        raise ValueError(f"No paper states {name!r}, so it has no published form. Pass the name as `method`.")
    if paper is not None and paper not in papers:
        raise ValueError(f"`paper` must be {' or '.join(map(str, papers))} for {name!r}, not {paper!r}.")
    year, others = paper or papers[0], ["paper", "restart"]
    rules = PAPERS[year]
    if year == 2018:
        rules, settings = _reading_of_2018(**settings)
        others += ["wolfe", "rho"]
    if as_flag("restart", restart):
        direction = d.Restarting(direction)
    method = Method(direction, curvature, rules.search, rules.stopping, safeguarded=False)
    return configured(name, method, settings, rules.symbols, others)


def _reading_of_2018(wolfe: Any = None, rho: Any = None, **settings: Any) -> tuple[Paper, dict[str, Any]]:
    """The search of the text, or with `wolfe` or a `rho` that of the algorithm; and the settings that remain."""
    if wolfe is not None:
        wolfe = as_flag("wolfe", wolfe)
    if not wolfe and rho is None:
        return PAPERS[2018], settings
    if wolfe is False:
        raise ValueError("`wolfe=False` has no effect: `rho` asks for the Wolfe search.")
    if "beta" in settings:
        asking = "wolfe" if wolfe else "rho"
        raise ValueError(f"`beta` has no effect: `{asking}` asks for the Wolfe search, which bisects.")
    return WOLFE_2018, settings if rho is None else settings | {"rho": rho}


def resolve(method: str | Method) -> Method:
    """The `method` argument as a `Method`."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(f"`method` must be a name from jaxhybrid.METHODS or a Method, not {method!r}.")
    return _named(method)


_named = functools.cache(as_safeguarded)
