"""What `covariance` returns, and the errors of what is derived from the unknowns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxhybrid._api.printing import error_table
from jaxhybrid._formats.records import stored
from jaxhybrid._sensitivity.propagation import Spread, deviations_of
from jaxhybrid._tracing.guards import with_guards
from jaxhybrid._tracing.layout import Layout
from jaxhybrid._util.trees import is_array, is_local


@dataclasses.dataclass(frozen=True)
class _Aside:
    """The leaves of x that are no arrays, such as functions. They stay out of `jit`'s results and of pickles."""

    treedef: Any
    identities: tuple[int, ...]
    leaves: tuple[Any, ...] = dataclasses.field(compare=False)  # None in the place of each array

    def around(self, x: Any) -> Any:
        arrays = iter(jax.tree.leaves(x))
        return self.treedef.unflatten([next(arrays) if leaf is None else leaf for leaf in self.leaves])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


@stored
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Covariance:
    """The covariance of the unknowns at a solution. For a batch of runs, each field has a leading axis.

    It prints as a table of estimates and standard errors, and `numpy.asarray` of it is the `matrix`.

    Attributes:
        matrix: n × n, over the leaves of x in tree order; a complex leaf as its real and then its imaginary parts.
        stderr: The square roots of its diagonal, as a pytree like x.
        x: The estimates, with None for each leaf that is no array. None if it was pickled in format 2 or 3.
    """

    matrix: Array
    stderr: Any
    x: Any = None
    _spread: Spread | None = None
    _aside: _Aside | None = dataclasses.field(default=None, metadata={"static": True})

    @staticmethod
    def _at(x: Any, matrix: Array, stderr: Any, spread: Spread) -> "Covariance":
        leaves, treedef = jax.tree.flatten(x)
        others = tuple(None if is_array(leaf) else leaf for leaf in leaves)
        aside = None if all(map(is_array, leaves)) else _Aside(treedef, tuple(map(id, others)), others)
        return Covariance(matrix, stderr, jax.tree.map(lambda leaf: leaf if is_array(leaf) else None, x), spread, aside)

    def propagate(self, function: Callable[[Any], Any]) -> tuple[Any, Any]:
        """The value of `function(x)` and its standard error, to first order. Both have the structure of its output.

        The error is finite wherever the data determine that value, even if they do not determine the unknowns, as
        with the shares that a softmax gives. Otherwise it is inf. An unknown on a bound counts as fixed.
        """
        if not callable(function):
            raise TypeError(f"`propagate` needs a function of the unknowns, not {function!r}.")
        if self._spread is None:
            raise ValueError("This covariance was stored by an older release. Call `covariance` again.")
        is_batch = np.ndim(self.matrix) == 3
        x = self.x if self._aside is None else self._aside.around(self.x)
        layout, leaves = Layout.of_result(x, self.stderr, is_batch)

        def of_run(leaves: list[Array], carried: tuple[Any, ...], spread: Spread) -> tuple[Any, Any]:
            def of_flat(x: Array) -> tuple[Array, Any]:
                value = function(layout.holding(carried).tree(layout.unravel(x)))
                outputs, values = Layout.of(value, "function(x)")
                return outputs.ravel(values, x.dtype), outputs.tree(values)

            x = layout.ravel(leaves, self.matrix.dtype)
            jacobian, value = jax.jacfwd(of_flat, has_aux=True)(x)
            outputs, _ = Layout.of(value, "function(x)")
            return value, outputs.tree(outputs.unravel(deviations_of(jacobian, spread)), carry=False)

        return jax.jit(with_guards(jax.vmap(of_run) if is_batch else of_run))(leaves, layout.arrays, self._spread)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype)

    def __repr__(self) -> str:
        arrays = jax.tree.leaves((self.matrix, self.stderr))
        if np.ndim(self.matrix) not in (2, 3) or not all(is_array(leaf) and is_local(leaf) for leaf in arrays):
            return f"Covariance(matrix={self.matrix!r}, stderr={self.stderr!r})"
        return error_table(self.x, self.stderr, is_batch=np.ndim(self.matrix) == 3)
