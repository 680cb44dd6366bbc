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
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten_with_keys, cls._unflatten, cls._flatten)
        if cls.__module__.startswith("jaxhybrid."):
            stored(cls)

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    @functools.cached_property
    def _children(self) -> tuple[str, ...]:
        def fixed(value: Any) -> bool:
            return isinstance(value, bool | str) or (callable(value) and not isinstance(value, Part))

        return tuple(name for name, value in self._fields().items() if not (fixed(value) or name in self._static))

    @functools.cached_property
    def _structure(self) -> Any:
        return self._children, tuple(item for item in self._fields().items() if item[0] not in self._children)

    def _flatten(self) -> tuple[list[Any], Any]:
        return [getattr(self, name) for name in self._children], self._structure

    def _flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in self._children], self._structure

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
