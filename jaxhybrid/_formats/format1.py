"""Format 1, frozen: its named tuples were stored by position, under the paths of private modules.

Pickles name those paths, so they are kept as stand-in modules. Orbax, Flax and Equinox store bare arrays and need a
template with format 1's structure, which the classes here give. `curvature` and `directions` keep their own paths.
"""

import collections
import sys
import types
from typing import Any

from jaxhybrid._formats.migrations import KINDS
from jaxhybrid._formats.records import load

_FIELDS = {
    "State": "x fun g gnorm aux H Hg d d_prev g_prev alpha search check marks phase nit nfev status format",
    "Search": "t t_max start lo hi t_best f_best trials settling",
    "Check": "z r p idle unit gain least probes",
    "Marks": "f0 size0 f gnorm idle f_stall gnorm_stall tries",
    "History": "fun gnorm step nfev x",
    "Iterate": "x fun jac nit",
    "Basin": "x fun lanes",
}
_MODULES = {
    "_state": ["State"],
    "_check": ["Check"],
    "_stopping": ["Marks", "Stopping"],
    "_status": ["Status"],
    "_method": ["Method"],
    "_layout": ["Layout"],
    "_result": ["Result", "InverseHessian", "History", "Iterate"],
    "_multistart": ["MultiResult"],
    "_minima": ["Basin"],
    "_starts": ["Box"],
}


def _tuple(kind: str) -> Any:
    return collections.namedtuple(kind, _FIELDS[kind])


Search, Check, Marks = map(_tuple, ("Search", "Check", "Marks"))


class State(_tuple("State")):  # type: ignore[misc]
    """A state in format 1. Whatever takes a state takes this too."""

    __slots__ = ()

    @property
    def done(self) -> Any:
        return self.status != -1


def _reader(kind: str) -> Any:
    """What a pickle of format 1 finds under this name: calling it gives today's record."""
    if kind not in _FIELDS:
        return KINDS[kind]
    if kind in ("Check", "Marks"):  # read as they were, and migrated with their state
        return globals()[kind]

    def new(_: type, *values: Any) -> Any:
        return load(kind, 1, dict(zip(_FIELDS[kind].split(), values, strict=True)))

    return type(kind, (), {"__new__": new})


def _stand_in(name: str, kinds: list[str]) -> types.ModuleType:
    """It looks a class up when asked for it, since none is defined yet."""

    def find(kind: str) -> Any:
        if kind not in kinds:
            raise AttributeError(f"module {name!r} has no attribute {kind!r}")
        return _reader(kind)

    module = types.ModuleType(name, "Kept for pickles of format 1.")
    vars(module)["__getattr__"] = find
    return module


sys.modules.update({f"jaxhybrid.{name}": _stand_in(f"jaxhybrid.{name}", kinds) for name, kinds in _MODULES.items()})
