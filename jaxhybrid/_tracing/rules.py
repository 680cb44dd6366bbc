"""Whose code a derivative rule runs. In doubt it is the user's: that costs a trace, never an answer."""

from typing import Any

from jaxhybrid._tracing.jaxprs import equations
from jaxhybrid._util.unofficial import has_foreign_derivative, has_rule_of_jax, hides_functions


def has_outside_rules(jaxpr: Any) -> bool:
    """Whether it has a derivative rule other than JAX's own, which read nothing but their arguments."""
    return any(map(_may_have_outside_rule, equations(jaxpr)))


def _may_have_outside_rule(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "custom_linear_solve":  # its functions are traced, and part of the program
        return False
    if name.startswith("custom_"):
        return not has_rule_of_jax(equation)
    return hides_functions(equation) or has_foreign_derivative(equation.primitive)
