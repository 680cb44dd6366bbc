"""A traced function with everything that it reads made an explicit parameter: arrays, and Python numbers too.

What is left is its operations alone. So one compiled solve serves all data of one shape, and derivatives reach
closed-over values.
"""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxhybrid._tracing.fingerprint import fingerprint
from jaxhybrid._tracing.guards import guarded
from jaxhybrid._tracing.jaxprs import detached
from jaxhybrid._util import unofficial

# A program with more numbers than this is unrolled over its data, and compiles much sooner with them in place.
_MOST_NUMBERS = 200


class Parameters(list[Any]):
    """The values that the programs of one call read, each once."""

    def __init__(self) -> None:
        self._slots: dict[int, tuple[int, Any]] = {}

    def slot(self, value: Any) -> int:
        if id(value) not in self._slots:
            self._slots[id(value)] = len(self), value
            # A solve runs on after its call has returned, when the caller may already be refilling this array.
            self.append(np.array(value) if isinstance(value, np.ndarray) else value)
        return self._slots[id(value)][0]


def snapshot(params: Sequence[Any]) -> list[Any]:
    """The parameters, with its present value in the place of each `jax.Ref`."""
    return [param[...] if isinstance(param, jax.Ref) else param for param in params]


def evaluated(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any], outputs: Any) -> Any:
    """The results of a program, in the structure of `outputs`. It may be given a `snapshot`."""
    inputs = [
        jax.new_ref(value) if isinstance(var.aval, jax.ref.AbstractRef) and not isinstance(value, jax.Ref) else value
        for var, value in zip(jaxpr.invars, inputs, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(outputs), unofficial.run_program(jaxpr, constants, *inputs))


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """(leaves of x, parameters) → the function's output."""

    jaxpr: Any  # its inputs: the constants, x, the arguments, the numbers
    constants: tuple[int, ...]  # each one's slot among the parameters
    arguments: tuple[int, ...]
    numbers: tuple[tuple[int, int], ...]  # the slot of its dtype's vector, and its index there
    outputs: Any  # their shapes and dtypes

    def __call__(self, x: Sequence[Any], params: Sequence[Any]) -> Any:
        numbers = [jax.lax.index_in_dim(params[slot], i, keepdims=False) for slot, i in self.numbers]
        inputs = [*(params[i] for i in self.constants), *x, *(params[i] for i in self.arguments), *numbers]
        return evaluated(self.jaxpr, [], inputs, self.outputs)

    def with_guards(self) -> "Program":
        """The same, safe to run on every platform."""
        return dataclasses.replace(self, jaxpr=guarded(self.jaxpr))

    def only(self, index: int) -> "Program":
        """The part of the program that computes this item of its output."""
        wanted = [i == index for i, item in enumerate(self.outputs) for _ in jax.tree.leaves(item)]
        jaxpr = unofficial.with_results(self.jaxpr, wanted)
        return dataclasses.replace(self, jaxpr=jaxpr, outputs=self.outputs[index])


class Trace:
    """What `jax.make_jaxpr` of `function(x, arguments)` gave. Its values go into `params`.

    With `vary_numbers` the Python numbers that it read are parameters too.
    """

    def __init__(self, closed: Any, outputs: Any, arguments: list[Any], params: Parameters, vary_numbers: bool) -> None:
        self.jaxpr, self.outputs = unofficial.body_of(closed), outputs
        self._slots = tuple(map(params.slot, closed.consts)), tuple(map(params.slot, arguments))
        found = _numbers(self.jaxpr) if vary_numbers else {}
        self._literals = found if len(found) <= _MOST_NUMBERS else {}
        self._numbers: dict[tuple[int, int], tuple[int, int]] = {}
        for dtype in dict.fromkeys(literal.aval.dtype for literal in self._literals.values()):
            places = [place for place, literal in self._literals.items() if literal.aval.dtype == dtype]
            slot = params.slot(np.array([self._literals[place].val for place in places], dtype))
            self._numbers |= {place: (slot, i) for i, place in enumerate(places)}

    @functools.cached_property
    def key(self) -> Hashable:
        """Equal for traces that give the same `program`."""
        return fingerprint(self.jaxpr, frozenset(self._numbers)), self._slots, jax.tree.structure(self.outputs)

    def program(self) -> Program:
        opened = unofficial.with_inputs_for(self.jaxpr, list(self._numbers))
        return Program(detached(opened), *self._slots, tuple(self._numbers.values()), self.outputs)


def _numbers(jaxpr: Any) -> dict[tuple[int, int], Any]:
    """The scalars written into a program, by (equation, operand). Not an exponent: a known one is much faster."""
    return {
        (i, j): atom
        for i, equation in enumerate(jaxpr.eqns)
        for j, atom in enumerate(equation.invars)
        if _is_number(atom) and (equation.primitive.name, j) != ("pow", 1)
    }


def _is_number(atom: Any) -> bool:
    kind = getattr(getattr(atom.aval, "dtype", None), "kind", "")
    return isinstance(atom, Literal) and np.ndim(atom.val) == 0 and kind in ("f", "c", "i")
