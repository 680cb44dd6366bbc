"""A Griffe extension: the signatures of the classes whose constructors are made when they are imported."""

from typing import Any

import griffe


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


_EITHER = griffe.ParameterKind.positional_or_keyword


def _classes(module: griffe.Module) -> list[griffe.Class]:
    own = [member for member in module.members.values() if not member.is_alias]
    return [m for m in own if m.is_class] + [cls for m in own if m.is_module for cls in _classes(m)]


def _is_record(cls: griffe.Class) -> bool:
    inherits = {*map(str, cls.bases), *(base.name for base in cls.mro())}
    return bool(inherits & {"Part", "NamedTuple"}) or _is_dataclass(cls)


def _is_dataclass(cls: griffe.Class) -> bool:
    return any(decorator.callable_path == "dataclasses.dataclass" for decorator in cls.decorators)


def _fields(cls: griffe.Class) -> dict[str, Any]:
    return {
        name: member
        for base in [*reversed(cls.mro()), cls]
        for name, member in base.members.items()
        if member.is_attribute and member.annotation and "instance-attribute" in member.labels and name[0] != "_"
    }
