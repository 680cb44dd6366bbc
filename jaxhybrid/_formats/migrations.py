"""From each stored format to the next. A field that is merely new needs no entry here if it has a default.

To change what is stored: raise `FORMAT`, add a function for each kind that changes, and add a fixture to the tests.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

FORMAT = 2

Fields = dict[str, Any]

# Today's class of each kind of record. `records.stored` fills it.
KINDS: dict[str, Any] = {}


def migrated(kind: str, version: int, fields: Fields) -> Fields:
    """The fields of a record of this kind, in today's format."""
    if not 1 <= version <= FORMAT:
        raise ValueError(f"This {kind} has format {version}, and this jaxhybrid reads up to {FORMAT}. Upgrade it.")
    for older in range(version, FORMAT):
        fields = _MIGRATIONS.get((kind, older), dict)(dict(fields))
    return fields


def _state_from_1(fields: Fields) -> Fields:
    """The start was not kept, so the origin stands in for it. A check that was under way begins again."""
    marks, phase, nit, nfev = fields.pop("marks"), fields["phase"], fields["nit"], fields["nfev"]
    xp = jnp if isinstance(phase, jax.Array) else np
    zero, zeros, no, count = (xp.zeros_like(a) for a in (fields["fun"], fields["g"], phase > 0, phase))
    stalls = marks.f_stall, marks.gnorm_stall, marks.tries
    start = zeros, marks.f0, fields["gnorm"]
    progress = KINDS["Progress"](*start, marks.f, marks.gnorm, nit - marks.idle, nfev, *stalls, count, count - 1)
    survey, probes = (zeros, zeros, zeros > 0, zero, zero, no, zero, zero), (zeros, zeros, zeros, zero, zero, count)
    check = KINDS["Check"](*survey, *probes, count - 1, no, zero, zero, zero, no, no, no, no, count)
    checking, stalled = 4, 9  # the codes of these phases, then and now
    phase = xp.where(phase >= checking, count + stalled, phase)
    return fields | {"check": check, "marks": progress, "phase": phase, "format": fields["format"] + 1}


def _result_from_1(fields: Fields) -> Fields:
    no = fields["success"] & False
    return fields | {"asymptote": no, "_at_floor": no}


_MIGRATIONS: dict[tuple[str, int], Callable[[Fields], Fields]] = {
    ("State", 1): _state_from_1,
    ("Result", 1): _result_from_1,
}
