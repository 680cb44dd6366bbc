"""Format 3, frozen: the state, which format 2 shares, and the records inside it that have changed since."""

import collections
from typing import Any

Check = collections.namedtuple(
    "Check",
    """
    least_sizes lengths units freedom stakes cancels noise variation error wrong steepest z r turn gain flat_gain left
    flats ray level_at higher_at rise asymptote looks reason
    """,
)
Progress = collections.namedtuple(
    "Progress", "x0 f0 gnorm0 f gnorm nit nfev f_stall gnorm_stall stalls strides quiet_until"
)
_FIELDS = "x fun g gnorm aux H Hg d d_prev g_prev alpha search check marks phase nit nfev status format bounds"


def _named_tuple() -> Any:
    return collections.namedtuple("State", _FIELDS)


class State(_named_tuple()):  # type: ignore[misc]
    """A state in format 2 or 3. Whatever takes a state takes this too."""

    __slots__ = ()

    @property
    def done(self) -> Any:
        return self.status != -1


def blank_check(zeros: Any, zero: Any, count: Any) -> Check:
    """Of a run that is not being checked, from a vector, a number and a count that are all zero."""
    fields = dict.fromkeys(Check._fields, zero)
    fields |= dict.fromkeys(("least_sizes", "lengths", "units", "freedom", "stakes", "z", "r", "turn"), zeros)
    fields |= dict.fromkeys(("flats", "ray", "looks", "reason"), count)
    fields |= dict.fromkeys(("cancels", "wrong", "asymptote"), count > 0)
    return Check(**fields)
