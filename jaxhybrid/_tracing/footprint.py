"""How much memory a traced program needs for each lane of a batch."""

import math
from collections.abc import Iterable, Set
from typing import Any

from jax.extend.core import Literal, jaxprs_in_params

Shape = tuple[int, ...]


def bytes_per_lane(jaxpr: Any, shared: Set[Shape]) -> int:
    """The most that its intermediate values hold at one time, if every lane has a copy of those that differ.

    Inputs of the `shared` shapes are the same in all lanes, and so is what follows from them alone. XLA fuses many
    values away, so the estimate errs on the high side.
    """
    last_use = {var: i for i, equation in enumerate(jaxpr.eqns) for var in _variables(equation.invars)}
    last_use |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
    differing = {var for var in jaxpr.invars if _shape(var) not in shared}
    alive: dict[Any, int] = {}
    held = 0
    peak = 0
    for i, equation in enumerate(jaxpr.eqns):
        operands = _variables(equation.invars)
        if differing.isdisjoint(operands):
            continue
        shared_inside = set(map(_shape, operands - differing)) - set(map(_shape, operands & differing))
        inside = [bytes_per_lane(program, shared_inside) for program in jaxprs_in_params(equation.params)]

        results = {var: _bytes(var) for var in equation.outvars}
        differing.update(results)
        alive.update(results)
        held += sum(results.values())
        peak = max(peak, held + max(inside, default=0))

        finished = [var for var in (*operands, *results) if last_use.get(var, i) == i]
        held -= sum(alive.pop(var, 0) for var in finished)
    return peak


def _variables(atoms: Iterable[Any]) -> set[Any]:
    return {atom for atom in atoms if not isinstance(atom, Literal)}


def _shape(var: Any) -> Shape:
    return getattr(var.aval, "shape", ())


def _bytes(var: Any) -> int:
    """A token has no dtype, and takes no room."""
    dtype = getattr(var.aval, "dtype", None)
    return 0 if dtype is None else math.prod(_shape(var)) * dtype.itemsize
