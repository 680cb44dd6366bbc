"""What the drivers know of a solver. A solver never calls the objective, so every driver repeats two lines:

    x = solver.ask(state)
    state = solver.tell(state, objective(x))

docs/appendix/architecture.md says what the formulas behind these methods may do.
"""

from typing import Any, NamedTuple, Protocol, Self, TypeVar

from jax import Array

from jaxhybrid._formats.records import stored
from jaxhybrid.curvature import Curvature

Box = tuple[Array, Array]  # the lower and the upper bounds


class RunState(Protocol):
    """What every solver's state has. It is a named tuple of arrays, whose shapes and dtypes never change."""

    @property
    def x(self) -> Any:
        """The point that the solver works from. Callers see `Solver.position` instead."""

    @property
    def fun(self) -> Array:
        """f at that point."""

    @property
    def nit(self) -> Array: ...

    @property
    def nfev(self) -> Array: ...

    @property
    def status(self) -> Array:
        """A driver ends a run by replacing this."""

    @property
    def running(self) -> Array: ...

    def _replace(self, *, x: Any = ..., status: Array = ...) -> Self: ...


class Start(NamedTuple):
    """What a new run begins with. Vectors are flat."""

    x: Array
    aux: Any  # zeros of the types of the objective's auxiliary output
    limits: Box | None = None
    H: Any = None  # what `Solver.first_curvature` gave
    units: Array | None = None  # of the unknowns, where a search knows them


class Position(NamedTuple):
    """A run's last iterate, as callbacks, bars and histories show it."""

    x: Array
    fun: Array
    g: Array
    gnorm: Array  # without the entries that push against a bound


@stored
class Standing(NamedTuple):
    """How a point stands to the constraints. Vectors have an entry for each, but for `slopes`."""

    multipliers: Any  # None in a result, which has them as pytrees
    slopes: Array  # the gradient of the Lagrangian, f − Σ λᵢcᵢ
    violation: Array  # the largest
    shortfalls: Array  # each violation as a share of what a move of x by its size would change, and at most 1
    is_feasible: Array
    is_active: Array


class Outcome(NamedTuple):
    """What is kept of a finished run. Vectors are flat."""

    x: Array
    fun: Array
    g: Array
    H: Any
    aux: Any
    status: Array
    nit: Array
    nfev: Array
    asymptote: Array
    at_floor: Array  # rounding explains what is left of the gradient
    reason: Array
    remaining: Array
    noise: Array
    on_bounds: tuple[Array, Array] | None  # as `on_bounds` gives them
    history: Any = None  # the driver adds it
    standing: Standing | None = None


def on_bounds(x: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Which unknowns lie on their lower bound, and which on their upper."""
    return x <= lower, x >= upper


class Needs(NamedTuple):
    """What a solver takes, by which the drivers choose how to run it. These are known when it is traced."""

    entries: int  # of its largest arrays, such as H
    operations: int  # in the program of one pass, roughly


State = TypeVar("State", bound=RunState)
Evaluation = TypeVar("Evaluation", contravariant=True)


class Solver(Protocol[State, Evaluation]):
    """A frozen pytree whose leaves are its numbers, so that a sweep over them compiles once."""

    @property
    def curvature(self) -> Curvature:
        """The model that reads the `H` of an outcome."""

    @property
    def most_passes(self) -> int:
        """About as many as its budgets allow. It is asked only of a solver whose numbers are not traced."""

    def needs(self, n: int) -> Needs:
        """For n unknowns."""

    def in_precision(self, dtype: Any) -> Self:
        """With its numbers as arrays that suit a run in this dtype. The methods below are asked of this copy."""

    def first_curvature(self, hess_inv0: Any, x: Array) -> Any:
        """The caller's first H in the form for `begin`. A batch works it out once for all lanes."""

    def begin(self, start: Start) -> State:
        """The state that asks for its first evaluation."""

    def at_rest(self, state: State) -> State:
        """The state for a caller to keep."""

    def resume(self, state: State, limits: Box | None) -> State:
        """Take up a state that was at rest."""

    def ask(self, state: State) -> Array:
        """Where the objective is to be evaluated next."""

    def to_multiply(self, state: State, evaluation: Evaluation) -> Array:
        """If the objective has an operator, its product with this vector is appended to the evaluation.

        That is a preconditioner, or the transposed Jacobian of constraints that are too many for a matrix.
        """

    def tell(self, state: State, evaluation: Evaluation) -> State:
        """The state after that evaluation. In lockstep it also gets runs that have ended, which must not change."""

    def is_at_iterate(self, state: State) -> Array:
        """Whether the run may pause here: its last iteration is complete, and the next has not begun."""

    def waits(self, state: State) -> Array:
        """In lockstep, whether this lane has no use for the next evaluation, since it waits for the others."""

    def likely_gain(self, before: State, after: State, units: Array) -> Array:
        """After an iteration, about how far the next will lower f; inf if the solver cannot say.

        `units` are distances over which the unknowns matter alike.
        """

    def position(self, state: State) -> Position: ...

    def outcome(self, state: State, unknown: float) -> Outcome:
        """`unknown` stands for each number that the run has not measured."""


AnySolver = Solver[Any, Any]
