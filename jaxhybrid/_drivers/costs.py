"""When compiling pays. It is counted and never timed, so a script gives the same numbers each time that it is run.

A program runs on NumPy until that has cost as much as compiling it would. Whatever comes after, the total is then at
most twice that of the better choice. The costs are in microseconds on the machine of docs/figures.md, and only
their ratios matter. `python -m benchmarks switch` measures how well they hold.
"""

import math

from jaxhybrid._drivers.loop import Inputs, Loop
from jaxhybrid._tracing.objective import Objective

# What a pass on NumPy costs beyond a compiled one: in itself, for each unknown, and for each entry of H.
_PASS = 350
_PER_UNKNOWN = 0.05
_PER_ENTRY = 0.0005
# What beginning and ending a run cost there.
RUN = 300
# Compiling one operation, and the factors for a loop that is no single kernel and for one with bounds.
_PER_OPERATION = 1000
_NO_KERNEL = 1.3
_BOUNDED = 1.2
_PER_FLOP = 2e-4  # of an evaluation
_CHEAP = 500  # an evaluation that costs less is not worth optimising
_PATIENCE = 3e6  # the longest that a program may go on after Ctrl-C
# Standard errors: compiling them, which takes this many copies of the objective; and one set on NumPy.
_ERRORS = 0.8e6
_PRODUCTS = 8
_ERRORS_ON_NUMPY = 1200


class Account:
    """What a program has cost on NumPy so far, beside the price of compiling it."""

    def __init__(self, price: float) -> None:
        self.price, self.spent = price, 0.0

    def affords(self, cost: float) -> int:
        """How many more pieces of work of this cost are to run on NumPy."""
        return max(math.ceil((self.price - self.spent) / cost), 0)

    def favours_numpy(self, cost: float, count: int) -> bool:
        """Whether this many pieces of work of this cost are to run on NumPy. If they are, they are charged."""
        if self.affords(cost) < count:
            self.settle()
            return False
        self.spent += count * cost
        return True

    def settle(self) -> None:
        """The program is compiled from now on."""
        self.spent = max(self.spent, self.price)

    def fits_into(self, seconds: float) -> bool:
        """Whether compiling would leave most of this time, on a slower machine too."""
        return seconds > 4e-6 * self.price


def of_pass(loop: Loop, inputs: Inputs) -> float:
    return _PASS + _PER_UNKNOWN * loop.objective.layout.size + _PER_ENTRY * loop.stored_entries(inputs.solver)


def of_evaluation(objective: Objective) -> float:
    return _PER_FLOP * objective.flops


def is_cheap(objective: Objective, evaluations: int = 1) -> bool:
    """Whether optimising its code would save a typical run less time than it takes."""
    return evaluations * of_evaluation(objective) < _CHEAP


def may_last(loop: Loop, inputs: Inputs, lanes: int) -> bool:
    """Whether this many lanes in lockstep could keep a program going for too long after Ctrl-C."""
    one_pass = of_pass(loop, inputs) - _PASS + of_evaluation(loop.objective)
    return lanes * one_pass * inputs.solver.most_passes > _PATIENCE


def of_compiling(loop: Loop, inputs: Inputs) -> float:
    solver: float = _PER_OPERATION * inputs.solver.needs(loop.objective.layout.size).operations
    solver *= (1 if loop.is_small(inputs.solver) else _NO_KERNEL) * (1 if inputs.limits is None else _BOUNDED)
    return solver + of_objective(loop.objective)


def of_errors(objective: Objective) -> tuple[float, float]:
    """Compiling `covariance`, and one run of it on NumPy. Its large products cost the same either way."""
    return _ERRORS + _PRODUCTS * of_objective(objective), _ERRORS_ON_NUMPY


def of_objective(objective: Objective) -> float:
    """Compiling its value and gradient once more."""
    return _PER_OPERATION * objective.operations
