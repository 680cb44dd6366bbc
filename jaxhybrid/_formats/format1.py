"""Format 1, frozen: its named tuples were stored by position, under the paths of private modules.

Pickles name those paths, so they are kept as stand-in modules. Orbax, Flax and Equinox store bare arrays and need a
template with format 1's structure, which the classes here give. `curvature` and `directions` keep their own paths.
"""

import collections
import sys
import types
from typing import Any

from jaxhybrid._formats.migrations import FORMAT, KINDS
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


def check_format(version: Any) -> None:
    if version is not None and (isinstance(version, bool) or version not in range(1, FORMAT + 1)):
        raise ValueError(f"`format` must be None or a whole number from 1 to {FORMAT}, not {version!r}.")


def in_format(state: Any, version: int | None) -> Any:
    """The state of a run that has made no step, as a template for checkpoints of that format."""
    if version != 1:
        return state
    if state.bounds is not None:
        raise ValueError("Format 1 had no bounds. Leave out `format`, or `lower` and `upper`.")
    zero, count = state.alpha, state.nit
    zeros, never = state.d_prev, state.marks.f_stall
    fields = {name: getattr(state, name, None) for name in State._fields}
    return State(**fields)._replace(
        search=Search(*(getattr(state.search, name) for name in Search._fields)),
        check=Check(zeros, zeros, zeros, zeros > 0, zero, zero, zero, count),
        marks=Marks(state.marks.f0, zero + 1, state.marks.f, state.marks.gnorm, count, never, never, count),
        format=count + 1,
    )


def upgraded(state: Any) -> Any:
    """A state in today's format. Anything but a state of format 1 comes back as it is."""
    if not isinstance(state, State):
        return state
    return load("State", 1, state._asdict() | {"search": load("Search", 1, state.search._asdict())})


def _reader(kind: str) -> Any:
    """What a pickle of format 1 finds under this name: calling it gives today's record."""
    if kind not in _FIELDS:
        return KINDS[kind]
    if kind in ("Check", "Marks"):  # read as they were, and migrated with their state
        return globals()[kind]

    def new(_: type, *values: Any) -> Any:
        return load(kind, 1, dict(zip(_FIELDS[kind].split(), values, strict=True)))

    return type(kind, (), {"__new__": new})


def keep_old_paths(**unregistered: Any) -> None:
    """Register the stand-in modules, once every stored class is defined."""
    for name, kinds in _MODULES.items():
        module = types.ModuleType(f"jaxhybrid.{name}", "Kept for pickles of format 1.")
        vars(module).update({kind: unregistered.get(kind) or _reader(kind) for kind in kinds})
        sys.modules[module.__name__] = module
