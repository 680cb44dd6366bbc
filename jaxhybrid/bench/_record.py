"""The record of one run, which is also one row of the CSV."""

import re
from typing import Any, NamedTuple

# Raise it when a column changes its meaning or goes, and keep reading the older formats.
# Format 2 marks text that a spreadsheet would change, and has the tolerance in `settings`.
FORMAT = 2
ERROR = "ERROR"
DIGEST_LENGTH = 13

Case = tuple[str, int, int]


class Run(NamedTuple):
    """One method from one start of one problem.

    Attributes:
        start: The index into the problem's `starts`.
        solved: `fun` is finite and `gnorm` is within the tolerance, whatever the solver said.
        status: The name of the solver's `Status`, or "ERROR" if the run raised an exception.
        seconds: The time of the solve, without compilation.
        fun, gnorm: f and ‖∇f‖₂, evaluated afresh at the returned point.
        error: The exception, if there was one, and its line in your code.
        settings: A digest of the method, the tolerance, the objective and the start; then the tolerance in plain.
            It is empty, or any note, for a run that was made elsewhere.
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


def settings_cell(digest: str, gtol: Any) -> str:
    return f"{digest} (gtol={float(gtol)!r})"


def tolerance(run: Run) -> float | None:
    """The `gtol` by which a run was judged, if its `settings` say."""
    found = re.search(r"\(gtol=(inf|\d*\.?\d+(e[+-]?\d+)?)\)", run.settings, re.IGNORECASE)
    return float(found[1]) if found else None


def is_cut_short(settings: str) -> bool:
    """Whether this is only the beginning of what `settings_cell` gives. A whole digest alone is format 1's cell."""
    digits = DIGEST_LENGTH - 1
    return re.fullmatch(rf"s[0-9a-f]{{0,{digits - 1}}}|s[0-9a-f]{{{digits}}} \([^)]*", settings) is not None
