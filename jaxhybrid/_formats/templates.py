"""Orbax, Flax and Equinox store bare arrays, and read them into a template. These give the structure of each format."""

from typing import Any

from jaxhybrid._formats import format1, format2, format3
from jaxhybrid._formats.migrations import FORMAT
from jaxhybrid._formats.records import load


def check_format(version: Any) -> None:
    if version is not None and (isinstance(version, bool) or version not in range(1, FORMAT + 1)):
        raise ValueError(f"`format` must be None or a whole number from 1 to {FORMAT}, not {version!r}.")


def as_in_format(method: Any, version: int | None) -> Any:
    """A `Method` as it was when states of that format were written."""
    method = method.replace(rescaled=False) if version in (1, 2) else method
    return method.replace(conjugate=False, diagonal=False) if version == 1 else method


def in_format(state: Any, version: int | None) -> Any:
    """The state of a run that has made no step, as a template for checkpoints of that format."""
    if version is None or version == FORMAT:
        return state
    return {1: _in_format_1, 2: _in_format_2, 3: _in_format_3}[version](state)


def _in_format_1(state: Any) -> Any:
    if state.bounds is not None:
        raise ValueError("Format 1 had no bounds. Leave out `format`, or `lower` and `upper`.")
    zero, count, zeros, marks = state.alpha, state.nit, state.d_prev, state.marks
    return _with_fields_of(state, format1.State)._replace(
        search=_with_fields_of(state.search, format1.Search),
        check=format1.Check(z=zeros, r=zeros, p=zeros, idle=zeros > 0, unit=zero, gain=zero, least=zero, probes=count),
        marks=_with_fields_of(marks, format1.Marks)._replace(
            size0=zero + 1, idle=count, gnorm_stall=marks.f_stall, tries=count
        ),
        format=count + 1,
    )


def _in_format_2(state: Any) -> Any:
    zero, count, zeros = state.alpha, state.nit, state.d_prev
    return _with_fields_of(state, format3.State)._replace(
        check=format2.blank_check(zeros, zero, count),
        marks=_with_fields_of(state.marks, format2.Progress)._replace(fallback=count - 1),
        bounds=state.bounds and _with_fields_of(state.bounds, format2.Bounds),
        format=count + 2,
    )


def _in_format_3(state: Any) -> Any:
    check = format3.blank_check(zeros=state.d_prev, zero=state.alpha, count=state.nit)
    return _with_fields_of(state, format3.State)._replace(
        check=check._replace(least_sizes=state.findings.least_sizes),
        marks=_with_fields_of(state.marks, format3.Progress),
        format=state.nit + 3,
    )


def _with_fields_of(record: Any, older: Any) -> Any:
    return older(*(getattr(record, name, None) for name in older._fields))


def upgraded(state: Any) -> Any:
    """A state in today's format. Anything but a state of an older one comes back as it is."""
    if isinstance(state, format1.State):
        return load("State", 1, state._asdict() | {"search": load("Search", 1, state.search._asdict())})
    if isinstance(state, format3.State):
        return load("State", 2 if isinstance(state.check, format2.Check) else 3, state._asdict())
    return state
