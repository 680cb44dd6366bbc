"""A method: the parts that the loop puts together."""

from jaxhybrid._methods.stopping import Stopping
from jaxhybrid._util.checks import check_flags
from jaxhybrid._util.part import Part
from jaxhybrid.curvature import Curvature
from jaxhybrid.directions import Direction
from jaxhybrid.linesearch import LineSearch, Wolfe


class Method(Part):
    """A direction rule, a curvature model and a line search. A frozen pytree whose numbers are its leaves.

    Attributes:
        curvature: None chooses by size between a dense H and limited memory.
        safeguarded: Scale the first H and the first step to the problem, and restart after a stall.
            The papers' algorithms do neither.
        conjugate: That option of a `LimitedMemory` that is chosen by size or by `memory`.
        diagonal: Likewise.
        rescaled: From 30 unknowns on, a dense H that is so chosen rescales its first matrix, and then enlarges itself.
            It is chosen for larger problems too, if their objective is costly.
    """

    direction: Direction
    curvature: Curvature | None = None
    search: LineSearch = Wolfe()
    stopping: Stopping = Stopping()
    safeguarded: bool = True
    conjugate: bool = False
    diagonal: bool = False
    rescaled: bool = False

    def __post_init__(self) -> None:
        for name, kind in (("direction", Direction), ("curvature", Curvature), ("search", LineSearch)):
            part = getattr(self, name)
            if not isinstance(part, kind) and (name, part) != ("curvature", None):
                raise TypeError(f"`{name}` must be a {kind.__name__}, not {part!r}.")
        if not isinstance(self.stopping, Stopping):
            raise TypeError(f"`stopping` must be the `stopping` of a Method, not {self.stopping!r}.")
        check_flags(self, "safeguarded", "conjugate", "diagonal", "rescaled")

    @property
    def model(self) -> Curvature:
        """The curvature model of a method that has been fitted to a problem."""
        assert self.curvature is not None
        return self.curvature
