"""From each stored format to the next. A field that is merely new needs no entry here if it has a default.

To change what is stored: raise `FORMAT`, add a function for each kind that changes, and add a fixture to the tests.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhybrid._formats import format2, format3

FORMAT = 4

Fields = dict[str, Any]

# Today's class of each kind of record. `records.stored` fills it. A check is no longer stored, so one that is read
# stays in format 3 until its state is migrated.
KINDS: dict[str, Any] = {"Check": format3.Check}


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
    xp = _library_of(phase)
    zero, zeros, count = (xp.zeros_like(fields[name]) for name in ("fun", "g", "phase"))
    kept = {name: getattr(marks, name) for name in ("f0", "f", "gnorm", "f_stall", "gnorm_stall")}
    counts = {"nit": nit - marks.idle, "nfev": nfev, "stalls": marks.tries, "quiet_until": count, "fallback": count - 1}
    progress = format2.Progress(x0=zeros, gnorm0=fields["gnorm"], **kept, **counts)
    check = format2.blank_check(zeros, zero, count)
    checking, stalled = 4, 9  # the codes of these phases, then and now
    phase = xp.where(phase >= checking, count + stalled, phase)
    return fields | {"check": check, "marks": progress, "phase": phase, "format": fields["format"] + 1}


def _result_from_1(fields: Fields) -> Fields:
    no = fields["success"] & False
    return fields | {"asymptote": no, "_at_floor": no}


def _state_from_2(fields: Fields) -> Fields:
    """The unknowns have the sizes that their start gave them. A check that was under way begins again."""
    for name in ("check", "marks", "bounds"):  # a pickle has brought these up to date already, and a template has not
        if isinstance(old := fields.get(name), format2.Check | format2.Progress | format2.Bounds):
            fields[name] = KINDS[type(old).__name__](**migrated(type(old).__name__, 2, old._asdict()))
    phase, x0, xp = fields["phase"], fields["marks"].x0, _library_of(fields["phase"])
    check = fields["check"]._replace(least_sizes=xp.where(x0 == 0, xp.ones_like(x0), abs(x0)) / 100)
    survey, stalled = 5, 9  # the codes of the check's phases lie from the one to the other
    phase = xp.where((phase >= survey) & (phase < stalled), xp.full_like(phase, stalled), phase)
    return fields | {"check": check, "phase": phase, "format": fields["format"] + 1}


def _check_from_2(fields: Fields) -> Fields:
    """The noise and an asymptote are kept. All else is measured afresh by the next check."""
    xp = _library_of(fields["looks"])
    like = dict.fromkeys(["least_sizes", "lengths", "units", "freedom", "stakes", "z", "r", "turn"], "z")
    like |= dict.fromkeys(["flats", "ray", "looks", "reason"], "looks") | dict.fromkeys(["cancels", "wrong"], "lower")
    like |= dict.fromkeys(["error", "steepest", "gain", "flat_gain", "left"], "gain")
    like |= dict.fromkeys(["level_at", "higher_at", "rise"], "gain")
    kept = {name: fields[name] for name in ("noise", "variation", "asymptote")}
    return kept | {name: xp.zeros_like(fields[old]) for name, old in like.items()}


def _progress_from_2(fields: Fields) -> Fields:
    count = fields.pop("fallback")
    return fields | {"strides": 0 * count}


def _result_from_2(fields: Fields) -> Fields:
    xp = _library_of(fields["status"])
    unknown = xp.full_like(fields["fun"], np.nan)
    return fields | {"remaining": unknown, "noise": unknown, "_reason": xp.zeros_like(fields["status"])}


def _state_from_3(fields: Fields) -> Fields:
    """What outlives a check is kept. A run that has not ended is checked afresh, as if its unknowns had not moved."""
    check = fields.pop("check")
    phase = fields["phase"]
    xp = _library_of(phase)
    if isinstance(marks := fields["marks"], format3.Progress):  # from a template
        marks = KINDS["Progress"](**migrated("Progress", 3, marks._asdict()))
    converged, no_progress = 0, 4
    has_ended = (fields["status"] == converged) | (fields["status"] == no_progress)
    findings = KINDS["Findings"](
        least_sizes=check.least_sizes,
        units=check.units,
        travel=xp.zeros_like(check.z),
        move=xp.zeros_like(check.z),
        is_unexplored=xp.zeros_like(check.cancels),
        begins_short=xp.zeros_like(check.cancels),
        responds=xp.ones_like(check.z, bool),
        noise=check.noise,
        variation=check.variation,
        cancels=check.cancels,
        asymptote=check.asymptote,
        remaining=check.gain + xp.minimum(check.flat_gain, check.left),
        reason=check.reason * has_ended,
    )
    survey, stalled = 5, 9  # the codes of the check's phases lie from the one to the other
    phase = xp.where((phase >= survey) & (phase < stalled), xp.full_like(phase, stalled), phase)
    return fields | {"findings": findings, "marks": marks, "phase": phase, "format": fields["format"] + 1}


def _progress_from_3(fields: Fields) -> Fields:
    """The next iteration will count as a fall."""
    f0 = fields["f0"]
    return fields | {"f_fall": f0.copy(), "extent_fall": _library_of(f0).zeros_like(f0)}


def _library_of(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


_MIGRATIONS: dict[tuple[str, int], Callable[[Fields], Fields]] = {
    ("State", 1): _state_from_1,
    ("Result", 1): _result_from_1,
    ("State", 2): _state_from_2,
    ("Check", 2): _check_from_2,
    ("Progress", 2): _progress_from_2,
    ("Bounds", 2): lambda fields: fields | {"inset": fields["free"] & False},
    ("Result", 2): _result_from_2,
    ("State", 3): _state_from_3,
    ("Progress", 3): _progress_from_3,
}
