"""Griffe extensions, which shape the classes of the reference. Griffe reads the source, and imports nothing."""

from typing import Any

import griffe

_EITHER = griffe.ParameterKind.positional_or_keyword


class Constructors(griffe.Extension):
    """The fields of a `Part`, a dataclass or a named tuple are shown once: as the parameters of its class."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        records = {cls: _fields(cls) for cls in _classes(pkg) if _is_record(cls)}
        for cls, fields in records.items():
            parameters = [
                griffe.Parameter(name, annotation=field.annotation, default=field.value, kind=_EITHER)
                for name, field in fields.items()
            ]
            signature = griffe.Parameters(griffe.Parameter("self", kind=_EITHER), *parameters)
            cls.set_member("__init__", griffe.Function("__init__", parameters=signature))
            for name in fields.keys() & cls.members.keys():
                cls.del_member(name)


class Overrides(griffe.Extension):
    """A method that only implements that of a base class is shown with the base class."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for cls in _classes(pkg):
            inherited = {name for base in cls.mro() for name in base.members} - {"__init__"}
            for name in inherited & cls.members.keys():
                if cls[name].is_function and not cls[name].docstring:
                    cls.del_member(name)


def _classes(module: griffe.Module) -> list[griffe.Class]:
    own = [member for member in module.members.values() if not member.is_alias]
    return [m for m in own if m.is_class] + [cls for m in own if m.is_module for cls in _classes(m)]


def _is_record(cls: griffe.Class) -> bool:
    inherits = {*map(str, cls.bases), *(base.name for base in cls.mro())}
    return bool(inherits & {"Part", "NamedTuple"}) or _is_dataclass(cls)


def _is_dataclass(cls: griffe.Class) -> bool:
    """One that writes its own constructor does not count."""
    return any(d.callable_path == "dataclasses.dataclass" and "init=False" not in str(d.value) for d in cls.decorators)


def _fields(cls: griffe.Class) -> dict[str, Any]:
    return {
        name: member
        for base in [*reversed(cls.mro()), cls]
        for name, member in base.members.items()
        if member.is_attribute and member.annotation and "instance-attribute" in member.labels and name[0] != "_"
    }
