"""Conjugate-gradient coefficients: each maps a `Step` to the scalar β.

None guards its denominator. The rule that uses β decides what a non-finite value means.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import Number, dot, dots, xp
from jaxhybrid._util.checks import require, require_number
from jaxhybrid._util.part import Part


class Step(NamedTuple):
    """The step just taken, of length `alpha` along `d_prev`, which changed the gradient from `g_prev` to `g`."""

    g: Array
    g_prev: Array
    d_prev: Array
    alpha: Array

    @property
    def y(self) -> Array:
        return self.g - self.g_prev

    @property
    def s(self) -> Array:
        return self.alpha * self.d_prev


Coefficient = Callable[[Step], Array]


def fr(k: Step) -> Array:
    """Fletcher–Reeves."""
    return dot(k.g, k.g) / dot(k.g_prev, k.g_prev)


def prp(k: Step) -> Array:
    """Polak–Ribière–Polyak."""
    return dot(k.g, k.y) / dot(k.g_prev, k.g_prev)


def hs(k: Step) -> Array:
    """Hestenes–Stiefel."""
    return dot(k.g, k.y) / dot(k.d_prev, k.y)


def dy(k: Step) -> Array:
    """Dai–Yuan."""
    return dot(k.g, k.g) / dot(k.d_prev, k.y)


def ls(k: Step) -> Array:
    """Liu–Storey."""
    return -dot(k.g, k.y) / dot(k.d_prev, k.g_prev)


def cd(k: Step) -> Array:
    """Fletcher's conjugate descent."""
    return -dot(k.g, k.g) / dot(k.d_prev, k.g_prev)


def ban(k: Step) -> Array:
    """Bamigbola–Ali–Nwaeze (2018 paper, 1.12)."""
    return -dot(k.g, k.y) / dot(k.g_prev, k.y)


def ibrahim_2014(k: Step) -> Array:
    """The coefficient of BFGS-CG (2014 paper, 10)."""
    g_g_prev, g_d = dots((k.g, k.g_prev), (k.g, k.d_prev))
    return g_g_prev / g_d


def ibrahim_2017(k: Step) -> Array:
    """λ/η of CG-Broyden (2017 paper, 10)."""
    return dot(k.g, k.g) / dot(k.g, k.d_prev)


def ls_cd(k: Step) -> Array:
    """LSCD (2022 paper, 3.1)."""
    return xp.maximum(0, xp.minimum(ls(k), cd(k)))


def prp_fr(k: Step) -> Array:
    """Touati-Ahmed–Storey (2022 paper, 2.5)."""
    return xp.maximum(0, xp.minimum(prp(k), fr(k)))


def hs_dy(k: Step) -> Array:
    """Dai and Yuan's hybrid (2022 paper, 2.6)."""
    return xp.maximum(0, xp.minimum(hs(k), dy(k)))


def gilbert_nocedal(k: Step) -> Array:
    """PRP held within ±FR (2022 paper, after 2.5)."""
    return xp.maximum(-fr(k), xp.minimum(prp(k), fr(k)))


def adeleke_osinuga(k: Step) -> Array:
    """The five-term hybrid (2018 paper, 2.2, as printed there)."""
    gg = dot(k.g, k.g)
    top = gg - xp.maximum(0, xp.sqrt(fr(k)) * dot(k.g, k.g_prev))
    return top / xp.maximum(gg, xp.maximum(dot(k.d_prev, k.y), -dot(k.d_prev, k.g_prev)))


class Kaelo(Part):
    """Kaelo's PRP–FR hybrid (2018 paper, 2.1), for γ in [½, 1]."""

    gamma: Number = 0.5

    def __post_init__(self) -> None:
        require("gamma", self.gamma, lambda v: (v >= 0.5) & (v <= 1), "between 0.5 and 1")

    def __call__(self, k: Step) -> Array:
        c = (1 - self.gamma) / (1 + self.gamma)
        return xp.maximum(xp.minimum(-c * prp(k), fr(k)), xp.minimum(prp(k), fr(k)))


class MMDL(Part):
    """max(0, min(DHSDL, DLSDL)) (2022 paper, step 6 of WMMDL). The paper asks for μ > 1 and gives no value."""

    mu: Number = 1.2

    def __post_init__(self) -> None:
        require("mu", self.mu, lambda v: v >= 1, "at least 1")

    def __call__(self, k: Step) -> Array:
        top = dot(k.g, k.g) - xp.sqrt(fr(k)) * abs(dot(k.g, k.g_prev))
        damping = self.mu * abs(dot(k.g, k.d_prev))
        dai_liao = k.alpha * dot(k.g, k.s) / dot(k.d_prev, k.y)
        dhsdl = top / (damping + dot(k.d_prev, k.y)) - dai_liao
        dlsdl = top / (damping - dot(k.d_prev, k.g_prev)) - dai_liao
        return xp.maximum(0, xp.minimum(dhsdl, dlsdl))


class HagerZhang(Part):
    """Hager and Zhang's coefficient, with the θ and the floor of CG_DESCENT 6.8."""

    theta: Number = 1.0
    floor: Number = 0.4

    def __post_init__(self) -> None:
        for name in ("theta", "floor"):
            require_number(name, getattr(self, name), lambda v: v >= 0, "a number that is not negative")

    def __call__(self, k: Step) -> Array:
        d_y = dot(k.d_prev, k.y)
        beta = (dot(k.y, k.g) - self.theta * dot(k.y, k.y) * (dot(k.d_prev, k.g) / d_y)) / d_y
        return xp.maximum(beta, self.floor * dot(k.d_prev, k.g_prev) / dot(k.d_prev, k.d_prev))
