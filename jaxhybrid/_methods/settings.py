"""Changing a method's settings by name, at whatever depth of its parts they lie."""

from typing import Any, TypeVar

from jaxhybrid._methods.method import Method
from jaxhybrid._util.part import Part

P = TypeVar("P", bound=Part)


def _fields(part: Part) -> dict[str, Any]:
    """The fields of a part and of the parts within it."""
    fields = part._fields()
    inner = [_fields(value) for value in fields.values() if isinstance(value, Part)]
    return {name: value for level in (*inner, fields) for name, value in level.items()}


def changed(part: P, changes: dict[str, Any]) -> P:
    """`part` with each named field changed, at whatever depth it lies."""
    fields = part._fields()
    inner = {name: changed(value, changes) for name, value in fields.items() if isinstance(value, Part)}
    return part.replace(**inner | {name: value for name, value in changes.items() if name in fields})


def configured(name: str, method: Method, settings: dict[str, Any], symbols: tuple[str, ...] = ()) -> Method:
    known = _fields(method).keys() - {"eps"}
    for setting in settings.keys() - known:
        offered = ", ".join(sorted({*known, *symbols}))
        raise TypeError(f"{name!r} has no setting `{setting}`. It has: {offered}.")
    return changed(method, settings)
