"""Format 2, frozen: the records inside a state that have changed since. The state itself had format 3's fields."""

import collections
from typing import Any

Check = collections.namedtuple(
    "Check",
    """
    lengths units idle noise unexplained misleading variation steepest z r turn gain least bends ray level_ahead
    level_at higher_at f_doubted lower soft_is_level dissolves asymptote looks
    """,
)
Progress = collections.namedtuple(
    "Progress", "x0 f0 gnorm0 f gnorm nit nfev f_stall gnorm_stall stalls quiet_until fallback"
)
Bounds = collections.namedtuple("Bounds", "lower upper g free kink")


def blank_check(zeros: Any, zero: Any, count: Any) -> Check:
    """Of a run that is not being checked, from a vector, a number and a count that are all zero."""
    flags = "misleading", "level_ahead", "lower", "soft_is_level", "dissolves", "asymptote"
    fields = dict.fromkeys(Check._fields, zero) | dict.fromkeys(("lengths", "units", "z", "r", "turn"), zeros)
    fields |= dict.fromkeys(("bends", "ray", "looks"), count) | dict.fromkeys(flags, count > 0)
    return Check(**fields | {"idle": zeros > 0})
