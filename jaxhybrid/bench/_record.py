"""The record of one run, which is also one row of the CSV."""

from typing import NamedTuple

# Raise it when a column changes its meaning or goes, and keep reading the older formats.
FORMAT = 1
ERROR = "ERROR"
SETTINGS_LENGTH = 13

Case = tuple[str, int, int]


class Run(NamedTuple):
    """One method from one start of one problem.

    Attributes:
        start: The index into the problem's `starts`.
        solved: `fun` is finite and `gnorm` is within the tolerance, whatever the solver said.
        status: The name of the solver's `Status`, or "ERROR" if the run raised an exception.
        seconds: The time of the solve, without compilation.
        fun, gnorm: f and ‖∇f‖₂, evaluated afresh at the returned point.
        error: The exception, if there was one.
        settings: A digest of the method, the tolerance, the objective and the start.
    """

    method: str
    problem: str
    n: int
    start: int
    solved: bool
    status: str
    nit: int
    nfev: int
    seconds: float
    fun: float
    gnorm: float
    error: str
    settings: str

    @property
    def case(self) -> Case:
        """What the runs of different methods have in common."""
        return self.problem, self.n, self.start


COLUMNS = ("format", *Run._fields)
