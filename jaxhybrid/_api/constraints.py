"""What a call with general constraints may be given, and which solver it gets."""

from collections.abc import Mapping
from typing import Any

from jaxhybrid._methods.method import Method
from jaxhybrid._solver.constrained.augmented import solver as augmented
from jaxhybrid._solver.constrained.rows import Rows
from jaxhybrid._solver.constrained.sqp import solver as sqp
from jaxhybrid._solver.descent.solver import Descent
from jaxhybrid._solver.protocol import AnySolver
from jaxhybrid._tracing.constraints import KINDS

_NOT_WITH_CONSTRAINTS = ("hess_inv0", "preconditioner", "xtol", "ftol", "max_step")


def refuse_constraints(where: str, options: Mapping[str, Any], advice: str = "Use `minimize` or `multistart`.") -> None:
    for kind in KINDS:
        if options.get(kind) is not None:
            raise ValueError(f"`{where}` takes no general constraints, such as `{kind}`. {advice}")


def refuse_beside_constraints(options: Mapping[str, Any]) -> None:
    for name in _NOT_WITH_CONSTRAINTS:
        if options.get(name) is not None:
            raise ValueError(f"`{name}` cannot be combined with `zero` or `nonnegative`. Leave it out.")


def constrained_solver(method: Method, rows: Rows, has_jacobian: bool) -> AnySolver:
    if has_jacobian:
        return sqp.Sqp(sqp.Settings(method.stopping, rows))
    # Rounds that `rtol` ended would leave the multipliers too rough, and so take more evaluations in all.
    descent = Descent(method.replace(stopping=method.stopping.replace(rtol=None)))
    return augmented.AugmentedLagrangian(augmented.Settings(method.stopping, descent, rows))
