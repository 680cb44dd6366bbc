"""Rules that turn the last step and the product Hg into the next search direction."""

from math import inf

from jax import Array

from jaxhybrid._arrays import Number, dot, dots, floats_of, xp
from jaxhybrid._util.checks import check_flags, require, require_callable, require_number
from jaxhybrid._util.part import Part
from jaxhybrid.directions._coefficients import Coefficient, Step


class Direction(Part):
    """A direction rule. It is consulted after each step; the first direction of a run is always −Hg."""

    def __call__(self, k: Step, Hg: Array) -> Array:
        raise NotImplementedError

    def veto(self, g: Array, Hg: Array, g_found: Array) -> tuple[Array, Array] | None:
        """Whether to refuse the point that the search found, and the direction to search instead.

        None for a rule that never refuses.
        """
        return None


class QuasiNewton(Direction):
    """d = −Hg."""

    def __call__(self, k: Step, Hg: Array) -> Array:
        return -Hg


class _WithCoefficient(Direction):
    coefficient: Coefficient

    def __post_init__(self) -> None:
        if not callable(self.coefficient):
            raise TypeError(f"`coefficient` must be a function of a `Step`, not {self.coefficient!r}.")
        require_callable("coefficient", self.coefficient, "a function or an instance")


class ConjugateGradient(_WithCoefficient):
    """d = −g + βd₋."""

    def __call__(self, k: Step, Hg: Array) -> Array:
        return -k.g + self.coefficient(k) * k.d_prev


class ThreeTerm(_WithCoefficient):
    """D(β) of the 2022 paper (2.7), for which gᵀd = −‖g‖² whatever β is."""

    def __call__(self, k: Step, Hg: Array) -> Array:
        beta = self.coefficient(k)
        return -(1 + beta * dot(k.g, k.d_prev) / dot(k.g, k.g)) * k.g + beta * k.d_prev


class Momentum(_WithCoefficient):
    """±βd₋, the term of CG-Broyden. The 2017 paper prints + (10) and proves its theorem for −."""

    sign: Number = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("sign", self.sign, lambda v: abs(v) == 1, "1 or -1")

    def __call__(self, k: Step, Hg: Array) -> Array:
        return self.sign * self.coefficient(k) * k.d_prev


def _add_bounded(g: Array, Hg: Array, c: Array, eta: Number) -> Array:
    """p + η_k c with p = −Hg and η_k = η min(|gᵀp|/|gᵀc|, ‖p‖/‖c‖).

    So gᵀd ≤ (1 − η) gᵀp and ‖d − p‖ ≤ η‖p‖, whatever the units of f. A c that is not finite, or too small to
    be squared, is dropped.
    """
    gp, gc, pp, cc = dots((g, Hg), (g, c), (Hg, Hg), (c, c))
    weight, info = eta * xp.minimum(abs(gp / gc), xp.sqrt(pp / cc)), floats_of(c.dtype)
    return xp.where((weight > 0) & (weight < inf) & (cc > info.tiny / info.eps), weight * c, 0) - Hg


def _require_weight(name: str, weight: Number, adaptive: bool) -> None:
    require(name, weight, lambda v: (v >= 0) & (v < inf), "finite and not negative")
    if adaptive:
        require(name, weight, lambda v: v < 1, "below 1 for the adaptive weight")


class Hybrid(Direction):
    """d = −Hg + ηc, with c from the rule `term` (2014 paper, 10; 2017, 10; 2018, 3.5; 2022, 2.8).

    The papers' η is a constant, though c has the units of g and Hg those of x. With `adaptive`, η bounds
    the term relative to −Hg instead.
    """

    term: Direction
    eta: Number
    adaptive: bool = True

    def __post_init__(self) -> None:
        require_callable("term", self.term, "a direction rule")
        check_flags(self, "adaptive")
        _require_weight("eta", self.eta, self.adaptive)

    def __call__(self, k: Step, Hg: Array) -> Array:
        c = self.term(k, Hg)
        if self.adaptive:
            return _add_bounded(k.g, Hg, c, self.eta)
        return xp.where(self.eta == 0, -Hg, -Hg + self.eta * c)


class QuasiNewtonSteepest(Direction):
    """d = −ηHg − δg (quoted in the 2017 paper). With `adaptive`, δ bounds its term as η does in `Hybrid`."""

    eta: Number
    delta: Number
    adaptive: bool = True

    def __post_init__(self) -> None:
        check_flags(self, "adaptive")
        require("eta", self.eta, lambda v: v > 0, "positive")
        _require_weight("delta", self.delta, self.adaptive)

    def __call__(self, k: Step, Hg: Array) -> Array:
        if self.adaptive:
            return _add_bounded(k.g, self.eta * Hg, -k.g, self.delta)
        return -self.eta * Hg - self.delta * k.g


class Restarting(Direction):
    """The direction of `rule` where it is finite and points downhill, otherwise −Hg."""

    rule: Direction

    def __post_init__(self) -> None:
        require_callable("rule", self.rule, "a direction rule")

    def __call__(self, k: Step, Hg: Array) -> Array:
        d = self.rule(k, Hg)
        slope = dot(k.g, d)
        return xp.where((slope < 0) & (slope > -inf), d, -Hg)

    def veto(self, g: Array, Hg: Array, g_found: Array) -> tuple[Array, Array] | None:
        return self.rule.veto(g, Hg, g_found)
