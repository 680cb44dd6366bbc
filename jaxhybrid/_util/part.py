"""The base of every piece of a `Method`: a frozen dataclass whose numbers are pytree leaves."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform

import jax

from jaxhybrid._formats.records import stored


@dataclass_transform(frozen_default=True)
class Part:
    """A subclass becomes a frozen dataclass and a pytree.

    Numbers and nested parts are its children, so a sweep over them compiles once. Flags, strings, plain
    functions and the fields named in `_static` belong to the structure.
    """

    _static: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True)(cls)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)
        if cls.__module__.startswith("jaxhybrid."):
            stored(cls)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    @functools.cached_property
    def _children(self) -> tuple[str, ...]:
        def fixed(value: Any) -> bool:
            return isinstance(value, bool | str) or (callable(value) and not isinstance(value, Part))

        return tuple(name for name, value in self._fields().items() if not (fixed(value) or name in self._static))

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fields = self._fields()
        children = [(jax.tree_util.GetAttrKey(name), fields.pop(name)) for name in self._children]
        return children, (self._children, tuple(fields.items()))

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        # JAX rebuilds trees with placeholders for leaves, which must not be checked or sorted again.
        names, fixed = structure
        part = object.__new__(cls)
        vars(part).update(fixed, _children=names, **dict(zip(names, children, strict=True)))
        return part

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]
