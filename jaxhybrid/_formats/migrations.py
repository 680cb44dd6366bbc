"""From each stored format to the next. A field that is merely new needs no entry here if it has a default.

To change what is stored: raise `FORMAT`, add a function for each kind that changes, and add a fixture to the tests.
"""

from collections.abc import Callable
from typing import Any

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
    check, progress = KINDS["Check"](*fields.pop("check")), KINDS["Progress"](*fields.pop("marks"))
    return fields | {"check": check, "progress": progress, "format": fields["format"] + 1}


_MIGRATIONS: dict[tuple[str, int], Callable[[Fields], Fields]] = {("State", 1): _state_from_1}
