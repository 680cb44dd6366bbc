"""The 1999 paper's choice between the quasi-Newton and the steepest-descent step."""

from jax import Array

from jaxhybrid._arrays import dot
from jaxhybrid._util.checks import check_flags
from jaxhybrid.directions._coefficients import Step
from jaxhybrid.directions._rules import Direction


class Switching(Direction):
    """Search one direction, and search the other if f falls towards it at the point found.

    H1 tries −Hg first (`newton_first`), H2 tries −g. With `adaptive`, −g is rescaled to the slope of −Hg,
    so that the test does not depend on the units of f.
    """

    newton_first: bool
    adaptive: bool = True

    def __post_init__(self) -> None:
        check_flags(self, "newton_first", "adaptive")

    def _steepest(self, g: Array, Hg: Array) -> Array:
        return -(dot(g, Hg) / dot(g, g)) * g if self.adaptive else -g

    def __call__(self, k: Step, Hg: Array) -> Array:
        return -Hg if self.newton_first else self._steepest(k.g, Hg)

    def veto(self, g: Array, Hg: Array, g_found: Array) -> tuple[Array, Array]:
        steepest = self._steepest(g, Hg)
        test = dot(Hg + steepest, g_found)  # step 4 of both algorithms
        # Where the two directions are one, as while H = I, a second search would repeat the first.
        return (test < 0, steepest) if self.newton_first else (test > 0, -Hg)
