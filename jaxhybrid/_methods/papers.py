"""Each paper's line search and stopping rule. The keywords are the paper's own symbols."""

from collections.abc import Callable

from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._util.algebra import Number
from jaxhybrid.linesearch import Armijo, Bisection, CubicBracketing, FixedStep, LineSearch

Rules = tuple[LineSearch, Stopping]

_USUAL_STOP = Stopping(gtol=1e-6, maxiter=10_000)


def _hassan_1999(epsilon1: Number = 1e-4, epsilon2: Number = 5e-5) -> Rules:
    """Conditions 5.9 to 5.11."""
    return CubicBracketing(), _USUAL_STOP.replace(gtol=epsilon1, xtol=epsilon2)


def _ibrahim_2014(s: Number = 1.0, beta: Number = 0.5, sigma: Number = 0.1) -> Rules:
    """Rule 3 with the constants of section 4; the 2017 paper has the same."""
    return Armijo(FixedStep(s), c1=sigma, shrink=beta), _USUAL_STOP


def _osinuga_2018(
    s: Number = 1.0, beta: Number = 0.5, delta: Number = 1e-4, rho: Number | None = None, wolfe: bool = False
) -> Rules:
    """The text's Armijo rule; with `wolfe` or a `rho`, also the curvature condition 3.14 of the algorithm."""
    if wolfe or rho is not None:
        return Bisection(FixedStep(s), c1=delta, c2=0.01 if rho is None else rho), _USUAL_STOP
    return Armijo(FixedStep(s), c1=delta, shrink=beta), _USUAL_STOP


def _khelladi_2022(s: Number = 0.5, rho: Number = 0.1, sigma: Number = 0.9) -> Rules:
    """Conditions 2.4 with α ≤ 1. ρ and σ are ours; a first trial of ½ reproduces Example 5.1."""
    return Bisection(FixedStep(s), t_max=1.0, c1=rho, c2=sigma), _USUAL_STOP


PAPERS: dict[int, Callable[..., Rules]] = {
    1999: _hassan_1999,
    2014: _ibrahim_2014,
    2017: _ibrahim_2014,
    2018: _osinuga_2018,
    2022: _khelladi_2022,
}
