"""Pickling by name: a record is stored as its kind, a format number and a dict of its fields.

So a class may move and gain fields. `load` is the one name that such a pickle holds: it must stay where it is.
"""

import copyreg
import dataclasses
from typing import Any, TypeVar

from jaxhybrid._formats.migrations import FORMAT, KINDS, migrated

Class = TypeVar("Class", bound=type)


def named(cls: Class) -> Class:
    """Let older pickles find this class by its name alone."""
    other = KINDS.get(cls.__name__, cls)
    if other.__module__ != cls.__module__:
        raise TypeError(f"Old pickles take the name {cls.__name__} for a class of {other.__module__}. Choose another.")
    KINDS[cls.__name__] = cls
    return cls


def stored(cls: Class) -> Class:
    """Pickle this named tuple or dataclass by name. Its kind is the name of the class."""
    copyreg.pickle(named(cls), _reduce)
    if dataclasses.is_dataclass(cls):
        cls.__setstate__ = _fill_from_format_1  # type: ignore[attr-defined]
    return cls


def load(kind: str, version: int, fields: dict[str, Any]) -> Any:
    """Today's record, from the fields that format `version` had."""
    fields = migrated(kind, version, fields)
    cls = KINDS[kind]
    if not dataclasses.is_dataclass(cls):
        return cls(**fields)
    # Without `__init__`, whose checks would refuse the numbers of a batch.
    record = object.__new__(KINDS[kind])
    vars(record).update(fields)
    return record


def _reduce(record: Any) -> tuple[Any, ...]:
    names = (
        getattr(record, "_fields", ()) if isinstance(record, tuple) else [f.name for f in dataclasses.fields(record)]
    )
    return load, (type(record).__name__, FORMAT, {name: getattr(record, name) for name in names})


def _fill_from_format_1(record: Any, attributes: dict[str, Any]) -> None:
    """Format 1 pickled a dataclass as all of its attributes, as a user's subclass still is."""
    # A part's cached structure would leave out any field that was added since.
    fields = {name: value for name, value in attributes.items() if name not in ("_children", "_structure")}
    vars(record).update(migrated(type(record).__name__, 1, fields) if type(record) in KINDS.values() else fields)
