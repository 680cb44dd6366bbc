"""Each paper's line search and stopping rule, and its own symbols for their constants."""

from typing import NamedTuple

from jaxhybrid._methods.stopping import Stopping
from jaxhybrid.linesearch import Armijo, Bisection, CubicBracketing, FixedStep, LineSearch


class Paper(NamedTuple):
    search: LineSearch
    symbols: dict[str, str]  # the field that each symbol stands for
    stopping: Stopping = Stopping(gtol=1e-6, maxiter=10_000)


# Rule 3 with the constants of section 4; the 2017 paper has the same.
_IBRAHIM = Paper(Armijo(c1=0.1, shrink=0.5), {"s": "t", "beta": "shrink", "sigma": "c1"})

PAPERS = {
    # Conditions 5.9 to 5.11.
    1999: Paper(
        CubicBracketing(), {"epsilon1": "gtol", "epsilon2": "xtol"}, Stopping(gtol=1e-4, maxiter=10_000, xtol=5e-5)
    ),
    2014: _IBRAHIM,
    2017: _IBRAHIM,
    # The Armijo rule of the text.
    2018: Paper(Armijo(c1=1e-4, shrink=0.5), {"s": "t", "beta": "shrink", "delta": "c1"}),
    # Conditions 2.4 with α ≤ 1. ρ and σ are ours; a first trial of ½ reproduces Example 5.1.
    2022: Paper(Bisection(FixedStep(0.5), t_max=1.0, c1=0.1, c2=0.9), {"s": "t", "rho": "c1", "sigma": "c2"}),
}

# The 2018 algorithm adds the curvature condition 3.14 to the rule of the text.
WOLFE_2018 = Paper(Bisection(c1=1e-4, c2=0.01), {"s": "t", "delta": "c1", "rho": "c2"})
